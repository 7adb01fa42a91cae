"""The runs' own inputs, from an array or a table with a column for each parameter."""

from typing import Any

import numpy as np
from torch import Tensor

from .._derivatives import on_host
from .._tensors import as_constant, listing
from ..domains import Parameters
from ..labels import Labels
from ..labels.coordinates import Coordinate
from ..labels.dimensions import Dimension, as_labels
from ..sources import Layout, Source, Variable
from ..sources.stored.source import Stored
from .reader.cells import as_numbers
from .run_labels import runs_of

_NAME = "parameter"


def read_parameters(values: Any) -> Source:
    """The source for `Ensemble.from_parameters`."""
    values = values.to_pandas() if hasattr(values, "dims") and values.ndim == 2 else values
    runs, labels = None, None
    if hasattr(values, "columns") and hasattr(values, "iloc"):
        if values.columns.has_duplicates:
            raise ValueError(f"The parameters' names must differ, got {listing(values.columns)}.")
        runs = runs_of(values, 1) if _is_labelled(values.index) else None
        if _is_labelled(values.columns):
            names = Coordinate((_NAME,), np.array(list(map(str, values.columns))), {})
            labels = Labels((_NAME,), dims=(_NAME,), coords={_NAME: names})
        values = np.stack([as_numbers(values[c], f"Parameter {c!r}") for c in values.columns], -1)
    values = as_constant(values, "values", "detach them")
    if values.dim() != 2 or not values.shape[-1]:
        raise ValueError(
            f"values must have shape (M, K), a row for each run and a column for each parameter, "
            f"got {tuple(values.shape)}. For a single parameter, pass values[:, None]."
        )
    if (unknown := ~values.isfinite().all(-1)).any():
        raise ValueError(
            f"The parameters of runs {listing(unknown.nonzero()[:, 0].tolist())} are not all "
            "finite. Drop those runs, here and from their fields."
        )
    # A design may span many decades, so a run far beyond the others is no slip.
    variable = Variable(
        Parameters(values.shape[-1]), labels=labels, accepted=frozenset({"extremes"})
    )
    return Stored.of_runs(values, variable, "raise", runs)


def parameter_rows(layout: Layout, x: Tensor) -> Labels | None:
    """The names of inputs `x` (N, d) that all read named parameters, to match a table's columns."""
    if x.dim() != 2 or not len(x) or not any(v.has_parameters for v in layout.variables):
        return None
    first, *others = set(layout.variable(x).tolist())
    variable, places = layout.variables[first], on_host(x[:, 0].detach())
    if others or not variable.has_parameters or variable.labels is None:
        return None
    names = variable.labels.coords[_NAME]
    if not np.isin(places, range(len(names.values))).all():
        return None
    read = names._replace(values=names.values[places.astype(int)])
    return as_labels([Dimension(_NAME, {_NAME: read})])


def _is_labelled(index: Any) -> bool:
    """Whether an index of pandas says more than 0, 1, 2, ..."""
    return list(index) != list(range(len(index)))
