"""Several variables from the same runs, in one feature space."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ..at_points import EnsembleAtPoints, HeldAtPoints, joined
from ..base import Source
from ..clouds import on_shared_clouds
from ..composite import Composite, common_dtype, on_common_runs
from ..layout import Layout, choose


class Stack(Composite):
    """Named sources of one variable each, in all of which member m is the same run."""

    def __init__(self, parts: Mapping[str, Source]) -> None:
        self.children = first, *_ = tuple(parts.values())
        self.layout = Layout([part.layout.variables[0] for part in self.children], list(parts))
        self.runs, self.truncation = first.runs, first.truncation
        self.batch_shape, self.dtype, self.device = first.batch_shape, first.dtype, first.device

    @classmethod
    def checked(cls, parts: Mapping[str, Source]) -> "Stack":
        """Check that the variables fit together, and stack them with the runs that all hold."""
        for name, part in parts.items():
            part.require_members(f"A stack with {name!r}", "Reconstruct one variable at a time")
            part.layout.variables[0].nodal  # noqa: B018 (it raises for a function without points)
        parts = on_common_runs(dict(parts))
        _check_alike(parts)
        dtype = common_dtype(list(parts.values()))
        return on_shared_clouds(cls({name: p.to(p.device, dtype) for name, p in parts.items()}))

    def mapped(self, fn: Callable[[Source], Source]) -> Source:
        return Stack(dict(zip(self.layout.names, map(fn, self.children), strict=True)))

    @property
    def parts(self) -> Sequence[Source]:
        return self.children

    @property
    def rank(self) -> int:
        return self.children[0].rank

    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        x = x.to(self.device)
        pairs = zip(self.children, self.layout.positions(x), strict=True)
        by_variable = [part.at(positions, clamp=clamp) for part, positions in pairs]
        return _StackedAtPoints(x, self.layout.variable(x), by_variable)

    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        for index, part in enumerate(self.children):
            for at in part.node_blocks(numbers_each):
                yield _StackedAtPoints(partial(self._inputs, at, index), None, [at])

    def _inputs(self, at: EnsembleAtPoints, index: int) -> Tensor:
        return self.layout.tag(at.x, index)

    def scales(self) -> Tensor:
        return torch.cat([part.scales() for part in self.children], dim=-1)

    def sample(self, count: int) -> EnsembleAtPoints:
        """The ensemble at up to `count` nodes of each variable, one variable after another."""
        samples = [part.sample(count) for part in self.children]
        tagged = [self.layout.tag(at.x, index) for index, at in enumerate(samples)]
        return joined(
            [HeldAtPoints(x, at.mean, at.features) for x, at in zip(tagged, samples, strict=True)]
        )

    def field_sample(self) -> Tensor:
        samples = [part.field_sample() for part in self.children]
        return torch.cat([rows / max(rows.shape[-2], 1) ** 0.5 for rows in samples], dim=-2)

    def describe(self) -> list[str]:
        named = zip(self.layout.names, self.layout.variables, strict=True)
        return [f"{name}={v.domain!r}" + (f" warp={v.warp}" if v.warp else "") for name, v in named]


class _StackedAtPoints(EnsembleAtPoints):
    """A stack at points: each variable is evaluated at all of them, and each point picks one.

    `variable` (..., n) says which one. It is None if all points read the same variable, and
    `by_variable` then holds only that one.
    """

    def __init__(
        self,
        x: Tensor | Callable[[], Tensor],
        variable: Tensor | None,
        by_variable: list[EnsembleAtPoints],
    ) -> None:
        super().__init__(x)
        self._variable = variable
        self._by_variable = by_variable

    def _pick(
        self, fn: Callable[[EnsembleAtPoints], Tensor], extra_dim: int | None = None
    ) -> Tensor:
        variable = self._variable
        if variable is None:
            return fn(self._by_variable[0])
        variable = variable if extra_dim is None else variable.unsqueeze(extra_dim)
        return choose([fn(at) for at in self._by_variable], variable)

    @cached_property
    def mean(self) -> Tensor:
        return self._pick(lambda at: at.mean)

    @cached_property
    def features(self) -> Tensor:
        return self._pick(lambda at: at.features, -1)

    @cached_property
    def variance(self) -> Tensor:
        return self._pick(lambda at: at.variance)

    def project(self, weights: Tensor) -> Tensor:
        return self._pick(lambda at: at.project(weights), -2)

    @property
    def dtype(self) -> torch.dtype:
        return self._by_variable[0].dtype

    def rounded(self) -> EnsembleAtPoints:
        return _StackedAtPoints(self._x, self._variable, [at.rounded() for at in self._by_variable])

    def take(self, rows: Tensor) -> EnsembleAtPoints:
        if self._variable is not None:
            return super().take(rows)
        return _StackedAtPoints(self.x[..., rows, :], None, [self._by_variable[0].take(rows)])

    def block(self, rows: slice) -> EnsembleAtPoints:
        variable = None if self._variable is None else self._variable[..., rows]
        return _StackedAtPoints(
            self.x[..., rows, :], variable, [at.block(rows) for at in self._by_variable]
        )


def _check_alike(parts: Mapping[str, Source]) -> None:
    """Raise unless the variables agree in their members, truncation, batch shape and device."""
    checks: list[tuple[str, Callable[[Source], object], str]] = [
        ("members", lambda s: s.levels, "They must come from the same runs, in the same order."),
        (
            "truncation",
            lambda s: s.truncation and s.truncation.basis,
            "Stack them first, then truncate the stack.",
        ),
        ("batch shape", lambda s: tuple(s.batch_shape), "Give each variable every scenario."),
        ("device", lambda s: s.device, "Move them to one device with .to()."),
    ]
    for what, value, remedy in checks:
        values = {name: value(part) for name, part in parts.items()}
        if len(set(values.values())) > 1:
            raise ValueError(f"The variables differ in their {what}: {values}. {remedy}")
