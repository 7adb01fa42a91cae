"""The simulator's own fields, as a user gives them: in memory, or in Dask arrays."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._extras import require
from ..._limits import check_size
from ..._tensors import as_tensor, identical, listing
from ...ensemble import wrap
from ...gp.stations.background import Background
from ...io.reader.arranging import Target
from ...io.reader.labelled import has_labels
from ...io.reader.quantities import Quantity
from ...io.reader.records import Record
from ...io.reader.times import by_valid_time, refuse_finer_steps, time_dimension, times_of
from ...io.reader.values import on_nodes
from ...labels.gaps import refuse_marks
from ...sources import Source

_NUMBERS = 2**23  # numerical: of the fields of the times that are read together


class AtStations(NamedTuple):
    """The background less the runs' mean, in the warp's units, and where it was read."""

    values: Tensor  # (T, N), in the order of the pieces
    x: Tensor
    source: Source


class Backgrounds:
    """The fields of all times, as `pieces` (t, *member's shape) in the order that they came in.

    Each piece is a NumPy or a Dask array. A model without a background has none. `index` (T,) says
    where each time's field is, once the pieces are laid end to end. None of it ever changes.
    """

    def __init__(self, pieces: tuple[Any, ...] = (), index: np.ndarray | None = None) -> None:
        self.pieces = pieces
        self.index = np.arange(sum(map(len, pieces))) if index is None else index
        self.lazy = not all(isinstance(piece, np.ndarray) for piece in pieces)

    def check_given(self, given: Any, *, needed: bool) -> None:
        """Further times have a background if, and only if, the earlier ones have."""
        if given is None and self.pieces and needed:
            raise ValueError("The model has a background, so pass that of the new times too.")
        if given is not None and not self.pieces:
            raise ValueError("The model was built without a background, so it cannot take one now.")

    def on_times(
        self, rows: np.ndarray, given: Any, source: Source, whole: Record, listed: np.ndarray
    ) -> "Backgrounds":
        """These fields at some `rows` of the `whole` record, and a user's `given` ones at the rest.

        Fields without labels are those of the `listed` rows, or of the new ones among them.
        """
        index = np.full(len(whole.y), -1)
        if not self.pieces and given is None:
            return self
        index[rows] = self.index
        if not len(wanted := np.flatnonzero(index < 0)):
            return Backgrounds(self.pieces, index)
        is_new = index[listed] < 0
        wanted = np.r_[listed[is_new], np.setdiff1d(wanted, listed)]
        fields = self._read(given, source, whole, wanted, is_new)
        index[wanted] = len(self.index) + np.arange(len(wanted))
        return Backgrounds((*self.pieces, fields), index)

    @staticmethod
    def _read(
        given: Any, source: Source, whole: Record, wanted: np.ndarray, is_new: np.ndarray
    ) -> Any:
        layout = source.layout
        if len(layout.variables) > 1 or not layout.has_nodes:
            raise ValueError(
                "background is for a single field with nodes. Build the ensemble of one variable, "
                "or of a function with points."
            )
        layout, count = layout.part(0), len(wanted)
        if isinstance(given, str | Mapping):  # a Dataset is a mapping
            raise TypeError(
                "background must be an array or a DataArray with a field for each time, got "
                f"{type(given).__name__}. Pick one variable, as dataset[name]."
            )
        fields = by_valid_time(given, "background") if hasattr(given, "dims") else given
        if has_labels(fields):
            every = times_of(whole.labels)
            refuse_finer_steps(fields, every, "background")
            dimension = time_dimension(None if every is None else every[wanted])
            times = Target(dimension, "the readings", extra=True)
            fields = on_nodes(fields, "background", Quantity(layout), [times], every).values
        if not (lazy := hasattr(fields, "dask")):
            fields = as_tensor(fields, "background").detach().cpu().numpy().copy()
        if count == 1 and fields.shape in (layout.shape, (math.prod(layout.shape),)):
            fields = fields[None]
        if fields.ndim > 1 and count < len(fields) == len(is_new):  # it has the late times too
            fields = fields[is_new]
        if fields.shape not in ((count, *layout.shape), (count, math.prod(layout.shape))):
            raise ValueError(
                f"background must have shape {(count, *layout.shape)}, a field on the ensemble's "
                f"nodes for each of the {count} times, got {tuple(fields.shape)}."
            )
        if not lazy:
            _check(torch.from_numpy(fields).flatten(1), source)
        return fields.reshape(count, *layout.shape)

    def array(self, times: np.ndarray) -> Any:
        """The fields at these times, lazily if any piece is lazy."""
        times, ends = self.index[times], np.cumsum([len(piece) for piece in self.pieces])
        owner = np.searchsorted(ends, times, side="right")
        parts = []
        for run in np.split(np.arange(len(times)), np.flatnonzero(np.diff(owner)) + 1):
            piece = self.pieces[owner[run[0]]]
            rows = times[run] - ends[owner[run[0]]] + len(piece)
            parts.append(
                piece[rows[0] : rows[-1] + 1] if (np.diff(rows) == 1).all() else piece[rows]
            )
        joining = require("dask.array", "dask") if self.lazy else np
        return parts[0] if len(parts) == 1 else joining.concatenate(parts)

    def during(self, source: Source, times: np.ndarray) -> Background:
        """At these times, in memory and on the source's device."""
        if not self.pieces:
            return Background(source)
        size = (len(times), *self.pieces[0].shape[1:])
        check_size(size, f"The background of {len(times):,} times", "Ask for fewer times at once.")
        fields = as_tensor(np.asarray(self.array(times)), "background").flatten(1)
        if self.lazy:
            _check(fields, source)
        has_runs = None if source.can_sweep else partial(wrap(source).contains, clamp=False)
        return Background(source, fields.to(source.device), has_runs)

    def at_stations(
        self, source: Source, x: Tensor, record: Record, known: AtStations | None = None
    ) -> AtStations:
        """At the `record`'s stations `x`. Pieces that are `known` there are not read again."""
        if known is not None and not (known.source is source and identical([x], [known.x])):
            known = None
        parts = [] if known is None else [known.values]
        places = np.arange(sum(map(len, parts)), len(self.index))
        if known is not None and not len(places):
            return known
        at, as_they_came = source.at(x), Backgrounds(self.pieces)
        if not self.pieces:
            return AtStations(torch.zeros_like(at.mean).unsqueeze(0), x.clone(), source)
        parts += [as_they_came.during(source, some)(at) for some in self.stretches(places)]
        values = torch.cat(parts)
        if values.isnan().any():
            stations = record.names(values.isnan().any(0))
            raise ValueError(f"background has no value at the stations {stations}.")
        return AtStations(values, x.clone(), source)

    def in_order(self, known: AtStations, count: int) -> Tensor:
        """g_t, (T, N), for a record of `count` times."""
        if not self.pieces or np.array_equal(self.index, np.arange(count)):
            return known.values.expand(count, -1)
        return known.values[torch.as_tensor(self.index, device=known.values.device)]

    def stretches(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """The `times` in stretches whose fields are few enough to be read together."""
        step = max(_NUMBERS // math.prod(self.pieces[0].shape[1:]), 1) if self.lazy else len(times)
        return (times[start : start + step] for start in range(0, len(times), step))

    def __deepcopy__(self, memo: dict) -> "Backgrounds":
        return self


def _check(fields: Tensor, source: Source) -> None:
    """Refuse `fields` (T, P) that lack values where the runs have them, or pass a warp's bounds."""
    variable = source.layout.variables[0]
    valid = variable.valid().cpu()
    # Where Dask backs the runs, their mask is unknown.
    wrong = (~fields.isfinite() if source.can_sweep else fields.isinf()) & valid
    if wrong.any():
        raise ValueError(
            f"background must be finite wherever the runs have values, but is not at "
            f"{int(wrong.any(0).sum()):,} nodes, in its fields numbered "
            f"{listing(wrong.any(1).nonzero()[:, 0].tolist())}. Fill it there. Where a whole field "
            "is missing, the runs' mean can stand in."
        )
    remedy = "Fill it in. Where a whole field is missing, the runs' mean can stand in."
    refuse_marks(fields.where(valid, math.nan).numpy(), "background", variable.accepted, remedy)
    if variable.warp is not None:
        variable.warp.check(fields.where(valid, math.nan), "background", "Clip it.")
