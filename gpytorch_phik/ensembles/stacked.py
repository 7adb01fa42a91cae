"""Several variables from the same runs, in one feature space."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import listing, readable
from .base import Ensemble
from .core import on_common_runs
from .inputs import as_inputs
from .probe import Probe


class StackedEnsemble(Ensemble):
    """Inputs are (position, variable's index); a variable of fewer dimensions ignores the rest.

    The whole field is the variables' nodes one after another: shape (V, *shape) if all variables
    have one shape, and otherwise flat.
    """

    def __init__(self, variables: Mapping[str, Ensemble]) -> None:
        _check_parts(variables)
        variables = on_common_runs(dict(variables))
        _check_alike(variables)
        dtype = torch.float64 if any(v.dtype == torch.float64 for v in variables.values()) else None
        self._adopt({name: part.to(dtype or part.dtype) for name, part in variables.items()})

    def _mapped(self, fn: Callable[[Ensemble], Ensemble]) -> Ensemble:
        other = self._replace()
        other._adopt({name: fn(part) for name, part in self._parts.items()})
        return other

    def _adopt(self, parts: dict[str, Ensemble]) -> None:
        self._parts = parts
        self._first = first = next(iter(self._parts.values()))
        self._members, self._basis = first._members, first._basis
        self._unexplained = first._unexplained
        self._known_runs = first._runs
        self._sizes = [math.prod(part.shape) for part in self._parts.values()]
        if any(part._mask is not None for part in self._parts.values()):
            self._mask = torch.cat([part.mask.flatten() for part in self._parts.values()])

    @property
    def variables(self) -> dict[str, Ensemble]:
        return dict(self._parts)

    @property
    def rank(self) -> int:
        return self._first.rank

    @property
    def batch_shape(self) -> torch.Size:
        return self._first.batch_shape

    @property
    def dtype(self) -> torch.dtype:
        return self._first.dtype

    @property
    def device(self) -> torch.device:
        return self._first.device

    @property
    def dim(self) -> int:
        return max(part._nodal_domain().dim for part in self._parts.values()) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        if all(part.shape == self._first.shape for part in self._parts.values()):
            return (len(self._parts), *self._first.shape)
        return (sum(self._sizes),)

    def inputs(self, variable: str, x: Any = None) -> Tensor:
        if variable not in self._parts:
            raise KeyError(f"The stack has no variable {variable!r}, only {listing(self._parts)}.")
        part = self._parts[variable]
        x = part.nodes[part._reachable()] if x is None else as_inputs(part, x, "x")
        return self._tag(x, list(self._parts).index(variable))

    def _tag(self, x: Tensor, index: int) -> Tensor:
        return pad(pad(x, (0, self.dim - 1 - x.shape[-1])), (0, 1), value=float(index))

    def _networks(self) -> list[torch.nn.Module]:
        return list(dict.fromkeys(net for part in self._parts.values() for net in part._networks()))

    def _copied(self, memo: dict) -> Ensemble:
        return self._mapped(lambda part: copy.deepcopy(part, memo))

    def _parameters(self) -> list[Tensor]:
        return [tensor for part in self._parts.values() for tensor in part._parameters()]

    def _reachable(self) -> Tensor:
        return torch.cat([part._reachable() for part in self._parts.values()])

    def _domain_free(self) -> bool:
        return False

    def _nodes(self, index: slice | Tensor = slice(None)) -> Tensor:
        def every() -> Tensor:
            return torch.cat([self._tag(p._nodes(), i) for i, p in enumerate(self._parts.values())])

        return self._remembered("nodes", every)[index]

    def _variable(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"This stack's inputs have {self.dim} columns, the variable's index last, but got "
                f"{x.shape[-1]}. With active_dims inside a sum or product of kernels, the "
                "likelihood cannot tell the variables apart: give it one noise for each sensor."
            )
        column = x[..., -1].detach()
        index = column.round().long()
        if readable(x):
            wrong = (index != column) | (index < 0) | (index >= len(self._parts))
            if wrong.any():
                known = ", ".join(f"{i} for {name}" for i, name in enumerate(self._parts))
                raise ValueError(
                    f"The last input column must be a variable's index ({known}), got "
                    f"{float(column[wrong][0])} at point {wrong.nonzero()[0, -1]}. Build the "
                    "inputs with ensemble.inputs(name, x)."
                )
        return index

    def _own_positions(self, x: Tensor) -> Iterator[tuple[Ensemble, Tensor]]:
        """For each variable, its own points, with one of its valid nodes in place of the others.

        Keeping every row keeps the shapes fixed, and the indices in error messages right.
        """
        variable = self._variable(x).unsqueeze(-1)
        for index, part in enumerate(self._parts.values()):
            node = part._remembered("valid node", lambda part=part: _valid_node(part))  # type: ignore[misc]
            yield part, torch.where(variable == index, x[..., : part.dim], node.to(x.dtype))

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
        x = as_inputs(self, x, "x")
        probes = [part._at(own, clamp=clamp) for part, own in self._own_positions(x)]
        return _StackedProbe(x, self._variable(x), probes)

    def _node_blocks(self, numbers_each: int) -> Iterator[Probe]:
        for index, part in enumerate(self._parts.values()):
            for probe in part._node_blocks(numbers_each):
                yield _StackedProbe(lambda p=probe, i=index: self._tag(p.x, i), None, [probe])  # type: ignore[misc]

    def _scales(self) -> Tensor:
        return torch.cat([part._scales() for part in self._parts.values()], dim=-1)

    def _learned_scales(self) -> Tensor:
        return torch.cat([part._learned_scales() for part in self._parts.values()], dim=-1)

    def _field_sample(self) -> Tensor:
        samples = [part._field_sample() for part in self._parts.values()]
        return torch.cat([rows / max(rows.shape[-2], 1) ** 0.5 for rows in samples], dim=-2)

    def _coordinates(self, x: Tensor, embedded: bool) -> Tensor:
        return self._by_part(x, lambda part, own: part._coordinates(own, embedded))

    def _embedded(self, x: Tensor) -> Tensor:
        return self._by_part(x, lambda part, own: part._embedded(own))

    def _by_part(self, x: Tensor, fn: Callable[[Ensemble, Tensor], Tensor]) -> Tensor:
        parts = [fn(part, own) for part, own in self._own_positions(x)]
        width = max(part.shape[-1] for part in parts)
        padded = [pad(part, (0, width - part.shape[-1])) for part in parts]
        return _choose(padded, self._variable(x).unsqueeze(-1))

    def _embed_axes(self) -> tuple[int, ...]:
        every = [part._embed_axes() or () for part in self._parts.values()]
        longest = max(every, key=len)
        agree = all(axes == longest[: len(axes)] for axes in every)
        return longest if agree else (0,) * len(longest)

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Ensemble:
        return self._mapped(lambda part: part.to(device, dtype))

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Ensemble:
        return self._mapped(lambda part: part._indexed(batch_shape, index))

    def _describe(self) -> list[str]:
        return [f"{name}={part._domain!r}" for name, part in self._parts.items()]


class _StackedProbe(Probe):
    """One probe for each variable, and which of them each point reads."""

    def __init__(
        self, x: Tensor | Callable[[], Tensor], variable: Tensor | None, probes: list[Probe]
    ) -> None:
        super().__init__(x)
        self._variable = variable
        self._probes = probes

    def _pick(self, fn: Callable[[Probe], Tensor], extra_dim: int | None = None) -> Tensor:
        variable = self._variable
        if variable is None:
            return fn(self._probes[0])
        variable = variable if extra_dim is None else variable.unsqueeze(extra_dim)
        return _choose([fn(probe) for probe in self._probes], variable)

    @cached_property
    def mean(self) -> Tensor:
        return self._pick(lambda probe: probe.mean)

    @cached_property
    def features(self) -> Tensor:
        return self._pick(lambda probe: probe.features, -1)

    @cached_property
    def variance(self) -> Tensor:
        return self._pick(lambda probe: probe.variance)

    def project(self, weights: Tensor) -> Tensor:
        return self._pick(lambda probe: probe.project(weights), -2)

    def block(self, rows: slice) -> Probe:
        variable = None if self._variable is None else self._variable[..., rows]
        return _StackedProbe(self.x[..., rows, :], variable, [p.block(rows) for p in self._probes])


def _choose(options: list[Tensor], variable: Tensor) -> Tensor:
    result = options[0]
    for index, option in enumerate(options[1:], start=1):
        result = torch.where(variable == index, option, result)
    return result


def _valid_node(part: Ensemble) -> Tensor:
    return part._nodes(part._reachable().int().argmax().reshape(1))[0]


def _check_parts(variables: Mapping[str, Ensemble]) -> None:
    if not isinstance(variables, Mapping) or not variables:
        raise TypeError("Ensemble.stack takes a dict of at least one name and its ensemble.")
    for name, part in variables.items():
        if not isinstance(name, str) or not isinstance(part, Ensemble) or part.variables:
            raise TypeError(
                f"Each variable needs a string for a name and an Ensemble that is not itself a "
                f"stack, got {name!r}: {type(part).__name__}."
            )
        if part._lazy:
            raise NotImplementedError(
                f"A stack cannot run lazily, and {name!r} is backed by Dask. Load the data with "
                ".load() if it fits in memory, or reconstruct one variable at a time."
            )
        part._nodal_domain()


def _check_alike(variables: Mapping[str, Ensemble]) -> None:
    for what, value, remedy in [
        ("members", lambda e: e._members, "They must come from the same runs, in the same order."),
        ("truncation", lambda e: e._basis or None, "Stack them first, then truncate the stack."),
        ("batch shape", lambda e: tuple(e.batch_shape), "Give each variable every scenario."),
        ("device", lambda e: e.device, "Move them to one device with .to()."),
    ]:
        found = {name: value(part) for name, part in variables.items()}
        if len(set(found.values())) > 1:
            raise ValueError(f"The variables differ in their {what}: {found}. {remedy}")
