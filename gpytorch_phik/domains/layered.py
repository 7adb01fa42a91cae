"""A curvilinear grid repeated along further axes, such as depth or time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._geometry import Geometry
from .base import Domain
from .curvilinear import Curvilinear
from .grid import Grid


class Layered(Domain):
    """The product of a curvilinear `surface` and a grid of `levels`.

    `places` are the surface's two dimensions in a member, and so its two input columns.
    """

    def __init__(self, surface: Curvilinear, levels: Grid, places: Sequence[int]) -> None:
        self._parts: tuple[Domain, Domain] = (surface.to("cpu"), levels.to("cpu"))
        rest = [j for j in range(2 + levels.dim) if j not in places]
        self._columns = ([int(j) for j in places], rest)
        self._order = np.argsort([*places, *rest])
        periods = {
            columns[j]: period
            for part, columns in zip(self._parts, self._columns, strict=True)
            for j, period in part._geometry.periods.items()
        }
        own = surface._geometry
        roles = [None if j is None else places[j] for j in (own.longitude, own.latitude)]
        bounds = self._merged([part._geometry.bounds for part in self._parts])
        super().__init__(
            tuple(self._merged([part.shape for part in self._parts]).tolist()),
            Geometry(bounds, periods, *roles),
            self._merged([part._eps for part in self._parts]),
            surface.device,
        )

    def state(self) -> dict[str, Any]:
        named = zip(("surface_", "levels_"), self._parts, strict=True)
        parts = {name + key: value for name, part in named for key, value in part.state().items()}
        return {"kind": "layered", "places": self._columns[0], **parts}

    @staticmethod
    def split(state: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The states of the surface and of the levels."""
        return [
            {key.removeprefix(name): state[key] for key in state if key.startswith(name)}
            for name in ("surface_", "levels_")
        ]

    def _merged(self, arrays: list[Any]) -> np.ndarray:
        return np.concatenate(arrays, axis=-1)[..., self._order]

    def _spacing(self) -> np.ndarray:
        return self._merged([part._spacing() for part in self._parts])

    def _nodes(self, index: Tensor) -> Tensor:
        x = torch.cat(
            [
                part.to(self.device)._nodes(_renumber(index, self.shape, columns))
                for part, columns in zip(self._parts, self._columns, strict=True)
            ],
            dim=-1,
        )
        return x[..., self._order.tolist()]

    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        (a, u, first), (b, v, second) = (
            part.to(self.device)._locate(x[:, columns], eps[columns], clamp)
            for part, columns in zip(self._parts, self._columns, strict=True)
        )
        surface, levels = self._parts
        index = (a[:, :, None] * levels.size + b[:, None, :]).flatten(1)
        index = _renumber(index, (*surface.shape, *levels.shape), self._order.tolist())
        return index, (u[:, :, None] * v[:, None, :]).flatten(1), first & second


def _renumber(index: Tensor, shape: tuple[int, ...], dims: list[int]) -> Tensor:
    """Flat indices into `shape`, as flat indices into its dimensions `dims`, in that order."""
    result = torch.zeros_like(index)
    for j in dims:
        result = result * shape[j] + index // int(np.prod(shape[j + 1 :])) % shape[j]
    return result
