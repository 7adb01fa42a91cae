"""The ensemble prior with a learned correction."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from .._progress import showing
from .._tensors import brief, outside_inference_mode, summed_to
from ..compat.states import upgrade_hybrid_state, upgrade_rho_state
from ..ensemble import Ensemble, source_of, wrap
from ..gp.covariances.drift import VAGUE, standard_units, without_drift
from ..gp.covariances.localized import LocalizationSettings
from ..gp.diagnostics.misfit import warn_of_distance
from ..gp.fitting.localization import why_not_learnable
from ..gp.fitting.optimise import LOWEST_RAW
from ..gp.inference.conditioning import condition
from ..gp.inference.local import condition_locally
from ..gp.inference.posterior import Conditioning, Posterior
from ..io.archive.container import decoding
from ..io.reader.covariates import read_covariates
from ..kernels import HybridKernel, LocalizedEnsembleKernel
from ..kernels.correction import SmoothAndRough
from ..plugin.modules import as_batch, hyperparameters_of
from ..sources import EnsembleAtPoints
from .base import EnsembleGP, readings_of
from .fitting.average import FURTHER_VARIANCES, PosteriorAverage
from .fitting.hybrid import HybridFit
from .fitting.priors import HYBRID_PRIORS
from .parts import as_likelihood, ensemble_kernel
from .point_covariates import covariates_of_sensors, looked_up
from .readings import read_sensors, with_readings
from .saved_correction import encode_correction, restore_correction
from .slopes import Slope, slopes, warn_of_unseen_slopes
from .solver_choice import SOLVER_CODES, check_solver, is_local


class Decomposition(NamedTuple):
    """The predicted mean is `physics + correction`; both have the prediction's shape."""

    physics: Tensor  # the ensemble's mean, moved by the ensemble's covariance
    correction: Tensor  # the offset, rho, the covariates and the stationary term
    correction_share: Tensor  # (...): its part of both terms' squared moves, over all variables


