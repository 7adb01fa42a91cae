"""Solving with very many readings, at a cost in proportion to their number.

The prior is split as F F' + R; see `FarField`. Given the weights on F, each tile is an exact
Gaussian process with covariance R on its own neighbours. The weights see all readings: a tile's
own, given those neighbours that belong to earlier tiles, are taken as independent of all other
earlier ones (Vecchia's approximation). One Cholesky factor for each tile serves both purposes.

Days with different gaps may be solved together. Each has its own factor of each tile's matrix, in
which the rows and columns of its missing readings are those of the identity.
"""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._limits import blocks, check_size
from ..._progress import progress_bar
from ..._tensors import broadcast, cached_with_gradients, product, rows_of
from ...sources import EnsembleAtPoints
from ..linalg.solvers import DenseSolver, LowRankSolver, Solver, apply
from .locations import Locations
from .tiled_prior import REMEDY, KeptMatrices, TiledPrior, Visit


class _Whitened(NamedTuple):
    """What it takes to solve for a residual. Its size is in proportion to the locations."""

    rows: Tensor  # (..., U, K): each location's row of L^-1 in its own tile
    weights: LowRankSolver  # for the weights on F, given the whitened readings


class _Summary(NamedTuple):
    """What remains of a factorisation after `release`."""

    counts: Tensor  # (..., U): false for a gap, and for an exact reading where nothing varies
    root: Tensor  # (..., r, r), of the covariance of the weights on F
    logdet: Tensor


