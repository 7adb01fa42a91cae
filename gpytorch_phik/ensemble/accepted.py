"""Which positions an ensemble accepts, found by asking it.

Each refusal says which points it is for. Those are replaced by a point that is not yet refused, and
the ensemble is asked again, once for each kind of refusal. So no rule is written down twice.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_array
from ..errors import OutOfDomainError, quietly
from ..io.reader.points import as_inputs, tabulated
from ..sources import Source


@torch.no_grad()
def accepted(source: Source, x: Any) -> Tensor:
    """(..., n): true for the positions `x`, an array or a table, that `source` takes."""
    x = tabulated(source.layout, x, "x")
    try:
        inputs = as_inputs(source, x, "x")
        source.at(inputs)
        return inputs.isfinite().all(-1)  # a function may return values even at NaN
    except OutOfDomainError as error:
        if error.refused is None:
            raise
        refused = error.refused
    result = torch.as_tensor(~refused, device=source.device)
    if refused.all():
        return result
    rows = np.where(refused.ravel(), refused.argmin(), np.arange(refused.size))
    with quietly():  # warnings would name rows that were replaced
        others = accepted(source, _take(x, rows))
    return result & others.to(result.device).reshape(result.shape)


def _take(x: Any, rows: np.ndarray) -> Any:
    """Positions with each point replaced by that with its flat number in `rows`."""
    if hasattr(x, "iloc"):
        return x.iloc[rows]
    if hasattr(x, "isel") and x.ndim <= 2:  # the labels of a DataArray may name its columns
        return x[rows]
    if isinstance(x, list | tuple) and all(map(torch.is_tensor, x)):
        x = torch.stack(list(x))
    if torch.is_tensor(x):
        return x.reshape(len(rows), -1)[torch.as_tensor(rows, device=x.device)]
    array = np.asarray(x)
    array = as_array(x, "x") if array.dtype.kind in "fiu" else array  # NaN where it is masked
    return array.reshape(len(rows), -1)[rows]
