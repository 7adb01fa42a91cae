"""What all the plots need: axes to draw on, and plain arrays to draw."""

from typing import Any

import numpy as np
import torch

from .._extras import require
from .._tensors import as_array
from ..labels import Labels


def new_axes(width: float, height: float, rows: int = 1, columns: int = 1) -> np.ndarray:
    """The axes of a new figure of this size in inches, as a flat array."""
    pyplot = require("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    return figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()


def numbers(data: Any, name: str) -> np.ndarray:
    """A float64 array on the host, NaN where masked."""
    return as_array(data.detach().cpu() if torch.is_tensor(data) else data, name).astype(float)


def quantity(labels: Labels | None) -> tuple[str, str]:
    """The field's name and its units, each empty if unknown."""
    return ("", "") if labels is None else (str(labels.name or ""), str(labels.units or ""))


def as_text(text: str) -> str:
    """A name from a user's data, which Matplotlib would take for a formula between dollar signs."""
    return text.replace("$", r"\$")


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if name and units else name or units
