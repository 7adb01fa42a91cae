"""Maps that stay lazy, where Dask backs the ensemble or the background.

Each task takes a run of times. The background enters a map through plain arithmetic, so its chunks
meet the posterior's only at the end.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._extras import require
from ..._lazy import pointwise
from ..._progress import showing
from ...gp.stations.parts import PartPredictor
from ...gp.stations.posterior import StationPosterior
from ...sources import EnsembleAtPoints, Source
from .backgrounds import Backgrounds

# Numerical.
_TIMES, _NUMBERS = 64, 2**22  # in a task: the most times, and the most values of runs in memory


def lazy_maps(
    posterior: StationPosterior, backgrounds: Backgrounds, times: np.ndarray
) -> tuple[Any, Any]:
    """The mean and the standard deviation at these `times`, in the warp's units."""
    array, dask, source = require("dask.array", "dask"), require("dask", "dask"), posterior.source
    layout, shared = source.layout, posterior.shared
    dtype = np.float32 if source.dtype == torch.float32 else np.float64
    step = int(np.clip(_NUMBERS // sum(layout.sizes), 1, _TIMES)) if source.can_sweep else _TIMES
    parts = []
    for run in np.split(times, range(step, len(times), step)):
        predictor = _GivenSlope(posterior, run)
        if not source.can_sweep:
            parts.append(array.stack(source.predict(predictor, None)))
        else:
            task = dask.delayed(_in_memory, pure=False)(
                dask.delayed(predictor, traverse=False, pure=False)
            )
            parts.append(array.from_delayed(task, (2, 2, len(run), *layout.shape), dtype))
    (mean, of_background), (stddev, _) = array.concatenate(parts, axis=2)
    if not backgrounds.pieces:
        return mean + float(shared.slope) * of_background, stddev
    fields = array.asarray(backgrounds.array(times)).astype(dtype).rechunk(mean.chunks)
    if (warp := layout.variables[0].warp) is not None:
        fields = pointwise(warp.forward, fields)
    doubt = float(shared.slope_variance) * (fields - of_background) ** 2
    return mean + float(shared.slope) * fields, np.sqrt(stddev**2 + doubt)


def _in_memory(predictor: "_GivenSlope") -> np.ndarray:
    # The copy takes what is cached for these times with it, once the task is done.
    predictor = copy.copy(predictor)
    predictor.posterior = predictor.posterior.during(slice(None))
    source: Source = predictor.posterior.source
    with torch.no_grad(), showing(False):
        return torch.stack(source.predict(predictor, None)).cpu().numpy()


class _GivenSlope(PartPredictor):
    """Two means: the field's less beta times the background, and the background's own estimate.

    The second is what the stations' values of the background would give as readings.
    """

    def __init__(self, posterior: StationPosterior, times: np.ndarray) -> None:
        index = torch.as_tensor(times, device=posterior.source.device)
        super().__init__(posterior.during(index).alone(), (2, len(times)))

    def predict(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        kriged, variance = self.posterior.given_slope(at)
        first = kriged[0] + (1 - self.posterior.shared.slope) * at.mean
        return torch.stack([first, kriged[1] + at.mean]), variance.sqrt()
