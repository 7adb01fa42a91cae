"""Learning a `Memory` and the volatilities by expectation maximisation, with no random draw.

The lasting error and beta stay as the model without a memory found them.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._progress import progress_bar
from ..linalg.triangular import cholesky, inverse_of
from .equations import Equations, Expected, Rule
from .linked import LinkedTimes
from .links import UNLINKED, Links, ages_of
from .memory import Memory
from .posterior import StationPosterior
from .record import DEGREES
from .regression import Regression
from .shared import SLOPE, SLOPE_SPREAD, SharedUnknowns

# Priors.
_SHARES = 1 / 3, 2 / 3, 0.0, 2 / 3, 1 / 3  # the most that neighbours count in a time's volatility
_FIRST_PERSISTENCE = 0.5
# Numerical.
# Of a fit, and for the volatilities of further times. S and the volatilities both mend each round's
# misfit, so their product swings around its goal, and a fit's last round must be an even one.
_ROUNDS, _FURTHER_ROUNDS = 6, 3
_CONTEXT = 4  # times on either side of those, that are solved with them
_POWERS = 200  # steps by which the slowest decay is measured


class _Anomalies:
    """z at some `stations`, in their `unit`, at the linked times within a `span` of steps."""

    def __init__(
        self,
        posterior: StationPosterior,
        shared: SharedUnknowns,
        stations: Tensor,
        unit: Tensor,
        lags: int,
        span: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        order = np.argsort(posterior.steps)
        steps = posterior.steps[order]
        ages = ages_of(steps, posterior.read.cpu().numpy()[order], forecasts=False)
        kept = (ages != UNLINKED) & (steps >= span[0]) & (steps <= span[1])
        self.rows = torch.as_tensor(order[kept], device=stations.device)
        part = posterior.during(self.rows)
        z = shared.less_background(part.vectors)[0] - shared.at_stations[0]
        self.observed = part.readings.observed[:, stations]
        self.z = z[:, stations].where(self.observed, 0.0) / unit
        self.background, self._first = part.prior.background[:, stations] / unit, part.squares[:, 0]
        ages = np.minimum(ages[kept], np.arange(kept.sum()))
        self.links = Links(part.added[:, stations] / unit.square(), steps[kept], ages, lags)

    def weights(self, squares: Tensor) -> Tensor:
        return 1 / self._first.where(self.links.begins, squares)

    def equations(self, rule: Rule, squares: Tensor) -> Equations:
        return Equations(rule, self.links, self.weights(squares), self.background)

    def squares(self, expected: Expected, steadiness: Tensor) -> Tensor:
        """Each v_t^2, from its own misfit and its neighbours'. The gaps' share counts too.

        `steadiness` is a correlation, so its square is the share that the neighbours explain.
        """
        linked, shares = ~self.links.begins, self.z.new_tensor(_SHARES)
        both = torch.stack([expected.misfits, torch.full_like(expected.misfits, self.z.shape[1])])
        both = both * linked
        around = pad(both, (len(shares) // 2,) * 2).unfold(-1, len(shares), 1) @ shares
        misfit, count = both + steadiness.square() * around
        return (DEGREES + misfit) / (DEGREES + count)

    def steadiness(self, expected: Expected) -> Tensor:
        """The share of the variance of the misfits' logarithm that persists, or is mere chance.

        Only so far can a time's neighbours tell of its volatility.
        """
        count = self.z.shape[1]
        logs = (DEGREES + expected.misfits[~self.links.begins]).log()
        logs, chance = logs - logs.mean(), len(logs) * 2 / (DEGREES + count)
        return ((logs[1:] @ logs[:-1] + chance) / (logs @ logs)).nan_to_num(1.0).clamp(0.0, 1.0)


def learn_memory(
    posterior: StationPosterior, lags: int, has_background: bool
) -> tuple[Memory, Tensor]:
    """The memory, and the volatilities (T,). These are NaN where the record is silent."""
    readings = posterior.readings
    stations = readings.observed.any(0).nonzero()[:, 0]
    unit = posterior.source.scale_at(readings.sensors.x).expand(readings.size).sqrt()[stations]
    k = posterior.network.matrix[stations][:, stations] / (unit * unit[:, None])
    record = _Anomalies(posterior, posterior.shared, stations, unit, lags)
    linked, count, inputs = ~record.links.begins, len(stations), 2 * has_background
    slopes, regression = k.new_zeros(lags + inputs, count, count), Regression(k, lags, inputs)
    slopes[0].diagonal().fill_(_FIRST_PERSISTENCE)
    usual, first = record.background.mean(0), k.new_tensor(_FIRST_PERSISTENCE)
    regional = (record.background - usual).mean(1, keepdim=True)
    trust = _regional_trust(posterior, record.rows, regional * unit.mean()) * has_background
    record.z = record.z - (trust * regional).where(record.observed, 0.0)
    memory = Memory(stations, slopes[:lags], slopes[lags:], usual, (1 - first**2) * k, first, first)
    squares = posterior.squares[record.rows, 0]
    spread = posterior.shared.spread[:, stations] / unit
    doubt_of_u = spread.mT @ spread  # which moves all the anomalies of a window alike
    with progress_bar("Learning the memory", " rounds", _ROUNDS) as bar:
        for _ in range(_ROUNDS):
            gram = blocks = k[:0]  # frees the last round's
            equations = record.equations(Rule(memory, k), squares)
            expected, size = equations.expected(record.z), (lags + 1) * count
            x = torch.cat([record.links.windows(expected.anomalies, lags + 1), equations.inputs], 1)
            weights = record.weights(squares)
            gram = x.mT @ (x * weights.unsqueeze(-1))
            gram[:size, :size] += expected.doubt[:size, :size]
            blocks = gram[:size, :size].unflatten(0, (-1, count)).unflatten(-1, (-1, count))
            blocks += (weights * linked).sum() * doubt_of_u.unsqueeze(1)
            memory = replace(memory, steadiness=record.steadiness(expected))
            squares = record.squares(expected, memory.steadiness)
            del equations, expected  # which are large
            slopes, covariance = regression.fit(gram, int(linked.sum()))
            memory = replace(
                memory, lags=slopes[:lags], inputs=slopes[lags:], covariance=covariance
            )
            bar.update()
    memory = replace(
        memory, lags=_fading(memory.lags, len(squares)), persistence=_persistence(gram, k)
    )
    if has_background:  # Put the regional mean back, which the regression saw nothing of.
        steps = torch.cat([torch.eye(count, dtype=k.dtype, device=k.device)[None], -memory.lags])
        of_mean = trust * steps.mean(-1, keepdim=True)
        memory = replace(memory, inputs=pad(memory.inputs, (0, 0, 0, 0, 0, lags - 1)) + of_mean)
    unknown = torch.full_like(posterior.squares[:, 0], math.nan)
    return memory.scaled(unit), unknown.index_copy(0, record.rows, squares.sqrt())


def further_volatilities(
    posterior: LinkedTimes, shared: SharedUnknowns, rows: np.ndarray
) -> Tensor:
    """Those at some `rows`, under its memory and these `shared` unknowns. NaN is as above."""
    steps, memory = posterior.steps[rows], posterior.rule.memory
    span = steps.min() - _CONTEXT, steps.max() + _CONTEXT
    ones = torch.ones_like(memory.usual_background)
    record = _Anomalies(posterior, shared, memory.stations, ones, len(memory.lags), span)
    squares = posterior.prior.volatilities[record.rows].square()
    free = torch.as_tensor(np.isin(record.rows.cpu().numpy(), rows), device=squares.device)
    for _ in range(_FURTHER_ROUNDS if len(squares) else 0):
        expected = record.equations(posterior.rule, squares).expected(record.z)
        squares = record.squares(expected, memory.steadiness).where(free, squares)
    unknown = torch.full_like(posterior.prior.volatilities, math.nan)
    index = torch.as_tensor(rows, device=squares.device)
    return unknown.index_copy(0, record.rows, squares.sqrt())[index]


def _regional_trust(posterior: StationPosterior, rows: Tensor, regional: Tensor) -> Tensor:
    """The slope that the background's `regional` mean (T, 1) has at these `rows`, beyond beta.

    A simulator may have that mean right and its pattern wrong. So at even odds the two slopes add
    up to one, and otherwise to what beta's prior allows.
    """
    part, beta = posterior.during(rows), posterior.shared.slope
    weighted = regional / part.squares
    information = (weighted * part.precision.solve(regional * part.readings.observed)).sum()
    pull = (weighted * part.solved_alone[0]).sum()
    centres, variances = pull.new_tensor([[1.0, SLOPE], [0.0, SLOPE_SPREAD**2]])
    centres, widening = centres - beta, 1 + variances * information
    rest = pull - centres * information
    score = centres * (pull + rest) + variances * rest.square() / widening - widening.log()
    return (score / 2).softmax(0) @ (centres + variances * rest / widening)


def _persistence(gram: Tensor, k: Tensor) -> Tensor:
    """The correlation of z_t with z_t-1 once K has whitened both, which the small scales rule."""
    count, precision = len(k), inverse_of(cholesky(k))
    blocks = gram[: 2 * count, : 2 * count].unflatten(0, (2, count)).unflatten(-1, (2, count))
    sums = torch.einsum("jnkm,nm->jk", blocks, precision)
    return (2 * sums[0, 1] / (sums.diagonal().sum() + DEGREES)).clamp(0.0, 1.0)


def _fading(lags: Tensor, times: int) -> Tensor:
    """The A, damped if need be so that every state fades within the length of the record.

    No record can show a longer memory, and forecasts would otherwise grow without bound. The
    slowest decay comes from the power method.
    """
    slopes = torch.cat(list(lags), dim=1)
    state, growth = (lags.square().sum(-1) + 1).flatten(), []
    for _ in range(_POWERS):
        state = torch.cat([slopes @ state, state[: -len(slopes)]])
        growth.append(state.norm().clamp_min(1e-30))
        state = state / growth[-1]
    decay = torch.stack(growth[_POWERS // 2 :]).log().mean()
    damping = (-1 / times - decay).clamp_max(0.0)
    return (
        lags * (damping * torch.arange(1, len(lags) + 1, device=lags.device)).exp()[:, None, None]
    )
