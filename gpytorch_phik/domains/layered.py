"""A surface repeated along further axes, such as depth or time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._geometry import Geometry
from .base import Domain
from .grid import Grid


class Layered(Domain):
    """The product of a `surface` and a grid of `levels`.

    `places` says which dimensions of a member belong to the surface. A curvilinear grid has two,
    and its input columns have the same two numbers. A mesh or a cloud has one, and its input
    columns stand together from that number on. For example, a member (depth, cell) on the sphere
    has `places=1`, and the input columns depth, latitude and longitude.

    Attributes:
        parts: The surface and the levels.
        dims: The dimensions of a member that belong to each of the two.
    """

    def __init__(self, surface: Domain, levels: Grid, places: int | Sequence[int]) -> None:
        self.parts: tuple[Domain, Domain] = (surface.to("cpu"), levels.to("cpu"))
        dims, count = np.ravel(places).tolist(), len(surface.shape) + levels.dim
        surface_columns = dims if len(dims) > 1 else list(range(dims[0], dims[0] + surface.dim))
        self.dims = (dims, [j for j in range(count) if j not in dims])
        level_columns = [j for j in range(surface.dim + levels.dim) if j not in surface_columns]
        self._columns = (surface_columns, level_columns)
        self._order = np.argsort([*surface_columns, *level_columns])
        self._dim_order = np.argsort([*dims, *self.dims[1]]).tolist()
        periods = {
            columns[j]: period
            for part, columns in zip(self.parts, self._columns, strict=True)
            for j, period in part._geometry.periods.items()
        }
        in_surface = surface.geometry.longitude, surface.geometry.latitude
        geographic = [None if j is None else surface_columns[j] for j in in_surface]
        bounds = self._merged([part._geometry.bounds for part in self.parts])
        super().__init__(
            tuple((*surface.shape, *levels.shape)[j] for j in self._dim_order),
            Geometry(bounds, periods, *geographic),
            self._merged([part._eps for part in self.parts]),
            surface.device,
        )

    def state(self) -> dict[str, Any]:
        named = zip(("surface_", "levels_"), self.parts, strict=True)
        parts = {name + key: value for name, part in named for key, value in part.state().items()}
        return {"kind": "layered", "places": list(self.dims[0]), **parts}

    @staticmethod
    def split(state: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The states of the surface and of the levels."""
        return [
            {key.removeprefix(name): state[key] for key in state if key.startswith(name)}
            for name in ("surface_", "levels_")
        ]

    def attached(self) -> Tensor:
        index = _renumber(torch.arange(self.size, device=self.device), self.shape, self.dims[0])
        return self.parts[0].to(self.device).attached()[index]

    def _warn_of_gaps(self, x: Tensor) -> None:
        self.parts[0]._warn_of_gaps(x[:, self._columns[0]])

    def _merged(self, arrays: list[Any]) -> np.ndarray:
        """One array (..., d) in the order of the input columns, from those of the two parts."""
        return np.concatenate(arrays, axis=-1)[..., self._order]

    def _spacing(self) -> np.ndarray:
        return self._merged([part._spacing() for part in self.parts])

    def _nodes(self, index: Tensor) -> Tensor:
        x = torch.cat(
            [
                part.to(self.device)._nodes(_renumber(index, self.shape, dims))
                for part, dims in zip(self.parts, self.dims, strict=True)
            ],
            dim=-1,
        )
        return x[..., self._order.tolist()]

    def _locate(self, x: Tensor, eps: np.ndarray, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
        (surface_index, surface_weight, on_surface), (level_index, level_weight, in_levels) = (
            part.to(self.device)._locate(x[:, columns], eps[columns], clamp)
            for part, columns in zip(self.parts, self._columns, strict=True)
        )
        surface, levels = self.parts
        index = (surface_index[:, :, None] * levels.size + level_index[:, None, :]).flatten(1)
        index = _renumber(index, (*surface.shape, *levels.shape), self._dim_order)
        weight = (surface_weight[:, :, None] * level_weight[:, None, :]).flatten(1)
        return index, weight, on_surface & in_levels


def _renumber(index: Tensor, shape: tuple[int, ...], dims: list[int]) -> Tensor:
    """Flat indices into `shape`, as flat indices into its dimensions `dims`, in that order."""
    result = torch.zeros_like(index)
    for j in dims:
        result = result * shape[j] + index // int(np.prod(shape[j + 1 :])) % shape[j]
    return result
