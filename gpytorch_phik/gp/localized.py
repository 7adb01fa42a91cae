"""The runs' covariance S, tapered and blended with smooth terms. docs/method.md has the formula."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import broadcast, spread_of, to_work
from ..sources import Probe, Source, Variable
from .covariance import Covariance
from .terms import SameVariable

# The terms' starting weights. The first three multiply S, the next three s s', the rest v.
WEIGHTS = {
    **{"raw": 0.3, "tapered": 0.5, "sharpened": 0.3},
    **{"shaped": 0.05, "rough": 0.02, "shaped nugget": 1e-3},
    **{"stationary": 0.05, "offset": 0.02, "nugget": 1e-3},
}
_NUGGET_LENGTH = 1e-4  # of the extent: far below the nodes' spacing, and far above rounding
_AGREEMENT = 1e-6  # of the mean variance: below this, the terms in v fade out


class Settings(NamedTuple):
    """The hyperparameters. Lengths are in units of the domain's extent."""

    weights: Tensor  # (..., V, 9), in the order of WEIGHTS
    taper_length: Tensor  # (..., d)
    smooth_length: Tensor  # (..., d)
    sharpened_ratio: Tensor  # (...): that term's taper length, over the other
    rough_ratio: Tensor  # (...): the rough term's length, over the smooth one
    flat_ratio: Tensor  # (...): the same for the term in v
    sharpness: Tensor  # (...), 1 / tau
    separation: Tensor  # (...): the tapers between variables are 1 / (1 + separation) of their own

    @classmethod
    def initial(cls, source: Source) -> "Settings":
        """Where learning starts, on the CPU and without a batch.

        The smooth and the rough term start far apart. From close by, both end at short range.
        """
        axes = max(source.layout.embed_axes) + 1
        weights = [list(WEIGHTS.values())] * len(source.layout.variables)
        values = weights, [0.3] * axes, [0.45] * axes, 1.0, 0.15, 0.5, 1.4, 0.3
        return cls(*(torch.tensor(v, dtype=torch.float64, device="cpu") for v in values))


class Points(NamedTuple):
    """What the formula needs to know of each point, besides its features: (..., n, k) each."""

    place: Tensor
    spread: Tensor  # s, in units of sqrt(v)
    variable: Tensor  # one-hot
    region: Tensor

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Points":
        return Points(*map(fn, self))


class Pairs(NamedTuple):
    """All of the formula that no hyperparameter changes, in units of v.

    Each part broadcasts to (..., n, n'), and the last three have a further dimension.
    """

    covariance: Tensor  # S
    unexplained: Tensor  # 1 - r^2
    spreads: Tensor  # s s'
    varies: Tensor  # 1, except where the runs agree at either point
    same_region: Tensor
    same_place: Tensor
    squares: Tensor  # the squared distance along each input column
    first: Tensor  # the two points' variables, one-hot
    second: Tensor

    @classmethod
    def of(cls, covariance: Tensor, a: Points, b: Points, axes: tuple[int, ...]) -> "Pairs":
        """From S, and points (..., n, 1, k) and (..., 1, n', k), or any others that broadcast."""
        spreads = (a.spread * b.spread)[..., 0]
        correlation = covariance / spreads.clamp_min(1e-100)
        steps = [(a.place[..., j] - b.place[..., j]).square() for j in range(len(axes))]
        columns = [
            [steps[j] for j in range(len(axes)) if axes[j] == axis] for axis in range(max(axes) + 1)
        ]
        squares = [sum(own[1:], own[0]) for own in columns]
        fades = [p.spread * (p.spread.square() + _AGREEMENT).rsqrt() for p in (a, b)]
        same = (a.region == b.region)[..., 0]
        close = torch.exp((sum(steps[1:], steps[0]) * (-0.5 / _NUGGET_LENGTH**2)).clamp_min(-100))
        return cls(
            covariance,
            1 - correlation.square(),
            spreads,
            (fades[0] * fades[1])[..., 0],
            same,
            close,
            torch.stack(squares),
            a.variable,
            b.variable,
        )

    def combined(self, settings: Settings) -> Tensor:
        """k / v."""
        weight, between = self._weights(settings)
        sharpened_ratio, rough_ratio, sharpness = (
            part[..., None, None]
            for part in (settings.sharpened_ratio, settings.rough_ratio, settings.sharpness)
        )
        far, near = map(self._distance, (settings.taper_length, settings.smooth_length))
        sharpened = _matern52(far / sharpened_ratio) * torch.exp(
            (self.unexplained * -sharpness).clamp_min(-100)
        )
        taper = weight[0] + between * (weight[1] * _matern52(far) + weight[2] * sharpened)
        smooth, rough = _matern52(near), _matern32(near / rough_ratio)
        shaped = weight[3] * smooth + weight[4] * rough + weight[5] * self.same_place
        stationary = _matern52(near / settings.flat_ratio[..., None, None])
        flat = weight[6] * stationary + weight[7] + weight[8] * self.same_place
        local = self.spreads * shaped + self.varies * flat
        return self.covariance * taper + self.same_region * local

    def _distance(self, length: Tensor) -> Tensor:
        scales = (5 / length.square())[..., None, None].unbind(-3)
        parts = [square * scale for square, scale in zip(self.squares, scales, strict=True)]
        return sum(parts[1:], parts[0]).clamp_min(1e-30).sqrt()

    def _weights(self, settings: Settings) -> tuple[tuple[Tensor, ...], Tensor | float]:
        """Each term's weight, and the tapers' further factor between two variables."""
        if settings.weights.shape[-2] == 1:
            return settings.weights.unsqueeze(-2).unbind(-1), 1.0
        roots = settings.weights.sqrt().unsqueeze(-3)
        first, second = ((own @ roots).unbind(-1) for own in (self.first, self.second))
        differ = 1 - (self.first * self.second).sum(-1)
        between = 1 / (1 + settings.separation[..., None, None] * differ)
        return tuple(a * b for a, b in zip(first, second, strict=True)), between


