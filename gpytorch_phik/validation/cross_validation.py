"""Leaving out a model's readings, and naming the one that fits worst."""

import math
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..ensemble import source_of
from ..gp.inference.posterior import Posterior
from ..io.reader.groups import as_groups
from ..models.base import EnsembleGP, fault_search, posterior_of, readings_of
from ..models.stations import StationGP
from ..models.stations.conditioned import has_sorted_stations, record_posterior
from ..models.stations.fit import record_faults
from .report import ValidationReport, report_of

# Tolerances of the two tests that a sensor must pass to be named as the suspect.
_SIGNIFICANCE = 0.01  # the chance that any sound sensor would stand out as far as it does
_ODDS = 20.0  # how much likelier a fault must be in it than in any sensor correlated with it


@torch.no_grad()
def cross_validate(model: EnsembleGP | StationGP, groups: Any = None) -> ValidationReport:
    """Leave out each reading, or each group of readings, in turn, and predict it from the others.

    The hyperparameters are held fixed, so nothing is refitted. With Q the inverse of the readings'
    covariance, noise included, and r = y - mu for the readings minus the prior mean, the closed
    form for a group g is

        errors_g = (Q_gg)^-1 (Q r)_g, with the covariance (Q_gg)^-1.

    Use it to compare models, to see whether the error bars can be trusted, and to find a faulty
    sensor.

    Args:
        model: A PhIKGP, a HybridGP or a StationGP. A calibrated one is judged by its calibrated
            error bars. A StationGP's stations are left out whole, at all times together.
        groups: Labels (N,), numbers or text. Readings with one label, such as a station's, are left
            out together. A Series or a DataArray is matched to the sensors by label, and anything
            else is in their order. By default each reading is left out alone.

    Returns:
        A report with `errors`, `stddev` and `z_scores` (..., N), which are NaN for a reading that
        is missing, censored or discounted. `rmse`, `crps`, `coverage` of the 95% intervals and
        `log_score` have the model's batch shape (...), and for a stack the first two are dicts by
        variable. `suspects` lists the readings that look faulty, and `suspect` is the one that
        clearly fits worst, or None. Those two do not depend on `groups`.

    Raises:
        TypeError: If `model` is none of those three, or `groups` is a single text.
        ValueError: If the model has no readings, `groups` lacks a label for some sensor, or the
            local solver is given over 100 groups.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, cross_validate
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> readings = truth[5::5].copy()
        >>> readings[4] += 30  # a broken sensor
        >>> report = cross_validate(PhIKGP(grid[5::5], readings, ensemble, noise=0.1))
        >>> report.errors.shape, report.suspect
        (torch.Size([9]), 4)
    """
    if not isinstance(model, EnsembleGP | StationGP):
        raise TypeError(
            f"model must be a PhIKGP or a HybridGP, or a StationGP, got {type(model).__name__}."
        )
    if model.train_targets.isnan().all():
        raise ValueError("cross_validate needs at least one reading, and the model has none.")
    y, labels, numbers = model.train_targets, model.likelihood.labels, None
    if groups is not None:
        is_long = isinstance(model, StationGP) and has_sorted_stations(model)
        numbers = torch.as_tensor(as_groups(groups, labels, y.shape[-1], is_long), device=y.device)
        numbers = None if int(numbers.max()) + 1 == len(numbers) else numbers  # each is alone
    if isinstance(model, StationGP):
        errors, variances = record_posterior(model).left_out(model._readings(), numbers)
        return report_of(
            source_of(model.ensemble),
            model.train_inputs[0],
            y,
            errors,
            variances,
            labels,
            search=record_faults(model),
        )
    posterior = posterior_of(model)
    errors, variances = posterior.left_out(readings_of(model), numbers)
    alone = errors if groups is None else posterior.leave_one_out()[0]
    measured = posterior.readings.noise.measured(~errors.isnan())
    worst = _worst_reading(posterior, alone.where(measured, math.nan))
    errors, x = errors.where(measured, math.nan), model.train_inputs[0]
    return report_of(
        posterior.source, x, y, errors, variances, labels, worst=worst, search=fault_search(model)
    )


def _worst_reading(posterior: Posterior, errors: Tensor) -> Tensor:
    """(...): the reading whose removal explains most of the misfit, or -1 if that is not clear.

    Removing reading i lowers r' A^-1 r by z_i^2, and what remains estimates the scale of the error
    bars. z_i over that scale is the externally studentised residual, which follows Student's t even
    if all the error bars are too narrow. The largest is tested with a Bonferroni correction.
    """
    solver, residual = posterior.solver, posterior.readings.residual
    variance = solver.leave_one_out(residual)[1].masked_fill(~solver.observed, math.nan)
    squares = (errors.square() / variance).nan_to_num(0.0)
    worst, index = squares.max(-1, keepdim=True)
    count = (~errors.isnan()).sum(-1, keepdim=True)
    others = (count - 1).clamp_min(1)
    scale = ((solver.quadratic(residual).unsqueeze(-1) - worst) / others).clamp_min(1.0)
    tail = _SIGNIFICANCE / 2 / count.clamp_min(1).cpu().numpy()
    stands_out = worst > scale * errors.new_tensor(stdtrit(others.cpu().numpy(), tail)).square()

    # A fault also shows in the errors that are correlated with its own. If one of those explains
    # the misfit almost as well, the two sensors cannot be told apart.
    chosen = torch.zeros_like(errors).scatter_(-1, index, 1.0)
    worst_variance = variance.expand(errors.shape).gather(-1, index)
    correlation = solver.solve(chosen) * (variance * worst_variance).sqrt()
    close = worst - squares < 2 * math.log(_ODDS) * scale
    rivals = (correlation.abs() > 0.5) & close & (chosen == 0)
    return index.where(stands_out & ~rivals.any(-1, keepdim=True), -1)[..., 0]
