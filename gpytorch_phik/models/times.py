"""Which part of a model's batch a question is about."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..labels import Labels


@dataclass(frozen=True, eq=False)
class Times:
    """The times that were asked for. Each `distinct` one is solved once, and then `arranged`."""

    labels: Labels  # of the answer's batch
    index: np.ndarray | None = None  # (k,), or () for a single time. None is the whole batch.

    @property
    def distinct(self) -> np.ndarray | None:
        return None if self.index is None else np.unique(self.index)

    def arranged(self, values: Any, dim: int = 0) -> Any:
        """`values` for the `distinct` times along `dim`, as asked for. One time drops `dim`."""
        if self.index is None or np.array_equal(self.index, distinct := np.unique(self.index)):
            return values
        return values[(*[slice(None)] * dim, np.searchsorted(distinct, self.index).tolist())]
