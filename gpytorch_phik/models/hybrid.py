"""The ensemble prior with a learned correction."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._modules import check_ensemble, own_parameters
from .._tensors import broadcast, empty
from ..ensembles import Ensemble, Probe
from ..ensembles.inputs import as_inputs
from ..errors import warn
from ..inference.distribution import predictive
from ..inference.operators import check_dense
from ..inference.posterior import Posterior
from ..inference.solvers import DenseSolver, apply, cholesky
from ..kernels import HybridKernel
from ..likelihoods import EnsembleLikelihood
from .base import EnsembleGP, brief, ensemble_kernel
from .fitting import WeakPrior, frozen, log_prior, minimise
from .readings import as_noise, as_readings

# The median, the width and the unit of each prior. The overall size of the error is
# barely known, so the other variances are relative to physics_scale, and they start small: a few
# readings should not overrule the physics. The ensemble already carries the largest scales, so
# what it lacks is expected at a fraction of the domain's extent.
PRIORS = {
    "physics_scale": WeakPrior(1.0, 1.5),
    "correction_scale": WeakPrior(0.1, 2.5, "physics_scale"),
    "offset_scale": WeakPrior(0.03, 1.0, "physics_scale"),
    "rho_scale": WeakPrior(0.1, 3.0, "physics_scale"),
    "length": WeakPrior(0.15, 1.0),
    "roughness": WeakPrior(1.0, 4.0),
    "rough_length": WeakPrior(0.3, 1.0),
    "relative_noise": WeakPrior(1e-5, 4.0),
}
# Where the search starts: at the medians, and at a large, smooth error.
STARTS: list[dict[str, float]] = [
    {},
    {"correction_scale": 1e3, "rho_scale": 1e3, "length": 1.0, "roughness": 1e-4},
]


class Decomposition(NamedTuple):
    """The predicted mean is `physics + correction`; both have the prediction's shape."""

    physics: Tensor  # the ensemble's mean, moved by the ensemble's covariance
    correction: Tensor  # the offset, rho and the stationary term
    correction_share: Tensor  # (...), or (..., V): its part of both terms' squared moves, 0 to 1


