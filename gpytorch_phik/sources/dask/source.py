"""Members that stay in a Dask array, and are read where they are needed."""

import copy
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..._derivatives import outside_transforms, plain, tracked
from ..._extras import require
from ..._limits import check_size
from ..._tensors import as_tensor, work_dtype
from ...domains import Stencil
from ..at_points import EnsembleAtPoints, HeldAtPoints
from ..base import Source, spread_out
from ..layout import Layout
from ..predictor import Predictor
from ..runs import Runs
from ..stored.interpolation import InterpolatedAtPoints, locate
from ..stored.outliers import Piece, refuse_outliers
from ..stored.statistics import NO_FIELD, NO_VARIANCE, Statistics, check_members, check_nan_policy
from ..variable import Variable
from .centring import centring
from .graph import gather, map_nodes

if TYPE_CHECKING:
    from dask.array import Array

# A few small reads are cached, because a training loop asks for the same sensors at every step.
_KEPT_READS, _KEPT_NUMBERS = 4, 2**23
_KERNEL_LOCK = threading.Lock()  # evaluating a GPyTorch kernel toggles process-wide settings
_WHOLE_FIELD = (
    "Apart from predict(), what needs the whole field (samples, statistics, the mask, rho=True)",
    "Pass positions, use xarray",
)


class _Survey(NamedTuple):
    """What one pass over the whole array finds out."""

    scale: float  # the mean variance
    nodes: np.ndarray  # (n,), a sample of the valid nodes
    mean: np.ndarray  # (n,)
    features: np.ndarray  # (M, n)


