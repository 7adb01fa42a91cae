"""The most probable set of faults among a few readings, under one covariance.

The sound readings are Student's t. A fault is off by an amount of any order of magnitude, and one
fault makes others likelier, above all of its own size. The set is sought by dropping the worst
readings one at a time and taking the best back, which uncovers faults that hide one another.
"""

import math

import torch
from torch import Tensor

from ..._limits import blocks
from ..._tensors import broadcast, nanmedian
from ..fitting.student_score import DEGREES
from ..linalg.triangular import cholesky, inverse_of, log_determinant

# Priors.
_SHARE = 0.6, 5.0  # the beta distribution of the share of faults
_MOST = 0.35  # of the readings that may be faulty, beside gross ones
_DECADES, _SMALLEST = 3.0, 0.05  # of a fault's size, and where they end, in the runs' spread
_SLIGHT = 4.5  # spreads, within which an error is no fault
_SHARED, _ALIKE = 0.2, 0.25  # the odds that faults have one cause, and then their log size's spread
# Numerical.
_SPARSITY, _REWEIGHTINGS = 0.3, 15  # of the search's second start
_FLOOR = 1e-8  # of the variance, which keeps the sweeps accurate
_State = tuple[Tensor, ...]  # the log probability, the sound readings, the table, its log det


