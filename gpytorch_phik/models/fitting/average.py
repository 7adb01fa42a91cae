"""Setting a hybrid kernel's hyperparameters to their averages over a posterior.

A point estimate from a few readings is overconfident, and its search ends in whichever optimum
lies nearest. The average needs neither starting points nor tests of significance.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from ..._tensors import summed_to, to_work
from ...gp.fitting.importance import posterior_draws
from .evidence import Values
from .hyperparameters import allowed, assign
from .priors import FURTHER_VARIANCES, PRIORS, SinhNormal
from .users_priors import UsersPriors

_FIRST_CLAIM = 30.0  # prior: the covariates' constant has this many times a slope's variance


class PosteriorAverage:
    """The hyperparameters of a `model` whose `covar_module` is a HybridKernel.

    Args:
        model: It may have priors of the user's own.
        holders: The module that holds each of our own hyperparameters, by name.
        priors: Ours, by name.
    """

    def __init__(
        self, model: Any, holders: dict[str, Module], priors: dict[str, SinhNormal] = PRIORS
    ) -> None:
        self._model, self.holders, self._priors = model, dict(holders), priors
        kernel = model.covar_module
        self.shape = kernel.physics_scale.shape
        self.learned = [n for n, m in holders.items() if getattr(m, f"raw_{n}").requires_grad]
        if kernel.covariates is not None:
            self.holders["covariate_scale"] = kernel
            self.learned.append("covariate_scale")

    @torch.no_grad()
    def __call__(
        self, factors: Sequence[Callable[[Values], Tensor]], unit: Tensor, *, rough: bool = False
    ) -> None:
        """Set each learned hyperparameter to its posterior mean.

        Args:
            factors: Log likelihoods (..., S), which add up.
            unit: What the medians of `FURTHER_VARIANCES` are relative to, (..., 1, 1).
            rough: Take the fewest rounds of draws, for a first guess.
        """
        if not self.learned:
            return
        present = {
            name: to_work(getattr(module, name)).reshape(*self.shape, 1, -1)
            for name, module in self.holders.items()
        }
        sizes = [present[name].shape[-1] for name in self.learned]
        from_normal = self._prior_transform(sizes, unit)
        users_log_prior = UsersPriors(self._model, self.holders)

        def values_of(draws: Tensor) -> dict[str, Tensor]:
            drawn = dict(zip(self.learned, from_normal(draws).split(sizes, dim=-1), strict=True))
            fixed = (name for name in present if name not in drawn)
            return drawn | {name: present[name].expand(*draws.shape[:-1], -1) for name in fixed}

        def log_likelihood(draws: Tensor) -> Tensor:
            values = values_of(draws)
            parts = [summed_to(factor(values), draws.shape[:-1]) for factor in factors]
            return sum(parts, users_log_prior(values))

        origin = present["physics_scale"].new_zeros(*self.shape, sum(sizes))
        draws, weights = posterior_draws(log_likelihood, origin, rough)
        values, weights = values_of(draws), weights.unsqueeze(-1)
        for name in self.learned:
            if power := self._priors[name].power:
                assign(
                    self.holders[name],
                    name,
                    (weights * values[name] ** power).sum(-2) ** (1 / power),
                )
            else:
                assign(self.holders[name], name, (weights * values[name].log()).sum(-2).exp())

    def _prior_transform(self, sizes: list[int], unit: Tensor) -> Callable[[Tensor], Tensor]:
        """Takes standard normal draws (..., S, d) to the learned values, `sizes` of each."""
        medians, widths, bounds, roots = [], [], [], []
        for name, size in zip(self.learned, sizes, strict=True):
            prior = self._priors[name]
            median = prior.median * (unit if name in FURTHER_VARIANCES else torch.ones_like(unit))
            medians += [median * ratio for ratio in prior.ratios or [1.0] * size]
            if name == "covariate_scale":
                medians[-1] = median * _FIRST_CLAIM
            identity = torch.eye(size, dtype=unit.dtype, device=unit.device)
            roots.append(
                torch.linalg.cholesky_ex(identity.lerp(unit.new_ones(()), prior.correlation)).L
            )
            widths += [(prior.below, prior.above)] * size
            bounds.append(
                allowed(
                    self.holders[name], name, unit.new_tensor([[0.0] * size, [math.inf] * size])
                )
            )
        centre, (below, above) = torch.cat(medians, dim=-1), 2 * unit.new_tensor(widths).T
        (low, high), mixing = torch.cat(bounds, dim=-1), torch.block_diag(*roots).mT

        def from_normal(z: Tensor) -> Tensor:
            z = z @ mixing
            return (centre * (torch.sinh(z / 2) * below.where(z < 0, above)).exp()).clamp(low, high)

        return from_normal
