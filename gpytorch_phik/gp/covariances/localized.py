"""Covariance localization: the runs' covariance S, tapered and blended with smooth terms.

docs/method.md has the formula. In it, s is the runs' spread at a point, r their correlation between
two points, and v their variance averaged over the field.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import LOG2E, broadcast, decay, spread_of, squared_distance, to_work
from ...sources import EnsembleAtPoints, Source, Variable
from ..linalg.split import SplitCovariance
from .base import Covariance
from .in_place import PairBlocks
from .random_features import (
    NEGLIGIBLE,
    RandomFeatures,
    RandomStream,
    groups,
    of_factor,
    sharpened,
    waves,
)
from .terms import SameVariable

_Term = TypeVar("_Term")

# Prior: the terms' starting weights. The first three multiply S, the next s s', the rest v.
WEIGHTS = {
    **{"raw": 0.3, "tapered": 0.5, "sharpened": 0.3},
    **{"shaped": 0.05, "rough": 0.02, "shaped nugget": 1e-3},
    **{"stationary": 0.05, "offset": 0.02, "nugget": 1e-3},
}
_FIRST_IN_V = list(WEIGHTS).index("stationary")
# Numerical.
_NUGGET_LENGTH = 1e-4  # of the extent: far below the nodes' spacing, and far above rounding
_AGREEMENT = 1e-6  # of the mean variance: below this, the terms in v fade out


class LocalizationSettings(NamedTuple):
    """The hyperparameters. Lengths are in units of the domain's extent."""

    weights: Tensor  # (..., V, 9), in the order of WEIGHTS
    taper_length: Tensor  # (..., d)
    smooth_length: Tensor  # (..., d)
    sharpened_ratio: Tensor  # (...): that term's taper length, over the other
    rough_ratio: Tensor  # (...): the rough term's length, over the smooth one
    flat_ratio: Tensor  # (...): the same for the term in v
    sharpness: Tensor  # (...), 1 / tau
    separation: Tensor  # (...): the tapers between variables are 1 / (1 + separation) of their own

    @property
    def ratios_and_sharpness(self) -> tuple[Tensor, ...]:
        return self.sharpened_ratio, self.rough_ratio, self.flat_ratio, self.sharpness

    @classmethod
    def initial(cls, source: Source) -> "LocalizationSettings":
        """Where learning starts, on the CPU and without a batch.

        The smooth and the rough term start far apart. From close by, both end at short range.
        """
        axes = max(source.layout.embed_axes) + 1
        weights = [list(WEIGHTS.values())] * len(source.layout.variables)
        values = weights, [0.3] * axes, [0.45] * axes, 1.0, 0.15, 0.5, 1.4, 0.3
        return cls(*(torch.tensor(v, dtype=torch.float64, device="cpu") for v in values))


class LocalizedInputs(NamedTuple):
    """What the formula needs to know of each point, besides its features: (..., n, k) each."""

    place: Tensor
    spread: Tensor  # s, in units of sqrt(v)
    variable: Tensor  # one-hot
    region: Tensor

    def map(self, fn: Callable[[Tensor], Tensor]) -> "LocalizedInputs":
        return LocalizedInputs(*map(fn, self))


