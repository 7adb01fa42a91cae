"""The priors of a hybrid kernel's hyperparameters, and of a learned noise.

`HYBRID_PRIORS` are registered with GPyTorch, for training by gradients, and their medians are where
a model starts. The other tables are those over whose posterior `fit` averages: `PRIORS` for a
HybridGP, and `DAILY_PRIORS` and `LASTING_PRIORS` for the two kernels of a StationGP.
"""

from functools import partial
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Module

from ..._private_api import loading_draws


class WeakPrior(NamedTuple):
    """A prior on t = log(value / unit / median) / width, under which 2 asinh(t / 2) is N(0, 1).

    Within two widths of the median it is nearly log-normal. Its tails are heavy, so that clear
    evidence can move a hyperparameter by many orders of magnitude.
    """

    median: float
    width: float
    unit: str | None = None  # another hyperparameter of the same module

    def register(self, module: gpytorch.Module, name: str, batch_shape: torch.Size) -> None:
        """Put the prior on the hyperparameter `name`, and start that at its median."""
        raw = getattr(module, f"raw_{name}")
        normal = NormalPrior(raw.new_zeros(()), raw.new_ones(()))
        # With this shape GPyTorch sums the prior correctly under any batch of readings.
        read = partial(self.deviation, name, tuple(batch_shape) or (1,) * 6)
        module.register_prior(f"{name}_prior", normal, read, partial(self._write, name))
        self._write(name, module, torch.zeros_like(raw))

    def _centre(self, module: Module) -> Tensor | float:
        if self.unit is None:
            return self.median
        # The unit counts only as it grows. Otherwise readings that call for no correction, as
        # where no run varies, would drag the unit down with it.
        return self.median * ((1 + getattr(module, self.unit) ** 2) / 2).sqrt()

    def deviation(self, name: str, batch: tuple[int, ...], module: Module) -> Tensor:
        """2 asinh(t / 2) at the present value, (*batch, k)."""
        t = (getattr(module, name) / self._centre(module)).log() / self.width
        return 2 * torch.asinh(t / 2).reshape(*batch, -1)

    def _write(self, name: str, module: gpytorch.Module, normal: Tensor) -> None:
        shape = getattr(module, name).shape
        draws = (len(normal),) if loading_draws(module) else ()
        t = 2 * torch.sinh(normal / 2).reshape((*draws, *shape))
        setattr(module, name, self._centre(module) * (self.width * t).exp())


# The overall size of the error is barely known, so the other variances are relative to
# physics_scale. The medians are where a hybrid starts, and are small, so that a few readings do
# not overrule the physics.
HYBRID_PRIORS = {
    "physics_scale": WeakPrior(1.0, 1.5),
    "correction_scale": WeakPrior(0.1, 2.5, "physics_scale"),
    "offset_scale": WeakPrior(0.03, 1.0, "physics_scale"),
    "rho_scale": WeakPrior(0.1, 3.0, "physics_scale"),
    "length": WeakPrior(0.15, 1.0),
    "roughness": WeakPrior(1.0, 4.0),
    "rough_length": WeakPrior(0.3, 1.0),
    "relative_noise": WeakPrior(1e-5, 4.0),
}


class SinhNormal(NamedTuple):
    """A prior: value = median exp(2 width sinh(z / 2)), for a standard normal z.

    Near the median it is log-normal, with one width `below` and another `above`. Its tails are
    heavy, so that clear evidence can move a value by many orders of magnitude.

    The value is averaged to its `power`, where zero stands for its logarithm. A variance takes that
    of a standard deviation, so that a doubt about it widens the error bars. If it has several
    entries, their z have this `correlation`, and their medians may have these `ratios` to `median`.
    """

    median: float
    below: float
    above: float
    power: float = 0.5
    correlation: float = 0.0
    ratios: tuple[float, ...] = ()


