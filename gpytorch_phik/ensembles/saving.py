"""Ensembles to and from saved files. docs/saving.md lists the fields, which must not change."""

import os
import warnings
from typing import Any

import numpy as np
import torch

from ..domains import Domain, domain_from_state
from ..errors import PhIKWarning
from ..io.archive import decoding, read_archive, write_archive
from ..io.labels import Labels
from .base import Ensemble
from .multilevel import MultilevelEnsemble
from .runs import Runs
from .sampled import SampledEnsemble
from .statistics import Statistics


def save(ensemble: Ensemble, path: str | os.PathLike) -> None:
    write_archive(path, "Ensemble", encode(ensemble))


def load(path: str | os.PathLike) -> Ensemble:
    data = read_archive(path, "Ensemble")
    with decoding(path):
        return decode(data)


def encode(ensemble: Ensemble) -> dict[str, Any]:
    """The fields "domains" and "ensemble", which refer to the ensemble's own tensors."""
    domains: list[Domain] = []
    record = _record(ensemble, domains)
    return {"domains": [domain.state() for domain in domains], "ensemble": record}


def decode(data: dict[str, Any]) -> Ensemble:
    """The ensemble that `encode` described. It adopts the arrays."""
    return _restore(data["ensemble"], [domain_from_state(state) for state in data["domains"]])


def _record(ensemble: Ensemble, domains: list[Domain]) -> dict[str, Any]:
    if ensemble._lazy:
        raise NotImplementedError(
            "An ensemble backed by Dask cannot be saved: its members are in their own store. Open "
            "that again with Ensemble.from_xarray, or .load() the data first if it fits in memory."
        )
    if ensemble.variables:
        parts = [[name, _record(part, domains)] for name, part in ensemble.variables.items()]
        return {"kind": "stack", "variables": parts}
    if isinstance(ensemble, MultilevelEnsemble):
        return {
            "kind": "multilevel",
            "estimator": ensemble.estimator,
            "base": _record(ensemble.base, domains),
            "pairs": [[_record(part, domains) for part in pair] for pair in ensemble.pairs],
        }
    if not isinstance(ensemble, SampledEnsemble):
        raise TypeError(
            "An ensemble from a function cannot be saved, as a saved file holds no code. Evaluate "
            "the function at nodes and use Ensemble.from_grid or from_points, or keep a model's "
            "hyperparameters with state_dict()."
        )
    if ensemble._domain not in domains:
        domains.append(ensemble._domain)
    return {
        "kind": "sampled",
        "domain": domains.index(ensemble._domain),
        "mean": ensemble._stored.mean,
        "features": ensemble._stored.features,
        "variance": ensemble._stored.variance,
        "mask": ensemble._mask,
        "members": list(ensemble._members),
        "runs": [runs._asdict() for runs in ensemble._runs],
        "basis": ensemble._basis,
        "unexplained": ensemble._unexplained,
        "clamp": bool(ensemble._clamp),
        "labels": None if ensemble._labels is None else ensemble._labels.state(),
    }


def _restore(record: dict[str, Any], domains: list[Domain]) -> Ensemble:
    kind = record["kind"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhIKWarning)  # given when the parts were first joined
        if kind == "stack":
            parts = {name: _restore(part, domains) for name, part in record["variables"]}
            return Ensemble.stack(parts)
        if kind == "multilevel":
            pairs = [(_restore(a, domains), _restore(b, domains)) for a, b in record["pairs"]]
            base = _restore(record["base"], domains)
            return MultilevelEnsemble(base, pairs, estimator=record["estimator"])
    if kind != "sampled":
        raise ValueError(f"unknown kind of ensemble {kind!r}")
    domain = domains[record["domain"]]
    _check_arrays(record, domain.size)
    mean, variance = (torch.from_numpy(record[key]).double() for key in ("mean", "variance"))
    return SampledEnsemble(
        Statistics(mean, torch.from_numpy(record["features"]), variance),
        domain,
        mask=None if record["mask"] is None else torch.from_numpy(record["mask"]),
        clamp=record["clamp"],
        members=tuple(record["members"]),
        runs=tuple(
            Runs(tuple(runs["kept"]), runs["given"], runs["labels"] and tuple(runs["labels"]))
            for runs in record.get("runs", ())
        ),
        basis=record["basis"],
        unexplained=record.get("unexplained", 0.0),
        labels=None if record["labels"] is None else Labels.from_state(record["labels"]),
    )


def _check_arrays(record: dict[str, Any], size: int) -> None:
    features, mask = record["features"], record["mask"]
    field = (*features.shape[:-2], size)
    if (
        features.dtype not in (np.float32, np.float64)
        or features.shape != (*field[:-1], features.shape[-2], size)
        or not record["mean"].shape == record["variance"].shape == field
        or (mask is not None and (mask.dtype, mask.shape) != (bool, (size,)))
    ):
        raise ValueError(f"the arrays do not fit each other and a domain of {size} nodes")
