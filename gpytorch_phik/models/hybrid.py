"""The ensemble prior with a learned correction."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from .._tensors import brief, outside_inference_mode, summed_to
from ..compat.states import upgrade_hybrid_state, upgrade_rho_state
from ..ensemble import Ensemble
from ..gp.covariances.drift import VAGUE, without_drift
from ..gp.diagnostics.misfit import warn_of_distance
from ..gp.fitting.optimise import LOWEST_RAW
from ..gp.inference.conditioning import condition
from ..gp.inference.local import condition_locally
from ..gp.inference.posterior import Conditioning, Posterior
from ..io.archive.container import decoding
from ..kernels import HybridKernel
from ..kernels.correction import SmoothAndRough
from ..plugin.modules import hyperparameters_of
from ..sources import EnsembleAtPoints
from .exact import EnsembleGP
from .fitting.hybrid import HybridFit
from .fitting.hyperparameters import (
    assign,
    holders_among,
    learn_localization,
    localized,
    register_priors,
    restart,
    standardise,
)
from .fitting.priors import FURTHER_VARIANCES
from .parts import hybrid_parts
from .saved_correction import encode_correction, restore_correction
from .saved_kernel import encode_kernel, restore_kernel
from .slopes import Slope, slopes, warn_of_unseen_slopes
from .solver_choice import SOLVER_CODES, check_solver, is_local


class Decomposition(NamedTuple):
    """The predicted mean is `physics + correction`; both have the prediction's shape."""

    physics: Tensor  # the ensemble's mean, moved by the ensemble's covariance
    correction: Tensor  # the offset, rho, the covariates and the stationary term
    correction_share: Tensor  # (...): its part of both terms' squared moves, over all variables


