"""The ensemble whose members are windows of trajectories."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._limits import check_size
from .._tensors import as_tensor
from ..io.reader.points import as_inputs, read_positions
from ..io.reader.quantities import Quantity
from ..io.reader.values import at_points
from ..io.trajectories import check_stream
from ..sources.derived.lagged import Lagged
from .building import SUBCLASS_FOR_SOURCE, Ensemble, wrap


class LaggedEnsemble(Ensemble):
    """Windows of trajectories: member w at lag l is snapshot c_w + l. `Ensemble.lagged` makes one.

    It is a stack whose variables are the lags, named "-2", "-1", "0" and so on. So the readings of
    earlier times inform the field now and later, in any model.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble
        >>> snapshots = np.random.default_rng(0).normal(size=(60, 8))  # two trajectories of 30
        >>> ensemble = Ensemble.from_grid(snapshots, [np.arange(8)])
        >>> history = ensemble.lagged(2, 1, trajectories=np.repeat([0, 1], 30))
        >>> history.num_members, list(history.lags)
        (54, [-2, -1, 0, 1])
        >>> x, y = history.windows([3], [[10.0], [11.0], [12.0]])  # one sensor, at three times
        >>> y.tolist()
        [[nan, nan, 10.0], [nan, 10.0, 11.0], [10.0, 11.0, 12.0]]
    """

    _source: Lagged

    @property
    def snapshots(self) -> Ensemble:
        """The ensemble that the windows are taken from."""
        return wrap(self._source.snapshots)

    @property
    def lags(self) -> range:
        """From -past to ahead."""
        return range(-self._source.past, self._source.ahead + 1)

    def inputs(self, variable: int | str, x: Any = None) -> Tensor:
        """Build the inputs at which the field is read at one lag.

        Args:
            variable: The lag: 0 for now, -1 for the step before, 5 for five steps ahead.
            x: Positions as the snapshots take them, (..., n, d). The default is every node at which
                a sensor can be.

        Returns:
            A tensor (..., n, dim).

        Raises:
            KeyError: If the windows have no such lag.
        """
        if isinstance(variable, str):
            return super().inputs(variable, x)
        if not _is_whole(variable) or variable not in self.lags:
            raise KeyError(
                f"The lags are the whole numbers from {self.lags[0]} to {self.lags[-1]}, got "
                f"{variable!r}. For others, call lagged() with a larger past or ahead."
            )
        snapshots = self._source.snapshots
        layout = snapshots.layout
        x = layout.nodes()[layout.valid()] if x is None else as_inputs(snapshots, x, "x")
        return self._source.tag(x, int(variable))

    def windows(self, x: Any, y: Any, ahead: int = 0) -> tuple[Tensor, Tensor]:
        """Turn a stream of readings into a batch, with one window of readings for each time.

        Args:
            x: The sensors (N, d) as the snapshots take them, or a table of them.
            y: Their readings (..., T, N), one step of the snapshots apart, with NaN where one is
                missing. Labelled readings are matched to the rows of a table.
            ahead: How many later readings each time may use. 0 filters, and more smooths.

        Returns:
            `train_x` (L N, dim) and `train_y` (..., T, L N) for a model, for L = past + 1 + ahead.
                The N sensors are repeated for each lag in turn, and readings beyond the ends of the
                stream are NaN.

        Raises:
            ValueError: If the shapes or labels do not match, the times have other steps than the
                snapshots, or `ahead` passes the ensemble's.
        """
        source, snapshots = self._source, self._source.snapshots
        if not _is_whole(ahead) or not 0 <= ahead <= source.ahead:
            raise ValueError(
                f"ahead must be a whole number from 0 to the ensemble's {source.ahead}, got "
                f"{ahead!r}. For more, call lagged() with a larger ahead."
            )
        sensors = read_positions(snapshots, x, "x")
        x, count = sensors.x, sensors.x.shape[-2]
        quantity = Quantity(snapshots.layout, x, timed=True)
        found = at_points(y, "y", quantity, sensors.rows, count, sensors.given)
        y = as_tensor(found.values, "y", x.device)
        if x.dim() != 2 or y.dim() < 2 or y.shape[-1] != count or not y.shape[-2]:
            raise ValueError(
                f"windows() takes fixed sensors x (N, d) and their readings y (T, N), got "
                f"{tuple(x.shape)} and {tuple(y.shape)}. Put the times first."
            )
        check_stream(found.labels, snapshots.runs[0])
        lags = range(-source.past, ahead + 1)
        check_size((len(lags), *y.shape), "The windows of readings", "Take a part of the stream.")
        padded = pad(y, (0, 0, source.past, ahead), value=math.nan)
        readings = padded.unfold(-2, len(lags), 1).mT.flatten(-2)
        return torch.cat([source.tag(x, lag) for lag in lags]), readings.contiguous()

    def warp(self, lower: Any = 0.0, upper: Any = None, power: Any = None) -> Ensemble:
        """Refused, since it would copy the runs for each lag."""
        raise ValueError("Warp the snapshots, and lag the result: ensemble.warp().lagged(...).")


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


SUBCLASS_FOR_SOURCE[Lagged] = LaggedEnsemble
