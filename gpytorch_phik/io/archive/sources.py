"""Sources to and from the records of a saved file. docs/saving.md lists their fields."""

from typing import Any

import numpy as np
import torch

from ...compat.geometry import IndexedVariable
from ...domains import Domain, domain_from_state
from ...errors import quietly
from ...labels import Labels
from ...sources import Source, Variable
from ...sources.derived.lagged import Lag, Lagged
from ...sources.derived.stack import Stack
from ...sources.multilevel.source import Multilevel
from ...sources.runs import Runs, Truncation
from ...sources.stored.source import Stored
from ...sources.stored.statistics import Statistics
from ...sources.warp import Warp

_WARP_FIELDS = "lower", "upper", "power", "slack"


def encode(source: Source) -> dict[str, Any]:
    """The fields "domains" and "ensemble", which refer to the source's own tensors."""
    domains: list[Domain] = []
    record = _record(source, domains)
    return {"domains": [domain.state() for domain in domains], "ensemble": record}


def decode(data: dict[str, Any]) -> Source:
    """The source that `encode` described. It uses the arrays without copying them."""
    domains = [domain_from_state(state) for state in data["domains"]]
    with quietly():  # Any warnings were given when it was first built.
        return _restore(data["ensemble"], domains)


def _record(source: Source, domains: list[Domain]) -> dict[str, Any]:
    """The record of a source. Its domains go into `domains`, each once, and cited by index."""
    if isinstance(source, Lagged):
        window = {"past": source.past, "ahead": source.ahead, "centres": source.centres}
        return {"kind": "lagged", "snapshots": _record(source.snapshots, domains), **window}
    if isinstance(source, Lag):
        members = {"rows": source.rows, "runs": source.runs[0]._asdict()}
        return {"kind": "lag", "snapshots": _record(source.snapshots, domains), **members}
    if isinstance(source, Stack):
        named = zip(source.layout.names, source.parts, strict=True)
        return {"kind": "stack", "variables": [[n, _record(part, domains)] for n, part in named]}
    if isinstance(source, Multilevel):
        return {
            "kind": "multilevel",
            "estimator": source.estimator,
            "base": _record(source.base, domains),
            "pairs": [[_record(part, domains) for part in pair] for pair in source.pairs],
        }
    source.require_members("Saving", "Open its own store again with Ensemble.from_xarray")
    if not isinstance(source, Stored):
        raise TypeError(
            "An ensemble from a function cannot be saved, as a saved file holds no code. Evaluate "
            "the function at nodes and use Ensemble.from_grid or from_points, or keep a model's "
            "hyperparameters with state_dict()."
        )
    variable, (basis, unexplained) = source.variable, source.truncation or ("", 0.0)
    if variable.nodal not in domains:
        domains.append(variable.nodal)
    return {
        "kind": "sampled",
        "domain": domains.index(variable.nodal),
        **{name: getattr(source.statistics, name) for name in ("mean", "features", "variance")},
        "mask": variable.mask,
        "members": list(source.levels),
        "runs": [runs._asdict() for runs in source.runs],
        "basis": basis,
        "unexplained": unexplained,
        "clamp": bool(variable.clamp),
        "accepted": sorted(variable.accepted),
        "labels": variable.labels and variable.labels.state(),
        "warp": variable.warp and {name: getattr(variable.warp, name) for name in _WARP_FIELDS},
        "counts_nodes": isinstance(variable, IndexedVariable),
    }


def _restore(record: dict[str, Any], domains: list[Domain]) -> Source:
    kind = record["kind"]
    if kind in ("lagged", "lag"):
        return _restore_windows(record, _restore(record["snapshots"], domains))
    if kind == "stack":
        return Stack.checked({name: _restore(part, domains) for name, part in record["variables"]})
    if kind == "multilevel":
        pairs = [(_restore(a, domains), _restore(b, domains)) for a, b in record["pairs"]]
        return Multilevel.checked(_restore(record["base"], domains), pairs, record["estimator"])
    if kind != "sampled":
        raise ValueError(f"unknown kind of ensemble {kind!r}")
    domain = domains[record["domain"]]
    _check_arrays(record, domain.size)
    mean, variance = (torch.from_numpy(record[key]).double() for key in ("mean", "variance"))
    mask = None if record["mask"] is None else torch.from_numpy(record["mask"])
    labels = record["labels"] and Labels.from_state(record["labels"])
    warp = record["warp"] and Warp(**record["warp"])
    accepted = frozenset(record.get("accepted", ()))
    variable = Variable(domain, mask, record["clamp"], labels, warp=warp, accepted=accepted)
    runs = tuple(map(_restore_runs, record["runs"]))
    return Stored(
        Statistics(mean, torch.from_numpy(record["features"]), variance),
        IndexedVariable.of(variable) if record["counts_nodes"] else variable,
        runs,
        Truncation(record["basis"], record["unexplained"]) if record["basis"] else None,
    )


def _restore_runs(level: dict[str, Any]) -> Runs:
    labels = level["labels"] and tuple(level["labels"])
    times = level.get("times") and tuple(level["times"])
    span, in_days = level.get("span", 1), level.get("in_days", False)
    return Runs(tuple(level["kept"]), level["given"], labels, span, times, in_days)


def _restore_windows(record: dict[str, Any], snapshots: Source) -> Source:
    rows = record["rows"] if record["kind"] == "lag" else record["centres"]
    past, ahead = record.get("past", 0), record.get("ahead", 0)
    if rows.dtype.kind != "i" or not 0 <= past <= rows.min() <= rows.max() < snapshots.rank - ahead:
        raise ValueError(f"the windows do not lie within the {snapshots.rank} snapshots")
    if record["kind"] == "lag":
        return Lag(snapshots, rows, _restore_runs(record["runs"]))
    return Lagged(snapshots, past, ahead, rows)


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