class PairTerms(NamedTuple):
    """All of the formula that no hyperparameter changes, in units of v.

    Each part broadcasts to (..., n, n'), and the last two have a further dimension.
    """

    covariance: Tensor  # S
    unexplained: Tensor  # 1 - r^2
    spreads: Tensor  # s s'
    varies: Tensor  # 1, except where the runs agree at either point
    same_region: Tensor
    same_place: Tensor
    squares: list[Tensor]  # the squared distance along each input column
    first: Tensor  # the two points' variables, one-hot
    second: Tensor

    @classmethod
    def of(
        cls, covariance: Tensor, a: LocalizedInputs, b: LocalizedInputs, axes: tuple[int, ...]
    ) -> "PairTerms":
        """From S, and points (..., n, 1, k) and (..., 1, n', k), or any others that broadcast."""
        first, second = a.spread[..., 0], b.spread[..., 0]
        correlation = covariance * (1 / first.clamp_min(1e-30)) * (1 / second.clamp_min(1e-30))
        runs = [slice(axes.index(j), axes.index(j) + axes.count(j)) for j in range(max(axes) + 1)]
        squares = [squared_distance(a.place[..., run], b.place[..., run]) for run in runs]
        return cls(
            covariance,
            torch.addcmul(covariance.new_ones(()), correlation, correlation, value=-1),
            first * second,
            _fade(first) * _fade(second),
            (a.region == b.region)[..., 0].to(covariance.dtype),
            _same_place(sum(squares[1:], squares[0])),
            squares,
            a.variable,
            b.variable,
        )

    def combined(self, settings: LocalizationSettings) -> Tensor:
        """k / v, in few passes over the pairs."""
        weight, between = self._weights(settings)
        sharp, rough, flat, sharpness = (
            part[..., None, None] for part in settings.ratios_and_sharpness
        )
        far, near = map(self._distance, (settings.taper_length, settings.smooth_length))
        one, add = torch.ones_like(sharp), torch.addcmul
        taper = far.add_matern52(weight["raw"], weight["tapered"] * between, one)
        damping = add(far.exponent(sharp), self.unexplained, sharpness * -LOG2E)
        taper = add(taper, far.polynomial(weight["sharpened"] * between, sharp), decay(damping))
        shaped = near.add_matern52(weight["shaped nugget"] * self.same_place, weight["shaped"], one)
        shaped = near.add_matern32(shaped, weight["rough"], rough)
        level = add(weight["offset"], weight["nugget"], self.same_place)
        level = near.add_matern52(level, weight["stationary"], flat)
        local = add(self.spreads * shaped, self.varies, level)
        return add(self.covariance * taper, self.same_region, local)

    def _distance(self, length: Tensor) -> "_Distance":
        first, *scales = (5 / length.square())[..., None, None].unbind(-3)
        total = self.squares[0] * first
        for square, scale in zip(self.squares[1:], scales, strict=True):
            total = torch.addcmul(total, square, scale)
        total = total.clamp_min(1e-30)
        return _Distance(total * total.rsqrt())

    def _weights(self, settings: LocalizationSettings) -> tuple[dict[str, Tensor], Tensor | float]:
        """Each term's weight, and the tapers' further factor between two variables."""
        if settings.weights.shape[-2] == 1:
            return _by_name(settings.weights.unsqueeze(-2).unbind(-1)), 1.0
        roots = settings.weights.sqrt().unsqueeze(-3)
        first, second = ((one_hot @ roots).unbind(-1) for one_hot in (self.first, self.second))
        differ = 1 - (self.first * self.second).sum(-1)
        between = 1 / (1 + settings.separation[..., None, None] * differ)
        return _by_name(map(torch.mul, first, second)), between


