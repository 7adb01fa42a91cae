"""One field of an ensemble: its domain, its mask, and how distances are measured on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from .._derivatives import outside_transforms
from .._tensors import to_work
from ..domains import Domain, Parameters, PointCloud
from ..labels import Labels
from .warp import Warp


@dataclass(frozen=True, eq=False)
class Variable:
    """One field, such as temperature: everything about it except its values.

    A function without points has no `domain`, and takes its extent from `reference`.
    """

    domain: Domain | None
    mask: Tensor | None = None  # (P,), True where there are no values
    clamp: bool = False  # whether a position outside is moved to the nearest one inside
    labels: Labels | None = None
    reference: Tensor | None = None  # (n, d), the points that give a function its scale
    warp: Warp | None = None  # it was applied to the runs, so readings need it too
    accepted: frozenset[str] = frozenset()  # the refusals that the user has overridden

    spare_axes: ClassVar[int] = 0  # how many of the last embedded coordinates are always zero

    @property
    def nodal(self) -> Domain:
        """The domain, for work that needs nodes. It raises for a function that has none."""
        if self.domain is None:
            raise ValueError(
                "This needs the nodes of the whole field, and a function has none. Pass "
                "positions, or build the ensemble with Ensemble.from_function(fn, points=...)."
            )
        return self.domain

    @property
    def has_parameters(self) -> bool:
        """Whether its nodes are a simulator's parameters, each in units of its own."""
        return isinstance(self.domain, Parameters)

    @property
    def points(self) -> Tensor:
        """The `reference` points. It raises for a function that has not seen any yet."""
        if self.reference is None:
            raise ValueError(
                "This ensemble is a function and has seen no positions yet, so its size and scale "
                "are unknown. Build it with Ensemble.from_function(fn, points=...)."
            )
        return self.reference

    @cached_property
    def frame(self) -> Domain:
        """The domain, or for a function without one, a point cloud of its reference points."""
        with outside_transforms():
            return self.domain or PointCloud(torch.unique(self.points, dim=0), method="nearest")

    @property
    def masked(self) -> Tensor:
        """The mask, (P,). Unlike `mask`, it is all False instead of None if nothing is masked."""
        if self.mask is not None:
            return self.mask
        return torch.zeros(self.nodal.size, dtype=torch.bool, device=self.nodal.device)

    def valid(self) -> Tensor:
        """(P,), True at the nodes where a sensor can be: those unmasked and inside the domain."""
        return self.nodal.attached() & ~self.masked

    @cached_property
    def valid_position(self) -> Tensor:
        """The position (d,) of the first valid node."""
        with torch.inference_mode(False), outside_transforms():
            return self.nodal.nodes(self.valid().int().argmax().reshape(1))[0]

    @property
    def embed_axes(self) -> tuple[int, ...]:
        """For each coordinate that `embed` gives, its input column. (0,) if there is no domain."""
        return (0,) if self.domain is None else self.space.embed_axes

    def embed(self, x: Tensor) -> Tensor:
        """Coordinates for `x` in which Euclidean distance is the distance in the domain.

        They keep the units of `x`. On a circle or a sphere, that distance is the chord.
        """
        return to_work(x) if self.domain is None else self.space.embed(self.in_space(x))

    def unit_embedding(self, x: Tensor) -> Tensor:
        """The coordinates of `embed`, shifted and divided by the domain's extent."""
        origin, extent = self._origin_and_extent
        return (self.space.embed(self.in_space(x)) - origin) / extent

    def unit_box(self, x: Tensor) -> Tensor:
        """`x` with each column scaled so that the domain spans [0, 1]."""
        space = self.space
        low, high = space.bounds
        width = torch.where(high > low, high - low, space.extent)
        return (space.wrap(self.in_space(x)) - low) / width

    @cached_property
    def space(self) -> Domain:
        """The domain in which distances are measured. Only `compat` makes it other than `frame`."""
        return self.frame

    def in_space(self, x: Tensor) -> Tensor:
        """Inputs (..., n, d) as positions in `space`."""
        return to_work(x)

    @cached_property
    def _origin_and_extent(self) -> tuple[Tensor, Tensor]:
        space = self.space
        with torch.inference_mode(False), outside_transforms():
            return space.embed(space.bounds[:1]), space.extent[list(space.embed_axes)]

    def to(self, device: torch.device, dtype: torch.dtype) -> "Variable":
        return replace(
            self,
            domain=self.domain and self.domain.to(device),
            mask=None if self.mask is None else self.mask.to(device),
            reference=None if self.reference is None else self.reference.to(device, dtype),
        )