class HybridGP(EnsembleGP):
    """f = physics + correction, with the covariance of `HybridKernel`.

    The physics has the runs' mean and covariance. The correction is a stationary term, an offset
    and any covariates' slopes.

    Use it with tens of runs, or a simulator that may be wrong in ways that no run shows. The
    offset is part of the Gaussian process, so its uncertainty reaches the error bars. The runs'
    linear constraints are given up. The model fits itself at its first question.

    Args:
        train_x, train_y, ensemble, noise: As for PhIKGP. A noise left out is learned.
        noise_covariance, censored, robust: As for PhIKGP.
        covariates: Known fields by name, such as {"height": field}, each in a member's shape or a
            DataArray. A slope on each is integrated out; see `slopes`.
        sensor_covariates: Values (N,) at the sensors by name, such as their true heights, or the
            name of a column of `train_x`. Elsewhere a field of that name in `covariates` is used,
            and without one `predict` needs values too.
        localization: "auto" has `fit` learn a LocalizedEnsembleKernel, if there are three members
            or more. None takes the runs' covariance as it is, and a length tapers it as in
            HybridKernel.
        correction, shaped: As for HybridKernel. `shaped` shapes the offset too.
        offset: Learn a constant added to the mean.
        rho: Learn a factor on the mean, as in the paper's rho mu(x). By default it is on if there
            are covariates, since the mean often holds a smoothed copy of them.
        solver: "exact" costs O(N^3 + P N^2). "local" blends tiles that are each conditioned on the
            readings around them, for O(N + P). "auto" turns to that where the exact one gets slow.
        batch_shape: One set of hyperparameters for each element. By default a batch shares one.

    Raises:
        ValueError, TypeError, OutOfDomainError: As for PhIKGP, and for an option that is unknown
            or does not suit the ensemble.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, HybridGP
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> truth = truth + 5  # an error that all runs share
        >>> model = HybridGP(grid[::4], truth[::4], ensemble)
        >>> np.allclose(model.predict().mean, truth, atol=3)
        True
        >>> model.predict([0.3, 0.7], noise=True).quantile([0.025, 0.975]).shape  # new readings
        torch.Size([2, 2])
    """

    covar_module: HybridKernel
    _content = "HybridGP"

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
        covariates: Any = None,
        sensor_covariates: Any = None,
        correction: Kernel | None = None,
        localization: float | str | None = "auto",
        shaped: bool = False,
        offset: bool = True,
        rho: bool | None = None,
        solver: str = "auto",
        batch_shape: Sequence[int] = (),
    ) -> None:
        check_solver(solver)
        if noise_covariance is not None and solver == "local":
            raise ValueError(
                "solver='local' needs independent errors, since a tile sees only its own readings. "
                "Leave out solver, or noise_covariance."
            )
        parts = hybrid_parts(
            train_x,
            train_y,
            ensemble,
            noise,
            noise_covariance=noise_covariance,
            censored=censored,
            robust=robust,
            covariates=covariates,
            sensor_covariates=sensor_covariates,
            correction=correction,
            localization=localization,
            shaped=shaped,
            offset=offset,
            rho=rho,
            batch_shape=batch_shape,
        )
        super().__init__(*parts)
        self._rho_by_default = rho is None and self.covar_module.has_rho
        self._default_correction, self._solver = correction is None, solver
        register_priors(self._hyperparameters(), torch.Size(batch_shape))
        standardise(self.covar_module, self.observations)
        self._initial = {name: p.detach().clone() for name, p in self._users_parameters().items()}
        self._await_fit()

    def _hyperparameters(self) -> dict[str, Module]:
        ours = [self.covar_module.correction] if self._default_correction else []
        return holders_among(self.likelihood, self.covar_module, *ours)

    def _users_parameters(self) -> dict[str, Tensor]:
        """By name, those beyond `_hyperparameters`, such as those of a user's own correction."""
        ours = {getattr(module, f"raw_{name}") for name, module in self._hyperparameters().items()}
        return {n: p for n, p in hyperparameters_of(self, self.ensemble).items() if p not in ours}

    def fit(self, *, max_iter: int = 100, progress: bool = True) -> "HybridGP":
        """Learn the covariance from the runs, and the hyperparameters from the readings.

        Each hyperparameter is averaged over its posterior, and the variances are then inflated
        alike if the leave-one-out errors ask for it. The result depends on the data alone, not on
        earlier fits or on any random seed. A parameter with `requires_grad` off keeps its value,
        and so does a network behind the ensemble. The model is left in eval mode.

        Args:
            max_iter: The most L-BFGS iterations for the parameters of a correction of your own.
            progress: Show a progress bar once the fit has run for two seconds.

        Returns:
            The model itself.

        Raises:
            MemoryError: If the readings would pass the size limit; the message has the remedy.
        """
        with self._fitting(progress):
            learn_localization(self.covar_module)
            self._restart()
            self._discount()
            if self.train_targets.isnan().all():
                self._without_readings()
                return self
            self._fit_once(max_iter)
            # Which readings are faulty, and what a limit stands for, depend on the fit in turn.
            if self._discount() or self.observations.sides is not None:
                self._fit_once(max_iter)
            self._reset_unread_entries()
            with torch.no_grad():
                if (drift := self.covar_module.drift()) is not None:
                    warn_of_unseen_slopes(drift, self._readings())
                self._checked_posterior()
        return self

    @torch.no_grad()
    def _restart(self) -> None:
        """Undo earlier fits."""
        restart(self.covar_module, self._hyperparameters(), self.observations, VAGUE)
        for name, parameter in self._users_parameters().items():
            if parameter.requires_grad:
                parameter.copy_(self._initial.setdefault(name, parameter.detach().clone()))

    def _without_readings(self) -> None:
        """Nothing argues for a correction or a noise, so the learned covariance stands alone."""
        if (learned := localized(self.covar_module)) and learned.fitted:
            for name, module in self._hyperparameters().items():
                if name in FURTHER_VARIANCES and getattr(module, f"raw_{name}").requires_grad:
                    least = torch.full_like(getattr(module, name), math.exp(LOWEST_RAW))
                    assign(module, name, least)

    @torch.no_grad()
    def _reset_unread_entries(self) -> None:
        """Give a batch entry that has no readings the values that it would have alone."""
        kernel = self.covar_module
        unread = summed_to((~self.train_targets.isnan()).sum(-1), kernel.physics_scale.shape) == 0
        if not unread.any():
            return
        ours = [getattr(module, f"raw_{name}") for name, module in self._hyperparameters().items()]
        ours += [] if kernel.covariates is None else [kernel.covariate_scale]
        fitted = {tensor: tensor.clone() for tensor in [*ours, *self._users_parameters().values()]}
        self._restart()
        self._without_readings()
        for tensor in ours:
            rows = unread.view(*unread.shape, *[1] * (tensor.dim() - unread.dim()))
            fitted[tensor] = tensor.where(rows, fitted[tensor])
        for tensor, value in fitted.items():
            tensor.copy_(value)

    def _fit_once(self, max_iter: int) -> None:
        fit = HybridFit(self, self._hyperparameters())
        fit.average()
        if users := {name: p for name, p in self._users_parameters().items() if p.requires_grad}:
            loose = not any(self.covar_module.correction.named_priors())
            initial = {p: self._initial[name] for name, p in users.items() if loose}
            every = hyperparameters_of(self, self.ensemble).values()
            fit.maximise([p for p in every if p.requires_grad], initial, max_iter)
            fit.average()
        fit.inflate()

    @property
    def _local(self) -> bool:
        independent = self.likelihood.correlation is None
        return independent and is_local(self._solver, self._source, self.train_targets)

    def _conditioning(self) -> Conditioning:
        return condition_locally if self._local else condition

    def get_extra_state(self) -> Tensor:
        return torch.tensor(SOLVER_CODES[self._solver], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Take the state's solver, unless the constructor was given one."""
        if self._solver == "auto":
            self._solver = {code: name for name, code in SOLVER_CODES.items()}[int(state)]

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        upgrade_hybrid_state(state_dict, prefix)
        if self._rho_by_default:
            upgrade_rho_state(self.covar_module, state_dict, f"{prefix}covar_module.")
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def slopes(self) -> dict[str, Slope]:
        """By name, the field's change for one unit of each covariate, beyond what the runs have.

        It is the readings' generalised least-squares estimate. Predictions shrink a slope that is
        not well above its standard deviation. On a warped ensemble, the field is the warped one.

        Returns:
            For each name a `mean` and a `stddev`, (...) each. Empty without covariates.
        """
        posterior, drift = self._checked_posterior(), self.covar_module.drift()
        if drift is None:
            return {}
        without = self._conditioning()(without_drift(posterior.prior), posterior.readings)
        return slopes(drift, without)

    def decompose(self, x: Any = None, *, sensor_covariates: Any = None) -> Decomposition:
        """How much of the predicted mean is physics, and how much is correction.

        Args:
            x: Positions (..., n, d), or None for every node.
            sensor_covariates: As for `predict`.

        Returns:
            `physics` and `correction`, which add up to `predict(x).mean` and have its shape, and
            the `correction_share` (...) of the two terms' squared moves.

        Raises:
            OutOfDomainError: If a position lies outside the ensemble's domain.
        """
        points, covariates = self._points(x, sensor_covariates)
        x = None if points is None else points.x
        with torch.no_grad():
            posterior = self._checked_posterior(x)
            source, residual = posterior.source, posterior.readings.residual
            layout = source.layout
            terms = [posterior.response(residual, term) for term in range(2)]

            def parts(at: EnsembleAtPoints) -> tuple[Tensor, ...]:
                physics, correction = (moves(at) for moves in terms)
                unit = source.scale_at(at.x)
                squares, physics = (physics**2 / unit, correction**2 / unit), at.mean + physics
                if layout.warped:
                    both = torch.stack(torch.broadcast_tensors(physics, physics + correction))
                    spread = posterior.diagonal(at).sqrt()
                    physics, whole = layout.physical(layout.variable(at.x), both, spread)[0]
                    correction = whole - physics
                return physics, correction, *squares

            physics, correction, *squares = source.evaluate(parts, x, posterior, 0, covariates)
        dims = 1 if x is not None else len(self.ensemble.shape)
        moved, corrected = (part.flatten(-dims).nansum(-1) for part in squares)
        return Decomposition(physics, correction, (corrected / (moved + corrected)).nan_to_num(0.0))

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        return warn_of_distance(posterior) or super()._warn_of_misfit(posterior)

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        correction = self.covar_module.correction
        fields = encode_kernel(self.covar_module, self.observations.covariates, self._solver)
        if self._default_correction and type(correction) is SmoothAndRough:
            return fields, []
        fields["correction"] = encode_correction(correction, self._source)
        return fields, list(correction.parameters())

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        with decoding(name):
            restore_kernel(self.covar_module, data)
        if data["correction"] is not None:
            restore_correction(self.covar_module.correction, self._source, data["correction"], name)

    def _describe(self) -> list[str]:
        names = [name for name in self._hyperparameters() if name.endswith("_scale")]
        facts = [f"{name}={brief(getattr(self.covar_module, name))}" for name in names]
        if self.covar_module.covariates is not None:
            facts.append(f"covariates={self.covar_module.covariates.names}")
        facts.append(f"solver={'local' if self._local else 'exact'}")
        learned = localized(self.covar_module)
        return facts + ([learned.summary()] if learned else [])
