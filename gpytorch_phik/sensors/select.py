"""Greedy sensor selection."""

import numbers
from typing import Any

import torch
from torch import Tensor

from .._tensors import compact, to_work
from ..ensemble import Ensemble, source_of, wrap
from ..gp.covariances.base import Empirical
from ..gp.inference.conditioning import condition
from ..gp.inference.low_rank import LowRankPosterior
from ..gp.inference.posterior import Posterior
from ..gp.observations.noise import LearnedNoise, StatedNoise
from ..gp.observations.readings import Readings
from ..likelihoods import EnsembleLikelihood
from ..models.base import Model
from ..models.internals import for_selection
from ..sources import Variable
from .criterion import Criterion, first_best
from .gaps import SensorDistances
from .integrated import DenseIntegral, LowRankIntegral
from .request import SelectionOptions, refuse_batch
from .variance import LargestVariance


def select_sensors(
    model_or_ensemble: Model | Ensemble,
    n: int,
    criterion: str = "variance",
    *,
    candidates: Any = None,
    allowed: Any = None,
    weights: Any = None,
    cost: Any = None,
    min_spacing: Any = None,
    noise: Any = None,
) -> Tensor:
    """Choose the next `n` sensors greedily: each has the best score per cost, given those before.

    The covariance does not depend on the readings, so none are needed in between and nothing is
    refitted. Masked nodes and the model's own sensors are never chosen, and a tie goes to the
    candidate that is listed first. Once the ensemble has no information left, further sensors fill
    the largest gaps between the others.

    `allowed` and the options after it each take a number, an array in a member's shape, one value
    for each candidate, a function from positions (C, d) to (C,), or for a stack a dict of those.

    Args:
        model_or_ensemble: A PhIKGP or HybridGP, or an ensemble before any reading. For a StationGP
            it is where to add stations, judged at a typical time with all its stations read.
        n: How many sensors to add.
        criterion: "variance" is the paper's score, w(x) k(x, x). "integrated_variance" is the
            drop in variance over the nodes, sum_p w(p) k(p, x)^2 / (k(x, x) + noise). A hybrid
            takes that sum over at most 2,048 nodes, spread in proportion to w.
        candidates: The positions (C, d) to choose among. By default the nodes.
        allowed: True where a sensor may go.
        weights: w, which marks a region of interest or holds the cells' areas.
        cost: What a sensor costs, above zero.
        min_spacing: The least distance to any other sensor of the same variable, old or new, in
            the coordinates' units. It is chordal on circles and spheres.
        noise: The new sensors' noise variance. By default the model's (the median, if it has one
            for each sensor), or that of a PhIKGP without readings.

    Returns:
        The positions (n, d), in the order in which they were chosen.

    Raises:
        TypeError: If `model_or_ensemble` is neither a model nor an Ensemble.
        ValueError: If the model or ensemble is a batch, an option has the wrong shape or values,
            fewer than `n` sensors fit, or `candidates` is missing for an ensemble that has no
            nodes or is backed by Dask.
        OutOfDomainError: If a candidate lies outside the domain.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, select_sensors
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> float(select_sensors(ensemble, 1)) > 0.9  # random walks differ most near their end
        True
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble)
        >>> select_sensors(model, 3, "integrated_variance", min_spacing=0.05).shape
        torch.Size([3, 1])
    """
    model = model_or_ensemble if isinstance(model_or_ensemble, Model) else None
    ensemble = model_or_ensemble if model is None else model.ensemble
    if not isinstance(ensemble, Ensemble):
        raise TypeError(
            "model_or_ensemble must be a PhIKGP, a HybridGP, a StationGP or an Ensemble, got "
            f"{type(ensemble).__name__}. Build one from your runs with Ensemble.from_grid, or "
            "from your sensors with PhIKGP(train_x, train_y, ensemble)."
        )
    check_count(n, "n")
    if model is not None:
        check_anchored(model)
    with torch.no_grad():
        options = SelectionOptions(
            source_of(ensemble),
            criterion,
            candidates=candidates,
            allowed=allowed,
            weights=weights,
            cost=cost,
            min_spacing=min_spacing,
            noise=noise,
        )
        return options.places.x[choose(model, options, n)]


def check_count(count: Any, name: str) -> None:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 0:
        raise ValueError(f"{name} must be a whole number of sensors, at least 0, got {count!r}.")


def check_anchored(model: Model) -> None:
    if not source_of(model.ensemble).runs:
        raise ValueError(
            "The model has no readings and its function has no points, so nothing sets the scale "
            "of the field. Build the ensemble with Ensemble.from_function(fn, points=candidates)."
        )


