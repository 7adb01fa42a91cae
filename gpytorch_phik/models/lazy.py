"""The whole-field prediction as a Dask graph."""

import copy
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from .._tensors import as_tensor, product
from ..ensembles.probe import HeldProbe
from ..inference.calibration import CalibratedPosterior
from ..inference.posterior import Posterior
from ..io.labels import Labels
from .prediction import Prediction

_KERNEL_LOCK = threading.Lock()  # evaluating a GPyTorch kernel toggles process-wide settings


def predict_lazily(posterior: Posterior, batch: Labels) -> Prediction:
    """The mean and stddev (..., *shape) as Dask arrays that share one graph. Reads no chunk."""
    ensemble: Any = posterior.ensemble
    if posterior.low_rank:
        moments = _low_rank_moments(posterior)
    else:
        ensemble._scales()  # known before the copy, which leaves the members behind
        light = copy.deepcopy(posterior, {id(ensemble): ensemble._replace(_values=None)})
        moments = partial(_hybrid_moments, light)
    rows = (2, *posterior.coefficients.shape[:-1])
    both = ensemble._map(moments, rows, ensemble._precision)
    return Prediction(both[0], both[1], _ensemble=ensemble, _batch=batch)


def _low_rank_moments(posterior: Posterior) -> Callable:
    """`Posterior.moments` as a closure over small NumPy weights."""
    solver = posterior._low_rank
    shift = product(posterior.coefficients.unsqueeze(-2), solver.basis).squeeze(-2)
    if isinstance(posterior, CalibratedPosterior):
        roots, subtractive = posterior.terms, False
    else:
        roots, subtractive = [(solver.basis, shift.new_ones(()))], solver.subtractive
    weights, terms = _host(shift), [(_host(root), _host(factor)) for root, factor in roots]

    def moments(mean: Any, features: Any, variance: Any, nodes: Any) -> np.ndarray:
        spread = sum(np.square(r @ features).sum(-2) * factor[..., None] for r, factor in terms)
        spread = np.maximum(variance - spread, 0.0) if subtractive else spread
        return np.stack(np.broadcast_arrays(mean + weights @ features, np.sqrt(spread)))

    return moments


def _host(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _hybrid_moments(
    posterior: Posterior, mean: Any, features: Any, variance: Any, nodes: Any
) -> np.ndarray:
    ensemble, device, parts = posterior.ensemble, posterior.ensemble.device, []
    with _KERNEL_LOCK, torch.no_grad():
        x = ensemble._nodes(torch.as_tensor(nodes, device=device))
        held = (as_tensor(part, "data", device) for part in (mean, features.T, variance))
        for at in HeldProbe(x, *held).split(posterior.scratch()):
            shift, spread = posterior.moments(at)
            parts.append(torch.stack(torch.broadcast_tensors(at.mean + shift, spread.sqrt())))
    return torch.cat(parts, dim=-1).cpu().numpy()
