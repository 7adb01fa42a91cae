"""How far each candidate place lies from the nearest sensor of the same variable."""

import math
from collections.abc import Callable

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from .._tensors import squared_distance, to_work
from ..sources import Variable
from .places import Places


class SensorDistances:
    """The `distance` (C,) from each place to the nearest of `sensors` (N, d), and of those added.

    It is measured in the coordinates that `embed` gives, and is infinite if the place's variable
    has no sensor.
    """

    def __init__(
        self, places: Places, sensors: Tensor, embed: Callable[[Variable, Tensor], Tensor]
    ) -> None:
        layout = places.source.layout
        self._places, self._sensors = places, sensors
        # Stored column by column, which makes the distances in `add` faster.
        self._points = to_work(layout.coordinates(places.x, embed)).mT.contiguous().mT
        self._rounding = 1e-12 * float(self._points.abs().max())
        self._squared = torch.full_like(places.scale, math.inf)
        self._nearest = torch.zeros_like(self._squared, dtype=torch.long)
        if not len(sensors):
            return
        variable = layout.variable(sensors).expand(len(sensors))
        embedded = layout.coordinates(sensors, embed)
        for index in variable.unique():
            its_sensors, rows = (variable == index).nonzero()[:, 0], places.variable == index
            tree = cKDTree(embedded[its_sensors].cpu().numpy())
            neighbours = tree.query(self._points[rows].cpu().numpy())
            distance, nearest = (torch.from_numpy(part) for part in neighbours)
            self._squared[rows] = distance.to(self._squared).square()
            self._nearest[rows] = its_sensors[nearest.to(its_sensors)]

    @property
    def distance(self) -> Tensor:
        return self._squared.sqrt()

    def occupied(self) -> Tensor:
        """(C,): whether one of the initial sensors stands at each place.

        A sensor's position may have been rounded to float32, so it occupies the place that is
        closest to it if the two agree to about six digits.
        """
        if not len(self._sensors):
            return self.distance == 0
        sensors, nearest = self._sensors, self._nearest
        closest = self.distance.new_full((len(sensors),), math.inf)
        closest = closest.scatter_reduce(0, nearest, self.distance, "amin")
        size = torch.maximum(self._places.x.abs().amax(-1), sensors.abs().amax(-1)[nearest])
        return self.distance <= torch.minimum(closest[nearest], 1e-6 * size) + self._rounding

    def at_least(self, spacing: Tensor) -> Tensor:
        """(C,): whether each place keeps its `spacing` (C,) from all sensors, up to rounding."""
        return self.distance >= spacing * (1 - 1e-9)

    def add(self, index: int) -> Tensor:
        """Puts a sensor at a place. Returns a mask (C,) of the places that coincide with it."""
        squared = squared_distance(self._points, self._points[index])
        if self._places.source.layout.names:
            squared.masked_fill_(self._places.variable != self._places.variable[index], math.inf)
        self._squared = torch.minimum(self._squared, squared)
        return squared <= self._rounding**2
