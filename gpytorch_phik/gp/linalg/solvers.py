"""Factorisations of A = K + D, the covariance of the readings. D is the noise, and may be zero.

A solver takes D as its diagonal, and as a `correlation` with zeros on the diagonal if it has one.
"""

import math

import torch
from torch import Tensor

from ..._derivatives import in_transform, tracked
from ..._limits import check_size
from ..._tensors import (
    broadcast,
    cached_with_gradients,
    free_to_read,
    product,
    rows_of,
    spread_of,
    submatrices,
)
from .deviance import Deviance
from .triangular import cholesky, failure, log_determinant, solve_lower, try_cholesky

# Numerical.
DENSE_FLOOR = 1e3  # the least noise beside a dense covariance, in its rounding errors
_LEAST_INDEPENDENT = 1e-13  # of a correlated noise's variance
_BAND = 96  # rows of a triangular matrix that are multiplied at once
_Parts = tuple[Tensor, Tensor, Tensor]  # `plain`, `scaled` and log det(I + Z Z')


def noise_floor(dtype: torch.dtype) -> float:
    """What zero noise stands for, relative to the prior variance, for features stored in `dtype`.

    It lies far above the features' squared rounding errors, which must not pass for signal.
    """
    return max((100 * torch.finfo(dtype).eps) ** 2, 1e-16)


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix` (..., k, N) times `vectors` (..., N), in the matrix's precision."""
    vectors = vectors.to(matrix.dtype)
    if matrix.dim() == 2:
        return vectors @ matrix.mT
    return product(matrix, vectors.unsqueeze(-1)).squeeze(-1)


class Solver:
    """Solves with A. A reading that is not `observed` does not count, whatever its value.

    Each reading is first multiplied by its `weight`, one over a standard deviation, which makes the
    problem free of units. It is then called weighted, and whitened once it is decorrelated too.
    """

    observed: Tensor
    weight: Tensor
    _logdet: Tensor

    def weigh(self, residual: Tensor) -> Tensor:
        return torch.where(self.observed, residual, 0.0) * self.weight

    def coefficients(self, residual: Tensor) -> Tensor:
        """c (..., k), such that the mean moves by c . t(x).

        For A = L L' they are c = L^-1 r and t(x) = L^-1 k(X, x). `LowRankSolver` has shorter ones.
        """
        raise NotImplementedError

    def quadratic(self, residual: Tensor) -> Tensor:
        """r' A^-1 r, (...)."""
        return self.coefficients(residual).square().sum(-1)

    def solve(self, residual: Tensor) -> Tensor:
        """A^-1 r, (..., N)."""
        raise NotImplementedError

    def precision(self) -> Tensor:
        """The diagonal of A^-1, (..., N)."""
        raise NotImplementedError

    def precision_block(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """A^-1 at `rows` (..., G, g) and the same columns, and its diagonal before any subtraction.

        They are (..., G, g, g) and (..., G, g). The second shows how many digits have cancelled.
        The entries of a missing reading mean nothing.
        """
        raise NotImplementedError

    def leave_one_out(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's error when predicted from the others, and its variance: (..., N) each."""
        precision = self.precision().masked_fill(~self.observed, 1.0)
        return self.solve(residual) / precision, 1 / precision

    def loses_digits(self) -> bool:
        """Whether rounding errors in A may reach 1e-10 in log p, and so mislead a line search."""
        return False

    @property
    def batch_shape(self) -> torch.Size:
        return self._logdet.shape

    def logdet(self) -> Tensor:
        return self._logdet - 2 * torch.where(self.observed, self.weight, 1.0).log().sum(-1)

    def log_prob(self, residual: Tensor) -> Tensor:
        count = self.observed.sum(-1).to(residual.dtype)
        return -0.5 * (self.quadratic(residual) + self.logdet() + count * math.log(2 * math.pi))


class WeightSolver(Solver):
    """For K = F F', where the field is F w and the members' weights w have a standard normal prior.

    Their posterior mean is `basis`' times the `coefficients`, which by default are w itself.
    """

    subtractive = False  # see `LowRankSolver`
    basis: Tensor  # (..., k, M)

    def member_weights(self, residual: Tensor) -> Tensor:
        """The posterior mean of w, (..., M)."""
        raise NotImplementedError

    def coefficients(self, residual: Tensor) -> Tensor:
        return self.member_weights(residual)

    @property
    def root(self) -> Tensor:
        """R (..., r, M), such that the posterior covariance of w is R'R."""
        raise NotImplementedError

    @property
    def sensitivity(self) -> Tensor:
        """A^-1 F (..., N, M): how far each reading moves w."""
        raise NotImplementedError

    def noise_root(self) -> Tensor:
        """R (..., r, M), such that R'R is the part of w's covariance that the noise causes."""
        raise NotImplementedError


class LowRankSolver(WeightSolver):
    """K = F F' for features F (..., N, M), by an SVD of the noise-whitened features Z.

    It finds a `basis` B (k, M) and a `gain` G (k, N), for k = min(N, M), such that the members'
    weights have the posterior mean B' G r, for the weighted residual r. With Z = U S V' and
    h = (1 + S^2)^-1/2:

        N < M:   G = h U'     B = h S V'   and the weights' covariance is I - B'B: `subtractive`
        N >= M:  G = h S U'   B = h V'     and it is B'B

    So one of the two is `plain`, and the other `scaled` by S. Unlike Woodbury's formula and an
    N x N Cholesky factor, this stays accurate down to zero noise.
    """

    def __init__(
        self, features: Tensor, noise: Tensor, observed: Tensor, correlation: Tensor | None = None
    ) -> None:
        count, rank = features.shape[-2:]
        floor = noise_floor(features.dtype) * features.square().sum(-1)
        noise = torch.maximum(noise, floor)
        self.observed = observed & (noise > 0) if (noise <= 0).any() else observed
        self.weight = torch.where(self.observed, noise, 1.0).rsqrt() * self.observed
        self.subtractive = count < rank
        white, self._mixing = features * self.weight.unsqueeze(-1), None
        if correlation is not None:  # `_mixing` decorrelates weighted readings
            both = self.observed.unsqueeze(-1) & self.observed.unsqueeze(-2)
            identity = torch.eye(count, dtype=white.dtype, device=white.device)
            root = cholesky(correlation * both + (1 + _LEAST_INDEPENDENT) * identity)
            self._mixing = solve_lower(root, identity.expand(root.shape))
            white, self._unmixing = self._mixing @ white, root
        plain, scaled, self._logdet = _factorised(white.detach())
        if tracked(white):
            # The SVD's own derivative breaks down at repeated or zero singular values, and centred
            # features always have a zero one. So the SVD serves as a constant change of basis, and
            # `change`, whose value is zero, carries the derivatives. plain plain' + scaled scaled'
            # then equals I, and its Cholesky factor has the exact derivatives of every order.
            change = white - white.detach()
            scaled = scaled + plain @ (change if self.subtractive else change.mT)
            plain, scaled, self._logdet = _orthonormal(plain, scaled, self._logdet)
        if correlation is not None:
            self._logdet = self._logdet + log_determinant(root)
        self.gain, self.basis = (plain, scaled) if self.subtractive else (scaled, plain)

    def weigh(self, residual: Tensor) -> Tensor:
        weighted = super().weigh(residual)
        return weighted if self._mixing is None else apply(self._mixing, weighted)

    def unmixed(self, columns: Tensor) -> Tensor:
        """`columns` (..., N, k) that act on whitened readings, as they act on weighted ones."""
        return columns if self._mixing is None else product(self._mixing.mT, columns)

    def coefficients(self, residual: Tensor) -> Tensor:
        return apply(self.gain, self.weigh(residual))

    def quadratic(self, residual: Tensor) -> Tensor:
        coefficients = self.coefficients(residual)
        if self.subtractive:
            return coefficients.square().sum(-1)
        misfit = self._misfit(self.weigh(residual))
        return misfit.square().sum(-1) + apply(self.basis.mT, coefficients).square().sum(-1)

    def solve(self, residual: Tensor) -> Tensor:
        if self.subtractive:
            solved = apply(self.gain.mT, self.coefficients(residual))
        else:
            # P = (I + Z Z')^-1 equals P P + P Z Z'P, and Z'P = B'G. Applied once, P would leave
            # nothing but rounding error at a reading that is far more precise than the others.
            white = self.weigh(residual)
            weights = apply(self.basis.mT, apply(self.gain, white))
            solved = self._misfit(self._misfit(white))
            solved = solved + apply(self.gain.mT, apply(self.basis, weights))
        return self.weight * self.unmixed(solved.unsqueeze(-1)).squeeze(-1)

    def _misfit(self, white: Tensor) -> Tensor:
        """(I + Z Z')^-1 times a vector, for N >= M."""
        return white - apply(self.gain.mT, apply(self.gain, white))

    def precision(self) -> Tensor:
        leverage = self.unmixed(self.gain.mT).square().sum(-1)
        if self.subtractive:
            return self.weight.square() * leverage
        whole = 1 if self._mixing is None else self._mixing.square().sum(-2)
        # whole - leverage cancels for a reading that alone fixes some weight. Few can, since the
        # leverages add up to the rank at most, and for those it is taken as a sum of squares.
        rank, count = self.gain.shape[-2:]
        rows = (leverage / whole).topk(min(rank + rank // 8 + 1, count)).indices
        columns = (torch.arange(count, device=rows.device)[:, None] == rows.unsqueeze(-2)).to(
            leverage
        )
        columns = columns if self._mixing is None else product(self._mixing, columns)
        coefficients = self.gain @ columns
        parts = columns - self.gain.mT @ coefficients, self.basis.mT @ coefficients
        squares = parts[0].square().sum(-2) + parts[1].square().sum(-2)
        return self.weight.square() * (whole - leverage).scatter(-1, rows, squares)

    def precision_block(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        gains = _in_groups(self.unmixed(self.gain.mT), rows)
        block = whole = gains @ gains.mT
        if not self.subtractive:
            whole = torch.eye(rows.shape[-1], dtype=block.dtype, device=block.device)
            if self._mixing is not None:
                mixing = _in_groups(self._mixing.mT, rows)
                whole = mixing @ mixing.mT
            block = whole - block
        weight = _in_groups(self.weight.unsqueeze(-1), rows)[..., 0]
        size = whole.diagonal(dim1=-2, dim2=-1) * weight.square()
        return block * weight.unsqueeze(-1) * weight.unsqueeze(-2), size

    def member_weights(self, residual: Tensor) -> Tensor:
        return apply(self.basis.mT, self.coefficients(residual))

    @cached_with_gradients
    def sensitivity(self) -> Tensor:
        return self.weight.unsqueeze(-1) * self.unmixed(self.noise_root())

    def noise_root(self) -> Tensor:
        return self.gain.mT @ self.basis

    def coloured(self, sensitivity: Tensor) -> Tensor:
        """`noise_root` for any other `sensitivity` to the same readings."""
        weighted = sensitivity / self.weight.where(self.observed, 1.0).unsqueeze(-1)
        return weighted if self._mixing is None else product(self._unmixing.mT, weighted)

    @cached_with_gradients
    def root(self) -> Tensor:
        if not self.subtractive:
            return self.basis
        basis = self.basis
        identity = torch.eye(basis.shape[-1], dtype=basis.dtype, device=basis.device)
        return torch.cat([identity - basis.mT @ basis, self.gain.mT @ basis], dim=-2)


def _factorised(white: Tensor) -> _Parts:
    """By Cholesky for a batch, if that is accurate, since CUDA takes its SVDs one at a time."""
    return (white.shape[:-2].numel() > 1 and _by_cholesky(white)) or _by_svd(white)


def _by_cholesky(white: Tensor) -> _Parts | None:
    """L^-1 and L^-1 Z for L L' = I + Z Z', or the same with Z' for Z where N >= M.

    These are the SVD's parts up to a rotation, which changes no result. The answer is None if
    forming Z Z' costs more than half the digits. A second pass wins back any that it did cost.
    """
    wide = white if white.shape[-2] < white.shape[-1] else white.mT
    identity = torch.eye(wide.shape[-2], dtype=wide.dtype, device=wide.device)
    gram = wide @ wide.mT + identity
    lower, failed = try_cholesky(gram)
    plain = solve_lower(lower, identity)
    amplified = plain.square().sum(-2) * gram.diagonal(dim1=-2, dim2=-1)
    if (failed | ~(amplified < torch.finfo(gram.dtype).eps ** -0.5).all(-1)).any():
        return None
    return _orthonormal(plain, plain @ wide, log_determinant(lower))


def _orthonormal(plain: Tensor, scaled: Tensor, logdet: Tensor) -> _Parts:
    """The parts with the rows of [plain scaled], which nearly are, made exactly orthonormal."""
    lower = cholesky(plain @ plain.mT + scaled @ scaled.mT)
    return solve_lower(lower, plain), solve_lower(lower, scaled), logdet + log_determinant(lower)


def _by_svd(white: Tensor) -> _Parts:
    tall = white.mT if white.shape[-2] < white.shape[-1] else white  # LAPACK's faster case
    try:
        scaled, values, plain = torch.linalg.svd(tall, full_matrices=False)
    except torch.linalg.LinAlgError:
        raise failure(white) from None
    if not values.isfinite().all():  # CUDA may return these in place of an error
        raise failure(white)
    # Duplicate sensors leave a singular value of rounding's size, which must count as zero.
    values = values * (values > 16 * torch.finfo(values.dtype).eps * values[..., :1])
    shrink = (1 + values.square()).rsqrt().unsqueeze(-1)
    scaled = (shrink * values.unsqueeze(-1)) * scaled.mT
    return shrink * plain, scaled, values.square().log1p().sum(-1)


class DenseSolver(Solver):
    """Any K (..., N, N), by a Cholesky factor of A scaled to a unit diagonal."""

    def __init__(
        self, covariance: Tensor, noise: Tensor, observed: Tensor, correlation: Tensor | None = None
    ) -> None:
        prior = covariance.diagonal(dim1=-2, dim2=-1)
        noise = torch.maximum(noise, DENSE_FLOOR * torch.finfo(prior.dtype).eps * prior)
        if correlation is not None:
            spread = spread_of(noise)
            covariance = covariance + correlation * spread.unsqueeze(-1) * spread.unsqueeze(-2)
        total = (prior + noise).detach()
        self.observed = observed & (total > 0) if (total <= 0).any() else observed
        self.weight = torch.where(self.observed, total, 1.0).rsqrt() * self.observed
        scaled = covariance * self.weight.unsqueeze(-1) * self.weight.unsqueeze(-2)
        diagonal = noise * self.weight.square() + ~self.observed
        matrix = scaled + torch.diag_embed(diagonal)
        self.lower = cholesky(matrix)
        self._differentiable = matrix if matrix.requires_grad else None
        self._logdet = log_determinant(self.lower)

    @staticmethod
    def check_size(shape: tuple[int, ...], copies: int, what: str) -> None:
        """Refuse readings of `shape` (..., N) if `copies` of their covariance would not fit."""
        check_size(
            (copies, *shape, shape[-1]),
            f"{what} on {shape[-1]:,} readings",
            "Use HybridGP with solver='local', or PhIKGP: their cost is linear in that number.",
        )

    def log_prob(self, residual: Tensor) -> Tensor:
        matrix, weighted = self._differentiable, self.weigh(residual)
        if matrix is None or in_transform() or weighted.shape != matrix.shape[:-1]:
            return super().log_prob(residual)
        # Each reading adds log(weight) for its unit, and the normal's constant.
        constants = (self.weight.log() - 0.5 * math.log(2 * math.pi)).where(self.observed, 0.0)
        return constants.sum(-1) - 0.5 * Deviance.apply(matrix, weighted, self.lower.detach())

    def loses_digits(self) -> bool:
        return bool((self.lower.diagonal(dim1=-2, dim2=-1).square() < 1e-6).any())

    def whiten(self, columns: Tensor) -> Tensor:
        """L^-1 times `columns` (..., N, n)."""
        lower, weight = self.lower.to(columns.dtype), self.weight.to(columns.dtype)
        return solve_lower(lower, weight.unsqueeze(-1) * columns)

    def whiten_values(self, columns: Tensor) -> Tensor:
        """`whiten` without a gradient, for many columns.

        A product with L^-1 is several times faster than a triangular solve, and as accurate unless
        the solver `loses_digits`. It is taken in bands of rows, to skip most of the zeros.
        """
        count = len(self.weight)
        if self.lower.dim() > 2 or columns.dim() > 2 or columns.shape[-1] < 2 * count:
            return self.whiten(columns)
        if (inverse := self._accurate_inverse_factor) is None:
            return self.whiten(columns)
        inverse, white = inverse.to(columns.dtype), columns.new_empty(columns.shape)
        for start in range(0, count, _BAND):
            rows, seen = slice(start, start + _BAND), slice(start + _BAND)
            torch.mm(inverse[rows, seen], columns[seen], out=white[rows])
        return white

    @cached_with_gradients
    def _accurate_inverse_factor(self) -> Tensor | None:
        if not free_to_read(self.lower) or self.loses_digits():
            return None
        inverse = self.inverse_factor().detach()
        # Far smaller entries would be subnormal in float32, or in its products, and those are slow.
        return (inverse * (inverse.abs() > 1e-20 * self.weight)).contiguous()

    def coefficients(self, residual: Tensor) -> Tensor:
        return solve_lower(self.lower, self.weigh(residual).unsqueeze(-1)).squeeze(-1)

    def solve(self, residual: Tensor) -> Tensor:
        white = self.coefficients(residual).unsqueeze(-1)
        return self.weight * solve_lower(self.lower, white, transpose=True).squeeze(-1)

    def inverse_factor(self) -> Tensor:
        """W (..., N, N), lower triangular, with W'W = A^-1."""
        return solve_lower(self.lower, torch.diag_embed(self.weight))

    def precision(self) -> Tensor:
        return self.inverse_factor().square().sum(-2)

    @cached_with_gradients
    def inverse(self) -> Tensor:
        """A^-1, (..., N, N)."""
        factor = self.inverse_factor()
        return factor.mT @ factor

    def precision_block(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        inverse = self.inverse
        block = submatrices(inverse if inverse.dim() == 2 else inverse.unsqueeze(-3), rows)
        return block, block.diagonal(dim1=-2, dim2=-1)


def _in_groups(matrix: Tensor, rows: Tensor) -> Tensor:
    """The `rows` (..., G, g) of a `matrix` (..., N, k), as (..., G, g, k). Batches broadcast."""
    if rows.dim() == 2:
        return rows_of(matrix, rows)
    batch = broadcast(matrix.shape[:-2], rows.shape[:-2])
    index = rows.flatten(-2).unsqueeze(-1).expand(*batch, -1, matrix.shape[-1])
    return matrix.expand(*batch, -1, -1).gather(-2, index).unflatten(-2, rows.shape[-2:])
