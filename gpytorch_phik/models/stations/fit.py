"""A record's fit: the hybrid's, in turn for what each time has and for what lasts.

Each of the two sets of hyperparameters is averaged over its posterior given the other, with the
lasting error integrated out. In between, each amplitude is set from its time's misfit. All this
takes the times as independent, and gives the prior of the memory, which is learned last.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._progress import progress_bar
from ...gp.linalg.triangular import cholesky, cholesky_or_nan
from ...gp.observations.groups import Groups, sample_groups
from ...gp.observations.isotropic import IsotropicCoordinates
from ...gp.observations.noise import LearnedNoise
from ...gp.observations.readings import Readings
from ...gp.stations.posterior import StationPosterior
from ...gp.stations.precision import RecordPrecision, network_solver, patterns_of
from ...gp.stations.shared import SLOPE, Totals
from ...kernels import HybridKernel
from ..fitting.average import PosteriorAverage
from ..fitting.evidence import Evidence, Values
from ..fitting.hyperparameters import learn_localization, restart
from ..fitting.priors import DAILY_PRIORS, LASTING_PRIORS, against_noise, prior_unit
from .amplitudes import find_scales, remember
from .faults import as_readings, screen

if TYPE_CHECKING:
    from .model import StationGP

# Numerical.
_READINGS = 2**14  # of one group of stations, that the daily hyperparameters are fitted to


@torch.no_grad()
def fit_record(model: "StationGP") -> None:
    """Set the hyperparameters, the amplitudes, the memory and which readings are discounted."""
    source, kernel = model._source, model.covar_module
    learn_localization(kernel)
    restart(kernel, model._hyperparameters(), model.observations, slopes=0.1)
    model.amplitudes.fill_(1.0)
    model._memory = None
    model.lasting.restart(model.observations, 1.0)
    screen(model)
    unit = _unit(model)
    model.lasting.restart(model.observations, float(unit))
    lengths = {
        "length": DAILY_PRIORS["length"]._replace(ratios=IsotropicCoordinates(source).lengths())
    }
    averages = (
        PosteriorAverage(model, model._hyperparameters(), DAILY_PRIORS | lengths),
        PosteriorAverage(model.lasting, model.lasting.holders(), LASTING_PRIORS | lengths),
    )
    with progress_bar("Fitting", " steps", 4) as bar:
        for rough in (True, False):  # the first sweep need only prepare the second
            if not rough:
                screen(model)
            groups = _groups(model, not rough)[: 1 if rough else None]
            averages[0]([group.of_daily() for group in groups], unit, rough=rough)
            bar.update()
            find_scales(model, for_fit=True)
            groups = _groups(model, True)[: 1 if rough else None]
            averages[1]([group.of_lasting() for group in groups], unit, rough=rough)
            bar.update()
    find_scales(model)
    if model.lags:
        remember(model)


def _unit(model: "StationGP") -> Tensor:
    readings = model._readings()
    departures = readings.residual - SLOPE * model._background_at_stations()
    squares = departures.square() / model._source.scale_at(readings.sensors.x)
    return prior_unit(squares.nansum(), (~squares.isnan()).sum())


def _groups(model: "StationGP", fitted: bool) -> list["_GroupEvidence"]:
    """The stations in the groups of `sample_groups`, which count as independent."""
    posterior = model._posterior()
    readings, prior = posterior.readings, posterior.prior
    zeros = torch.zeros_like(readings.residual[0]).where(readings.observed.any(0), math.nan)
    once = as_readings(readings, zeros, type(readings.noise)(prior.noise))
    slope = posterior.shared.slope if fitted else SLOPE
    return [
        _GroupEvidence(model, posterior, slope, Groups(once, rows[rows >= 0].unsqueeze(0)))
        for groups in sample_groups(model._source, once, torch.Size())
        for rows in groups.numbers
    ]


class _GroupEvidence:
    """The log likelihood of one group's record, in units of the runs' spread."""

    def __init__(
        self,
        model: "StationGP",
        posterior: StationPosterior,
        slope: Tensor | float,
        group: Groups,
    ) -> None:
        self._model, self._group, rows = model, group, group.rows[0]
        self._spread = (
            model._source.scale_at(group.readings.sensors.x).sqrt().flatten().expand(len(rows))
        )
        extra, (r, g) = (posterior.added / posterior.squares)[:, rows], posterior.vectors[..., rows]
        read = extra.isfinite().any(-1)
        self._extra = extra[read] / self._spread.square()
        self._vectors = ((r - slope * g)[read] / self._spread).unsqueeze(0)
        self._weights = 1 / posterior.squares[read, 0]
        matrices = posterior.network.matrix, posterior.shared.covariance
        units = self._spread * self._spread[:, None]
        self._daily, self._lasting = (matrix[rows][:, rows] / units for matrix in matrices)

    def of_daily(self) -> Callable[[Values], Tensor]:
        """As a function of the daily hyperparameters.

        A long record is thinned to a stratified sample of its times, from the quietest to the
        loudest. A stride in time could fall in step with a cycle, and see only the nights.
        """
        total, count = self._extra.shape
        kept = min(total, _READINGS // count)
        by_size = self._vectors[0].square().sum(-1).argsort()
        times = by_size[(2 * torch.arange(kept, device=by_size.device) + 1) * total // (2 * kept)]
        patterns, root = patterns_of(self._extra[times]), cholesky(self._lasting)
        vectors, weights = self._vectors[:, times], self._weights[times]

        def log_likelihood(matrices: Tensor) -> Tensor:
            precision = RecordPrecision(network_solver(matrices[:, None, None]), patterns)
            totals = Totals.of(precision, vectors, weights)
            return totals.log_likelihood(root) - precision.logdet().sum(-1) / 2

        likelihood = self._model.likelihood
        learned = likelihood.relative_noise if likelihood.fixed_noise is None else None
        evidence = self._of_values(
            log_likelihood, self._model.covar_module, self._group.readings, learned
        )
        if learned is None:
            return evidence
        present = self._extra[times].isfinite()
        squares = (vectors[0].square() * weights[:, None]).where(present, 0.0).sum()
        of_runs = (present * self._group.readings.sensors.variance / self._spread.square()).sum()
        prior = partial(against_noise, squares, of_runs, present.sum(), squares.new_tensor(kept))
        return lambda values: evidence(values) + prior(values)

    def of_lasting(self) -> Callable[[Values], Tensor]:
        """As a function of the lasting ones."""
        precision = RecordPrecision(network_solver(self._daily), patterns_of(self._extra))
        totals = Totals.of(precision, self._vectors, self._weights)
        readings = self._group.readings._replace(noise=LearnedNoise(self._spread.square()))
        kernel, one = self._model.lasting.covar_module, self._spread.new_ones(1)
        return self._of_values(
            lambda matrices: totals.log_likelihood(cholesky_or_nan(matrices)), kernel, readings, one
        )

    @staticmethod
    def _of_values(
        fn: Callable[[Tensor], Tensor],
        kernel: HybridKernel,
        readings: Readings,
        noise: Tensor | None,
    ) -> Callable[[Values], Tensor]:
        """`fn` of the kernel's matrices (S, K, K), as a function of its hyperparameters."""
        evidence = Evidence(kernel, readings, noise)
        return partial(evidence.in_pieces, lambda values: fn(evidence.matrices(values)[0]))
