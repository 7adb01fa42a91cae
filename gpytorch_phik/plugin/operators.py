"""Linear operators whose solves stay exact at any size and in any units.

GPyTorch turns to conjugate gradients above 800 rows, and its jitter is absolute. These operators
replace both, and a sum that starts with one of them is again such an operator.
"""

from functools import reduce

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_dense
from linear_operator.operators import (
    AddedDiagLinearOperator,
    CholLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from .._limits import check_dense
from .._private_api import covariance_and_diagonal
from .._tensors import broadcast, compact, distinct, to_work, work_dtype
from ..errors import warn
from ..gp.inference.conditioning import Factor, factorise
from ..gp.linalg.solvers import DenseSolver, Solver
from ..gp.linalg.split import SplitCovariance
from ..gp.linalg.triangular import cholesky
from ..gp.observations.noise import Noise


def precise(operator: LinearOperator | Tensor) -> Tensor:
    """Any operator's entries in working precision, without first rounding ours to their dtype."""
    if torch.is_tensor(operator):
        return to_work(operator)
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return precise(operator.evaluate_kernel())
    if isinstance(operator, SumLinearOperator):
        check_dense((3, *operator.shape))
        first, *rest = map(precise, operator.linear_ops)
        return sum(rest, first).expand(operator.shape)
    return operator._precise() if isinstance(operator, Exact) else to_work(operator.to_dense())


def _factor_or_matrix(covariance: LinearOperator) -> Factor | Tensor:
    """A symmetric operator as `factorise` takes it: by its factor, if it has one."""
    if isinstance(covariance, Factored):
        return Factor(covariance.features())
    if isinstance(covariance, LowRankRootLinearOperator):  # inducing points
        return Factor(to_work(covariance.root.to_dense()))
    DenseSolver.check_size(covariance.shape[:-1], 8, "An exact solve")
    return precise(covariance)


def _split_of(covariance: LinearOperator) -> SplitCovariance:
    """A symmetric operator with its terms of low rank kept apart."""
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        return _split_of(covariance.evaluate_kernel())
    if isinstance(covariance, SumLinearOperator):
        return reduce(SplitCovariance.plus, map(_split_of, covariance.linear_ops))
    return (
        covariance.split()
        if isinstance(covariance, Exact)
        else SplitCovariance(None, precise(covariance))
    )


class Exact(LinearOperator):
    """The base of our operators. Their solves, factors and samples use direct methods alone.

    Adding noise gives a `NoisyOperator`, and adding anything else an `ExactSum`.
    """

    _first_product_was_with_zero: Tensor | None = None

    def __add__(self, other: LinearOperator | Tensor) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return NoisyOperator(self, other)
        if isinstance(other, RootLinearOperator):  # adding one as it is would factorise the sum
            other = MatmulLinearOperator(other.root, other.root.mT)
        total = super().__add__(other)
        return ExactSum(*total.linear_ops) if type(total) is SumLinearOperator else total

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return NoisyOperator(*super().add_diagonal(diag).linear_ops)

    def _mul_matrix(self, other: LinearOperator | Tensor) -> LinearOperator:
        return ExactDense(self.to_dense() * to_dense(other))

    def _precise(self) -> Tensor:
        """The dense matrix in working precision."""
        check_dense((3, *self.shape))
        return to_work(self.to_dense())

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        factor = cholesky(self._precise()).to(self.dtype)
        # GPyTorch's product of kernels needs the factor to be contiguous.
        return _CholeskyFactor((factor.mT if upper else factor).contiguous(), upper=upper)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if method not in (None, "cholesky"):
            return super().root_decomposition(method=method)
        return CholLinearOperator(self._cholesky())

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        shape = (*self.shape[:-1], num_samples)
        normal = torch.randn(shape, dtype=self.dtype, device=self.device)
        return (self._cholesky().to_dense() @ normal).movedim(-1, 0).contiguous()

    def split(self) -> SplitCovariance:
        """The matrix as a factor of low rank and a dense rest. Either may be absent."""
        return SplitCovariance(None, self._precise())

    def for_solving(self) -> LinearOperator:
        """The same matrix, as cheap to form as can be, so without a batch that only repeats it."""
        return self

    def _without_noise(self) -> tuple[LinearOperator, Tensor]:
        """The operator as a covariance and the noise on its diagonal."""
        return self, torch.zeros(1, dtype=work_dtype(self.device), device=self.device)

    def solver(self, observed: Tensor | None = None) -> Solver:
        """The factorised matrix, without the rows and columns at which `observed` is false."""
        prior, noise = self._without_noise()
        prior = prior.for_solving() if isinstance(prior, Exact) else prior
        if observed is None:
            observed = torch.ones(self.shape[-1], dtype=torch.bool, device=self.device)
        solver = factorise(_factor_or_matrix(prior), Noise(noise), observed)
        # If the runs nearly explain the readings, training shrinks the other terms until Cholesky
        # loses them in the rounding of the low-rank term. The two are then factorised apart.
        if solver.loses_digits():
            split = _split_of(prior)
            if split.factor is not None and split.rest is not None:
                return split.solver(noise, observed)
        return solver

    def _as_vectors(self, columns: Tensor) -> Tensor:
        """Right-hand sides (..., N, k) as a batch of vectors (k, ..., N)."""
        padded = columns[(None,) * (self.dim() - columns.dim())]
        return to_work(padded).movedim(-1, 0)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        vector = right_tensor.dim() == 1
        columns = right_tensor.unsqueeze(-1) if vector else right_tensor
        solved = self.solver().solve(self._as_vectors(columns)).movedim(0, -1)
        batch = broadcast(self.batch_shape, columns.shape[:-2])
        solved = solved.expand(*batch, -1, -1).to(torch.promote_types(self.dtype, columns.dtype))
        solved = solved if left_tensor is None else left_tensor @ solved
        return solved.squeeze(-1) if vector else solved

    def inv_quad_logdet(
        self,
        inv_quad_rhs: Tensor | None = None,
        logdet: bool = False,
        reduce_inv_quad: bool = True,
    ) -> tuple[Tensor | None, Tensor | None]:
        solver, quadratic = self.solver(), None
        if inv_quad_rhs is not None:
            columns = inv_quad_rhs.unsqueeze(-1) if inv_quad_rhs.dim() == 1 else inv_quad_rhs
            quadratic = solver.quadratic(self._as_vectors(columns)).movedim(0, -1).to(self.dtype)
            batch = broadcast(self.batch_shape, columns.shape[:-2])
            quadratic = quadratic.expand(*batch, -1).contiguous()
            quadratic = quadratic.sum(-1) if reduce_inv_quad else quadratic
        determinant = solver.logdet().expand(self.batch_shape).to(self.dtype) if logdet else None
        return quadratic, determinant

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor | None:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _matmul(self, rhs: Tensor) -> Tensor:
        """The product, with a warning if it is a step of conjugate gradients.

        We cannot prevent those where this operator is a term of one of GPyTorch's. They start
        from a guess of zero, so they show as a product with zero that further products follow.
        """
        if self._first_product_was_with_zero is None:
            self._first_product_was_with_zero = ~rhs.any()
        elif self._first_product_was_with_zero:
            warn(
                "GPyTorch is solving with this ensemble kernel by conjugate gradients, which can "
                "be far off at low noise. Use EnsembleLikelihood, or HybridKernel in place of a "
                "sum of kernels."
            )
        return super()._matmul(rhs)


class ExactDense(Exact, DenseLinearOperator):
    """A dense covariance."""


class ExactSum(Exact, SumLinearOperator):
    """A sum with one of our covariances in it."""

    @property
    def dtype(self) -> torch.dtype:
        """The widest of the terms'. An unevaluated kernel alone may report too narrow a dtype."""
        return reduce(torch.promote_types, (term.dtype for term in self.linear_ops))


class Factored(Exact):
    """An operator of low rank."""

    def features(self) -> Tensor:
        """F in working precision, for an operator F F' that is known to be symmetric."""
        raise NotImplementedError

    def split(self) -> SplitCovariance:
        return SplitCovariance(self.features(), None)


class FeatureOperator(Factored, MatmulLinearOperator):
    """F1 F2'. Not a RootLinearOperator, because adding one of those triggers a factorisation."""

    def to_dense(self) -> Tensor:
        check_dense(self.shape)
        return super().to_dense()

    def features(self) -> Tensor:
        # The mean of both factors, so that both get their gradient.
        left, right = self.left_linear_op.to_dense(), self.right_linear_op.to_dense().mT
        return (to_work(compact(left, 2)) + to_work(compact(right, 2))) / 2


class NoisyOperator(Exact, AddedDiagLinearOperator):
    """K + D, solved by the same routines as the predictions."""

    dtype = ExactSum.dtype

    def __add__(self, other: LinearOperator | Tensor) -> LinearOperator:
        return AddedDiagLinearOperator.__add__(self, other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return AddedDiagLinearOperator.add_diagonal(self, diag)

    def evaluate_kernel(self) -> LinearOperator:
        prior, noise = covariance_and_diagonal(self)
        prior = prior.evaluate_kernel()
        if isinstance(prior, AddedDiagLinearOperator):  # SGPR expects one diagonal, on the outside
            prior, inner_diagonal = covariance_and_diagonal(prior)
            noise = noise + inner_diagonal
        return NoisyOperator(prior, noise)

    def _without_noise(self) -> tuple[LinearOperator, Tensor]:
        prior, diagonal = covariance_and_diagonal(self.evaluate_kernel())
        noise = to_work(distinct(diagonal.diagonal(), 1))
        if (noise < 0).any():  # then the diagonal is no noise
            return super()._without_noise()
        return prior, noise

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        prior, diagonal = covariance_and_diagonal(self)
        prior = prior.evaluate_kernel()
        if not isinstance(prior, Exact):
            return super().zero_mean_mvn_samples(num_samples)
        shape = (num_samples, *self.shape[:-1])
        noise = torch.randn(shape, dtype=self.dtype, device=self.device)
        signal = prior._expand_batch(self.batch_shape).zero_mean_mvn_samples(num_samples)
        return signal + noise * diagonal.diagonal().sqrt()


class WithNugget(NoisyOperator):
    """K + D for BoTorch. Its slices are dense, because slicing a diagonal operator is slow."""

    def _getitem(self, *index: slice | Tensor | int) -> LinearOperator:
        covariance, diagonal = covariance_and_diagonal(self)
        nugget = DenseLinearOperator(diagonal.to_dense())._getitem(*index)
        return ExactDense(covariance._getitem(*index).to_dense() + nugget.to_dense())


class _CholeskyFactor(TriangularLinearOperator):
    """A factor that refuses a missing reading, which it cannot skip as our solvers do."""

    def _cholesky_solve(self, rhs: Tensor, upper: bool = False) -> Tensor:
        if torch.is_tensor(rhs) and rhs.isnan().any():
            raise ValueError(
                "A reading is NaN, and this objective, such as LeaveOneOutPseudoLikelihood, cannot "
                "skip it. Leave out those readings, or use ExactMarginalLogLikelihood or "
                "cross_validate."
            )
        return super()._cholesky_solve(rhs, upper)


def added_variances(prior: LinearOperator, noisy: MultivariateNormal) -> Tensor | None:
    """What a likelihood added to the diagonal of `prior`, or None if it did more than that."""
    total = noisy.lazy_covariance_matrix
    if not isinstance(total, AddedDiagLinearOperator):
        return None
    covariance, diagonal = covariance_and_diagonal(total)
    return diagonal.diagonal() if covariance is prior else None
