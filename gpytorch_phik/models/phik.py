"""The paper's model."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from scipy.special import chdtri
from torch import Tensor

from .._modules import check_ensemble
from .._tensors import product
from ..ensembles import Ensemble
from ..errors import warn
from ..inference.calibration import CalibratedPosterior, StatedNoisePosterior, UnknownNoisePosterior
from ..inference.held_out import HeldOutMembers
from ..inference.posterior import Posterior
from ..inference.regulariser import Regulariser
from ..likelihoods import EnsembleLikelihood
from .base import EnsembleGP, ensemble_kernel
from .readings import as_noise, as_readings

# What the state says about the error bars. States and files of 0.1.0 have True for the second,
# which takes a noise that was left out to be zero.
UNCALIBRATED, EXACT_READINGS, CALIBRATED = range(3)


class PhIKGP(EnsembleGP):
    """mean = mu + c'(C + alpha I)^-1 (y - mu(X)), variance = k - c'(C + alpha I)^-1 c.

    Use it when the truth is much like the runs, or when their linear constraints must be kept.

    Args:
        train_x: The sensors X, (..., N, d). N may be zero, and positions may repeat.
        train_y: The readings y, (..., N), with NaN where one is missing. Labelled readings
            and noise are matched to the labels of a table's rows.
        ensemble: Gives mu and k. Any kind serves, multilevel and stacked included.
        noise: alpha, a variance in the field's units, zero included: a scalar, one per sensor or
            a dict by variable. If None, it is 0.02 of the ensemble's mean variance until `fit`
            chooses it.
        batch_shape: One learned alpha for each entry. By default a batch shares one.
    """

    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        ensemble: Ensemble,
        noise: Any = None,
        *,
        batch_shape: Sequence[int] = (),
    ) -> None:
        readings = as_readings(check_ensemble(ensemble), train_x, train_y)
        ensemble, noise = ensemble._anchored(readings.x), as_noise(ensemble, noise, readings)
        likelihood = EnsembleLikelihood(ensemble, noise, batch_shape=batch_shape)
        super().__init__(readings, likelihood, ensemble_kernel(ensemble))
        self._calibration = UNCALIBRATED

    def fit(self) -> "PhIKGP":
        """Choose alpha, if it was left out, by leaving out one sensor at a time.

        It is at least what reconstructing each member from the others needs. Returns the model in
        eval mode. With fewer than two readings, alpha stays as it is.
        """
        likelihood, count = self.likelihood, (~self.train_targets.isnan()).sum(-1)
        if likelihood.fixed_noise is not None or not (count >= 2).any():
            return self.eval()
        with torch.no_grad():
            if likelihood.raw_relative_noise.requires_grad:
                alpha = Regulariser(self._posterior()).fitted(likelihood.relative_noise.shape[:-1])
                likelihood.relative_noise = alpha.unsqueeze(-1)
            self._checked_posterior()
        return self.eval()

    def calibrate(self) -> "PhIKGP":
        """Take the error bars from reconstructing each member from the others. Returns the model.

        The paper's variance assumes that the truth lies in the members' span, and is too small
        when it does not. A noise that was left out is inferred from the readings, and added. The
        mean is unchanged. Calibration follows later changes to the readings and the noise, and
        makes the whole field cost O(P M^2).
        """
        if self.ensemble._basis:
            raise ValueError(
                "calibrate() needs the members themselves, and a truncated ensemble has lost "
                "them. Build the ensemble without rank or variance."
            )
        if min(self.ensemble._members, default=3) < 3:
            raise ValueError("calibrate() needs at least three members on each level.")
        self._calibration = CALIBRATED
        return self

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._calibration, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._calibration = int(state)

    def _posterior_class(self) -> type[Posterior]:
        if self._calibration == UNCALIBRATED:
            return Posterior
        if self.likelihood.fixed_noise is not None:
            return StatedNoisePosterior
        return CalibratedPosterior if self._calibration == EXACT_READINGS else UnknownNoisePosterior

    def _draw(self, posterior: Posterior, x: Tensor | None, normal: Callable) -> Tensor:
        weights = product(normal(posterior.root.shape[-2]), posterior.root)
        weights = weights + product(posterior.coefficients.unsqueeze(-2), posterior._low_rank.basis)

        def fields(at: Any) -> list[Tensor]:
            return [posterior.prior.combine(at, weights) + at.mean.unsqueeze(-2)]

        return self._evaluate(fields, x, posterior)[0]

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        """The readings contradict the prior if they fit it far worse than any member does."""
        solver = posterior.solver
        count = int(solver.observed.sum(-1).max())
        found, allowed = solver.quadratic(posterior.residual), float(chdtri(max(count, 1), 1e-6))
        if self.likelihood.fixed_noise is None:  # a regulariser is only roughly the noise
            allowed += 3 * max(count - posterior.ensemble.rank, 0)
        if not (found > allowed).any():
            return False
        if posterior.ensemble._basis or min(posterior.ensemble._members) < 3:
            worst = torch.full_like(found, 4 * allowed)
        else:
            worst = HeldOutMembers(posterior).distances()
        if not (found > allowed + 2 * worst).any():
            return False
        warn(
            "The readings contradict the prior: they fit the ensemble far worse than any of its "
            "own members does. Check that readings and runs share their units and the order of "
            "their coordinates, and that the noise is large enough. If the simulator is biased, "
            "use HybridGP, which learns a correction.",
        )
        return True

    def _describe(self) -> list[str]:
        return [] if self._calibration == UNCALIBRATED else ["calibrated"]