class HybridGP(EnsembleGP):
    """f = mu + offset + physics + correction, with the covariance of `HybridKernel`.

    Use it with tens of runs, or a simulator that may be wrong in ways that no run shows, and call
    `fit`. The offset is part of the Gaussian process, so its uncertainty reaches the error bars.
    The runs' linear constraints are given up.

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
        >>> model = HybridGP(grid[::4], truth[::4], ensemble).fit()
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
        source = source_of(ensemble)
        sensors = read_sensors(source, train_x)
        data = with_readings(source, sensors, train_y, sensors.rows)
        ensemble = wrap(source.anchored(data.read_x))
        likelihood = as_likelihood(ensemble, data, noise, noise_covariance, batch_shape)
        if isinstance(localization, str) and localization != "auto":
            raise ValueError(
                f"localization must be 'auto', a length or None, got {localization!r}."
            )
        at_sensors = looked_up(sensor_covariates, sensors.given)
        if at_sensors or covariates is not None:
            covariates = read_covariates(source_of(ensemble), covariates, at_sensors)
        # Batch elements with sensors of their own each hold a copy of the kernel's settings.
        kernel_batch = as_batch(batch_shape) if data.x.dim() > 2 else ()
        kernel = HybridKernel(
            LocalizedEnsembleKernel(ensemble, batch_shape=kernel_batch)
            if localization == "auto"
            else ensemble_kernel(ensemble),
            correction,
            localization=None if isinstance(localization, str) else localization,
            shaped=shaped,
            offset=offset,
            rho=covariates is not None if rho is None else rho,
            covariates=covariates,
            batch_shape=batch_shape,
        )
        super().__init__(data, likelihood, kernel, censored, robust)
        self.sensor_covariates = covariates_of_sensors(
            source, covariates, at_sensors, sensors, data
        )
        self._standardise()
        self._rho_by_default = rho is None and kernel.has_rho
        self._default_correction, self._solver = correction is None, solver
        for name, module in self._hyperparameters().items():
            HYBRID_PRIORS[name].register(module, name, torch.Size(batch_shape))
        self._initial = {
            name: p.detach().clone() for name, p in hyperparameters_of(self, ensemble).items()
        }

    def _hyperparameters(self) -> dict[str, Module]:
        modules: list[Module] = [self.likelihood, self.covar_module]
        modules += [self.covar_module.correction] if self._default_correction else []
        return {
            name: m
            for m in modules
            for name in HYBRID_PRIORS
            if f"raw_{name}" in dict(m.named_parameters(recurse=False))
        }

    @outside_inference_mode()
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
        with showing(progress):
            if self._localized is not None and not why_not_learnable(self._source):
                self._localized.fit()
            self._restart()
            if self.train_targets.isnan().all():
                self._without_readings()
                return self.eval()
            self._discount()
            self._fit_once(max_iter)
            # Which readings are faulty, and what a limit stands for, depend on the fit in turn.
            if self._discount() or self.observation_model.sides is not None:
                self._fit_once(max_iter)
            self._reset_unread_entries()
            with torch.no_grad():
                if (drift := self.covar_module.drift()) is not None:
                    warn_of_unseen_slopes(drift, readings_of(self))
                self._checked_posterior()
        return self.eval()

    def _free_parameters(self) -> dict[str, Tensor]:
        return {n: p for n, p in hyperparameters_of(self, self.ensemble).items() if p.requires_grad}

    def _averaged_parameters(self) -> set[Tensor]:
        """The raw parameters of `_hyperparameters`, and so none of a user's own correction."""
        return {getattr(m, f"raw_{name}") for name, m in self._hyperparameters().items()}

    @torch.no_grad()
    def _restart(self) -> None:
        """Undo earlier fits."""
        for name, parameter in self._free_parameters().items():
            parameter.copy_(self._initial.setdefault(name, parameter.detach().clone()))
        if self.covar_module.covariates is not None:
            self.covar_module.covariate_scale.fill_(VAGUE)
            self._standardise()

    def _standardise(self) -> None:
        """A covariate without a field takes its units from the sensors that have readings."""
        units, values = self.covar_module.covariate_units, self.sensor_covariates
        if units is not None and values is not None:
            fieldless, read = values[..., -units.shape[-1] :], ~self.train_targets.isnan()
            units.copy_(standard_units(fieldless, read, units.shape[:-2]))

    def _without_readings(self) -> None:
        """Nothing argues for a correction or a noise, so the learned covariance stands alone."""
        if self._localized is not None and self._localized.fitted:
            hyperparameters = PosteriorAverage(self, self._hyperparameters())
            for name, module in self._hyperparameters().items():
                if name in FURTHER_VARIANCES and getattr(module, f"raw_{name}").requires_grad:
                    least = torch.full_like(getattr(module, name), math.exp(LOWEST_RAW))
                    hyperparameters.assign(name, least)  # within any constraint of the user's

    @torch.no_grad()
    def _reset_unread_entries(self) -> None:
        """Give a batch entry that has no readings the values that it would have alone."""
        kernel = self.covar_module
        unread = summed_to((~self.train_targets.isnan()).sum(-1), kernel.physics_scale.shape) == 0
        if not unread.any():
            return
        fitted = {p: p.clone() for p in self._free_parameters().values()}
        batched = self._averaged_parameters()
        if kernel.covariates is not None:
            fitted[kernel.covariate_scale] = kernel.covariate_scale.clone()
            batched.add(kernel.covariate_scale)
        self._restart()
        self._without_readings()
        for tensor, value in fitted.items():
            if tensor in batched:
                rows = unread.view(*unread.shape, *[1] * (tensor.dim() - unread.dim()))
                value = tensor.where(rows, value)
            tensor.copy_(value)

    def _fit_once(self, max_iter: int) -> None:
        free, averaged = self._free_parameters(), self._averaged_parameters()
        fit = HybridFit(self, self._hyperparameters())
        fit.average()
        if users := {name: p for name, p in free.items() if p not in averaged}:
            loose = not any(self.covar_module.correction.named_priors())
            initial = {p: self._initial[name] for name, p in users.items() if loose}
            fit.maximise(list(free.values()), initial, max_iter)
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

    @property
    def _localized(self) -> LocalizedEnsembleKernel | None:
        kernel = self.covar_module.kernel
        return kernel if isinstance(kernel, LocalizedEnsembleKernel) else None

    @torch.no_grad()
    def slopes(self) -> dict[str, Slope]:
        """By name, the field's change for one unit of each covariate, beyond what the runs have.

        It is the readings' generalised least-squares estimate. Predictions shrink a slope that is
        not well above its standard deviation. On a warped ensemble, the field is the warped one.

        Returns:
            For each name a `mean` and a `stddev`, (...) each. Empty without covariates.
        """
        drift, posterior = self.covar_module.drift(), self._checked_posterior()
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
        return warn_of_distance(posterior)

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        kernel, correction = self.covar_module, self.covar_module.correction
        options = {
            "localization": kernel.localization and float(kernel.localization),
            "shaped": kernel.shaped,
            "offset": kernel.has_offset,
            "rho": kernel.has_rho,
            "solver": self._solver,
            "batch_shape": list(kernel.physics_scale.shape),
        }
        fields: dict[str, Any] = {"options": options, "correction": None, "learned": None}
        kept: list[Tensor] = []
        if not (self._default_correction and type(correction) is SmoothAndRough):
            fields["correction"] = encode_correction(correction, self._source)
            kept += correction.parameters()
        if (covariates := kernel.covariates) is not None:
            fields["covariates"] = {
                "names": covariates.names,
                "stated_units": covariates.stated_units,
                "fields": covariates.fields,
                "scale": kernel.covariate_scale,
                "at_sensors": self.sensor_covariates,
                "units": kernel.covariate_units,
            }
        if learned := self._localized:
            fields["learned"] = {
                name: getattr(learned, name) for name in LocalizationSettings._fields
            }
            fields["learned"]["state"] = learned.get_extra_state()
        return fields, kept

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        if (saved_covariates := data.get("covariates")) is not None:
            with decoding(name):
                self.covar_module.covariate_scale.copy_(torch.from_numpy(saved_covariates["scale"]))
                if (covariates := self.covar_module.covariates) is not None:
                    covariates.stated_units = saved_covariates.get("stated_units", {})
                if (values := saved_covariates.get("at_sensors")) is not None:
                    self.sensor_covariates = torch.from_numpy(values)
                if (units := self.covar_module.covariate_units) is not None:
                    units.copy_(torch.from_numpy(saved_covariates["units"]))
        if data["correction"] is not None:
            restore_correction(self.covar_module.correction, self._source, data["correction"], name)
        if (record := data["learned"]) is not None:
            with decoding(name):
                kernel = LocalizedEnsembleKernel(
                    self.ensemble, batch_shape=record["sharpness"].shape
                )
                for field in LocalizationSettings._fields:
                    setting = getattr(kernel, field)
                    setting.copy_(torch.from_numpy(record[field]).view(setting.shape))
                kernel.set_extra_state(torch.from_numpy(record["state"]))
            self.covar_module.kernel = kernel

    def _describe(self) -> list[str]:
        names = [name for name in self._hyperparameters() if name.endswith("_scale")]
        facts = [f"{name}={brief(getattr(self.covar_module, name))}" for name in names]
        if self.covar_module.covariates is not None:
            facts.append(f"covariates={self.covar_module.covariates.names}")
        facts.append(f"solver={'local' if self._local else 'exact'}")
        return facts + ([self._localized.summary()] if self._localized else [])
