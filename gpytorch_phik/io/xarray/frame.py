"""A prediction as a long pandas table."""

from typing import Any

import numpy as np
import torch

from ..._extras import require
from ..estimate import Estimate
from .export import to_xarray


def to_dataframe(estimate: Estimate, columns: dict[str, Any]) -> Any:
    """A row for each value, with the coordinates of `to_xarray` and the `columns`.

    Each column has the shape of the estimate's mean, and the rows are in the order of its values.
    """
    pandas, names = require("pandas", "xarray"), estimate.layout.names
    shape = tuple(estimate.mean.shape)
    places = torch.arange(int(np.prod(shape)), device="cpu").reshape(shape)
    x = None if estimate.x is None else estimate.x.cpu()
    numbered = estimate._replace(mean=places, stddev=places, normal=None, x=x)
    parts = [_labels(numbered.part(name)).assign(variable=name) for name in names]
    frame = pandas.concat(parts).sort_index() if names else _labels(numbered)
    frame = frame.rename(columns={key: f"label_{key}" for key in columns if key in frame})
    for key, values in columns.items():
        frame[key] = np.asarray(values.cpu() if torch.is_tensor(values) else values).ravel()
    return frame.reset_index(drop=True)


def _labels(numbered: Estimate) -> Any:
    """The coordinates of each value, indexed by the number that stands in its mean."""
    array = to_xarray(numbered)["mean"]
    mappings = [key for key, c in array.coords.items() if "grid_mapping_name" in c.attrs]
    array = array.drop_vars(mappings)
    array = array if array.ndim else array.expand_dims("point")  # a single sum
    frame = array.to_dataframe().reset_index().set_index("mean")
    return frame.drop(columns="point", errors="ignore")
