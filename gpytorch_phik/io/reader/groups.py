"""Labels that sort the sensors into groups, such as each reading's station."""

from typing import Any

import numpy as np
import torch

from ..._tensors import listing
from ...labels import Labels
from ...labels.dimensions import dimensions_of
from .cells import BLANK, label_texts
from .labelled import dimensions_in, has_labels
from .matching import order_of

_LONG = "For a StationGP's long table, pass table.groupby(station)[name].first()."


def as_groups(groups: Any, known: Labels | None, count: int, sorted_by_us: bool) -> np.ndarray:
    """The number of each sensor's group (count,), from zero, in the order of the `known` labels.

    If the sensors were `sorted_by_us`, no table of the user's has their order.
    """
    if isinstance(groups, str | bytes | dict | set):
        raise TypeError(
            f"groups must hold a label for each sensor, got a {type(groups).__name__}. For a "
            f"column of the sensors' table, pass table[name]. {_LONG}"
        )
    try:
        values = groups.detach().cpu().numpy() if torch.is_tensor(groups) else np.asarray(groups)
    except ValueError:  # a ragged list
        values = np.fromiter(groups, object)[:, None]
    if values.shape != (count,):
        raise ValueError(
            f"groups must have shape ({count},), one number or text for each sensor, got "
            f"{values.shape}. All elements of a batch have the same groups. {_LONG}"
        )
    texts = np.array(label_texts(values), dtype=str)
    missing = np.isin(texts, [*BLANK, "nan s"]) | np.ma.getmask(groups if np.ma.isMA(groups) else 0)
    if missing.any():
        raise ValueError(
            f"groups has no label in rows {listing(np.flatnonzero(missing))}. Give every sensor "
            "one, which may be its alone."
        )
    numbers = np.unique(texts, return_inverse=True)[1]
    if not has_labels(groups) or known is None:
        return numbers
    order = order_of(dimensions_in(groups)[0], dimensions_of(known)[-1], "groups", "the sensors")
    if order is None and sorted_by_us:
        raise ValueError(
            "groups has no names of stations, and the model has sorted those of its long table. "
            f"Index it by their names. {_LONG}"
        )
    return numbers if order is None else numbers[order]
