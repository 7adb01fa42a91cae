"""The paper's model, with error bars and a regulariser from its own runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._tensors import outside_inference_mode, summed_to
from ..ensemble import Ensemble
from ..gp.covariances.base import Covariance, LowRank
from ..gp.diagnostics.misfit import warn_of_contradiction
from ..gp.fitting.calibration import CalibratedWithFloor, calibrated
from ..gp.fitting.error_bars import CalibratedPosterior
from ..gp.fitting.regulariser import Regulariser, fitted_alpha
from ..gp.inference.conditioning import condition
from ..gp.inference.low_rank import LowRankPosterior
from ..gp.inference.posterior import Conditioning, Posterior
from ..gp.observations.noise import Noise, StatedNoise
from ..gp.observations.readings import Readings
from ..io.archive.container import decoding
from ..plugin.modules import as_batch
from .exact import EnsembleGP
from .parts import plain_parts

# The estimators, by their numbers in files and states: the paper's, that with calibrated error
# bars, and that with the members' floor too. Earlier releases wrote 1 and 2 for the second.
_PLAIN, _CALIBRATED, _DEFAULT = 0, 3, 4
_NOT_LOW_RANK = (
    "PhIKGP's fit() and calibrate() leave out members, so they need the ensemble's covariance "
    "alone. For a kernel with a correction, use HybridGP."
)


class PhIKGP(EnsembleGP):
    """mean = mu + c'(C + alpha I)^-1 (y - mu(X)), for c = k(X, x), C = k(X, X) and the runs' k.

    Use it when the truth is much like the runs, or when their linear constraints must be kept. The
    error bars come from reconstructing each member from the others, and are widened if the readings
    predict one another worse than that. The model fits itself at its first question.

    Args:
        train_x: The sensors X, (..., N, d). N may be zero, and positions may repeat.
        train_y: The readings y, (..., N), with NaN where one is missing. Labelled readings
            and noise are matched to the labels of a table's rows.
        ensemble: Gives mu and k. Any kind serves, multilevel and stacked included.
        noise: The sensors' error variance in the field's units, zero included: a scalar, one per
            sensor or a dict by variable. alpha is this plus what the members need to be rebuilt
            from one another. If None, `fit` chooses alpha.
        noise_covariance: In place of `noise`, the covariance (..., N, N) of correlated errors.
        censored: Flags like `train_y`: -1 where the value is at most y, 1 where it is at least y,
            and 0 where it was measured.
        robust: Leave out the readings that look faulty; see `discounted`.
        covariates, sensor_covariates: Refused, since the mean would leave the runs' span.
        batch_shape: One alpha for each batch element. By default a batch shares one.
        paper: Use the printed formulas: alpha is `noise`, or 0.02 of the ensemble's mean variance
            until `fit` is called, and the variance is k - c'(C + alpha I)^-1 c.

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
        >>> model = PhIKGP(grid[5::10], truth[5::10], ensemble)  # five sensors
        >>> field = model.predict()
        >>> field.mean.shape, field.stddev.shape
        (torch.Size([50]), torch.Size([50]))
        >>> paper = PhIKGP(grid[5::10], truth[5::10], ensemble, noise=1e-6, paper=True)
        >>> np.allclose(paper.predict().mean[5::10], truth[5::10], atol=1e-3)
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
        paper: bool = False,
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
        self._paper, self._own_batch = bool(paper), as_batch(batch_shape)
        self._estimator = _PLAIN if paper else _DEFAULT
        if not paper:
            self._await_fit()

    def fit(self, *, progress: bool = True) -> "PhIKGP":
        """Find any faulty readings, and choose an alpha that was left out.

        That is the one under which the readings best predict one another, and at least what the
        members need. With fewer than two readings, alpha stays as it is.

        Args:
            progress: Show a progress bar once the fit has run for two seconds.

        Returns:
            The model itself, in eval mode.

        Raises:
            TypeError: If the kernel has been replaced by one that is not of low rank.
        """
        with self._fitting(progress), torch.no_grad():
            if not self._paper:
                self._estimator = _DEFAULT
            self._discount()
            likelihood, count = self.likelihood, (~self.train_targets.isnan()).sum(-1)
            if self._learns_alpha() and (count >= 2).any():
                present = likelihood.relative_noise
                alpha = fitted_alpha(_low_rank(self._posterior()), present.shape[:-1])
                enough = summed_to((count >= 2).long(), alpha.shape).unsqueeze(-1) > 0
                likelihood.relative_noise = alpha.unsqueeze(-1).to(present).where(enough, present)
                self._checked_posterior()
        return self

    def _learns(self) -> bool:
        return self._learns_alpha()

    def _learns_alpha(self) -> bool:
        return (
            self.likelihood.fixed_noise is None and self.likelihood.raw_relative_noise.requires_grad
        )

    def calibrate(self) -> "PhIKGP":
        """Give a model with `paper=True` the default's error bars. Its mean is unchanged.

        The paper's variance assumes that the truth lies in the members' span, and is too small
        when it does not.

        Returns:
            The model itself.

        Raises:
            TypeError: If the kernel has been replaced by one that is not of low rank.
        """
        if not isinstance(self._prior(), LowRank):
            raise TypeError(_NOT_LOW_RANK)
        self._estimator = max(self._estimator, _CALIBRATED)
        return self

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._estimator, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._estimator = int(state) and max(int(state), _CALIBRATED)

    def _conditioning(self) -> Conditioning:
        if self._estimator == _PLAIN:
            return condition
        return _LowRankOnly(
            CalibratedWithFloor(self._own_batch) if self._estimator == _DEFAULT else calibrated
        )

    def _reading_noise(self, times: np.ndarray | None) -> Noise:
        """A learned alpha also stands for what the runs lack, which calibration counts already."""
        noise = super()._reading_noise(times)
        if self._estimator == _PLAIN or isinstance(noise, StatedNoise):
            return noise
        if not isinstance(posterior := self._posterior(), LowRankPosterior):
            return noise
        (relative,) = posterior.per_pattern(
            lambda part: [Regulariser(part).instrument_noise()], [0]
        )
        return noise.having(relative.unsqueeze(-1) * self._source.scales())

    def _for_selection(self, x: Tensor) -> tuple[Posterior, Tensor | float]:
        """Each set of readings has error bars of its own, so a batch goes by the paper's."""
        posterior = self._posterior()
        is_batch = isinstance(posterior, CalibratedPosterior) and posterior.mean_shape.numel() > 1
        return cast(CalibratedPosterior, posterior).plain if is_batch else posterior, 0.0

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        contradicted = isinstance(posterior, LowRankPosterior) and warn_of_contradiction(posterior)
        return contradicted or super()._warn_of_misfit(posterior)

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        learned = self.likelihood.fixed_noise is None
        batch_shape = self.likelihood.relative_noise.shape[:-1] if learned else self._own_batch
        options = {"batch_shape": batch_shape, "paper": self._paper}
        return {"options": options, "calibrated": self._estimator}, []

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        with decoding(name):
            self.set_extra_state(torch.tensor(data["calibrated"], device="cpu"))

    def _describe(self) -> list[str]:
        return {_PLAIN: ["paper"], _CALIBRATED: ["paper", "calibrated"]}.get(self._estimator, [])


@dataclass(frozen=True)
class _LowRankOnly:
    """The `conditioning`, unless the kernel was replaced by one with no members to leave out."""

    conditioning: Conditioning

    def __call__(self, prior: Covariance, readings: Readings) -> Posterior:
        return (self.conditioning if isinstance(prior, LowRank) else condition)(prior, readings)


def _low_rank(posterior: Posterior) -> LowRankPosterior:
    if not isinstance(posterior, LowRankPosterior):
        raise TypeError(_NOT_LOW_RANK)
    return posterior
