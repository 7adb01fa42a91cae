"""The places among which sensors are chosen, and reading the user's options at those places."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from .._limits import check_size
from .._tensors import as_tensor, listing, to_work, work_dtype
from ..domains import Indices
from ..io.reader.quantities import Quantity
from ..io.reader.values import on_nodes
from ..sources import EnsembleAtPoints, Layout, Source

# A place is taken to need at least this many numbers of scratch memory, so that on a CPU a block
# holds at most 2,048 places.
_WIDTH = 512
_KEPT = 2**22  # how many features may stay in memory between passes


class Places:
    """The C places at which a sensor could stand: the `candidates` (C, d), or else every node.

    Attributes:
        x: (C, d), the positions.
        on_nodes: Whether the places are the ensemble's nodes.
        valid: (C,), false where the field is masked or the node lies outside the domain.
        variable: (C,), the index of each place's variable in a stack.
        functional: (C,), whether the place is the value of a functional, and so has no position.
        scale: (C,), the mean variance of the place's variable in a stack, and otherwise one.
    """

    def __init__(self, source: Source, candidates: Tensor | None = None) -> None:
        self.source, self.on_nodes, layout = source, candidates is None, source.layout
        self.x = x = layout.nodes() if candidates is None else candidates
        self.variable = layout.variable(x).expand(len(x))
        numbered = [isinstance(variable.domain, Indices) for variable in layout.variables]
        self.functional = torch.tensor(numbered, device=x.device)[self.variable]
        self.scale = torch.ones(len(x), dtype=work_dtype(x.device), device=x.device)
        if layout.names:
            self.scale = source.scale_at(x).expand(len(x))
        self.valid = layout.valid() if candidates is None else self._unmasked()

    def __len__(self) -> int:
        return len(self.x)

    def _by_part(self) -> Iterator[tuple[Layout, Tensor, Tensor]]:
        """Yields each variable's layout, a mask (C,) of its places, and their positions."""
        for index in range(len(self.source.parts)):
            part, rows = self.source.layout.part(index), self.variable == index
            if rows.any():
                yield part, rows, self.x[rows, : part.dim]

    def _unmasked(self) -> Tensor:
        """(C,): whether each candidate takes some of its value from a node that is not masked."""
        valid = torch.ones_like(self.functional)
        for part, rows, x in self._by_part():
            if part.mask is not None:
                (variable,) = part.variables
                index, weight = variable.nodal.locate(x, clamp=variable.clamp)
                valid[rows] = weight.masked_fill(part.mask[index], 0.0).sum(-1) >= 1e-9
        return valid

    def at(self, index: Tensor) -> EnsembleAtPoints:
        """The ensemble at a few valid places."""
        return self.source.at_nodes(index) if self.on_nodes else self.source.at(self.x[index])

    def one(self, index: int) -> EnsembleAtPoints:
        """The ensemble at one place, taken from its block so that nothing is read again."""
        number = bisect_right(self.slices, index, key=lambda run: run.start) - 1
        row = index - self.slices[number].start
        return self._blocks[1][number].block(slice(row, row + 1))

    @cached_property
    def _blocks(self) -> tuple[list[slice], list[EnsembleAtPoints]]:
        source, what = self.source, f"The members at {len(self):,} places"
        check_size((len(self), source.numbers_per_point()), what, "Pass fewer as candidates=.")
        width = max(source.rank, _WIDTH)
        if self.on_nodes:
            blocks = list(source.node_blocks(width))
        else:
            valid_position = self.x[self.valid.int().argmax()]
            blocks = list(source.at(self.x.where(self.valid[:, None], valid_position)).split(width))
        edges = [0, *accumulate(points.x.shape[-2] for points in blocks)]
        return [slice(*ends) for ends in pairwise(edges)], blocks

    @property
    def slices(self) -> list[slice]:
        """The range of places in each block."""
        return self._blocks[0]

    def block(self, number: int) -> EnsembleAtPoints:
        """The ensemble at the places `slices[number]`. Its values at invalid ones are arbitrary."""
        points = self._blocks[1][number]
        # An `EnsembleAtPoints` caches what it computes. Over a large field the caller therefore
        # gets a temporary copy, whose cache is freed with it.
        return points.block(slice(None)) if len(self) * self.source.rank > _KEPT else points

    def evaluate(self, fn: Callable[[EnsembleAtPoints], Tensor]) -> Tensor:
        """(..., C): the results (..., n) of `fn` for each block, joined together."""
        return torch.cat([fn(self.block(i)) for i in range(len(self.slices))], dim=-1)

    def has_value_per_place(self, given: Any, name: str) -> bool:
        """Whether `given` is an array with one value for each place."""
        if given is None or callable(given) or isinstance(given, Mapping):
            return False
        return as_tensor(given, name).shape == (len(self),)

    def values(self, given: Any, name: str) -> Tensor:
        """The option `name` at each place, (C,).

        It is `given` as a number, an array, a function of position, or a dict of those by variable.
        """
        if not isinstance(given, Mapping):
            return self._read(given, name, self.source.layout, self.x)
        names = list(self.source.layout.names)
        if set(given) != set(names):
            raise ValueError(
                f"{name} as a dict needs an entry for each variable of a stack "
                f"({listing(names) or 'there are none'}), got {listing(given)}."
            )
        result = torch.empty_like(self.scale)
        for part, rows, x in self._by_part():
            key = names[int(self.variable[rows][0])]
            result[rows] = self._read(given[key], f"{name}[{key!r}]", part, x)
        return result

    def _read(self, given: Any, name: str, layout: Layout, x: Tensor) -> Tensor:
        """One number, array or function at the positions x (n, d), as (n,).

        An array in the shape of a member of `layout` is read at the node nearest to each position.
        """
        count = len(x)
        values = given(x.clone()) if callable(given) else given
        per_candidate = not self.on_nodes and getattr(values, "shape", None) == (count,)
        may_be_field = not callable(given) and layout.has_nodes
        is_column = per_candidate and (len(layout.shape) > 1 or hasattr(values, "iloc"))
        if may_be_field and not is_column:
            values = on_nodes(values, name, quantity_of_option(name, layout)).values
        values = to_work(as_tensor(values, name, x.device).detach())
        if values.shape in ((), (count,)):
            return values.expand(count)
        if callable(given):
            raise ValueError(
                f"{name} must map positions {tuple(x.shape)} to one value for each, ({count},), "
                f"got {tuple(values.shape)}."
            )
        shapes = [layout.shape, (math.prod(layout.shape),)] if layout.has_nodes else []
        if values.shape not in shapes:
            forms = [f"an array in a member's shape {shapes[0]}"] if shapes else []
            forms += [] if self.on_nodes else [f"one value for each candidate ({count},)"]
            raise ValueError(
                f"{name} must be a number, a function of position or {' or '.join(forms)}, got "
                f"shape {tuple(values.shape)}."
            )
        return values.flatten() if self.on_nodes else values.flatten()[_nearest_nodes(layout, x)]


def quantity_of_option(name: str, layout: Layout, x: Tensor | None = None) -> Quantity:
    """Of a selection's options, the noise alone has the field's units."""
    return Quantity(layout, x, None if name.startswith("noise") else "", variance=True)


def _nearest_nodes(layout: Layout, x: Tensor) -> Tensor:
    """(n,): the flat index of the nearest valid node of each position's own variable."""
    variable_index = layout.variable(x).expand(len(x))
    nodes, first = torch.empty(len(x), dtype=torch.long, device=x.device), 0
    for index, variable in enumerate(layout.variables):
        rows, domain = variable_index == index, variable.nodal
        nodes[rows] = first + domain.nearest(x[rows, : domain.dim], ~variable.masked)
        first += domain.size
    return nodes