class LocalSolver(Solver):
    """For `locations` of one day, or of a batch of D days. Residuals and points may have any batch.

    It factorises when first asked. It keeps up to `budget` numbers of the tiles' factors, and
    computes the others again.
    """

    def __init__(self, tiled: TiledPrior, locations: Locations, budget: int) -> None:
        self.tiled, self.locations, self.rank = tiled, locations, tiled.rank
        self.batch = locations.observed.shape[:-1]
        self._kept = KeptMatrices(budget // (self.batch.numel() * tiled.width**2))
        self._kept_days: slice | None = None
        self._last_whitened: _Whitened | None = None
        self._first_summary: _Summary | None = None

    def days(self, rows: slice) -> "LocalSolver":
        """The solver of some of the D days, which shares what this one has kept."""
        other, summary = copy.copy(self), self.summary
        other.release()
        other.locations, other._kept_days = self.locations.days(rows), rows
        other.batch = other.locations.observed.shape[:-1]
        other._first_summary = _Summary(*(part[rows] for part in summary))
        return other

    def release(self) -> None:
        """Free what only solves at the sensors need. The next of those computes it again."""
        self._last_whitened = None
        vars(self).pop("_precisions", None)

    @property
    def _whitened(self) -> _Whitened:
        return self._last_whitened or self._factorise()[0]

    @property
    def summary(self) -> _Summary:
        return self._first_summary or self._factorise()[1]

    def _factorise(self) -> tuple[_Whitened, _Summary]:
        # Only the first call keeps anything, since a later one may be without gradients.
        first = self._first_summary is None
        rows, white, diagonal = self._by_owner(_rows_at, "Conditioning", keep=first)
        counts = diagonal > 0
        weights = LowRankSolver(white, white.new_ones(1), counts)
        logdet = weights.logdet() - 2 * diagonal.where(counts, 1.0).log().sum(-1)
        self._last_whitened = _Whitened(rows, weights)
        self._first_summary = self._first_summary or _Summary(counts, weights.root, logdet)
        return self._last_whitened, self._first_summary

    def _by_owner(
        self, rows_from: Callable[[Tensor, Tensor], Tensor], what: str, keep: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each location's row (..., U, K) of its own tile's matrix, that times F, and the diagonal.

        `rows_from` takes the tiles' L^-1 and the numbers (G, m, 1) of the rows that are wanted.
        """
        tiled, groups = self.tiled, self.tiled.owning()
        owned_counts = np.bincount(tiled.tiles.owner)
        results: list[Tensor] = []
        with progress_bar(what, " tiles", sum(map(len, groups))) as bar:
            for tiles in groups:
                number, inverse = tiled.index(tiles), self._inverse(tiles, keep)
                near = tiled.neighbours[number]
                foreign = (tiled.owner[near] != number[:, None]).byte()
                real = np.arange(owned_counts[tiles].max()) < owned_counts[tiles, None]
                slots = foreign.argsort(dim=-1, stable=True)[:, : real.shape[1], None]
                rows = rows_from(inverse, slots)
                diagonal = rows.gather(-1, slots.expand(*rows.shape[:-1], 1))
                parts = rows, product(rows, rows_of(tiled.factor, near)), diagonal
                size = (*self.batch, len(tiled.owner))
                results = results or [part.new_zeros(*size, part.shape[-1]) for part in parts]
                wanted = tiled.index(np.flatnonzero(real))
                locations = near.gather(-1, slots[..., 0]).flatten()[wanted]
                for result, part in zip(results, parts, strict=True):
                    result[..., locations, :] = part.flatten(-3, -2)[..., wanted, :]
                bar.update(len(tiles))
        return results[0], results[1], results[2][..., 0]

    def _inverse(self, tiles: np.ndarray, keep: bool = False) -> Tensor:
        """L^-1 (..., G, K, K), for the Cholesky factors L of R plus noise at tiles' neighbours."""
        tiled, locations = self.tiled, self.locations

        def compute(missing: np.ndarray) -> Tensor:
            near, matrices = tiled.neighbours[tiled.index(missing)], tiled.matrices(missing, keep)
            solver = DenseSolver(
                matrices, locations.noise[..., near], locations.observed[..., near]
            )
            inverse = solver.inverse_factor()
            if keep:
                self._kept.keep(missing, inverse)
            return inverse

        return self._kept.get(tiles, compute, self._kept_days)

    # At the sensors

    @property
    def observed(self) -> Tensor:  # type: ignore[override]
        return self.locations.counted(self.summary.counts)

    def _means(self, residual: Tensor) -> Tensor:
        return self.locations.means(residual).where(self.summary.counts, 0.0)

    def _runs(self, vectors: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Blocks of locations to multiply `vectors` (..., U) by, and their owners' neighbours."""
        tiled = self.tiled
        numbers_each = tiled.width * vectors.shape[:-1].numel()
        for run in blocks(len(tiled.owner), numbers_each, vectors.device):
            yield run, tiled.neighbours[tiled.owner[run]]

    def _times(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """The sparse matrix with `rows` (..., U, K) at each owner's neighbours, times `vectors`."""
        runs = self._runs(vectors)
        parts = [(vectors[..., near] * rows[..., run, :]).sum(-1) for run, near in runs]
        return torch.cat(parts, dim=-1)

    def _white(self, residual: Tensor) -> Tensor:
        return self._times(self._whitened.rows, self._means(residual))

    def coefficients(self, residual: Tensor) -> Tensor:
        """The posterior mean of the weights on F."""
        return self._whitened.weights.member_weights(self._white(residual))

    def quadratic(self, residual: Tensor) -> Tensor:
        quadratic = self._whitened.weights.quadratic(self._white(residual))
        return self.locations.quadratic(quadratic, residual)

    def misses(self, residual: Tensor) -> Tensor:
        """What the mean leaves of a `residual`. That is noise times A^-1 of it, with no kernel."""
        rows, weights = self._whitened
        white = weights.solve(self._white(residual))
        solved = torch.zeros_like(white)
        for run, near in self._runs(white):
            terms = white[..., run, None] * rows[..., run, :]
            solved.index_add_(-1, near.flatten(), terms.flatten(-2))
        misses = self.locations.misses(self.locations.noise * solved, residual)
        return misses.where(self.observed, residual)

    def logdet(self) -> Tensor:
        return self.locations.logdet(self.summary.logdet)

    @cached_with_gradients
    def _precisions(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each location's row of (R + noise)^-1 in its own tile, that times F, and the diagonal."""

        def rows(inverse: Tensor, slots: Tensor) -> Tensor:
            return _rows_at(inverse.mT, slots) @ inverse

        return self._by_owner(rows, "Leaving out readings")

    def solve(self, residual: Tensor) -> Tensor:
        rows, loading, _ = self._precisions
        solved = self._times(rows, self._means(residual))
        return self.locations.solve(solved - apply(loading, self.coefficients(residual)), residual)

    def precision(self) -> Tensor:
        (_, loading, in_tile), (counts, root, _) = self._precisions, self.summary
        in_tile = in_tile.where(counts, 1.0)
        diagonal = in_tile - (loading @ root.mT).square().sum(-1)
        least = in_tile / (1 + loading.square().sum(-1) / in_tile)  # if no other reading told of F
        return self.locations.precision(torch.maximum(diagonal, least))

    # At other points, whose batch is flattened

    def _visits(self, at: EnsembleAtPoints) -> Iterator[Visit]:
        """With several days, a visit holds a factor for each, and so takes fewer tiles."""
        width = self.tiled.width
        return self.tiled.visits(at, width if self.batch.numel() > 1 else width // 4)

    def moves(
        self, at: EnsembleAtPoints, residual: Tensor, weights: Tensor, number: int | None = None
    ) -> Tensor:
        """How far a `residual` with these `weights` on F moves the mean, or that term of it."""
        tiled = self.tiled
        term = None if number is None else tiled.prior.terms[number]
        flat, residual = at.flat(), self._means(residual)
        factor, parts = tiled.far.factor(flat, term), []
        for tiles, near, rows, share in self._visits(flat):
            inverse, seen = self._inverse(tiles), rows_of(tiled.factor, near)
            left = residual[..., near] - apply(seen, weights.unsqueeze(-2))
            solved = apply(inverse.mT, apply(inverse, left))
            cross = (term or tiled.prior).cross(tiled.sensors.take(near), flat.take(rows))
            move = apply(cross.mT, solved) - apply(rows_of(factor, rows), apply(seen.mT, solved))
            parts.append((rows, move * share))
        return _unflattened(_blended(parts, apply(factor, weights)), at)

    def moments(
        self, at: EnsembleAtPoints, residual: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`moves`, and the variance. Blending the tiles' variances errs on the wide side."""
        tiled, flat, residual = self.tiled, at.flat(), self._means(residual)
        factor, root, moves, variances = tiled.far.factor(flat), self.summary.root, [], []
        for tiles, near, rows, share in self._visits(flat):
            inverse, far = self._inverse(tiles), rows_of(factor, rows)
            white = inverse @ tiled.rest(near, flat.take(rows), far)
            seen = inverse @ rows_of(tiled.factor, near)
            left = apply(inverse, residual[..., near]) - apply(seen, weights.unsqueeze(-2))
            moves.append((rows, apply(white.mT, left) * share))
            unknown = ((far - white.mT @ seen).flatten(-3, -2) @ root.mT).square().sum(-1)
            change = unknown.unflatten(-1, rows.shape) - white.square().sum(-2)
            variances.append((rows, change * share))
        prior = torch.cat([tiled.prior.diagonal(part) for part in flat.split(64)])
        variance = _blended(variances, prior - factor.square().sum(-1)).clamp_min(0.0)
        return _unflattened(_blended(moves, apply(factor, weights)), at), _unflattened(variance, at)

    def kriging_weights(self, at: EnsembleAtPoints, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The locations (V,) that bear on these points, and their blended weights (..., n, V)."""
        tiled, visits = self.tiled, list(self._visits(at))
        used = torch.cat([tiled.owner[:0], *(v.neighbours.flatten() for v in visits)]).unique()
        check_size((4, len(factor), len(used)), f"The covariance of {len(factor):,} points", REMEDY)
        parts = []
        for tiles, near, rows, share in visits:
            inverse = self._inverse(tiles)
            solved = inverse.mT @ (inverse @ tiled.rest(near, at.take(rows), rows_of(factor, rows)))
            place = rows.unsqueeze(-2) * len(used) + torch.searchsorted(used, near).unsqueeze(-1)
            parts.append((place, solved * share.unsqueeze(-2)))
        weights = _blended(parts, factor.new_zeros(len(factor) * len(used)))
        return used, weights.view(*weights.shape[:-1], len(factor), len(used))

    def cross(self, a: EnsembleAtPoints, b: EnsembleAtPoints) -> Tensor:
        """The covariance of the blended mean's errors at two sets of points without a batch."""
        tiled, root, same, a, b = self.tiled, self.summary.root, a is b, a.flat(), b.flat()
        first = tiled.far.factor(a)
        second = first if same else tiled.far.factor(b)
        used, left = self.kriging_weights(a, first)
        others, right = (used, left) if same else self.kriging_weights(b, second)
        what = f"The covariance of points that rest on {len(used):,} and {len(others):,} readings"
        check_size((len(used), len(others)), what, REMEDY)

        def with_error(at: EnsembleAtPoints) -> Tensor:
            """Of R at `at` with the error at `a`."""
            parts = []
            for part in at.split(len(used)):
                factor = tiled.far.factor(part)
                rest = tiled.prior.cross(a, part) - first @ factor.mT
                parts.append(rest - left @ tiled.rest(used, part, factor))
            return torch.cat(parts, dim=-1)

        slot = torch.searchsorted(used, others).clamp_max(max(len(used) - 1, 0))
        variances = self.locations.noise[..., None, others]
        noise = left[..., slot] * (used[slot] == others) * variances if len(used) else 0.0
        local = with_error(b) - (with_error(tiled.sensors.take(others)) - noise) @ right.mT
        first, second = first - left @ tiled.factor[used], second - right @ tiled.factor[others]
        return local + (first @ root.mT) @ (second @ root.mT).mT


def _rows_at(matrices: Tensor, slots: Tensor) -> Tensor:
    """The rows numbered `slots` (G, m, 1) of `matrices` (..., G, K, K)."""
    return matrices.gather(-2, slots.expand(*matrices.shape[:-2], -1, matrices.shape[-1]))


def _blended(parts: list[tuple[Tensor, Tensor]], start: Tensor) -> Tensor:
    """`start` (..., n) plus values at the places in it that the first of each pair names."""
    if not parts:
        return start
    index = torch.cat([rows.flatten() for rows, _ in parts])
    values = torch.cat([part.flatten(-rows.dim()) for rows, part in parts], dim=-1)
    return start.expand(*values.shape[:-1], -1).index_add(-1, index, values)


def _unflattened(values: Tensor, at: EnsembleAtPoints) -> Tensor:
    """Values (..., all points) in the batch of the points, which broadcasts with their own."""
    shape = at.shape
    index = torch.arange(shape.numel(), device=values.device).view(shape)
    batch = broadcast(values.shape[:-1], shape[:-1])
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))
