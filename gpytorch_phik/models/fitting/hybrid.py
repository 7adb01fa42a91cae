"""A hybrid's fit: its hyperparameters are averaged over their posterior, and then inflated."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import Module

from ..._tensors import broadcast, summed_to, to_work
from ...gp.fitting.inflation import inflation
from ...gp.fitting.localization import why_not_learnable
from ...gp.fitting.optimise import minimise
from ...gp.inference.conditioning import condition
from ...gp.inference.posterior import Posterior
from ...gp.observations.groups import each_group, sample_groups
from ...gp.observations.readings import Readings
from ..base import Model
from .average import PosteriorAverage
from .evidence import Evidence
from .hyperparameters import assign
from .priors import SHAPES, against_noise, prior_unit
from .transfer import UnreadVariablesPrior
from .users_priors import frozen, log_prior

_HOLD = 3.0  # prior: the spread of a raw parameter of a user's kernel around its starting value


class HybridFit:
    """The fit of a `model` to the readings that now count.

    Args:
        model: A hybrid.
        holders: The module that holds each of our own hyperparameters, by name.
    """

    def __init__(self, model: Model, holders: dict[str, Module]) -> None:
        self.model, self.kernel = model, model.covar_module
        self._average = PosteriorAverage(model, holders)
        self.holders, self.shape = self._average.holders, self._average.shape
        with torch.no_grad():
            readings = model._readings()
            if (
                readings.noise.sides is not None
            ):  # the limits' Gaussian pseudo-readings are held meanwhile
                readings = model._posterior().readings
            self._pseudo_variances = readings.noise.pseudo_variances
            readings = readings._replace(batch_shape=broadcast(readings.batch_shape, self.shape))
            self.groups = sample_groups(model._source, readings, self.shape)

    def _readings(self) -> list[Readings]:
        """Of each set of groups, with the present noise."""
        noise = replace(self.model._gaussian()[2], sides=None).map(lambda part, _: to_work(part))
        noise = (
            noise
            if self._pseudo_variances is None
            else noise.with_pseudo_readings(self._pseudo_variances)
        )
        return [groups.readings._replace(noise=noise.map(groups.of)) for groups in self.groups]

    def _posteriors(self) -> Iterator[Posterior]:
        """Of each group. A record with gaps is solved fastest under a single covariance."""
        prior = self.model._prior()
        for readings in self._readings():
            together = readings.observed.shape[1:-1].numel() == 1
            yield from (
                condition(prior, part)
                for part in ([readings] if together else each_group(readings))
            )

    def _totals(self, parts: list[Tensor]) -> Tensor:
        """Values (..., K) of the readings in each set of groups, summed over those that share."""
        return torch.stack([summed_to(part.nansum(-1), self.shape) for part in parts]).sum(0)

    @torch.no_grad()
    def average(self) -> None:
        """Set each learned hyperparameter to its posterior mean."""
        noise = self.model.likelihood.relative_noise if "relative_noise" in self.holders else None
        source, groups = self.model._source, self._readings()
        evidences = [Evidence(self.kernel, readings, noise) for readings in groups]
        factors = [partial(evidence.in_pieces, evidence) for evidence in evidences]
        is_stack = len(source.layout.variables) > 1 and source.span == 1  # lags are one field
        if is_stack and not why_not_learnable(source):
            factors.append(
                partial(
                    evidences[0].in_pieces, UnreadVariablesPrior(self.kernel, groups, evidences[0])
                )
            )
        squares, of_runs, count, sets = self._sizes()
        if "relative_noise" in self._average.learned:
            factors.append(partial(against_noise, squares, of_runs, count, sets))
        self._average(factors, prior_unit(squares, count))

    def _sizes(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `against_noise`, summed over the readings that share a fit."""
        squares, of_runs, present = [], [], []
        for readings in (groups.readings for groups in self.groups):
            scale = self.model._source.scale_at(readings.sensors.x)
            squares.append(readings.residual.square() / scale)
            present.append(~squares[-1].isnan())
            of_runs.append(present[-1] * readings.sensors.variance / scale)
        read = torch.stack([part.any(-1).any(0) for part in present]).any(0)
        sets = summed_to(read.to(squares[0]), self.shape)
        return self._totals(squares), self._totals(of_runs), self._totals(present), sets

    def maximise(self, free: list[Tensor], initial: dict[Tensor, Tensor], max_iter: int) -> None:
        """Move the `free` parameters to the posterior's mode, for a correction of the user's own.

        Those in `initial` have no prior, and are held loosely to these values.
        """

        def loss() -> Tensor:
            pull = sum((p - start.to(p)).square().sum() for p, start in initial.items())
            evidence = torch.stack(
                [posterior.log_prob().sum() for posterior in self._posteriors()]
            ).sum()
            return pull / (2 * _HOLD**2) - evidence - log_prior(self.model)

        with torch.enable_grad(), frozen(self.model._source.networks()):
            minimise(loss, free, max_iter)

    @torch.no_grad()
    def inflate(self) -> None:
        """Multiply all variances by `inflation`, unless the user has fixed one of them."""
        names = [name for name in self.holders if name not in SHAPES]
        if not set(names) <= set(self._average.learned):
            return
        squares = []
        for posterior in self._posteriors():
            error, variance = posterior.leave_one_out()
            squares.append(
                (error.square() / variance).where(
                    posterior.readings.noise.measured(~error.isnan()), torch.nan
                )
            )
        factor = inflation(self._totals(squares), self._totals([~z.isnan() for z in squares]))
        for name in names:
            value = getattr(self.holders[name], name).reshape(*self.shape, -1)
            assign(self.holders[name], name, value * factor.unsqueeze(-1))
