"""The one conditioning routine, behind the plug-in, the models and sensor selection."""

import math

import torch
from torch import Tensor

from .._tensors import broadcast, compact, product, readable, to_work
from ..ensembles import Ensemble, Probe
from .covariance import Covariance
from .solvers import DenseSolver, LowRankSolver, Solver, apply, noise_floor


class Posterior(Covariance):
    """A prior conditioned on readings `y` (..., N) at `x` (..., N, d). NaN is a missing reading.

    Each point has a short vector t(x), of min(N, M) numbers for a low-rank prior and N otherwise.
    The mean moves by c . t(x), and the variance is k(x, x) - |t|^2, or |t|^2 where N >= M. Only c
    depends on the readings, so a batch of them shares all the rest.

    Args:
        noise: The readings' noise variances, broadcastable to (..., N).
        mean: The prior mean at `x`. The ensemble's by default.
    """

    def __init__(
        self, prior: Covariance, x: Tensor, y: Tensor, noise: Tensor, mean: Tensor | None = None
    ) -> None:
        super().__init__(prior.ensemble)
        self.prior, self.low_rank = prior, prior.low_rank
        self.judged = not readable(y)  # whether a model has looked for signs of a misfit
        observed = observed_readings(y)
        self.sensors = place_sensors(self.ensemble, x, observed)
        self.residual = to_work(y) - (self.sensors.mean if mean is None else to_work(mean))
        self.noise = self._floored(compact(to_work(noise), 1))
        self.solver: Solver
        if self.low_rank:
            self.solver = LowRankSolver(prior.factor(self.sensors), self.noise, observed)
        else:
            batch = broadcast(prior.batch_shape, self.sensors.x.shape[:-2])
            DenseSolver.check_size((*batch, x.shape[-2]), 8, "Conditioning a hybrid prior")
            self.solver = DenseSolver(prior(self.sensors, self.sensors), self.noise, observed)
        coefficients = self.solver.coefficients(self.residual)
        batch = broadcast(coefficients.shape[:-1], x.shape[:-2], noise.shape[:-1])
        self.coefficients = coefficients.expand(*batch, -1)

    def _floored(self, noise: Tensor) -> Tensor:
        """Zero noise as one tiny value for each variable, which gives the least-squares limit."""
        if not self.low_rank:
            return noise
        ensemble, variance = self.ensemble, self.prior.diagonal(self.sensors).detach()
        if not variance.numel() or (readable(noise) and (noise > 1e-8 * variance).all()):
            return noise
        floor = variance.amax(-1, keepdim=True)
        if ensemble._scale_is_free:
            scale = ensemble._by_variable(ensemble._scales(), self.sensors.x)
            floor = scale * (variance / scale).amax(-1, keepdim=True).clamp_min(1e-6)
        return torch.maximum(noise, noise_floor(ensemble._result_dtype(self.sensors.x)) * floor)

    @property
    def batch_shape(self) -> torch.Size:
        """That of the covariance. The mean also has the readings' batch dimensions."""
        return self.solver._logdet.shape

    def scratch(self, batch_shape: tuple[int, ...] = (), *, on_nodes: bool = False) -> int:
        prior = self.ensemble._node_scratch() if on_nodes else self.prior.scratch(batch_shape)
        means = math.prod(broadcast(batch_shape, self.coefficients.shape[:-1]))
        own = self._rows() * math.prod(broadcast(batch_shape, self.batch_shape))
        return max(prior, own, means)

    def _rows(self) -> int:
        """How many numbers `moments` holds for each point."""
        return self.coefficients.shape[-1] * (1 if self.low_rank else 4)

    def _project(self, at: Probe) -> Tensor:
        """t(x), (..., k, n)."""
        if isinstance(self.solver, LowRankSolver):
            return self.prior.combine(at, self.solver.basis)
        return self._dense.whiten(self.prior(self.sensors, at))

    def _variance(self, at: Probe, projection: Tensor) -> Tensor:
        explained = projection.square().sum(-2)
        if isinstance(self.solver, LowRankSolver) and not self.solver.subtractive:
            return explained
        return (self.prior.diagonal(at) - explained).clamp_min(0.0)

    def moments(self, at: Probe) -> tuple[Tensor, Tensor]:
        """How far the mean moves from the prior's, and the variance: (..., n) each."""
        projection = self._project(at)
        return apply(projection.mT, self.coefficients), self._variance(at, projection)

    def diagonal(self, at: Probe) -> Tensor:
        return self._variance(at, self._project(at))

    @property
    def root(self) -> Tensor:
        """R (..., r, M): for a low-rank prior F F', the posterior covariance is F R'R F'."""
        return self._low_rank.root

    def factor(self, at: Probe) -> Tensor:
        return self.prior.combine(at, self.root).mT

    def combine(self, at: Probe, weights: Tensor) -> Tensor:
        return self.prior.combine(at, product(weights, self.root))

    def __call__(self, a: Probe, b: Probe) -> Tensor:
        if self.low_rank:
            return super().__call__(a, b)
        prior, left = self.prior(a, b), self._project(a)
        if a is not b:
            return prior - product(left.mT, self._project(b))
        # The subtraction is exact only to the prior's rounding; this keeps it semi-definite.
        slack = 100 * torch.finfo(prior.dtype).eps * prior.diagonal(dim1=-2, dim2=-1).detach()
        return prior - left.mT @ left + torch.diag_embed(slack)

    def paired(self, a: Probe, b: Probe) -> Tensor:
        if self.low_rank:
            return super().paired(a, b)
        return self.prior.paired(a, b) - (self._project(a) * self._project(b)).sum(-2)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each reading minus its prediction from the others, and that error's variance.

        Both are (..., N), and NaN for a missing reading.
        """
        error, variance = self._leave_one_out()
        missing = ~self.solver.observed
        return error.masked_fill(missing, math.nan), variance.masked_fill(missing, math.nan)

    def _leave_one_out(self) -> tuple[Tensor, Tensor]:
        precision = self.solver.precision().masked_fill(~self.solver.observed, 1.0)
        return self.solver.solve(self.residual) / precision, 1 / precision

    @property
    def _low_rank(self) -> LowRankSolver:
        if not isinstance(self.solver, LowRankSolver):
            raise TypeError("This needs a prior that is the ensemble's covariance alone.")
        return self.solver

    @property
    def _dense(self) -> DenseSolver:
        if not isinstance(self.solver, DenseSolver):
            raise TypeError("This needs a prior with a correction.")
        return self.solver


def observed_readings(y: Tensor) -> Tensor:
    """Which readings are not NaN: (N,) if the whole batch agrees, so that it shares one solver."""
    observed = ~y.isnan()
    if y.dim() == 1 or not y.numel():
        return observed
    if not readable(y):
        return observed[(0,) * (y.dim() - 1)]
    rows = observed.reshape(-1, y.shape[-1])
    return rows[0] if (rows == rows[0]).all() else observed


def place_sensors(ensemble: Ensemble, x: Tensor, observed: Tensor) -> Probe:
    """The ensemble at the sensors. One that never has a reading may lie anywhere, on land too."""
    x = compact(x, 2)
    if not readable(observed) or observed.all():
        return ensemble._at(x)
    used = observed.reshape(-1, x.shape[-2]).any(0)
    stand_in = x[..., used.int().argmax(), :].detach().unsqueeze(-2)
    return ensemble._at(torch.where(used.unsqueeze(-1), x, stand_in), clamp=not used.any())
