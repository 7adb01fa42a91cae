"""Fitting a hybrid's hyperparameters to the readings: maximum a posteriori, then calibrated."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from .._tensors import pooled, to_work
from ..gp.conditioning import condition
from ..gp.covariance import Covariance
from ..gp.drift import VAGUE, without_drift
from ..gp.noise import Noise
from ..gp.optimise import minimise
from ..gp.patches import Patches
from ..gp.posterior import Posterior
from ..gp.readings import Readings
from .base import EnsembleGP
from .fitting import WeakPrior, frozen, log_prior
from .slopes import loosen, settle

Values = Mapping[str, float | Tensor]  # of hyperparameters, by name


class Subject(NamedTuple):
    """A hybrid, as a fit needs to know it."""

    model: EnsembleGP
    holders: dict[str, Module]  # of our own hyperparameters, by name
    initial: dict[str, Tensor]  # the starting value of every parameter, by its path
    on_patches: bool  # whether a few patches stand for all the readings


class Fit:
    """All hyperparameters at once, beside the runs' covariance as it is."""

    # The median, the width and the unit of each prior. The overall size of the error is barely
    # known, so the other variances are relative to physics_scale, and they start small: a few
    # readings should not overrule the physics. The ensemble already carries the largest scales, so
    # what it lacks is expected at a fraction of the domain's extent.
    PRIORS: ClassVar = {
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
    STARTS: ClassVar[list[Values]] = [
        {},
        {"correction_scale": 1e3, "rho_scale": 1e3, "length": 1.0, "roughness": 1e-4},
    ]

    def __init__(self, subject: Subject, max_iter: int) -> None:
        self.model, self.holders, self.initial, self.on_patches = subject
        self.max_iter = max_iter
        self.kernel, self.x = self.model.covar_module, self.model.train_inputs[0].detach()
        everything = dict(self.model.named_parameters())
        self.free = {n: everything[n] for n in self.initial if everything[n].requires_grad}
        self.learned = [n for n in self.holders if self.raw(n).requires_grad]

    def prepare(self) -> None:
        """Undo earlier fits, and learn what needs no reading's value."""
        if not self.model.train_targets.isnan().all():
            self.start({})
        if self.kernel.covariates is not None:
            self.kernel.covariate_scale.fill_(VAGUE)

    def run(self) -> bool:
        """Fit, and say whether there was anything to fit."""
        model, source = self.model, self.model._source
        with torch.no_grad():
            x, y, noise = model._readings()
            if y.isnan().all():
                return False
            x, y, self._vagueness = self.x, y.detach(), None
            if noise.sides is not None:  # the limits' stand-ins are held while the rest is fitted
                own = model._posterior().readings
                y, self._vagueness = own.residual + own.sensors.mean, own.noise.vagueness
            self._patches = None
            if self.on_patches:
                batch = noise.batch_shape, self.kernel.batch_shape, y.shape[:-1]
                self._patches = Patches(source, x, y, max(map(len, batch)))
                x, y = self._patches.x, self._patches.y
            self.readings = Readings.of(source, x, y, self.noise())
        covariates, scale = self.kernel.covariates, self.kernel.covariate_scale
        if covariates is not None:
            loosen(scale, source, self.readings)
        if self.free:
            with torch.enable_grad(), frozen(source.networks()):
                self.search()
            self.calibrate()
        if covariates is not None:
            with torch.no_grad():
                without = self.posterior(without_drift(model._prior()))
                settle(scale, covariates, without, lambda p: p.sum(0) if self._patches else p)
        return bool(self.free)

    def raw(self, name: str) -> Tensor:
        return getattr(self.holders[name], f"raw_{name}")

    def assign(self, values: Values) -> None:
        """Set those of our hyperparameters that are to be learned."""
        for name, value in values.items():
            if name in self.learned:
                setattr(self.holders[name], name, value)

    def start(self, values: Values) -> None:
        with torch.no_grad():
            for name, parameter in self.free.items():
                parameter.copy_(self.initial[name])
        self.assign(values)

    def starts(self) -> list[Values]:
        """Many readings leave one optimum."""
        return self.STARTS if self.x.shape[-2] <= 300 else self.STARTS[:1]

    def search(self) -> None:
        self.maximise(list(self.free.values()), self.starts())

    def noise(self) -> Noise:
        noise = replace(self.model._readings()[2], sides=None).map(lambda part, _: to_work(part))
        noise = noise if self._vagueness is None else noise.vaguer(self._vagueness)
        return noise if self._patches is None else noise.map(self._patches.of)

    def posterior(self, prior: Covariance | None = None) -> Posterior:
        return condition(prior or self.model._prior(), self.readings._replace(noise=self.noise()))

    def log_likelihood(self) -> Tensor:
        return self.posterior().log_prob()

    def maximise(self, free: list[Tensor], starts: list[Values]) -> None:
        # A correction without priors of its own is held loosely to its starting values.
        held = not any(self.kernel.correction.named_priors())
        loose = {name: p for name, p in self.free.items() if held and ".correction." in name}

        def loss() -> Tensor:
            pull = sum((p - self.initial[name].to(p)).square().sum() for name, p in loose.items())
            return pull / (2 * 3**2) - self.log_likelihood().sum() - log_prior(self.model)

        minimise(loss, free, [partial(self.start, s) for s in starts], self.max_iter)

    def pooled(self, values: Tensor) -> Tensor:
        """Values (...), summed over the entries that share their hyperparameters."""
        return pooled(values, self.kernel.physics_scale.shape)

    @torch.no_grad()
    def calibrate(self) -> None:
        """Widen all learned variances alike, if the readings' leave-one-out errors ask for it.

        The likelihood sets their size well only if the model is right, and takes no account of
        the other hyperparameters' uncertainty.
        """
        names = [name for name in self.holders if name.endswith(("_scale", "_noise"))]
        if not set(names) <= set(self.learned):
            return
        error, variance = self.posterior().leave_one_out()
        squares = error.square() / variance
        total, count = map(self.pooled, (squares.nansum(-1), squares.isfinite().sum(-1).to(error)))
        # The mean squared z-score, with two readings' worth of prior. The margin covers its
        # standard error, sqrt(2 / N), and the optimism of errors that the fit has seen.
        factor = (total + 2) / (count + 2) * (1 + 2 / count.clamp_min(1).sqrt())
        for name in names:
            value = getattr(self.holders[name], name)
            self.assign({name: value * factor.clamp(1, 4).reshape(value.shape)})
