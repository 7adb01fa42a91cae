"""Error bars from leaving out one member at a time, without leaving the members' space.

Leaving out member m changes the covariance by a rank-one term. With S the posterior covariance of
the members' weights, less its part along the constant vector, the error in reconstructing that
member from the others is sqrt(M - 1) phi(x) . S e_m / S_mm.
"""

import math

import torch
from torch import Tensor

from .._tensors import lasting
from ..ensembles import Probe
from .posterior import Posterior
from .solvers import LowRankSolver, apply


class HeldOutMembers:
    """Each member, reconstructed from the others at the sensors of `posterior`.

    On a multilevel ensemble one member of one level is left out at a time, and the levels add up.
    """

    def __init__(self, posterior: Posterior) -> None:
        features = posterior.prior.factor(posterior.sensors)
        self._levels = levels = list(posterior.ensemble._members)
        self.members = torch.cat([features.new_full((count,), count) for count in levels])
        self.stretch = ((self.members - 1) / (self.members - 2)).sqrt()
        self.solver = LowRankSolver(
            features * self.stretch, posterior.noise, posterior.solver.observed
        )
        parts = self.solver.root.split(levels, dim=-1)
        self._root = torch.cat([part - part.mean(-1, keepdim=True) for part in parts], dim=-1)
        self._own = self._root.square().sum(-2)  # S_mm

    def error_root(self) -> Tensor:
        """R (..., M, M), such that |R phi(x)|^2 is the members' mean squared error at x."""
        size = ((self.members - 1) / self.members).sqrt() / (self.stretch * self._own)
        return size.unsqueeze(-1) * (self._root.mT @ self._root) * self.stretch

    def sensor_errors(self, noisy: bool) -> Tensor:
        """The members' mean squared error at each sensor when it too is left out, (..., N)."""
        solver = self.solver
        weight = torch.where(solver.observed, solver.weight, 1.0)
        precision = (solver.precision() / weight.square()).masked_fill(~solver.observed, 1.0)
        response = solver.gain.mT @ solver.basis  # (..., N, M)
        error = response / (self._own.unsqueeze(-2) * precision.unsqueeze(-1) + response.square())
        total = (error.square() * (self.members - 2) / self.members).sum(-1)
        if noisy:
            total = total + (precision - response.square().sum(-1)).clamp_min(0) / precision**2
        return total / weight.square()

    def distances(self) -> Tensor:
        """r' A^-1 r for the worst-fitting member of each level, summed: (...)."""
        count = self.members
        each = (count - 2) * (1 / self._own - count / (count - 1))
        return torch.stack([part.amax(-1) for part in each.split(self._levels, dim=-1)]).sum(0)


class CalibratedPosterior(Posterior):
    """The paper's mean, with the spread of the members' own reconstruction errors around it.

    That spread is widened, never narrowed, by how much worse the readings predict one another
    than the members do: the sign of a truth that has drifted from the ensemble.
    """

    noisy = False  # whether the noise is the instruments', and not just a regulariser

    @lasting
    def _held_out(self) -> HeldOutMembers:
        return HeldOutMembers(self)

    @lasting
    def _spread(self) -> Tensor:
        root = self._held_out.error_root()
        if self.noisy:
            solver = self._low_rank
            through = solver.gain.mT @ solver.basis
            root = torch.cat([root, through], dim=-2)
            if not root.requires_grad:  # fewer rows make the pass over the field cheaper
                root = torch.linalg.qr(root, mode="r").R
        return root

    @lasting
    def _expected(self) -> Tensor:
        return self._held_out.sensor_errors(self.noisy)

    @lasting
    def widening(self) -> Tensor:
        """The factor (...) on the variance, at least one."""
        weight, count = self.solver.weight, self.solver.observed.sum(-1).clamp_min(1)
        found = (super()._leave_one_out()[0] * weight).square()
        expected = self._expected * weight.square()
        # A sensor where the members hardly vary must not decide the matter alone.
        expected = expected + 0.01 * (expected.sum(-1) / count).unsqueeze(-1)
        ratio = (found / torch.where(expected > 0, expected, math.inf)).sum(-1) / count
        # The ratio rests on N errors only; 1 + 2 / N is about what Student's t adds for that.
        return (ratio * (1 + 2 / count.to(ratio.dtype))).clamp_min(1.0)

    @property
    def batch_shape(self) -> torch.Size:
        return self.coefficients.shape[:-1]

    def _rows(self) -> int:
        return self.ensemble.rank

    @property
    def root(self) -> Tensor:
        return self._spread * self.widening.sqrt()[..., None, None]

    def diagonal(self, at: Probe) -> Tensor:
        return self.prior.combine(at, self._spread).square().sum(-2) * self.widening[..., None]

    def moments(self, at: Probe) -> tuple[Tensor, Tensor]:
        return apply(self._project(at).mT, self.coefficients), self.diagonal(at)

    def _leave_one_out(self) -> tuple[Tensor, Tensor]:
        return super()._leave_one_out()[0], self._expected * self.widening[..., None]


class NoisyCalibratedPosterior(CalibratedPosterior):
    """The same for readings with known noise, which the members' values lack."""

    noisy = True
