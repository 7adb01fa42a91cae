"""The ensemble prior with a learned correction."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from .._tensors import brief, broadcast
from ..ensemble import Ensemble, source_of, wrap
from ..gp.conditioning import condition
from ..gp.misfit import warn_of_distance
from ..gp.posterior import Posterior
from ..gp.readings import Readings
from ..gp.solvers import DenseSolver, apply
from ..io.inputs import as_inputs
from ..plugin import EnsembleLikelihood, HybridKernel
from ..plugin.correction import SmoothAndRough
from ..plugin.modules import own_parameters
from ..sources import Probe
from .base import EnsembleGP, ensemble_kernel
from .fitting import WeakPrior, frozen, log_prior, minimise
from .readings import as_data, as_noise
from .saved_correction import encode_correction, restore_correction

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
    _content = "HybridGP"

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
        source = source_of(ensemble)
        data = as_data(source, train_x, train_y)
        ensemble, noise = wrap(source.anchored(data.x)), as_noise(source, noise, data)
        kernel = HybridKernel(
            ensemble_kernel(ensemble),
            correction,
            localization=localization,
            shaped=shaped,
            offset=offset,
            rho=rho,
            batch_shape=batch_shape,
        )
        super().__init__(data, EnsembleLikelihood(ensemble, noise, batch_shape=batch_shape), kernel)
        self._default_correction = correction is None
        for name, module in self._hyperparameters().items():
            PRIORS[name].register(module, name, torch.Size(batch_shape))
        self._initial = {
            name: p.detach().clone() for name, p in own_parameters(self, ensemble).items()
        }

    def _hyperparameters(self) -> dict[str, Module]:
        modules: list[Module] = [self.likelihood, self.covar_module]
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
            readings = Readings.of(self._source, x, y, self._noise(x))
        own = self._hyperparameters()
        initial = {name: self._initial.get(name, p.detach().clone()) for name, p in free.items()}
        correction = self.covar_module.correction
        # A correction without priors of its own is held loosely to its starting values.
        loose = [] if any(correction.named_priors()) else [n for n in free if ".correction." in n]

        def loss() -> Tensor:
            noise = self._noise(x)
            noise = noise.having(noise.variances.to(readings.residual))
            total = condition(self._prior(), readings._replace(noise=noise)).log_prob().sum()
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
        with torch.enable_grad(), frozen(self._source.networks()):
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
        x = None if x is None else as_inputs(self._source, x, "x")
        with torch.no_grad():
            posterior = self._checked_posterior(x)
            sensors, source = posterior.readings.sensors, posterior.source
            weights = posterior.solver.solve(posterior.readings.residual)

            def parts(at: Probe) -> tuple[Tensor, ...]:
                physics, correction = (
                    apply(term.cross(sensors, at).mT, weights) for term in posterior.prior.terms
                )
                unit = source.scale_at(at.x)
                return at.mean + physics, correction, physics**2 / unit, correction**2 / unit

            physics, correction, *squares = source.evaluate(parts, x, posterior)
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
            "batch_shape": list(kernel.physics_scale.shape),
        }
        if self._default_correction and type(correction) is SmoothAndRough:
            return {"options": options, "correction": None}, []
        record = encode_correction(correction, self._source)
        return {"options": options, "correction": record}, list(correction.parameters())

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        if data.get("correction") is not None:
            restore_correction(self.covar_module.correction, data["correction"], name)

    def _describe(self) -> list[str]:
        names = [name for name in self._hyperparameters() if name.endswith("_scale")]
        return [f"{name}={brief(getattr(self.covar_module, name))}" for name in names]
