"""Leaving out a model's readings."""

import math
from typing import Any

import torch

from ..io.reader.groups import as_groups
from ..models.base import Model
from ..models.internals import (
    check_model,
    fault_search,
    posterior_of,
    readings_of,
    worst_reading_of,
)
from .report import ValidationReport, report_of


@torch.no_grad()
def cross_validate(model: Model, groups: Any = None) -> ValidationReport:
    """Leave out each reading, or each group of readings, in turn, and predict it from the others.

    The hyperparameters are held fixed, so nothing is refitted. With Q the inverse of the readings'
    covariance, noise included, and r = y - mu for the readings minus the prior mean, the closed
    form for a group g is

        errors_g = (Q_gg)^-1 (Q r)_g, with the covariance (Q_gg)^-1.

    Use it to compare models, to see whether the error bars can be trusted, and to find a faulty
    sensor.

    Args:
        model: Any of the ready-made models. A StationGP's stations are left out whole, at all times
            together.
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
        TypeError: If `model` is not one of ours, or `groups` is a single text.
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
    check_model(model)
    if model.train_targets.isnan().all():
        raise ValueError("cross_validate needs at least one reading, and the model has none.")
    observations, numbers = model.observations, None
    x, y, labels = observations.x, observations.y, observations.labels
    if groups is not None:
        found = as_groups(groups, labels, y.shape[-1], observations.from_long_table)
        if found.max() + 1 < len(found):  # or else each is alone
            numbers = torch.as_tensor(found, device=y.device)
    posterior = posterior_of(model)
    errors, variances = posterior.left_out(readings_of(model), numbers)
    worst = worst_reading_of(model, errors if groups is None else None)
    errors = errors.where(posterior.readings.noise.measured(~errors.isnan()), math.nan)
    return report_of(posterior.source, x, y, errors, variances, labels, worst, fault_search(model))