class Localized(Covariance):
    """That formula under `settings`. Its terms beyond S stay within the `regions`."""

    def __init__(self, source: Source, settings: Settings, regions: SameVariable) -> None:
        super().__init__(source)
        vars(self).update({name: to_work(part) for name, part in settings._asdict().items()})
        self.regions = regions

    @property
    def settings(self) -> Settings:
        return Settings(*(vars(self)[name] for name in Settings._fields))

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.source.batch_shape, self.settings.sharpness.shape)

    def cross(self, a: Probe, b: Probe) -> Tensor:
        first, unit = self.points(a)
        first, features = first.map(lambda part: part.unsqueeze(-2)), a.features / unit
        width = 4 * a.x.shape[-2] * self.batch_shape.numel()

        def block(at: Probe) -> Tensor:
            second, other = self.points(at)
            covariance = at.project(features) / other.mT
            second = second.map(lambda part: part.unsqueeze(-3))
            return self._combined(covariance, first, second) * (unit * other.mT)

        parts = [block(part) for part in b.split(width)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def paired(self, a: Probe, b: Probe) -> Tensor:
        (first, unit), (second, other) = self.points(a), self.points(b)
        covariance = a.variance if a is b else (a.features * b.features).sum(-1)
        first, second = (p.map(lambda part: part.unsqueeze(-2)) for p in (first, second))
        units = unit * other
        return (self._combined(covariance.unsqueeze(-1) / units, first, second) * units)[..., 0]

    def _combined(self, covariance: Tensor, a: Points, b: Points) -> Tensor:
        return Pairs.of(covariance, a, b, self.source.layout.embed_axes).combined(self.settings)

    def points(self, at: Probe) -> tuple[Points, Tensor]:
        """The points of a probe, and sqrt(v) there, which broadcasts to (..., n, 1)."""
        layout, unit = self.source.layout, self.source.scale_at(at.x).sqrt().unsqueeze(-1)
        numbers = torch.arange(len(layout.variables), device=unit.device)
        return Points(
            layout.coordinates(at.x, Variable.unit_embedding),
            spread_of(at.variance).unsqueeze(-1) / unit,
            (layout.variable(at.x).unsqueeze(-1) == numbers).to(unit.dtype),
            self.regions.describe(at),
        ), unit


def _matern52(distance: Tensor) -> Tensor:
    """Of sqrt(5) times the distance. The far tail would be slow subnormals."""
    return (1 + distance * (1 + distance / 3)) * torch.exp(-distance.clamp_max(100))


def _matern32(distance: Tensor) -> Tensor:
    distance = distance * 0.6**0.5
    return (1 + distance) * torch.exp(-distance.clamp_max(100))