# Variances beside the runs', relative to `prior_unit`. No set of runs is complete, so the
# correction is seldom far below its median. The readings may be exact. An offset is mostly absent,
# since it would compete with the runs' own largest patterns. Its upper tail is long, since a bias
# may be the whole error. It is either there or not, and half of one would only blur those patterns.
FURTHER_VARIANCES = {
    "correction_scale": SinhNormal(2e-3, 0.5, 3.0),
    "offset_scale": SinhNormal(1e-4, 8.0, 3.0, power=0),
    "rho_scale": SinhNormal(1e-2, 3.0, 2.0),
    "covariate_scale": SinhNormal(3e-4, 6.0, 2.5),
    "relative_noise": SinhNormal(1e-3, 10.0, 3.5),
}
# What the runs lack lies at a fraction of the domain, since they carry its largest scales.
SHAPES = {
    "length": SinhNormal(0.3, 0.7, 1.0, power=0),
    "roughness": SinhNormal(0.3, 5.0, 2.0, power=0),
    "rough_length": SinhNormal(0.6, 1.0, 0.5, power=0),
}
# Quiet readings may come from quiet places, so the runs are seldom taken to be too wild.
PRIORS = {"physics_scale": SinhNormal(1.0, 0.3, 2.0), **FURTHER_VARIANCES, **SHAPES}

# Real stations are never exact, and a background leaves the runs less to explain. A few
# stations cannot tell the axes' lengths apart, so those are tied to one another.
DAILY_PRIORS = {
    "physics_scale": SinhNormal(1.0, 1.5, 1.5),
    "correction_scale": SinhNormal(0.1, 2.0, 2.0),
    "offset_scale": SinhNormal(0.03, 2.5, 2.5),
    "rho_scale": SinhNormal(0.01, 2.5, 2.0),
    "covariate_scale": SinhNormal(0.003, 2.5, 2.5),
    "relative_noise": SinhNormal(0.01, 2.5, 2.5),
    "length": SinhNormal(0.3, 0.7, 1.0, power=0, correlation=0.95),
    "roughness": SinhNormal(1.0, 2.0, 2.0, power=0),
    "rough_length": SinhNormal(1.0, 1.0, 1.0, power=0),
}
# Each station is a single reading of what lasts, so its variances stay in doubt. Their means, and
# not those of their roots, give honest error bars at a new place.
LASTING_PRIORS = DAILY_PRIORS | {
    name: SinhNormal(0.03, 2.0, 2.0, power=1) for name in ("physics_scale", *FURTHER_VARIANCES)
}
# In log density. With half as much, the chance covariances of 30 runs could still outweigh it.
_NOISE_COST = 0.1


def prior_unit(squares: Tensor, count: Tensor) -> Tensor:
    """(1 + m) / 2 as (..., 1, 1), for the readings' mean squared departure m in the runs' variance.

    m comes from the sum of `count` `squares`, (...) each. With this unit, the priors also suit
    readings that lie a million spreads from the runs.
    """
    return ((1 + squares / count.clamp_min(1)) / 2)[..., None, None]


def against_noise(
    squares: Tensor, of_runs: Tensor, count: Tensor, sets: Tensor, values: dict[str, Tensor]
) -> Tensor:
    """A log prior (..., S) on `values["relative_noise"]` that grows with the `sets` of readings.

    Sensors that are far apart cannot tell the field from noise. The runs' covariance between them
    is then mere chance, so a model of pure noise fits slightly better. Every set has that same
    preference, and many would add it up to a model that ignores its readings. So noise is free only
    as far as the readings vary more than the runs. For any further share of it that is put down to
    noise, each reading beyond one set pays `_NOISE_COST`. Sensors that do tell the two apart have
    far more to say than that.

    The `squares` of `count` readings are as for `prior_unit`, and `of_runs` are those to expect.
    """
    noise = count.unsqueeze(-1) * values["relative_noise"].mean(-1)
    further = (noise - (squares - of_runs).clamp_min(0).unsqueeze(-1)).clamp_min(0)
    repeated = count * (1 - 1 / sets.clamp_min(1))
    return -(_NOISE_COST * repeated / squares.where(squares > 0, torch.inf)).unsqueeze(-1) * further