class HybridGP(EnsembleGP):
    """f = mu + offset + physics + correction, with the covariance of `HybridKernel`.

    Use it when the simulator may be wrong in ways that no run shows, and call `fit`. The offset
    is part of the Gaussian process, so its uncertainty reaches the error bars. The runs' linear
    constraints are given up.

    Args:
        train_x, train_y, ensemble, noise: As for PhIKGP. A noise left out is learned.
        correction, localization, shaped: As for HybridKernel. `shaped` shapes the offset too.
        offset: Learn a constant added to the mean.
        rho: Learn a factor on the mean, as in the paper's rho mu(x).
        batch_shape: One set of hyperparameters for each entry. By default a batch shares one.
    """

    covar_module: HybridKernel

    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        ensemble: Ensemble,
        noise: Any = None,
        *,
        correction: Kernel | None = None,
        localization: float | None = None,
        shaped: bool = False,
        offset: bool = True,
        rho: bool = False,
        batch_shape: Sequence[int] = (),
    ) -> None:
        readings = as_readings(check_ensemble(ensemble), train_x, train_y)
        ensemble, noise = ensemble._anchored(readings.x), as_noise(ensemble, noise, readings)
        kernel = HybridKernel(
            ensemble_kernel(ensemble),
            correction,
            localization=localization,
            shaped=shaped,
            offset=offset,
            rho=rho,
            batch_shape=batch_shape,
        )
        super().__init__(
            readings, EnsembleLikelihood(ensemble, noise, batch_shape=batch_shape), kernel
        )
        self._default_correction = correction is None
        for name, module in self._hyperparameters().items():
            PRIORS[name].register(module, name, torch.Size(batch_shape))
        self._initial = {
            name: p.detach().clone() for name, p in own_parameters(self, ensemble).items()
        }

    def _hyperparameters(self) -> dict[str, Any]:
        """The module that holds each of our own hyperparameters."""
        modules: list[Any] = [self.likelihood, self.covar_module]
        modules += [self.covar_module.correction] if self._default_correction else []
        return {name: m for m in modules for name in PRIORS if f"raw_{name}" in m._parameters}

    def fit(self, *, max_iter: int = 100, progress: bool = True) -> "HybridGP":
        """Maximise the marginal likelihood times weak priors. Returns the model in eval mode.

        The variances are then widened alike if the leave-one-out errors ask for it. The result
        depends on the data alone, not on earlier fits or on any random seed. A parameter
        with `requires_grad` off keeps its value, and so does a network behind the ensemble.

        Args:
            max_iter: The most L-BFGS iterations from each starting point.
            progress: Show a progress bar once the fit has run for two seconds.
        """
        x, y = self.train_inputs[0].detach(), self.train_targets.detach()
        batch = broadcast(x.shape[:-2], self.covar_module.batch_shape)
        DenseSolver.check_size((*batch, x.shape[-2]), 20, "Fitting a hybrid model")
        free = {
            name: p for name, p in own_parameters(self, self.ensemble).items() if p.requires_grad
        }
        if not free or y.isnan().all():
            return self.eval()
        with torch.no_grad():
            first = self._posterior()
        sensors, residual, observed = first.sensors, first.residual, first.solver.observed
        prior, own = self._prior(), self._hyperparameters()
        initial = {name: self._initial.get(name, p.detach().clone()) for name, p in free.items()}
        correction = self.covar_module.correction
        # A correction without priors of its own is held loosely to its starting values.
        loose = [] if any(correction.named_priors()) else [n for n in free if ".correction." in n]
        del first

        def loss() -> Tensor:
            noise = self.likelihood._variances(x).to(residual)
            total = DenseSolver(prior(sensors, sensors), noise, observed).log_prob(residual).sum()
            pull = sum((free[n] - initial[n].to(free[n])).square().sum() for n in loose) / (
                2 * 3**2
            )
            return pull - total - log_prior(self)

        def start(values: dict[str, float]) -> None:
            with torch.no_grad():
                for name, parameter in free.items():
                    parameter.copy_(initial[name])
            for name, value in values.items():
                if name in own and getattr(own[name], f"raw_{name}").requires_grad:
                    setattr(own[name], name, value)

        starts = STARTS if x.shape[-2] <= 300 else STARTS[:1]  # many readings leave one optimum
        with torch.enable_grad(), frozen(self.ensemble._networks()):
            minimise(
                loss, list(free.values()), [partial(start, s) for s in starts], max_iter, progress
            )
        self._calibrate()
        with torch.no_grad():
            self._checked_posterior()
        return self.eval()

    def _calibrate(self) -> None:
        """Widen all learned variances alike, if the readings' leave-one-out errors ask for it.

        The likelihood sets their size well only if the model is right, and takes no account of
        the other hyperparameters' uncertainty.
        """
        own = self._hyperparameters()
        names = [name for name in own if name.endswith(("_scale", "_noise"))]
        if not all(getattr(own[name], f"raw_{name}").requires_grad for name in names):
            return
        with torch.no_grad():
            error, variance = self._posterior().leave_one_out()
            squares, shape = error.square() / variance, self.covar_module.physics_scale.shape
            total, count = (
                part.expand(broadcast(part.shape, shape)).sum_to_size(shape)
                for part in (squares.nansum(-1), squares.isfinite().sum(-1).to(squares.dtype))
            )
            # The mean squared z-score, with two readings' worth of prior. The margin covers its
            # standard error, sqrt(2 / N), and the optimism of errors that the fit has seen.
            factor = (total + 2) / (count + 2) * (1 + 2 / count.clamp_min(1).sqrt())
            for name in names:
                value = getattr(own[name], name)
                setattr(own[name], name, value * factor.clamp(1, 4).reshape(value.shape))

    def decompose(self, x: Any = None) -> Decomposition:
        """How much of the predicted mean, at `x` or at every node, is physics and how much not."""
        x = None if x is None else as_inputs(self.ensemble, x, "x")
        with torch.no_grad():
            posterior = self._checked_posterior(x)
            prior: Any = posterior.prior
            weights = posterior.solver.solve(posterior.residual)

            def parts(at: Probe) -> tuple[Tensor, ...]:
                physics, correction = (
                    apply(term(posterior.sensors, at).mT, weights)
                    for term in (prior.physics, prior.correction)
                )
                unit = self.ensemble._by_variable(self.ensemble._scales(), at.x)
                return at.mean + physics, correction, physics**2 / unit, correction**2 / unit

            physics, correction, *squares = self._evaluate(parts, x, posterior)
        dims = 1 if x is not None else len(self.ensemble.shape)
        moved, corrected = (part.flatten(-dims).nansum(-1) for part in squares)
        return Decomposition(physics, correction, (corrected / (moved + corrected)).nan_to_num(0.0))

    def _draw(self, posterior: Posterior, x: Tensor | None, normal: Callable) -> Tensor:
        ensemble = self.ensemble
        count = math.prod(ensemble.shape) if x is None else x.shape[-2]
        check_dense((6, *posterior.batch_shape, count, count))
        valid = ~ensemble.mask.flatten() if x is None else None
        points = ensemble._nodes()[valid] if x is None else x
        mean, covariance = predictive(posterior, points, posterior.residual.dtype)
        samples = mean.unsqueeze(-2) + normal(points.shape[-2]) @ cholesky(covariance._precise()).mT
        if x is not None:
            return samples.to(ensemble._result_dtype(x))
        fields = empty((*samples.shape[:-1], count), ensemble.dtype, ensemble.device)
        fields[..., valid] = samples.to(ensemble.dtype)
        return ensemble._as_field(fields)

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        ensemble = posterior.ensemble
        spread = ensemble._by_variable(ensemble._scales(), posterior.sensors.x).sqrt()
        distance = float((posterior.residual / spread).square().nanmean(-1).sqrt().max())
        if not distance > 50:
            return False
        warn(
            f"The readings lie {distance:.3g} times the ensemble's spread from its mean, so the "
            "correction must do all the work. Check that readings and runs share their units.",
        )
        return True

    def _describe(self) -> list[str]:
        names = [name for name in self._hyperparameters() if name.endswith("_scale")]
        return [f"{name}={brief(getattr(self.covar_module, name))}" for name in names]