class Localized(Covariance):
    """The localized covariance under `settings`. Its terms beyond S stay within the `regions`."""

    def __init__(
        self, source: Source, settings: LocalizationSettings, regions: SameVariable
    ) -> None:
        super().__init__(source)
        vars(self).update({name: to_work(part) for name, part in settings._asdict().items()})
        self.regions = regions

    @property
    def settings(self) -> LocalizationSettings:
        return LocalizationSettings(*(vars(self)[name] for name in LocalizationSettings._fields))

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.source.batch_shape, self.settings.sharpness.shape)

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        compute = partial(self._cross, a, b)
        return a.kept(compute, self.ingredients) if a is b else compute()

    def _cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        first, unit = self.points(a)
        features, width = a.features / unit, 4 * a.x.shape[-2] * self.batch_shape.numel()

        def block(at: EnsembleAtPoints) -> Tensor:
            (second, other), dtype = self.points(at), at.dtype
            covariance = at.project(features) / other.mT.to(dtype)
            rows = first.map(lambda part: part.unsqueeze(-2).to(dtype))
            second = second.map(lambda part: part.unsqueeze(-3).to(dtype))
            return self._combined(covariance, rows, second) * (unit.to(dtype) * other.mT.to(dtype))

        parts = [block(part) for part in b.split(width)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def add_cross(
        self, total: Tensor, a: EnsembleAtPoints, b: EnsembleAtPoints, scale: float
    ) -> None:
        """`PairTerms.combined` in place, as s s' (r taper + shaped) + v level, for one region."""
        if self.regions.constant() is None:
            return super().add_cross(total, a, b, scale)
        (first, unit), (second, _) = self.points(a), self.points(b)
        settings = self.settings
        weight = _by_name(settings.weights[0].tolist())
        far, near = settings.taper_length.tolist(), settings.smooth_length.tolist()
        sharp, rough, flat, sharpness = map(float, settings.ratios_and_sharpness)
        spreads = [(p.spread * unit).to(b.dtype) for p in (first, second)]
        varies = [(_fade(p.spread) * unit).to(b.dtype) for p in (first, second)]
        inverses = [(1 / (p.spread * unit)).where(p.spread > 1e-30, 0.0) for p in (first, second)]
        correlations = b.project(a.features * inverses[0]).mul_(inverses[1].T.to(b.dtype))
        places = first.place.to(b.dtype), second.place.to(b.dtype)
        pairs = PairBlocks(*places, self.source.layout.embed_axes)
        for rows in pairs:
            shaped, level = pairs.spare
            pairs.measure(far)
            pairs.add_matern52(shaped.fill_(weight["raw"]), weight["tapered"], 1.0)
            pairs.add_matern52(shaped, weight["sharpened"], sharp, (correlations[rows], sharpness))
            pairs.measure(near)
            pairs.add_matern52(shaped.mul_(correlations[rows]), weight["shaped"], 1.0)
            pairs.add_matern32(shaped, weight["rough"], rough)
            pairs.add_matern52(level.fill_(weight["offset"]), weight["stationary"], flat)
            total[rows].addcmul_(shaped.mul_(spreads[1].T), spreads[0][rows], value=scale)
            total[rows].addcmul_(level.mul_(varies[1].T), varies[0][rows], value=scale)
        # The nuggets reach only the sensors that lie next to the box around these points.
        low, high = places[1].aminmax(dim=0)
        outside = (places[0] - places[0].clamp(low, high)).norm(dim=-1)
        if len(close := (outside < 10 * _NUGGET_LENGTH).nonzero()[:, 0]):
            nuggets = weight["shaped nugget"] * spreads[0][close] * spreads[1].T
            nuggets.addcmul_(varies[0][close], varies[1].T, value=weight["nugget"])
            same = _same_place(squared_distance(places[0][close, None], places[1]))
            total.index_add_(0, close, nuggets.mul_(same), alpha=scale)

    def paired(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        if a is b:
            return self.diagonal(a)
        (first, unit), (second, other) = self.points(a), self.points(b)
        covariance = (a.features * b.features).sum(-1)
        first, second = (p.map(lambda part: part.unsqueeze(-2)) for p in (first, second))
        units = unit * other
        return (self._combined(covariance.unsqueeze(-1) / units, first, second) * units)[..., 0]

    def diagonal(self, at: EnsembleAtPoints) -> Tensor:
        """At distance zero every taper and correlation is one, which leaves the weights."""
        weights, scale = self.settings.weights, self.source.scale_at(at.x)
        of_variance, of_scale = (
            self.source.layout.by_variable(part.sum(-1), at.x)
            for part in weights.tensor_split([_FIRST_IN_V], dim=-1)
        )
        varies = at.variance / (at.variance + _AGREEMENT * scale)  # the square of `_fade`
        return of_variance * at.variance + of_scale * scale * varies

    def batch_element(
        self, shape: torch.Size, index: tuple[int, ...], source: Source
    ) -> Covariance:
        batch_dims = self.settings.sharpness.dim()
        parts = (part.expand((*shape, *part.shape[batch_dims:]))[index] for part in self.settings)
        regions = cast(SameVariable, self.regions.batch_element(shape, index, source))
        return Localized(source, LocalizationSettings(*parts), regions)

    def _weight(self, term: int, at: EnsembleAtPoints) -> Tensor:
        return self.source.layout.by_variable(self.settings.weights[..., term], at.x)

    def low_rank_parts(self, at: EnsembleAtPoints) -> list[Tensor]:
        return [at.features * self._weight(0, at).sqrt().unsqueeze(-1)]

    def split(self, at: EnsembleAtPoints) -> SplitCovariance:
        weights = pad(self.settings.weights[..., 1:], (1, 0))  # without the untapered term
        rest = Localized(self.source, self.settings._replace(weights=weights), self.regions)
        return SplitCovariance(self.low_rank_parts(at)[0], rest.cross(at, at))

    def random_features(
        self, at: EnsembleAtPoints, stream: RandomStream
    ) -> Iterator[RandomFeatures]:
        settings, (points, unit) = self.settings, self.points(at)
        runs, unit = of_factor(at.features, stream), unit[..., 0]
        spread, flat = points.spread[..., 0] * unit, _fade(points.spread)[..., 0] * unit
        size = _by_name(self._weight(term, at).sqrt() for term in range(len(WEIGHTS)))
        used = _by_name((settings.weights > NEGLIGIBLE).flatten(0, -2).any(0).tolist())
        axes = list(self.source.layout.embed_axes)

        def wave(length: Tensor, ratio: Tensor | None, smoothness: float) -> RandomFeatures:
            length = length if ratio is None else length * ratio.unsqueeze(-1)
            return waves(points.place / length[..., None, axes], smoothness, stream)

        def tapered(features: RandomFeatures, ratio: Tensor | None) -> RandomFeatures:
            taper = wave(settings.taper_length, ratio, 2.5).times(features, stream)
            return taper.times(self._between(at, stream), stream)

        def within(features: RandomFeatures) -> RandomFeatures:
            return features.times(groups(points.region[..., 0], self.regions.count, stream), stream)

        yield runs.scaled(size["raw"])
        if used["tapered"]:
            yield tapered(runs.mixed(stream), None).scaled(size["tapered"])
        if used["sharpened"]:
            sharp = sharpened(cast(Tensor, runs.columns), settings.sharpness, stream)
            yield tapered(sharp, settings.sharpened_ratio).scaled(spread * size["sharpened"])
        for term, amplitude, ratio, smoothness in (
            ("shaped", spread, None, 2.5),
            ("rough", spread, settings.rough_ratio, 1.5),
            ("stationary", flat, settings.flat_ratio, 2.5),
        ):
            if used[term]:
                yield within(wave(settings.smooth_length, ratio, smoothness)).scaled(
                    amplitude * size[term]
                )
        if used["offset"]:
            yield within(RandomFeatures(flat * size["offset"]))
        if (
            used["shaped nugget"] or used["nugget"]
        ):  # too short in range for their two amplitudes to differ
            both = spread_of(
                (spread * size["shaped nugget"]).square() + (flat * size["nugget"]).square()
            )
            yield within(waves(points.place / _NUGGET_LENGTH, math.inf, stream)).scaled(both)

    def _between(self, at: EnsembleAtPoints, stream: RandomStream) -> RandomFeatures:
        """For the tapers' further factor between two variables."""
        layout = self.source.layout
        apart = groups(layout.variable(at.x), len(layout.variables), stream)
        if apart.columns is None:
            return apart
        shared = (1 / (1 + self.settings.separation)).to(stream.dtype)[..., None, None]
        return apart._replace(columns=shared.sqrt() + (1 - shared).sqrt() * apart.columns)

    def _combined(self, covariance: Tensor, a: LocalizedInputs, b: LocalizedInputs) -> Tensor:
        settings = LocalizationSettings(*(part.to(covariance.dtype) for part in self.settings))
        return PairTerms.of(covariance, a, b, self.source.layout.embed_axes).combined(settings)

    def points(self, at: EnsembleAtPoints) -> tuple[LocalizedInputs, Tensor]:
        """The formula's inputs at some points, and sqrt(v) there, broadcastable to (..., n, 1)."""
        layout, unit = self.source.layout, self.source.scale_at(at.x).sqrt().unsqueeze(-1)
        numbers = torch.arange(len(layout.variables), device=unit.device)
        return LocalizedInputs(
            layout.coordinates(at.x, Variable.unit_embedding),
            spread_of(at.variance).unsqueeze(-1) / unit,
            (layout.variable(at.x).unsqueeze(-1) == numbers).to(unit.dtype),
            self.regions.describe(at),
        ), unit


def _by_name(terms: Iterable[_Term]) -> dict[str, _Term]:
    """Something for each term, in the order of `WEIGHTS`, by the term's name."""
    return dict(zip(WEIGHTS, terms, strict=True))


def _same_place(squared: Tensor) -> Tensor:
    """The nuggets' correlation at a `squared` distance."""
    return decay(squared * (-0.5 * LOG2E / _NUGGET_LENGTH**2))


def _fade(spread: Tensor) -> Tensor:
    """One where the runs vary, falling smoothly to zero where they all agree."""
    return spread * (spread.square() + _AGREEMENT).rsqrt()


class _Distance(NamedTuple):
    """sqrt(5) times a distance in lengthscales, for Matern kernels of `ratio` times the length."""

    value: Tensor

    def exponent(self, ratio: Tensor) -> Tensor:
        return self.value * (-LOG2E / ratio)

    def polynomial(self, weight: Tensor, ratio: Tensor) -> Tensor:
        slope = torch.addcmul(weight / ratio, self.value, weight / (3 * ratio.square()))
        return torch.addcmul(weight, self.value, slope)

    def add_matern52(self, total: Tensor, weight: Tensor, ratio: Tensor) -> Tensor:
        return torch.addcmul(total, self.polynomial(weight, ratio), decay(self.exponent(ratio)))

    def add_matern32(self, total: Tensor, weight: Tensor, ratio: Tensor) -> Tensor:
        ratio = ratio / 0.6**0.5
        line = torch.addcmul(weight, self.value, weight / ratio)
        return torch.addcmul(total, line, decay(self.exponent(ratio)))
