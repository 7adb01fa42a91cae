"""A labelled dimension, such as that of the sensors."""

from typing import NamedTuple

from .coordinates import Coordinate
from .labels import Labels

UNNAMED = "_"  # The prefix of the name that we give to a dimension that has none.


class Dimension(NamedTuple):
    """A dimension and the coordinates along it. The coordinate of the same name is its index."""

    name: str
    coords: dict[str, Coordinate]

    @property
    def indexed(self) -> bool:
        return self.name in self.coords


def dimensions_of(labels: Labels) -> list[Dimension]:
    coords = labels.coords.items()
    return [Dimension(dim, {n: c for n, c in coords if c.dims == (dim,)}) for dim in labels.dims]


def as_labels(dimensions: list[Dimension], scalars: dict[str, Coordinate] | None = None) -> Labels:
    """The inverse of `dimensions_of`. A dimension whose name is taken gets a suffix."""
    dims: list[str] = []
    coords = dict(scalars or {})
    for name, along in dimensions:
        dims.append(name + UNNAMED * (name in dims or name in coords))
        for key, c in along.items():
            coords.setdefault(dims[-1] if key == name else key, c._replace(dims=(dims[-1],)))
    return Labels((), dims=tuple(dims), coords=coords)