class DaskArray(Source):
    """Runs in a Dask array (M, *domain.shape).

    Masked nodes are only found as their chunks are read, so its layout has no mask.
    """

    def __init__(self, values: "Array", variable: Variable, nan: str, runs: Runs) -> None:
        check_nan_policy(nan)
        if nan == "drop":
            self.require_members("nan='drop'", "Pass nan='mask' or leave those members out")
        check_members(values.shape, tuple(variable.nodal.shape))
        self._values, self._nan = values, nan
        self.layout, self.runs, self.batch_shape = Layout([variable]), (runs,), torch.Size()
        self.dtype = as_tensor(np.empty(0, values.dtype), "data").dtype
        self.device = variable.nodal.device
        self._survey: _Survey | None = None  # copies keep it, since it costs a pass

    @property
    def _variable(self) -> Variable:
        return self.layout.variables[0]

    def converted(self, device: torch.device, dtype: torch.dtype) -> Source:
        layout = Layout([self._variable.to(device, dtype)])
        return self._replace(layout=layout, device=layout.variables[0].nodal.device, dtype=dtype)

    def describe(self) -> list[str]:
        return [*super().describe(), "lazy"]

    # Requests that would read the whole array without the user expecting it

    @property
    def can_sweep(self) -> bool:
        return False

    def require_members(self, what: str, remedy: str) -> NoReturn:
        raise NotImplementedError(
            f"{what} cannot run lazily on a Dask-backed ensemble. {remedy}, or load the data with "
            ".load() if it fits in memory."
        )

    def mask(self) -> Tensor:
        self.require_members(*_WHOLE_FIELD)

    def node_blocks(self, numbers_each: int) -> Iterator[EnsembleAtPoints]:
        self.require_members(*_WHOLE_FIELD)

    def check_sensors(self, x: Tensor, observed: Tensor) -> None:
        """The sensors are checked when their chunks are read."""

    # At some points

    def at(self, x: Tensor, *, clamp: bool = False) -> EnsembleAtPoints:
        domain, clamp = self._variable.nodal, clamp or self._variable.clamp
        stencil = domain.locate(x, clamp=clamp)
        local, statistics, masked = self._read_stencil(stencil)
        if not len(masked):
            return InterpolatedAtPoints(x, Stencil(local, stencil.weight), statistics)
        mask = np.zeros(domain.size, dtype=bool)
        mask[masked] = True
        known = torch.as_tensor(mask, device=self.device)
        if clamp and (stencil.weight.masked_fill(known[stencil.index], 0).sum(-1) < 1e-9).any():
            # The nearest valid node may be in any chunk.
            stencil = locate(domain, x, self.remembered("mask", self._whole_mask), clamp)
            local, statistics, _ = self._read_stencil(stencil)
        else:
            stencil = locate(domain, x, known, clamp)
        return InterpolatedAtPoints(x, Stencil(local, stencil.weight), statistics)

    def at_nodes(self, index: Tensor) -> EnsembleAtPoints:
        """The ensemble at nodes. One that turns out to be masked has zero mean and features."""
        return self._read(index.cpu().numpy())[0].as_points(self.layout.nodes_at(index))

    def _read_stencil(self, stencil: Stencil) -> tuple[Tensor, Statistics, np.ndarray]:
        """Read the nodes that a stencil uses.

        It returns the stencil's index renumbered to count only those nodes, their statistics, and
        the flat numbers of the masked ones.
        """
        index, weight = stencil
        if not tracked(weight):
            # Do not read a corner that has no weight, since it may lie in another chunk.
            index = torch.where(weight != 0, index, index.gather(-1, weight.argmax(-1, True)))
        nodes, local = index.unique(return_inverse=True)
        wanted = plain(nodes)
        with outside_transforms():
            return local, *self._read(wanted.cpu().numpy())

    def _read(self, nodes: np.ndarray) -> tuple[Statistics, np.ndarray]:
        """The statistics at `nodes`, and the masked ones among them. Recent reads are cached."""
        recent: dict[bytes, tuple[Statistics, np.ndarray]] = self.remembered("reads", dict)
        result = recent.pop(nodes.tobytes(), None)
        if result is None:
            check_size(
                (self.numbers_per_point(), len(nodes)),
                f"Reading the members at {len(nodes):,} nodes",
                "Pass fewer positions at a time; predict() without positions stays lazy.",
            )
            (raw,) = gather(self._values, nodes)
            *parts, mask = self._centring()(raw, nodes)
            # So few nodes cannot show a diverged run, nor that a positive number is a mark.
            negative = [(raw[:, ~mask].clip(max=0), nodes[~mask])]
            self._refuse_outliers(negative, self.layout.accepted | {"extremes"})
            with torch.inference_mode(False):
                statistics = Statistics(*(as_tensor(part, "data", self.device) for part in parts))
            result = statistics, nodes[mask]
        if self.rank * len(nodes) <= _KEPT_NUMBERS:
            recent[nodes.tobytes()] = result
            if len(recent) > _KEPT_READS:
                del recent[next(iter(recent))]
        return result

    # Passes over the whole array

    def predict(
        self, predictor: Predictor, x: Tensor | None, covariates: Tensor | None = None
    ) -> tuple[Any, Any]:
        """As in `Source`, but the whole field is two lazy Dask arrays that share one graph."""
        if x is not None:
            return super().predict(predictor, x, covariates)
        task = predictor.in_numpy()
        if task is None:
            # The workers get a copy that knows the scale, and leaves the members behind.
            without_runs = self._replace(
                _values=None, _survey=self._surveyed()._replace(features=np.zeros(0))
            )
            task = partial(
                without_runs._predict_in_torch, copy.deepcopy(predictor, {id(self): without_runs})
            )
        both = self._mapped(task, (2, *predictor.mean_shape), self._precision)
        return both[0], both[1]

    def _predict_in_torch(
        self,
        predictor: Predictor,
        mean: np.ndarray,
        features: np.ndarray,
        variance: np.ndarray,
        nodes: np.ndarray,
    ) -> np.ndarray:
        """The workers' task for a posterior that has no form in NumPy; see `Predictor.in_numpy`."""
        with _KERNEL_LOCK, torch.no_grad():
            x = self.layout.nodes_at(torch.as_tensor(nodes, device=self.device))
            held = (as_tensor(part, "data", self.device) for part in (mean, features, variance))
            parts = map(
                predictor.predict, Statistics(*held).as_points(x).split(predictor.scratch(x))
            )
            both = [torch.stack(torch.broadcast_tensors(*part)) for part in parts]
        return torch.cat(both, dim=-1).cpu().numpy()

    def valid_means(self) -> Tensor:
        return as_tensor(self._surveyed().mean, "data", self.device)

    def scales(self) -> Tensor:
        scale = self._surveyed().scale
        return torch.tensor([scale], dtype=work_dtype(self.device), device=self.device)

    def sample(self, count: int) -> EnsembleAtPoints:
        nodes, mean, features = (
            as_tensor(part[..., :count], "data", self.device) for part in self._surveyed()[1:]
        )
        return HeldAtPoints(self.layout.nodes_at(nodes.long()), mean, features.T)

    def _surveyed(self) -> _Survey:
        """The survey of the array. The first call makes the pass, and checks the runs."""
        if self._survey is None:
            array, variance = require("dask.array", "dask"), self._variances()
            nodes = spread_out(self._variable.nodal.size)
            sums = array.nansum(variance), array.isfinite(variance).sum()
            peak = array.where(array.isnan(variance), 0.0, variance).argmax()
            raw, total, count, peak = gather(self._values, nodes, *sums, peak)
            if not count:
                raise ValueError(NO_FIELD)
            if not total > 0:
                raise ValueError(NO_VARIANCE)
            mean, features, _, mask = self._centring()(raw, nodes)
            # The runs are judged by the sample, and by the node at which they vary most.
            pieces, where = [(raw[:, ~mask], nodes[~mask])], np.array([peak])
            if peak not in nodes:
                pieces.append((gather(self._values, where)[0], where))
            self._refuse_outliers(pieces, self.layout.accepted)
            self._survey = _Survey(
                float(total / count), nodes[~mask], mean[~mask], features[:, ~mask]
            )
        return self._survey

    def _refuse_outliers(self, pieces: list[Piece], accepted: frozenset[str]) -> None:
        shape = self.layout.shape
        refuse_outliers(lambda: pieces, runs=self.runs[0], shape=shape, accepted=accepted)

    def _whole_mask(self) -> Tensor:
        mask = self._variances().map_blocks(np.isnan).compute()
        return torch.as_tensor(mask.reshape(-1), device=self.device)

    def _variances(self) -> "Array":
        return self._mapped(lambda mean, features, variance, nodes: variance, (), np.float64)

    def _mapped(
        self, task: Callable[..., np.ndarray], rows: tuple[int, ...], dtype: type
    ) -> "Array":
        return map_nodes(self._values, self._centring(), task, rows, dtype)

    @property
    def _precision(self) -> type:
        return np.float32 if self.dtype == torch.float32 else np.float64

    def _centring(self) -> Callable:
        labels = self._variable.labels
        return centring(self._nan, self._precision, None if labels is None else labels.valid)
