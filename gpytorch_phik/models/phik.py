"""The paper's model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._progress import showing
from .._tensors import outside_inference_mode, summed_to
from ..ensemble import Ensemble
from ..gp.covariances.base import Covariance, LowRank
from ..gp.diagnostics.misfit import warn_of_contradiction
from ..gp.fitting.calibration import calibrated
from ..gp.fitting.regulariser import Regulariser, fitted_alpha
from ..gp.inference.conditioning import condition
from ..gp.inference.low_rank import LowRankPosterior
from ..gp.inference.posterior import Conditioning, Posterior
from ..gp.observations.noise import Noise, StatedNoise
from ..gp.observations.readings import Readings
from ..io.archive.container import decoding
from .exact import EnsembleGP
from .parts import plain_parts

_CALIBRATED = 3  # what files and states hold for "yes". Any number but zero is read as that.
_NOT_LOW_RANK = (
    "PhIKGP's fit() and calibrate() leave out members, so they need the ensemble's covariance "
    "alone. For a kernel with a correction, use HybridGP."
)


class PhIKGP(EnsembleGP):
    """mean = mu + c'(C + alpha I)^-1 (y - mu(X)), variance = k - c'(C + alpha I)^-1 c.

    Here c = k(X, x) and C = k(X, X), for the runs' covariance k.
    Use it when the truth is much like the runs, or when their linear constraints must be kept.

    Args:
        train_x: The sensors X, (..., N, d). N may be zero, and positions may repeat.
        train_y: The readings y, (..., N), with NaN where one is missing. Labelled readings
            and noise are matched to the labels of a table's rows.
        ensemble: Gives mu and k. Any kind serves, multilevel and stacked included.
        noise: alpha, a variance in the field's units, zero included: a scalar, one per sensor or
            a dict by variable. If None, it is 0.02 of the ensemble's mean variance until `fit`
            chooses it.
        noise_covariance: In place of `noise`, the covariance (..., N, N) of correlated errors.
        censored: Flags like `train_y`: -1 where the value is at most y, 1 where it is at least y,
            and 0 where it was measured.
        robust: Have `fit` leave out the readings that look faulty; see `discounted`.
        covariates, sensor_covariates: Refused, since the mean would leave the runs' span.
        batch_shape: One learned alpha for each batch element. By default a batch shares one.

    Raises:
        ValueError: If shapes or labels do not match, or a value is impossible.
        TypeError: If an argument is of the wrong kind.
        OutOfDomainError: If a sensor with a reading lies outside the ensemble's domain.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble, noise=1e-6)  # five precise sensors
        >>> field = model.predict()
        >>> field.mean.shape, field.stddev.shape
        (torch.Size([50]), torch.Size([50]))
        >>> np.allclose(field.mean[5::10], truth[5::10], atol=1e-3)
        True
    """

    _content = "PhIKGP"

    @outside_inference_mode()
    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        ensemble: Ensemble,
        noise: Any = None,
        *,
        noise_covariance: Any = None,
        censored: Any = None,
        robust: bool = False,
        covariates: None = None,
        sensor_covariates: None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        if covariates is not None or sensor_covariates is not None:
            raise ValueError(
                "PhIKGP takes no covariates, since its mean is a combination of the runs alone. "
                "Use HybridGP, or stack a covariate that varies from run to run."
            )
        parts = plain_parts(
            train_x,
            train_y,
            ensemble,
            noise,
            noise_covariance=noise_covariance,
            censored=censored,
            robust=robust,
            batch_shape=batch_shape,
        )
        super().__init__(*parts)
        self._calibrated = False

    def fit(self, *, progress: bool = True) -> "PhIKGP":
        """Choose alpha, if it was left out, by leaving out one sensor at a time.

        It is at least what reconstructing each member from the others needs. With fewer than two
        readings, alpha stays as it is. A robust model first finds the faulty readings.

        Args:
            progress: Show a progress bar once the fit has run for two seconds.

        Returns:
            The model itself, in eval mode.

        Raises:
            TypeError: If the kernel has been replaced by one that is not of low rank.
        """
        with showing(progress), torch.no_grad():
            self._discount()
            likelihood, count = self.likelihood, (~self.train_targets.isnan()).sum(-1)
            if likelihood.fixed_noise is not None or not (count >= 2).any():
                return self.eval()
            if likelihood.raw_relative_noise.requires_grad:
                present = likelihood.relative_noise
                alpha = fitted_alpha(_low_rank(self._posterior()), present.shape[:-1])
                enough = summed_to((count >= 2).long(), alpha.shape).unsqueeze(-1) > 0
                likelihood.relative_noise = alpha.unsqueeze(-1).to(present).where(enough, present)
            self._checked_posterior()
        return self.eval()

    def calibrate(self) -> "PhIKGP":
        """Take the error bars from reconstructing each member from the others.

        The paper's variance assumes that the truth lies in the members' span, and is too small
        when it does not. A noise that was left out is inferred from the readings, and added. The
        mean is unchanged. Calibration follows later changes to the readings and the noise, and
        makes the whole field cost O(P M^2).

        Returns:
            The model itself.

        Raises:
            ValueError: If the ensemble is truncated, or a level has fewer than three members.
            TypeError: If the kernel has been replaced by one that is not of low rank.
        """
        if not isinstance(self._prior(), LowRank):
            raise TypeError(_NOT_LOW_RANK)
        if self._source.truncation:
            raise ValueError(
                "calibrate() needs the members themselves, and a truncated ensemble has lost "
                "them. Build the ensemble without rank or variance."
            )
        if min(self._source.levels, default=3) < 3:
            raise ValueError("calibrate() needs at least three members on each level.")
        self._calibrated = True
        return self

    def get_extra_state(self) -> Tensor:
        return torch.tensor(_CALIBRATED * self._calibrated, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._calibrated = bool(state)

    def _conditioning(self) -> Conditioning:
        return _condition_and_calibrate if self._calibrated else condition

    def _reading_noise(self, times: np.ndarray | None) -> Noise:
        """A learned alpha also stands for what the runs lack, which calibration counts already."""
        noise = super()._reading_noise(times)
        if not self._calibrated or isinstance(noise, StatedNoise):
            return noise
        (relative,) = _low_rank(self._posterior()).per_pattern(
            lambda part: [Regulariser(part).instrument_noise()], [0]
        )
        return noise.having(relative.unsqueeze(-1) * self._source.scales())

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        contradicted = isinstance(posterior, LowRankPosterior) and warn_of_contradiction(posterior)
        return contradicted or super()._warn_of_misfit(posterior)

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        learned = self.likelihood.fixed_noise is None
        batch_shape = self.likelihood.relative_noise.shape[:-1] if learned else []
        code = _CALIBRATED * self._calibrated
        return {"options": {"batch_shape": batch_shape}, "calibrated": code}, []

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        with decoding(name):
            if data["calibrated"]:
                self.calibrate()

    def _describe(self) -> list[str]:
        return ["calibrated"] * self._calibrated


def _condition_and_calibrate(prior: Covariance, readings: Readings) -> Posterior:
    if not isinstance(prior, LowRank):
        raise TypeError(_NOT_LOW_RANK)
    return calibrated(prior, readings)


def _low_rank(posterior: Posterior) -> LowRankPosterior:
    if not isinstance(posterior, LowRankPosterior):
        raise TypeError(_NOT_LOW_RANK)
    return posterior
