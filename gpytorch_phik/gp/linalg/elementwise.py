"""A batch that is solved one element, or a few elements, at a time."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._tensors import broadcast, cached_with_gradients
from ...sources import EnsembleAtPoints
from .solvers import Solver

_Solver = TypeVar("_Solver", bound=Solver)


class BatchElement:
    """One element of a batch of `shape`. `of` cuts its part from a tensor, and keeps dimensions."""

    def __init__(self, shape: Sequence[int], index: Sequence[int]) -> None:
        self.shape, self.index = torch.Size(shape), tuple(index)

    def of(self, tensor: Tensor, event_dims: int = 1) -> Tensor:
        for back, (size, at) in enumerate(zip(self.shape[::-1], self.index[::-1], strict=True)):
            dim = tensor.dim() - event_dims - 1 - back
            if dim >= 0 and size > 1 and tensor.shape[dim] > 1:
                tensor = tensor.narrow(dim, at, 1)
        return tensor

    def points(self, at: EnsembleAtPoints) -> EnsembleAtPoints:
        if self.shape.numel() == 1:
            return at
        return at.mapped(lambda table: self.of(table, 2))


class BatchElements(BatchElement):
    """The D elements of a batch of `shape` with the flat `numbers`.

    `of` puts them along the last batch dimension, in place of all those in which the batch is
    larger than one. That has the size one if the tensor is the same for all elements.
    """

    def __init__(self, shape: torch.Size, numbers: np.ndarray, device: torch.device) -> None:
        self.shape, self.count = shape, len(numbers)
        places = np.unravel_index(numbers, [size for size in shape if size > 1])
        self._places = [torch.as_tensor(place, device=device) for place in places]

    def of(self, tensor: Tensor, event_dims: int = 1) -> Tensor:
        tensor = _with_dims(tensor, len(self.shape) + event_dims)
        larger, last = _larger_dims(self.shape, event_dims)
        tensor = tensor.movedim(larger, last)
        if all(tensor.shape[dim] == 1 for dim in last):
            return tensor.flatten(last[0], last[-1])
        places = [place % tensor.shape[dim] for place, dim in zip(self._places, last, strict=True)]
        event = [slice(None)] * event_dims
        index: list[Any] = [..., *places, *event]
        return tensor[tuple(index)]

    def points(self, at: EnsembleAtPoints) -> EnsembleAtPoints:
        return at if len(at.shape) == 1 else super().points(at)


class ElementwiseSolver(Solver, Generic[_Solver]):
    """A batch of `shape`, with one of the `solvers` for each element, in order."""

    def __init__(self, shape: torch.Size, solvers: list[_Solver]) -> None:
        self._shape, self.solvers = shape, solvers

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape

    @cached_with_gradients
    def observed(self) -> Tensor:
        return self.each(lambda solver, _: [solver.observed], [1])[0]

    def _solver_of(self, number: int) -> _Solver:
        return self.solvers[number]

    def each(
        self,
        fn: Callable[[_Solver, BatchElement], Sequence[Tensor]],
        event_dims: Sequence[int],
        shape: Sequence[int] = (),
        most: int | None = None,
    ) -> list[Tensor]:
        """`fn`'s results for each element of this batch, broadcast with `shape`, joined.

        A subclass may hand `fn` several elements at once, but no more than `most`.
        """
        shape, results = broadcast(self._shape, shape), []
        numbers = np.broadcast_to(np.arange(self._shape.numel()).reshape(self._shape), shape)
        for index in np.ndindex(tuple(shape)):
            results.append(fn(self._solver_of(int(numbers[index])), BatchElement(shape, index)))
        columns = zip(zip(*results, strict=True), event_dims, strict=True)
        return [_joined(list(parts), shape, dims) for parts, dims in columns]

    def _map(self, name: str, residual: Tensor, event_dims: int) -> Tensor:
        return self.each(
            lambda solver, element: [getattr(solver, name)(element.of(residual))], [event_dims]
        )[0]

    def quadratic(self, residual: Tensor) -> Tensor:
        return self._map("quadratic", residual, 0)

    def solve(self, residual: Tensor) -> Tensor:
        return self._map("solve", residual, 1)

    def precision(self) -> Tensor:
        return self.each(lambda solver, _: [solver.precision()], [1])[0]

    def leave_one_out(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        error, variance = self.each(
            lambda solver, element: solver.leave_one_out(element.of(residual)), [1, 1]
        )
        return error, variance

    def logdet(self) -> Tensor:
        return self.each(lambda solver, _: [solver.logdet()], [0])[0]


def in_batch_order(
    parts: Sequence[Tensor], groups: Sequence[BatchElements], order: Tensor, event_dims: int
) -> Tensor:
    """The way back from `BatchElements.of`, for `groups` that hold each element once.

    `order` has each element's place when the groups are laid end to end.
    """
    shape, dim = groups[0].shape, -event_dims - 1
    larger, last = _larger_dims(shape, event_dims)
    parts = [_with_dims(part, len(shape) - len(larger) - dim) for part in parts]
    front = broadcast(*(part.shape[:dim] for part in parts))
    pairs = zip(parts, groups, strict=True)
    whole = torch.cat([p.expand(*front, g.count, *[-1] * event_dims) for p, g in pairs], dim)
    whole = whole.index_select(dim, order).unflatten(dim, [size for size in shape if size > 1])
    return whole.movedim(last, larger)


def _larger_dims(shape: torch.Size, event_dims: int) -> tuple[list[int], list[int]]:
    """The batch dimensions that are larger than one, and as many just before the event's."""
    larger = [dim - len(shape) - event_dims for dim, size in enumerate(shape) if size > 1]
    return larger, list(range(-len(larger) - event_dims, -event_dims))


def _with_dims(tensor: Tensor, count: int) -> Tensor:
    return tensor[(None,) * (count - tensor.dim())]


def _joined(parts: list[Tensor], shape: torch.Size, event_dims: int) -> Tensor:
    """Tensors for the elements in order, each of size one where the batch is larger, as one."""
    parts = [_with_dims(part, len(shape) + event_dims) for part in parts]
    for back, size in enumerate(shape[::-1]):
        groups = (parts[start : start + size] for start in range(0, len(parts), size))
        parts = [torch.cat(group, dim=-event_dims - 1 - back) for group in groups]
    return parts[0]
