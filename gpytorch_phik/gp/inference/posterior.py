"""What every posterior offers. `conditioning.condition` makes one."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._limits import check_size
from ..._tensors import broadcast, empty, product
from ...sources import EnsembleAtPoints
from ...sources.at_points import joined
from ..covariances.base import Covariance, batch_size
from ..covariances.pairs import sums_of, with_sums
from ..covariances.random_features import Unsampleable
from ..linalg.rounding import FEWEST, Pass, agree, rounded_prediction, trial_nodes
from ..linalg.solvers import Solver, apply
from ..linalg.triangular import cholesky
from ..observations.readings import Readings
from .left_out import by_conditioning, in_closed_form, with_limits_settled
from .paths import Paths, PriorPaths, PriorSampler, StandardNormals
from .updates import DenseUpdates, Updates


class Posterior(Covariance):
    """A prior conditioned on readings. It is a covariance itself, and never changes.

    For the prior k, the sensors X, the readings less the prior mean r, and A = k(X, X) + noise:

        mean        mu(x) + k(x, X) A^-1 r
        covariance  k(x, x') - k(x, X) A^-1 k(X, x')

    The `solver` factorises A. A subclass writes the mean's move as c . t(x), for a short vector
    t(x) of each point. Only the `coefficients` c depend on r, so a batch of readings shares all the
    rest. `conditioning` is the function that made this posterior.
    """

    def __init__(
        self,
        prior: Covariance,
        readings: Readings,
        solver: Solver,
        conditioning: "Conditioning",
        coefficients: Tensor | None = None,
    ) -> None:
        super().__init__(prior.source)
        self.conditioning = conditioning
        self.prior, self.readings, self.solver = prior, readings, solver
        if coefficients is None:
            coefficients = solver.coefficients(readings.residual)
        batch = broadcast(coefficients.shape[:-1], readings.batch_shape)
        self.coefficients = coefficients.expand(*batch, -1)

    def given(self, readings: Readings) -> "Posterior":
        """The same kind of posterior of the same prior, for other readings."""
        return self.conditioning(self.prior, readings)

    @property
    def batch_shape(self) -> torch.Size:
        """That of the covariance."""
        return self.solver.batch_shape

    @property
    def mean_shape(self) -> torch.Size:
        """The mean's batch dimensions, which include the readings'."""
        return self.coefficients.shape[:-1]

    # The mean and the variance

    @abstractmethod
    def moments(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        """How far the mean moves from the prior's, and the variance: (..., n) each."""

    @torch.no_grad()
    def predict(self, at: EnsembleAtPoints) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, without a gradient."""
        shift, variance = self.moments(at)
        return shift.add_(at.mean), variance.sqrt()

    def misses(self) -> Tensor:
        """Each reading minus the mean at its sensor, (..., N)."""
        return self.readings.residual - self.moments(self.readings.sensors)[0]

    def response(
        self, residual: Tensor, term: int | None = None
    ) -> Callable[[EnsembleAtPoints], Tensor]:
        """How far any `residual` (..., N) moves the mean, or that one of the prior's `terms`."""
        weights, part = self.solver.solve(residual), self.prior
        part = part if term is None else part.terms[term]
        return lambda at: apply(part.cross(self.readings.sensors, at).mT, weights)

    def covariance_of_sums(self, at: EnsembleAtPoints, weights: Tensor) -> Tensor:
        """W C W' (..., R, R), for `weights` W (R, n) at points that the whole batch shares.

        With C = K - k(x, X) A^-1 k(X, x), only K needs a pass over the pairs of points.
        """
        seen = with_sums(self.prior, self.readings.sensors, at, weights)
        seen = seen[(None,) * (len(self.batch_shape) + 2 - seen.dim())]
        solved = self.solver.solve(seen.movedim(-2, 0)).movedim(0, -1)
        return sums_of(self.prior, at, weights) - product(seen, solved)

    def updates(self) -> Updates:
        """The covariance, ready to take further sensors one at a time."""
        return DenseUpdates(self)

    # How well the readings fit

    def log_prob(self) -> Tensor:
        """The readings' log marginal likelihood, (...)."""
        return self.solver.log_prob(self.readings.residual)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each reading minus its prediction from the others, and that error's variance.

        Both are (..., N), and NaN for a missing reading.
        """
        error, variance = self.solver.leave_one_out(self.readings.residual)
        missing = ~self.solver.observed
        return error.masked_fill(missing, math.nan), variance.masked_fill(missing, math.nan)

    def leave_groups_out(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The same when each reading goes with its group, at least for the `wanted` (..., N)."""
        solver, readings = self.solver, self.readings
        known = in_closed_form(solver, solver.solve(readings.residual), groups)
        both = by_conditioning(self.given, readings, groups, known[1].isnan() & wanted, known)
        return both[0].where(solver.observed, math.nan), both[1].where(solver.observed, math.nan)

    def left_out(self, given: Readings, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`leave_one_out`, or by `groups`, with any limits settled anew; see `left_out.py`.

        `given` are this posterior's readings before their limits became pseudo-readings.
        """
        return with_limits_settled(self, given, groups, self.given)

    # Samples

    def draw(
        self, x: Tensor | None, normal: StandardNormals, covariates: Tensor | None = None
    ) -> Tensor:
        """Samples (..., samples, n) at inputs `x`, or without them in a member's shape."""
        source = self.source
        count = sum(source.layout.sizes) if x is None else x.shape[-2]
        remedy = "Ask for fewer points."
        if self._prefers_paths(count):
            try:
                paths = self._sampling_pass(self.paths(normal), count)
            except Unsampleable as error:
                remedy += f" Beyond that, sampling needs a kernel's spectrum, unknown for {error}."
            else:
                return source.evaluate(paths, x, self, normal.count, covariates)[0]
        check_size(
            (6, *self._factor_batch, count, count), f"Sampling {count:,} points jointly", remedy
        )
        if x is not None:
            return self._joint_draw(source.at(x).knowing(covariates), normal).to(
                source.result_dtype(x)
            )
        valid = ~source.mask().flatten()
        samples = self._joint_draw(source.at(source.layout.nodes()[valid]), normal)
        fields = empty((*samples.shape[:-1], count), source.dtype, source.device)
        fields[..., valid] = samples.to(source.dtype)
        return source.layout.unflatten(fields)

    def paths(self, normal: StandardNormals) -> Paths:
        """Draws as a function of points, which gives (..., samples, n)."""
        return self._by_matherons_rule(PriorPaths, normal)

    def _by_matherons_rule(self, sampler: PriorSampler, normal: StandardNormals) -> Paths:
        """A draw of the prior, plus the `response` to what it gets wrong at the sensors."""
        prior = sampler(self.prior, normal)
        update = self.response(self._less_draws(prior(self.readings.sensors), normal))
        return lambda at: at.mean.unsqueeze(-2) + prior(at) + update(at).movedim(0, -2)

    def _less_draws(self, draws: Tensor, normal: StandardNormals) -> Tensor:
        """(samples, ..., N): the residual less prior `draws` (..., samples, N) and drawn noise."""
        noise, errors = self.readings.noise, normal(self.readings.size)
        if noise.correlation is not None:
            errors = errors @ cholesky(noise.having(errors.new_ones(1)).matrix(errors.shape[-1])).mT
        read = draws + errors * noise.variances.sqrt().unsqueeze(-2)
        return (self.readings.residual.unsqueeze(-2) - read).movedim(-2, 0)

    def _joint_draw(self, at: EnsembleAtPoints, normal: StandardNormals) -> Tensor:
        mean, root = self.predict(at)[0], cholesky(self.cross(at, at))
        return mean.unsqueeze(-2) + normal(at.x.shape[-2]) @ root.mT

    @property
    def _factor_batch(self) -> torch.Size:
        """The batch of the matrices that `_joint_draw` factorises."""
        return self.batch_shape

    def _prefers_paths(self, count: int) -> bool:
        """Whether to sample so many points by `paths`, and not by their covariance's factor."""
        return True

    def _sampling_pass(self, paths: Paths, count: int) -> Pass:
        """In float32, if that errs by under 1% of the posterior's spread, at the sensors too."""
        sensors = self.readings.sensors
        if count < FEWEST or sensors.x.dim() > 2:
            return lambda at: [paths(at)]
        trial = joined(
            [trial_nodes(self.source).standing_in_for(sensors), sensors.block(slice(64))]
        )
        allowed = 1e-2 * self.diagonal(trial).sqrt().unsqueeze(-2)
        if agree([paths(trial.rounded())], [paths(trial)], allowed):
            return lambda at: [paths(at.rounded())]
        return lambda at: [paths(at)]

    # What a pass over the field and the cache need

    def node_pass(self) -> Pass:
        """`predict` for the whole field, in the runs' dtype where that is safe."""
        source = self.source
        single = source.dtype != self.coefficients.dtype
        worth = single and sum(source.layout.sizes) >= FEWEST
        return rounded_prediction(self.predict, source) if worth else self.predict

    def in_numpy(self) -> Callable[..., np.ndarray] | None:
        """`predict` as a closure that needs no torch, if there is one; see `Predictor`."""
        return None

    def scratch(self, x: Tensor | None) -> int:
        """The prior's, or that of the means. A subclass adds what it holds for the variance."""
        return max(self.prior.scratch(x), batch_size(self.mean_shape, x))

    def detached(self) -> Covariance:
        return self

    def _contents(self) -> Iterator[object]:
        yield self


Conditioning = Callable[[Covariance, Readings], Posterior]  # as `condition` is
