"""What every domain offers: positions in, node indices and weights out."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from .._derivatives import in_transform, on_host, outside_transforms, plain, refuse_tracing
from .._tensors import as_tensor, free_to_read, to_work, work_dtype
from ..errors import OutOfDomainError
from ._arrays import describe_point, host, same_state
from ._geometry import Geometry
from ._taylor import locate_by_taylor

D = TypeVar("D", bound="Domain")


class Stencil(NamedTuple):
    """The nodes and weights that interpolate a field at n positions, from k nodes each.

    The field's values there are `(field.flatten()[index] * weight).sum(-1)`.
    """

    index: Tensor  # type: ignore[assignment]  # (..., n, k) flat node indices, in C order
    weight: Tensor  # (..., n, k), summing to one, differentiable in the position


class Domain(ABC):
    """Where the values of a field live. A domain never changes once it is built.

    `locate` is the main method. A subclass gives `_locate`, `_nodes`, `_spacing` and `state`.
    Coordinates are kept on the host and copied to `device` on first use.
    """

    def __init__(
        self, shape: tuple[int, ...], geometry: Geometry, eps: np.ndarray, device: torch.device
    ) -> None:
        """`eps` (d,) is the precision in which each column's coordinates were given."""
        self._shape = shape
        self._geometry = geometry
        self._eps = eps
        self._device = device
        self._cache: dict[Any, Any] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member."""
        return self._shape

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self._shape)

    @property
    def dim(self) -> int:
        """The number of input columns, d."""
        return self._geometry.bounds.shape[1]

    @property
    def device(self) -> torch.device:
        return self._device

    @property
    def bounds(self) -> Tensor:
        """(2, d): lower and upper limits. An axis that closes on itself spans its whole period."""
        return self._tensor(self._geometry.bounds.copy())

    @property
    def extent(self) -> Tensor:
        """(d,): the size along each input column, in the units of `embed`. Never zero."""
        return self._tensor(self._geometry.extent())

    @property
    def spacing(self) -> Tensor:
        """(d,): a generous estimate of one cell's width along each input column. Never zero."""
        if "spacing" not in self._cache:
            widths = self._spacing()
            self._cache["spacing"] = np.where(widths > 0, widths, self._geometry.extent())
        return self._tensor(self._cache["spacing"].copy())

    @property
    def embed_axes(self) -> tuple[int, ...]:
        """The input column to which each column of `embed` belongs."""
        return self._geometry.embed_axes

    @property
    def geometry(self) -> Geometry:
        """The bounds on the host, and which columns wrap around."""
        return self._geometry

    @property
    def slack(self) -> np.ndarray:
        """(d,): how far rounding may have moved a node along each column."""
        return self._slack(self._eps)

    def locate_or_zero(self, x: Tensor) -> Stencil:
        """As `locate` for x (n, d) on the host, but a point outside gets weights of zero."""
        eps = np.maximum(self._eps, np.finfo(float).eps)
        index, weight, inside = self._locate(self.wrap(x), eps, False)
        return Stencil(index.where(inside[:, None], 0), weight.where(inside[:, None], 0))

    def wrap(self, x: Tensor) -> Tensor:
        """x (..., n, d) with periodic and longitude columns brought into the domain's range."""
        return self._geometry.wrap(self._check_width(x))

    def embed(self, x: Tensor) -> Tensor:
        """(..., n, d) -> (..., n, e): coordinates in which distance is Euclidean.

        A periodic column goes on a circle whose circumference is the period. Longitude and
        latitude go on a sphere on which a degree of arc has length one.
        """
        return self._geometry.embed(self._check_width(x))

    def nodes(self, index: slice | Tensor = slice(None)) -> Tensor:
        """(n, d): the positions of the nodes with these flat indices."""
        if isinstance(index, slice):
            chosen = range(self.size)[index]
            index = chosen.start + chosen.step * torch.arange(len(chosen), device=self.device)
        return self._nodes(index.to(self.device))

    def attached(self) -> Tensor:
        """(size,): whether each node is part of the domain. A mesh's node in no cell is not."""
        return torch.ones(self.size, dtype=torch.bool, device=self.device)

    def locate(self, x: Tensor, *, clamp: bool = False) -> Stencil:
        """The nodes and weights that interpolate at x (..., n, d), on the domain's device.

        A point outside by more than rounding raises `OutOfDomainError`, or with `clamp` moves to
        the nearest point of the domain. A node gets weights of exactly zero and one. On the CPU, k
        is one if all points are nodes and x needs no gradient.
        """
        refuse_tracing()
        x = self._check_width(x)
        if in_transform():
            return Stencil(*locate_by_taylor(lambda at: self._stencil(at, clamp)[0], x))
        return self._stencil(x, clamp)[0]

    def try_to_locate(self, x: Tensor, *, clamp: bool = False) -> tuple[Stencil, Tensor | bool]:
        """As `locate`, but with a flag that is false where `locate` would raise.

        Reading the flag makes the host wait for the device. A caller that has a further check can
        combine the two, and wait only once. Where reading costs nothing, this raises as `locate`
        does.
        """
        if in_transform() or free_to_read(x):
            return self.locate(x, clamp=clamp), True
        refuse_tracing()
        return self._stencil(self._check_width(x), clamp, wait=False)

    def _stencil(self, x: Tensor, clamp: bool, wait: bool = True) -> tuple[Stencil, Tensor]:
        """The stencil, and whether all points are accepted. With `wait`, it raises if not."""
        eps = max(torch.finfo(x.dtype).eps, torch.finfo(work_dtype(self.device)).eps)
        flat = x.reshape(-1, self.dim).to(self.device, work_dtype(self.device))
        if not torch.is_grad_enabled():
            flat = flat.detach()
        precision, finite = np.maximum(self._eps, eps), flat.detach().isfinite()
        searchable = flat.where(finite, self._on_device("low", self._geometry.bounds[0]))
        index, weight, inside = self._locate(self._geometry.wrap(searchable), precision, clamp)
        accepted = finite.all() & (inside.all() | clamp)
        if wait and not accepted:
            self._check_finite(flat, x.shape[:-1])
            raise self._outside(flat.detach(), x.shape[:-1], inside, precision)
        self._warn_of_gaps(flat.detach())
        shape = (*x.shape[:-1], index.shape[-1])
        index = index if wait else index.clamp(0, self.size - 1)
        return Stencil(index.reshape(shape), weight.reshape(shape)), accepted

    def nearest(self, x: Tensor, among: Tensor) -> Tensor:
        """(n,): for each row of x (n, d), the nearest node of those true in `among` (size,)."""
        x, among = plain(self._check_width(x)), plain(among)
        with outside_transforms():
            return self._nearest(x, among)

    def _nearest(self, x: Tensor, among: Tensor) -> Tensor:
        if not x.numel():
            return torch.zeros(x.shape[:-1], dtype=torch.long, device=x.device)
        self._check_finite(x.reshape(-1, self.dim), x.shape[:-1])
        allowed = among.flatten().nonzero()[:, 0].to(self.device)
        tree = cKDTree(host(self.embed(self._nodes(allowed))), balanced_tree=False)
        return allowed[self._tensor(np.asarray(tree.query(host(self.embed(to_work(x))))[1]))]

    def to(self: D, device: torch.device | str) -> D:
        """The same domain on another device."""
        device = torch.empty(0, device=device).device
        if device == self.device:
            return self
        moved = copy.copy(self)
        moved._device = device
        return moved

    def same_as(self, other: object) -> bool:
        """Whether both have the same nodes and interpolation, up to the coarser precision."""
        return self is other or (
            isinstance(other, Domain) and same_state(self.state(), other.state())
        )

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """JSON-able values and NumPy arrays from which `domain_from_state` restores the domain."""

    @abstractmethod
    def _nodes(self, index: Tensor) -> Tensor:
        """(n, d): the positions of the nodes with these flat indices (n,)."""

    @abstractmethod
    def _spacing(self) -> np.ndarray:
        """(d,): a cell's width along each column, which may be zero."""

    @abstractmethod
    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Node indices (n, k), weights (n, k), and which points are inside (n,).

        x (n, d) is finite and already wrapped, and `eps` (d,) is its precision. This never raises
        for a point outside: with `clamp` it gets the stencil of the nearest point of the domain.
        """

    def _warn_of_gaps(self, x: Tensor) -> None:  # noqa: B027
        """Warns of positions x (n, d) that are inside the domain, but far from every node."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()}, bounds={self._bounds_text()})"

    def _describe(self) -> str:
        return f"shape={self.shape}"

    def _bounds_text(self) -> str:
        return " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in self._geometry.bounds.T)

    def _slack(self, eps: np.ndarray) -> np.ndarray:
        """(d,): how far rounding may have moved a position along each column."""
        return 4 * eps * self._geometry.magnitude

    def _tensor(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        dtype = work_dtype(self.device) if tensor.is_floating_point() else tensor.dtype
        return tensor.to(self.device, dtype)

    def _on_device(self, key: Any, array: np.ndarray) -> Tensor:
        """`array` on the device, copied there only once. It must not be written to."""
        if key not in self._cache:
            with torch.inference_mode(False), outside_transforms():
                self._cache[key] = self._tensor(array)
        return self._cache[key]

    def _check_width(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        if x.ndim < 2 or x.shape[-1] != self.dim:
            raise ValueError(
                f"x must have shape (..., n, {self.dim}), a row for each point and a column for "
                f"each coordinate of the domain, got {tuple(x.shape)}."
            )
        return x

    def _check_finite(self, x: Tensor, batch: torch.Size) -> None:
        if not x.detach().sum().isfinite() and not x.isfinite().all():
            refused = ~x.isfinite().all(-1)
            raise OutOfDomainError(
                f"x must be finite, but {describe_point(x, batch, refused)} is not.",
                on_host(refused).reshape(batch),
                "Drop or correct the others.",
            )

    def _outside(
        self, x: Tensor, batch: torch.Size, inside: Tensor, eps: np.ndarray
    ) -> OutOfDomainError:
        """The error for the points that are not `inside`, with a hint if columns look swapped."""
        text = (
            f"In x, {describe_point(x, batch, ~inside)} lies outside the domain, whose bounds are "
            f"{self._bounds_text()}."
        )
        first = host(self._geometry.wrap(x[~inside][:1]))
        if ((first >= self._geometry.bounds[0]) & (first <= self._geometry.bounds[1])).all():
            text += " " + self._gap_text()
        for i, j in zip(*np.triu_indices(self.dim if self.dim <= 4 else 0, 1), strict=True):
            order = list(range(self.dim))
            order[i], order[j] = order[j], order[i]
            trials = x[~inside][:16], x  # a few points rule out most swaps, and cost little
            if all(
                self._locate(self._geometry.wrap(t[:, order]), eps, False)[2].all() for t in trials
            ):
                text += f" With columns {i} and {j} swapped, all points would be inside."
                break
        return OutOfDomainError(
            text,
            on_host(~inside).reshape(batch),
            "Drop or correct the others. Building the ensemble with clamp=True would silently move "
            "each to the nearest point of the domain, however far that is.",
        )

    def _gap_text(self) -> str:
        """The error's explanation for a point that is within the bounds but outside the domain."""
        return "The point is within the bounds, but in a hole or beyond the boundary."
