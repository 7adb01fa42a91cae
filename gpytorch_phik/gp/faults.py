"""Finding the readings that are more likely faulty than sound.

The sound readings are Student's t under the prior, with one of a few further noises. A fault is
off by an amount of any order of magnitude, and one fault makes others likelier. The most probable
set is sought by dropping the worst readings one at a time and taking the best back, which
uncovers faults that hide one another. Many readings are judged in groups of neighbours.
"""

import math

import torch
from torch import Tensor

from .._limits import blocks
from .._tensors import broadcast
from ..sources import HeldProbe, Probe
from .covariance import Covariance
from .folds import folds, needed_nugget
from .learning import obstacle
from .noise import Stated
from .patches import Patches, partition
from .readings import Readings

_NUGGETS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)  # of the runs' mean variance
_CORRECTIONS = (0.0, 1.0, 100.0)  # times a hybrid's own
_DOUBT = 5.0  # the log odds against a stated noise being too small
_DEGREES = 6.0  # of the t distribution
_SHARE = 0.6, 5.0  # the beta distribution of the share of faults
_DECADES, _SMALLEST = 3.0, 0.05  # of a fault's size, and where they end, in the runs' spread
_SLOPE = 1.0  # the log odds against each decade of noise beyond what the members need
_SLIGHT = 4.5  # spreads
_MOST = 0.35  # of the readings that may be faulty, beside gross ones
_FLOOR = 1e-8  # of the variance, which keeps the sweeps accurate
_State = tuple[Tensor, ...]  # the log probability, the sound readings, the table, its log det