def choose(model: Model | None, options: SelectionOptions, n: int) -> list[int]:
    """The indices into `options.places` of the next `n` sensors, chosen one at a time."""
    places, source = options.places, options.source
    if model is None:
        sensors, empty = places.x[:0], places.scale[:0]
        offsets: Tensor | float = 0.0
        posterior = condition(
            Empirical(source), Readings.of(source, sensors, empty, LearnedNoise(empty))
        )
    else:
        posterior, offsets = for_selection(model, places.x)
        sensors = compact(model.train_inputs[0].detach(), 2)
    refuse_batch(posterior.batch_shape)
    sensors = to_work(sensors[sensors.isfinite().all(-1)]).to(places.x.device)
    distances = SensorDistances(places, sensors, Variable.embed)
    free = options.eligible & ~distances.occupied()
    if n > free.sum():
        counts = {**options.excluded, "taken": int((options.eligible & ~free).sum())}
        reasons = "".join(f", {count:,} are {why}" for why, count in counts.items() if count)
        raise ValueError(
            f"Cannot place {n} sensors: of {len(places):,} places{reasons}, {int(free.sum()):,} "
            "are free. Ask for fewer, or offer more through candidates= or allowed=."
        )
    if not n:
        return []

    noise = _in_warped_units(_new_noise(model, options), posterior, options) + offsets
    limit = _scored_sensor_limit(options, posterior)
    criterion = _criterion(posterior, options, noise)
    multiplier = torch.where(options.eligible, 1 / options.cost, 0.0)
    # Distances in units of the domain's extent, which are needed only once gaps are being filled.
    unit_distances: SensorDistances | None = None
    chosen: list[int] = []
    while len(chosen) < n:
        if options.spacing is not None:
            free &= distances.at_least(options.spacing)
        if chosen:
            criterion.add(chosen[-1])
        index = criterion.best(multiplier.where(free, 0.0)) if len(chosen) < limit else None
        if index is None:
            if not free.any():
                cause = "the candidates repeat" if options.spacing is None else "of min_spacing"
                raise ValueError(
                    f"Only {len(chosen)} of {n} sensors could be placed, because {cause}. Ask for "
                    "fewer, lower any min_spacing, or offer more through candidates= or allowed=."
                )
            if unit_distances is None:
                all_sensors = torch.cat([sensors, to_work(places.x[chosen])])
                unit_distances = SensorDistances(places, all_sensors, Variable.unit_embedding)
            index = _fill_gap(criterion, options, unit_distances, multiplier * free)
        chosen.append(index)
        free &= ~distances.add(index)
        if unit_distances is not None:
            unit_distances.add(index)
    return chosen


def _criterion(posterior: Posterior, options: SelectionOptions, noise: Tensor) -> Criterion:
    """The criterion that `options` names."""
    if options.criterion == "variance":
        return LargestVariance(posterior, options, noise)
    if isinstance(posterior, LowRankPosterior):
        return LowRankIntegral(posterior, options, noise)
    return DenseIntegral(posterior, options, noise)


def _new_noise(model: Model | None, options: SelectionOptions) -> Tensor:
    """(C,): the noise variance of a new sensor at each place.

    It is the user's `noise`, or else the model's. If the model has one noise for each sensor, it is
    the median over the sensors of the place's variable.
    """
    if options.noise is not None:
        return options.noise
    places = options.places
    shared = None if model is None or model.likelihood.per_sensor else model.likelihood
    noise = (shared or EnsembleLikelihood(wrap(options.source))).noise_at(places.x).variances
    noise = to_work(compact(noise, 1)).expand(len(places)).clone()
    if model is not None and shared is None:
        old = to_work(compact(model.likelihood.noise, 1))
        sensors = compact(model.train_inputs[0], 2)
        variable = options.source.layout.variable(sensors).expand(len(old))
        for index in variable.unique():
            noise[places.variable == index] = old[variable == index].median()
    return noise


def _in_warped_units(noise: Tensor, posterior: Posterior, options: SelectionOptions) -> Tensor:
    """Converts a stated noise from the field's units to the warp's.

    The conversion depends on the reading, which is not known yet, so the prior's median is used. A
    learned noise is in the warp's units already.
    """
    layout, places = options.source.layout, options.places
    if not layout.warped or (
        options.noise is None and not isinstance(posterior.readings.noise, StatedNoise)
    ):
        return noise
    mean = places.evaluate(lambda at: at.mean)
    return layout.by_warp(
        places.variable, noise, lambda warp: warp.noise(warp.inverse(mean), noise)
    )


def _scored_sensor_limit(options: SelectionOptions, posterior: Posterior) -> float:
    """How many further sensors the criterion places before the rest are used to fill gaps.

    Once there are more sensors than the ensemble's rank, the criterion puts new ones beside its
    best places, in order to average out the noise. That is right for a stated noise, which is
    independent between instruments, so there is no limit then. But a noise that the user did not
    state stands for what the members lack, and neighbouring sensors share that error.
    """
    stated = options.noise is not None or isinstance(posterior.readings.noise, StatedNoise)
    if stated or not isinstance(posterior, LowRankPosterior):
        return torch.inf
    rank = min(options.source.rank, sum(count - 1 for count in options.source.levels))
    return rank - int(posterior.solver.observed.sum())


def _fill_gap(
    criterion: Criterion,
    options: SelectionOptions,
    unit_distances: SensorDistances,
    multiplier: Tensor,
) -> int:
    """The place for a sensor that fills a gap between the others.

    It is the criterion's best among the places that are at least half as far from a sensor as the
    farthest place of their variable. If none of those is informative, it is the place with the
    greatest distance per cost. Places of interest where the runs differ come first.
    """
    useful = multiplier * (criterion.prior > 0)
    if options.criterion == "variance":
        useful = useful * (options.interest > 0)
    multiplier = useful if useful.any() else multiplier
    distance = unit_distances.distance.clamp(1e-30, 10.0) * (multiplier > 0)
    variable = options.places.variable
    widest = distance.new_zeros(int(variable.max()) + 1).scatter_reduce(
        0, variable, distance, "amax"
    )
    index = criterion.best(multiplier * (2 * distance >= widest[variable] * (1 - 1e-9)))
    return (first_best(distance * multiplier) or 0) if index is None else index
