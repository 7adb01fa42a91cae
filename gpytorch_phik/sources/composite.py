"""What a stack and a multilevel source share: they are made of other sources."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import Module

from .base import Source
from .runs import in_common
from .variable import Variable


class Composite(Source):
    """A source that is made of others, and passes casts and the like on to these `children`."""

    children: Sequence[Source]

    @abstractmethod
    def mapped(self, fn: Callable[[Source], Source]) -> Source:
        """The same kind of source, made of `fn` of each child. The children are not checked."""

    def converted(self, device: torch.device, dtype: torch.dtype) -> Source:
        return self.mapped(lambda child: child.to(device, dtype))

    def scenarios(self, batch_shape: torch.Size, index: tuple) -> Source:
        return self.mapped(lambda child: child.scenarios(batch_shape, index))

    def anchored(self, x: Tensor, *, again: bool = False) -> Source:
        if all(child.layout.has_nodes or (child.runs and not again) for child in self.children):
            return self
        return self.mapped(lambda child: child.anchored(x, again=again))

    def with_variables(self, fn: Callable[[Variable], Variable]) -> Source:
        return self.mapped(lambda child: child.with_variables(fn))

    @property
    def is_stored(self) -> bool:  # type: ignore[override]
        return all(child.is_stored for child in self.children)

    def check_unchanged(self) -> None:
        for child in self.children:
            child.check_unchanged()

    def numbers_per_point(self) -> int:
        return max(child.numbers_per_point() for child in self.children)

    def networks(self) -> list[Module]:
        return list(dict.fromkeys(net for child in self.children for net in child.networks()))

    def parameters(self) -> list[Tensor]:
        return [tensor for child in self.children for tensor in child.parameters()]

    def __deepcopy__(self, memo: dict) -> Source:
        return self.mapped(lambda child: copy.deepcopy(child, memo)) if self.networks() else self


def common_dtype(sources: Sequence[Source]) -> torch.dtype:
    """float64 if any of the sources has it, and otherwise float32."""
    doubles = any(source.dtype == torch.float64 for source in sources)
    return torch.float64 if doubles else torch.float32


def on_common_runs(parts: dict[str, Source]) -> dict[str, Source]:
    """Cut the sources down to the runs that all hold, so that member m is the same run in each."""
    if len({len(part.runs) for part in parts.values()}) > 1:
        return parts
    members: dict[str, list[list[int]]] = {name: [] for name in parts}
    for level in zip(*(part.runs for part in parts.values()), strict=True):
        runs = dict(zip(parts, level, strict=True))
        common = in_common(runs)
        for name, part_runs in runs.items():
            members[name].append(common[name] if common else list(range(len(part_runs.kept))))
    return {
        name: part
        if members[name] == [list(range(count)) for count in part.levels]
        else part.of_members(members[name])
        for name, part in parts.items()
    }