@torch.no_grad()
def find_faults(prior: Covariance, readings: Readings) -> Tensor:
    """(..., N), true for the faulty ones. A limit is never among them."""
    source, noise, x = prior.source, readings.noise, readings.sensors.x
    residual = (
        readings.residual
        if noise.sides is None
        else readings.residual.where(noise.sides == 0, math.nan)
    )
    shape = broadcast(residual.shape[:-1], readings.batch_shape, prior.batch_shape)
    if residual.isnan().all():
        return residual.new_zeros(*shape, readings.size, dtype=torch.bool)
    groups = Patches(source, x, residual, len(shape), partition)
    own, stated = noise.map(groups.of), isinstance(noise, Stated)
    per_group = shape.numel() * groups.y.shape[-1] ** 2 * len(_NUGGETS)
    needed = residual.new_zeros(1, 1)
    if not obstacle(source):
        needed = needed_nugget(prior.terms[0], x, prior.batch_shape)[..., None, None]
    found, margin = [], None
    for run in torch.arange(len(groups.y), device=x.device).split(max(2**21 // per_group, 1)):
        at = source.at(groups.x[run])
        unit = source.scale_at(at.x).sqrt().expand(at.shape)
        units, y = unit[..., None] * unit[..., None, :], groups.y[run] / unit
        errors = own.matrix(y.shape[-1]) * stated
        errors = (
            errors[run] if errors.dim() == len(shape) + 3 and len(errors) > 1 else errors
        ) / units
        identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        physics, *rest = (term.cross(at, at) / units for term in prior.terms)
        if margin is None:
            margin = _margin(prior.terms[0], at, errors, y.isfinite())
        priors = [physics + size * rest[0] for size in _CORRECTIONS] if rest else [physics]
        nuggets = [needed, *(torch.full_like(needed, size) for size in _NUGGETS)]
        trials = [own + errors + size * identity for own in priors for size in nuggets]
        matrices = torch.stack([matrix.expand(len(run), *shape, -1, -1) for matrix in trials])
        score, faulty = _search(matrices, y, margin)
        beyond = [
            (size / needed.clamp_min(1e-5))[..., 0, 0].log10().clamp_min(0) for size in nuggets
        ]
        costs = [(_SLOPE * own + _DOUBT * stated * (own > 0)).expand(1, *shape) for own in beyond]
        best = (score - torch.stack(costs * len(priors))).argmax(0, keepdim=True)
        found.append(faulty.gather(0, best[..., None].expand(1, *faulty.shape[1:]))[0])
    return groups.spread(torch.cat(found), readings.size)


def _margin(physics: Covariance, at: Probe, errors: Tensor, observed: Tensor) -> Tensor:
    """The further log odds (...) that a fault needs, so that few held-out members would get one.

    That matters where the field has heavy tails, as rain does.
    """
    source = physics.source
    if obstacle(source):
        return errors.new_zeros(())
    unit = source.scale_at(at.x).sqrt().expand(at.shape).unsqueeze(-1)
    identity = torch.eye(unit.shape[-2], dtype=unit.dtype, device=unit.device)
    sizes = unit.new_tensor(_NUGGETS).view(
        -1, *[1] * max(unit.dim(), errors.dim(), observed.dim() + 1)
    )
    gains, seen = [], observed.unsqueeze(-1)
    for kept, held in folds(at.features, source.levels):
        others = HeldProbe(at.x, at.mean, kept)
        matrix = physics.cross(others, others) / (unit * unit.mT) + errors + sizes * identity
        matrix = torch.where(seen & seen.mT, _floored(matrix), identity)
        lower, held = torch.linalg.cholesky(matrix), (held / unit * seen).mT
        precision = torch.cholesky_inverse(lower)
        solved, own = held @ precision, precision.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        distance, count = (solved * held).sum(-1), seen.sum(-2).to(held.dtype)
        logdet = 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        squares = solved.square() / own
        worst = squares.argmax(-1, keepdim=True)
        square, own = (
            part.expand(squares.shape).gather(-1, worst)[..., 0] for part in (squares, own)
        )
        without = _sound(count - 1, distance - square, logdet + own.log()) + _prior(
            count - 1, 1 + 0 * count
        )
        without = without + _faulty(square, 1 / own, count - 1, distance - square)
        gains.append(
            without.amax(0) - (_sound(count, distance, logdet) + _prior(count, 0 * count)).amax(0)
        )
    every = torch.cat(gains, dim=-1).movedim(0, -1).flatten(-2).nan_to_num(0.0, 0.0, 0.0)
    return every.quantile(0.95, dim=-1).clamp_min(0.0)


def _floored(matrix: Tensor) -> Tensor:
    return matrix + torch.diag_embed(_FLOOR * (1 + matrix.diagonal(dim1=-2, dim2=-1)))


def _sound(count: Tensor, distance: Tensor, logdet: Tensor) -> Tensor:
    """The log density of so many sound readings, up to a constant."""
    half = (_DEGREES + count) / 2
    spread = (
        half * (_DEGREES + distance.clamp_min(0)).log() + (logdet + count * math.log(math.pi)) / 2
    )
    return torch.lgamma(half) - spread


def _faulty(square: Tensor, variance: Tensor, count: Tensor, distance: Tensor) -> Tensor:
    """That of a fault with this squared z-score: even over some decades, from three spreads on."""
    scale = (_DEGREES + distance.clamp_min(0)) / (_DEGREES + count)
    felt = square * variance / (square * variance + _SMALLEST**2)
    return (felt / (variance * (square + 9 * scale)).sqrt() / (2 * _DECADES * math.log(10))).log()


def _prior(sound: Tensor, faulty: Tensor) -> Tensor:
    """Of one set, whatever the share of faults."""
    return torch.lgamma(faulty + _SHARE[0]) + torch.lgamma(sound + _SHARE[1])


def _search(matrices: Tensor, y: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """The best log probability (...) and its faults (..., n), for covariances (..., n, n)."""
    shape, count = matrices.shape[:-2], y.shape[-1]
    flat = (
        matrices.flatten(0, -3),
        y.expand(*shape, -1).flatten(0, -2),
        margin.expand(shape).flatten(),
    )
    parts = [_Walk(*(p[run] for p in flat)).run() for run in blocks(shape.numel(), 4 * count**2)]
    score, faulty = (torch.cat(own) for own in zip(*parts, strict=True))
    return score.view(shape), faulty.view(*shape, count)


def _copied(state: _State) -> _State:
    return tuple(part.clone() for part in state)


class _Walk:
    """B problems, each as the matrix [A y; y' 0] swept on its sound readings.

    Its last column and its diagonal then give each reading's error, and that error's variance,
    when it is predicted from the other sound ones.
    """

    def __init__(self, matrices: Tensor, y: Tensor, margin: Tensor) -> None:
        self._seen, self._margin, count = y.isfinite(), margin, y.shape[-1]
        away = (y - y.nanmedian(-1, keepdim=True).values).abs()
        spread = (matrices.diagonal(dim1=-2, dim2=-1) + 1).sqrt()
        usual = (away / spread).nanmedian(-1, keepdim=True).values.clamp_min(1.0)
        self._gross = away > 30 * usual * spread
        self._table = matrices.new_zeros(len(y), count + 1, count + 1)
        self._table[:, :-1, :-1] = _floored(matrices)
        self._table[:, -1, :-1] = self._table[:, :-1, -1] = y.nan_to_num().clamp(-1e30, 1e30)
        self._sound, self._logdet = torch.zeros_like(self._seen), y.new_zeros(len(y))
        for k in range(count):
            self._turn(
                self._seen.new_full((len(y),), k, dtype=torch.long),
                (self._seen & ~self._gross)[:, k],
            )
        self._room = (_MOST * self._sound.sum(-1)).floor() * (self._sound.sum(-1) >= 3)

    def run(self) -> tuple[Tensor, Tensor]:
        """Neighbours that are wrong alike make the sound ones around them look wrong instead.

        So a second search trusts those that the first one dropped.
        """
        start, nobody = _copied(self._state()), torch.zeros_like(self._seen)
        first = self._down_and_up(self._down_and_up(start, nobody), nobody)
        second = self._down_and_up(self._down_and_up(start, ~first[1], anew=True), nobody)
        better = second[0] > first[0] + 1e-6
        score, self._sound, self._table, _ = (
            own.where(better[(..., *[None] * (own.dim() - 1))], other)
            for own, other in zip(second, first, strict=True)
        )
        # A fault so slight does little harm, and a sound reading that is lost may do much.
        scale = (_DEGREES - self._table[:, -1, -1]) / (_DEGREES + self._sound.sum(-1))
        slight = self._errors()[0] < _SLIGHT**2 * scale.clamp_min(1.0).unsqueeze(-1)
        return score, self._seen & ~self._sound & ~slight

    def _down_and_up(self, start: _State, trusted: Tensor, anew: bool = False) -> _State:
        """The best state on the way, which is one with a fault if it must be `anew`."""
        best, (_, self._sound, self._table, self._logdet) = _copied(start), _copied(start)
        best[0].sub_(1e6 * anew)
        steps = int(self._room.max())
        for down in [True] * steps + [False] * steps:
            dropped, squares = self._seen & ~self._gross & ~self._sound, self._errors()[0]
            options = self._sound & ~trusted if down else dropped
            k = (squares if down else -squares).masked_fill(~options, -math.inf).argmax(-1)
            self._turn(k, options.any(-1) & ((dropped.sum(-1) < self._room) | (not down)))
            state = self._state()
            better = state[0] > best[0] + 1e-6
            if anew:
                better &= (start[1] != self._sound).any(-1)
            rows = better.nonzero()[:, 0]
            for kept, own in zip(best, state, strict=True):
                kept[rows] = own[rows]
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
