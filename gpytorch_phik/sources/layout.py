"""How an ensemble's variables lie side by side, in its flat fields and in its input columns."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._derivatives import on_host
from .._tensors import broadcast, listing, to_work
from ..errors import OutOfDomainError
from ..labels import Labels
from .variable import Variable
from .warp import Warp


class Layout:
    """The variables of an ensemble. The whole field is their nodes, one variable after another.

    The variables of a stack have `names`. Its inputs end in a column with the variable's index, and
    a variable with fewer coordinates than the others ignores the columns that it does not need. A
    single field is a layout of one variable with no name.
    """

    def __init__(self, variables: Sequence[Variable], names: Sequence[str] = ()) -> None:
        self.variables, self.names = tuple(variables), tuple(names)
        self.has_nodes = all(variable.domain is not None for variable in variables)
        self.warped = any(variable.warp is not None for variable in variables)
        self.accepted = frozenset[str]().union(*(variable.accepted for variable in variables))
        self.mask: Tensor | None = variables[0].mask  # (P,), True where there are no values
        if len(variables) > 1 and any(variable.mask is not None for variable in variables):
            self.mask = torch.cat([variable.masked for variable in variables])

    @property
    def labels(self) -> Labels | None:
        """The labels of a single field. None for a stack."""
        return None if self.names else self.variables[0].labels

    @property
    def units(self) -> str | None:
        """Those that a single field's labels state."""
        return None if self.labels is None else self.labels.units

    @property
    def dim(self) -> int | None:
        """The number of input columns. None for a function that takes any."""
        return self._position_columns + bool(self.names) if self.has_nodes else None

    @property
    def _position_columns(self) -> int:
        return max(variable.nodal.dim for variable in self.variables)

    @property
    def sizes(self) -> list[int]:
        """The number of nodes of each variable."""
        return [variable.nodal.size for variable in self.variables]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member. A stack's is (V, *shape), or (P,) if its variables differ."""
        first, *others = (tuple(variable.nodal.shape) for variable in self.variables)
        if any(shape != first for shape in others):
            return (sum(self.sizes),)
        return (len(self.variables), *first) if self.names else first

    def index_of(self, name: str) -> int:
        if name not in self.names:
            names = listing(map(repr, self.names))
            known = f"only {names}" if self.names else "as it is not a stack"
            raise KeyError(f"The ensemble has no variable {name!r}, {known}.")
        return self.names.index(name)

    def part(self, index: int) -> "Layout":
        """The layout of one of the variables, as a single field."""
        return Layout([self.variables[index]])

    def nodes(self) -> Tensor:
        """The position of every node, (P, d)."""
        parts = [self.tag(variable.nodal.nodes(), i) for i, variable in enumerate(self.variables)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def nodes_at(self, index: Tensor) -> Tensor:
        """The positions (n, d) of the nodes with these flat indices."""
        return self.nodes()[index] if self.names else self.variables[0].nodal.nodes(index)

    def valid(self) -> Tensor:
        """(P,), True at the nodes where a sensor can be."""
        return torch.cat([variable.valid() for variable in self.variables])

    def unflatten(self, flat: Tensor) -> Tensor:
        """Values (..., P) in a member's shape. It writes NaN to the masked nodes of `flat`."""
        if self.mask is not None:
            flat = flat.masked_fill_(self.mask, math.nan)
        return flat.unflatten(-1, self.shape)

    def tag(self, x: Tensor, index: int) -> Tensor:
        """Turn positions in the domain of variable `index` into inputs, by adding its index."""
        if not self.names:
            return x
        return pad(pad(x, (0, self._position_columns - x.shape[-1])), (0, 1), value=float(index))

    def variable(self, x: Tensor) -> Tensor:
        """The index of the variable that each input reads, (..., n) or broadcastable to that."""
        if not self.names:
            return torch.zeros(1, dtype=torch.long, device=x.device)
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"This stack's inputs have {self.dim} columns, the variable's index last, but got "
                f"{x.shape[-1]}: use ensemble.inputs(name, x). With active_dims inside a sum or "
                "product of kernels, the likelihood cannot tell the variables apart: give it one "
                "noise for each sensor."
            )
        column = x[..., -1].detach()
        index = column.round().long()
        wrong = (index != column) | (index < 0) | (index >= len(self.names))
        if wrong.any():
            known = ", ".join(f"{i} for {name}" for i, name in enumerate(self.names))
            raise OutOfDomainError(
                f"The last input column must be a variable's index ({known}), got "
                f"{float(column[wrong][0])} at point {wrong.nonzero()[0, -1]}.",
                on_host(wrong),
                "Build the inputs with ensemble.inputs(name, x).",
            )
        return index

    def positions(self, x: Tensor) -> list[Tensor]:
        """For each variable, the n inputs as positions in its domain.

        A row that reads another variable is replaced by a valid node. Keeping every row keeps the
        shapes fixed, and the row numbers in error messages right.
        """
        if not self.names:
            return [x]
        index = self.variable(x).unsqueeze(-1)
        return [
            torch.where(index == i, x[..., : v.nodal.dim], v.valid_position.to(x.dtype))
            for i, v in enumerate(self.variables)
        ]

    def by_variable(self, values: Tensor, x: Tensor) -> Tensor:
        """For each input, its variable's value among `values` (..., V). Broadcasts to (..., n)."""
        if values.shape[-1] == 1:
            return values
        index = self.variable(x)
        batch = broadcast(values.shape[:-1], index.shape[:-1])
        return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))

    def node_variables(self, device: torch.device) -> Tensor:
        """Which variable each node belongs to, broadcastable to a member's shape."""
        if not self.names:
            return torch.zeros(1, dtype=torch.long, device=device)
        parts = [torch.full((size,), i, device=device) for i, size in enumerate(self.sizes)]
        return torch.cat(parts).view(self.shape)

    def by_warp(self, variable: Tensor, plain: Tensor, fn: Callable[[Warp], Tensor]) -> Tensor:
        """For each point, `fn` of its `variable`'s warp, or `plain` if that variable has none."""
        return choose([fn(v.warp) if v.warp else plain for v in self.variables], variable)

    def outside_bounds(self, x: Tensor, y: Tensor) -> Tensor:
        """True where a value `y` lies outside the bounds of the warp at its input `x`."""
        return self.by_warp(self.variable(x), torch.zeros_like(y).bool(), lambda w: w.outside(y))

    def check_bounds(self, variable: Tensor, y: Tensor, name: str) -> None:
        """Raise if values `y` are past the bounds of their `variable`."""
        remedy = "Clip them if that is noise, and set them to NaN if they are faulty."
        for index, field in enumerate(self.variables):
            if field.warp is not None:
                field.warp.check(torch.where(variable == index, y.detach(), math.nan), name, remedy)

    def physical(self, variable: Tensor, mean: Tensor, stddev: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation in the field's units, from those of the warped z."""
        if not self.warped:
            return mean, stddev
        warped = torch.stack(torch.broadcast_tensors(to_work(mean), to_work(stddev)))
        moments = self.by_warp(variable, warped, lambda warp: torch.stack(warp.moments(*warped)))
        return moments[0].to(mean.dtype), moments[1].to(mean.dtype)

    def coordinates(self, x: Tensor, fn: Callable[[Variable, Tensor], Tensor]) -> Tensor:
        """Apply `fn`, such as `Variable.embed`, to each input in the domain of its variable."""
        parts = [fn(*pair) for pair in zip(self.variables, self.positions(x), strict=True)]
        width = max(part.shape[-1] for part in parts)
        padded = [p if p.shape[-1] == width else pad(p, (0, width - p.shape[-1])) for p in parts]
        return choose(padded, self.variable(x).unsqueeze(-1))

    @property
    def embed_axes(self) -> tuple[int, ...]:
        """For each embedded coordinate, its input column. All zero if the variables disagree."""
        longest = max(self.variables, key=lambda v: (len(v.embed_axes), -v.spare_axes)).embed_axes
        axes_in_use = [v.embed_axes[: len(v.embed_axes) - v.spare_axes] for v in self.variables]
        agree = all(axes == longest[: len(axes)] for axes in axes_in_use)
        return longest if agree else (0,) * len(longest)


def choose(options: list[Tensor], index: Tensor) -> Tensor:
    """At each position of `index`, the value of the option with that number. All broadcast."""
    result = options[0]
    for number, option in enumerate(options[1:], start=1):
        result = torch.where(index == number, option, result)
    return result