def search(matrices: Tensor, y: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """The best log probability (...) and its faults (..., n), for covariances (..., n, n).

    Each fault costs a further `margin` (...). Readings that are NaN take no part.
    """
    shape, count = broadcast(matrices.shape[:-2], y.shape[:-1]), y.shape[-1]
    given = matrices.expand(*shape, -1, -1), y.expand(*shape, -1), margin.expand(shape)
    numbers = given[1].isfinite().any(-1).flatten().nonzero()[:, 0]
    score = y.new_zeros(shape.numel())
    faulty = torch.zeros(shape.numel(), count, dtype=torch.bool, device=y.device)
    for run in blocks(len(numbers), 4 * count**2, y.device) if len(numbers) else ():
        index = torch.unravel_index(numbers[run], shape)
        score[numbers[run]], faulty[numbers[run]] = _SweepSearch(
            *(part[index] for part in given)
        ).run()
    return score.view(shape), faulty.view(*shape, count)


def without_the_worst(matrices: Tensor, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """For h sets of readings (..., h, n): the log probability of no fault, and of the worst."""
    identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    seen, count = seen.unsqueeze(-2), seen.sum(-1, keepdim=True).to(y.dtype)
    lower = cholesky(torch.where(seen & seen.mT, _floored(matrices), identity))
    logdet = log_determinant(lower).unsqueeze(-1)
    precision = inverse_of(lower)
    solved, diagonal = (y * seen) @ precision, precision.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    distance = (solved * y).sum(-1)
    square, worst = (solved.square() / diagonal).max(-1)
    worst_precision = diagonal.expand(solved.shape).gather(-1, worst.unsqueeze(-1))[..., 0]
    none = _sound(count, distance, logdet) + _prior(count, 0 * count)
    rest = count - 1, distance - square
    one = _sound(*rest, logdet + worst_precision.log()) + _faulty(
        square, 1 / worst_precision, *rest
    )
    return none, one + _prior(count - 1, torch.ones_like(count))


def _floored(matrix: Tensor) -> Tensor:
    return matrix + torch.diag_embed(_FLOOR * (1 + matrix.diagonal(dim1=-2, dim2=-1)))


def _sound(count: Tensor, distance: Tensor, logdet: Tensor) -> Tensor:
    """The log density of so many sound readings, up to a constant."""
    half = (DEGREES + count) / 2
    spread = (
        half * (DEGREES + distance.clamp_min(0)).log() + (logdet + count * math.log(math.pi)) / 2
    )
    return torch.lgamma(half) - spread


def _faulty(square: Tensor, variance: Tensor, count: Tensor, distance: Tensor) -> Tensor:
    """The log density of a fault with this squared z-score: log-uniform from three spreads on."""
    scale = (DEGREES + distance.clamp_min(0)) / (DEGREES + count)
    felt = square * variance / (square * variance + _SMALLEST**2)
    return (felt / (variance * (square + 9 * scale)).sqrt() / (2 * _DECADES * math.log(10))).log()


def _alike(errors: Tensor, faulty: Tensor) -> Tensor:
    """The log odds that the faults gain from the chance of one cause, and so of one size."""
    logs, count = errors.abs().clamp_min(1e-30).log() * faulty, faulty.sum(-1).clamp_min(1)
    scatter = logs.square().sum(-1) - logs.sum(-1).square() / count
    each = math.log(_DECADES * math.log(10) / (_ALIKE * math.sqrt(math.tau)))
    gain = (count - 1) * each - scatter / (2 * _ALIKE**2) - count.to(logs).log() / 2
    return torch.nn.functional.softplus(gain + math.log(_SHARED)) - math.log1p(_SHARED)


def _prior(sound: Tensor, faulty: Tensor) -> Tensor:
    """The beta-binomial log prior of one set of faults, up to a constant."""
    return torch.lgamma(faulty + _SHARE[0]) + torch.lgamma(sound + _SHARE[1])


def _copied(state: _State) -> _State:
    return tuple(part.clone() for part in state)


class _SweepSearch:
    """B problems, each as the matrix [A y; y' 0] under the sweep operator on its sound readings.

    Its last column and its diagonal then give each reading's error, and that error's variance,
    when it is predicted from the other sound ones.
    """

    def __init__(self, matrices: Tensor, y: Tensor, margin: Tensor) -> None:
        self._seen, self._margin, count = y.isfinite(), margin, y.shape[-1]
        away = (y - nanmedian(y, -1)).abs()
        spread = (matrices.diagonal(dim1=-2, dim2=-1) + 1).sqrt()
        usual = nanmedian(away / spread, -1).clamp_min(1.0)
        self._gross = away > 30 * usual * spread
        self._table = matrices.new_zeros(len(y), count + 1, count + 1)
        self._matrices, self._y = _floored(matrices), y.nan_to_num().clamp(-1e30, 1e30)
        self._table[:, :-1, :-1] = self._matrices
        self._table[:, -1, :-1] = self._table[:, :-1, -1] = self._y
        self._sound, self._logdet = torch.zeros_like(self._seen), y.new_zeros(len(y))
        for k in range(count):
            self._turn(
                self._seen.new_full((len(y),), k, dtype=torch.long),
                (self._seen & ~self._gross)[:, k],
            )
        self._room = (_MOST * self._sound.sum(-1)).floor() * (self._sound.sum(-1) >= 3)

    def run(self) -> tuple[Tensor, Tensor]:
        """Neighbours that are wrong alike make the sound ones around them look wrong instead.

        So a second search drops the readings in the order of their `_offsets`.
        """
        start, offsets = _copied(self._state()), self._offsets()
        first = self._down_and_up(self._down_and_up(start))
        second = self._down_and_up(self._down_and_up(start, offsets))
        better = second[0] > first[0] + 1e-6
        score, self._sound, self._table, _ = (
            from_second.where(better[(..., *[None] * (from_second.dim() - 1))], from_first)
            for from_second, from_first in zip(second, first, strict=True)
        )
        # A fault so slight does little harm, and a sound reading that is lost may do much.
        scale = (DEGREES - self._table[:, -1, -1]) / (DEGREES + self._sound.sum(-1))
        slight = self._errors()[0] < _SLIGHT**2 * scale.clamp_min(1.0).unsqueeze(-1)
        return score, self._seen & ~self._sound & ~slight

    def _offsets(self) -> Tensor:
        """The sizes of the offsets o, in spreads, that minimise |y - o|^2 / 2 + _SPARSITY sum |o|.

        The first norm is the covariance's. This is the lasso, by iteratively reweighted least
        squares. It is convex, so no fault can hide another.
        """
        used, weight = self._sound, self._errors()[1].sqrt() * self._sound
        matrix = self._matrices * weight.unsqueeze(-1) * weight.unsqueeze(-2)
        y, size = (self._y * weight).where(used, 0.0).unsqueeze(-1), torch.full_like(weight, 10.0)
        for _ in range(_REWEIGHTINGS):
            free = size / _SPARSITY
            lower = cholesky(matrix + torch.diag_embed(free + ~used))
            size = free * torch.cholesky_solve(y, lower)[..., 0].abs()
        return size

    def _down_and_up(self, start: _State, order: Tensor | None = None) -> _State:
        """The best state on the way. The largest in `order` go first, or else the worst."""
        best, (_, self._sound, self._table, self._logdet) = _copied(start), _copied(start)
        steps = int(self._room.max())
        for down in [True] * steps + [False] * steps:
            dropped, squares = self._seen & ~self._gross & ~self._sound, self._errors()[0]
            options, worst = self._sound if down else dropped, squares if order is None else order
            k = (worst if down else -squares).masked_fill(~options, -math.inf).argmax(-1)
            self._turn(k, options.any(-1) & ((dropped.sum(-1) < self._room) | (not down)))
            state = self._state()
            better = state[0] > best[0] + 1e-6
            rows = better.nonzero()[:, 0]
            for kept, current in zip(best, state, strict=True):
                kept[rows] = current[rows]
        return best

    def _errors(self) -> tuple[Tensor, Tensor]:
        """The squared z-scores, and for a dropped reading the variance."""
        diagonal = self._table.diagonal(dim1=-2, dim2=-1)[:, :-1].abs()
        return self._table[:, :-1, -1].square() / diagonal, diagonal

    def _state(self) -> _State:
        faulty, distance = self._seen & ~self._sound, -self._table[:, -1, -1]
        kept, lost = (flags.sum(-1).to(distance.dtype) for flags in (self._sound, faulty))
        each = _faulty(*self._errors(), kept[:, None], distance[:, None]).where(faulty, 0.0)
        score = _sound(kept, distance, self._logdet) + _prior(kept, lost) + each.sum(-1)
        score = score + _alike(self._table[:, :-1, -1], faulty & ~self._gross)
        return score - self._margin * lost, self._sound, self._table, self._logdet

    def _turn(self, k: Tensor, where: Tensor) -> None:
        """Move reading `k` (B,) among the sound ones, or out of them."""
        rows = where.nonzero()[:, 0]
        k, table = k[rows], self._table
        column = table[rows, k]
        pivot = column.gather(-1, k[:, None])
        left, right = table.new_zeros(2, *table.shape[:2])
        left[rows], right[rows] = column, column / pivot
        table.addcmul_(left.unsqueeze(-1), right.unsqueeze(-2), value=-1)
        table[rows, k] = table[rows, :, k] = column / pivot.abs()
        table[rows, k, k] = -1 / pivot[:, 0]
        self._sound[rows, k] = ~self._sound[rows, k]
        self._logdet[rows] += pivot[:, 0].abs().log()
