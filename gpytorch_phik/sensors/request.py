"""The options of a sensor selection, checked and evaluated at each candidate place."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..io.reader.points import read_positions
from ..io.reader.values import at_points
from ..labels import Labels
from ..sources import Source
from .places import Places, quantity_of_option

CRITERIA = ("variance", "integrated_variance")
_PER_PLACE = ("allowed", "weights", "cost", "min_spacing", "noise")


class SelectionOptions:
    """The arguments of `select_sensors`, as tensors over the C candidate `places`.

    Attributes:
        eligible: (C,), whether a place is valid, is allowed and has a finite cost.
        excluded: How many places are not eligible, by reason, for an error message.
        cost: (C,), what a sensor costs.
        spacing: (C,), the least distance to another sensor, or None if none was given.
        noise: (C,), a new sensor's noise variance, or None if none was given.
    """

    def __init__(
        self,
        source: Source,
        criterion: str,
        *,
        candidates: Any,
        allowed: Any,
        weights: Any,
        cost: Any,
        min_spacing: Any,
        noise: Any,
    ) -> None:
        if not isinstance(criterion, str) or criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {CRITERIA}, got {criterion!r}.")
        candidates, rows = _as_candidates(source, candidates)
        if rows is not None and candidates is not None:
            options = (allowed, weights, cost, min_spacing, noise)
            allowed, weights, cost, min_spacing, noise = (
                _in_candidate_order(source, given, rows, candidates, name)
                for given, name in zip(options, _PER_PLACE, strict=True)
            )
        self.source = source if candidates is None else source.anchored(candidates)
        refuse_batch(self.source.batch_shape)
        self.source.check_unchanged()
        self.criterion, self._weights = criterion, weights
        self.places = places = Places(self.source, candidates)

        self.eligible = places.valid & _taking_part(places, allowed)
        self.excluded = {"masked": int((~places.valid).sum())}
        if allowed is not None:
            flags = places.values(allowed, "allowed")
            _require((flags == 0) | (flags == 1), flags, self.eligible, "allowed", "True or False")
            self.eligible = self.eligible & (flags == 1)
        self.cost = places.values(1.0 if cost is None else cost, "cost")
        _require(self.cost > 0, self.cost, self.eligible, "cost", "positive")
        self.eligible = self.eligible & self.cost.isfinite()
        self.excluded["not allowed"] = int((places.valid & ~self.eligible).sum())

        self.spacing = self.noise = None
        if min_spacing is not None:
            spacing = _non_negative(places, min_spacing, "min_spacing", self.eligible)
            self.spacing = spacing.masked_fill(places.functional, 0.0)
        if noise is not None:
            self.noise = _non_negative(places, noise, "noise", self.eligible)

    @cached_property
    def interest(self) -> Tensor:
        """(C,): the weight of each place's variance, divided by its variable's scale in a stack."""
        given = 1.0 if self._weights is None else self._weights
        return _weights(self.places, given, self.eligible) / self.places.scale

    @cached_property
    def region(self) -> tuple[Places, Tensor]:
        """The places over which the variance is summed, and their weights.

        These are the ensemble's nodes. The candidates take their place if the nodes cannot all be
        read, or if `weights` has one value for each candidate.
        """
        places, source, given = self.places, self.source, self._weights
        keep_places = places.on_nodes or not source.can_sweep
        if not (keep_places or places.has_value_per_place(given, "weights")):
            places = Places(source)
        used = places.valid & _taking_part(places, given)
        return places, _weights(places, 1.0 if given is None else given, used)


def refuse_batch(shape: torch.Size) -> None:
    if shape:
        raise ValueError(
            f"Sensors are selected for one covariance, but this is a batch of {tuple(shape)}. "
            "Build the ensemble or model of one scenario, and select for each in turn."
        )


def _as_candidates(source: Source, candidates: Any) -> tuple[Tensor | None, Labels | None]:
    if candidates is None:
        if not source.layout.has_nodes:
            raise ValueError(
                "A function has no nodes to choose among. Pass candidates=, or build the "
                "ensemble with Ensemble.from_function(fn, points=...)."
            )
        if not source.can_sweep:
            raise ValueError(
                "Selecting among all nodes would read a Dask-backed ensemble once for each "
                "sensor. Pass candidates=, or load the data with .load() if it fits in memory."
            )
        return None, None
    positions = read_positions(source, candidates, "candidates")
    x = positions.x.detach().clone()
    if x.dim() != 2 or not len(x):
        raise ValueError(f"candidates must have shape (C, d) with C >= 1, got {tuple(x.shape)}.")
    if not x.isfinite().all():
        row = int((~x.isfinite()).nonzero()[0, 0])
        raise ValueError(f"candidates must be finite, but row {row} is {x[row].tolist()}.")
    return x, positions.rows


def _in_candidate_order(source: Source, given: Any, rows: Labels, x: Tensor, name: str) -> Any:
    """Reorders an option with a labelled value for each candidate to match their labels `rows`.

    An option in any other form is returned as it is.
    """
    labels = source.layout.labels
    is_field = labels is not None and getattr(given, "dims", ()) == labels.dims
    if is_field or getattr(given, "shape", ()) != (len(x),):
        return given
    return at_points(given, name, quantity_of_option(name, source.layout, x), rows, len(x)).values


def _taking_part(places: Places, given: Any) -> Tensor:
    """(C,): false for the functionals of a stack, unless the user has asked for them.

    The user does so by passing candidates, or by giving the option as a dict or an array. If there
    is nothing but functionals, they take part too.
    """
    named = isinstance(given, Mapping) or (not callable(given) and _is_array(given))
    return ~places.functional | (named or not places.on_nodes or bool(places.functional.all()))


def _is_array(given: Any) -> bool:
    return isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0


def _non_negative(places: Places, given: Any, name: str, used: Tensor) -> Tensor:
    values = places.values(given, name)
    _require(values.isfinite() & (values >= 0), values, used, name, "finite and at least zero")
    return values.masked_fill(~used, 0.0)


def _weights(places: Places, given: Any, used: Tensor) -> Tensor:
    weights = _non_negative(places, given, "weights", used)
    if used.any() and not weights.any():
        raise ValueError(
            "weights is zero wherever it counts, so no place is better than another. Make it "
            "positive in the region of interest. To learn about a region from sensors outside "
            "it, use criterion='integrated_variance'."
        )
    return weights


def _require(good: Tensor, values: Tensor, used: Tensor, name: str, expected: str) -> None:
    """Raises a ValueError if `values` is not `good` at one of the `used` places."""
    bad = (used & ~good).nonzero()[:, 0]
    if len(bad):
        raise ValueError(
            f"{name} must be {expected}, got {float(values[bad[0]]):g} at flat index "
            f"{int(bad[0])} ({len(bad):,} of {len(values):,} values are wrong)."
        )
