"""Error bars from reconstructing each member from the others."""

import math

import torch
from torch import Tensor

from .._derivatives import tracked
from .._tensors import broadcast, lasting
from ..ensembles import Probe
from .held_out import HeldOutMembers
from .posterior import Posterior
from .regulariser import Regulariser
from .solvers import apply


class CalibratedPosterior(Posterior):
    """The paper's mean, with the spread of the members' own reconstruction errors around it.

    That spread is widened, never narrowed, by how much worse the readings predict one another
    than the members do: the sign of a truth that has drifted from the ensemble. This class takes
    the readings to be exact, and their noise for a mere regulariser.
    """

    @lasting
    def _held_out(self) -> HeldOutMembers:
        return HeldOutMembers(self)

    @lasting
    def terms(self) -> list[tuple[Tensor, Tensor]]:
        """Roots R (..., r, M) and factors (...). The variance is the sum of factor |R phi(x)|^2."""
        return [(self._held_out.error_root(), self._widening)]

    @lasting
    def _expected(self) -> Tensor:
        return self._held_out.sensor_errors(noisy=False)

    @lasting
    def _widening(self) -> Tensor:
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
        parts = [root * factor.sqrt()[..., None, None] for root, factor in self.terms]
        batch = broadcast(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], dim=-2)

    def diagonal(self, at: Probe) -> Tensor:
        parts = [
            self.prior.combine(at, root).square().sum(-2) * factor[..., None]
            for root, factor in self.terms
        ]
        return sum(parts[1:], parts[0])

    def moments(self, at: Probe) -> tuple[Tensor, Tensor]:
        return apply(self._project(at).mT, self.coefficients), self.diagonal(at)

    def _leave_one_out(self) -> tuple[Tensor, Tensor]:
        return super()._leave_one_out()[0], self._expected * self._widening[..., None]


class StatedNoisePosterior(CalibratedPosterior):
    """The same for readings with known noise, which the members' values lack."""

    @lasting
    def terms(self) -> list[tuple[Tensor, Tensor]]:
        through = self._low_rank.gain.mT @ self._low_rank.basis
        root = torch.cat([self._held_out.error_root(), through], dim=-2)
        return [(_fewest_rows(root), self._widening)]

    @lasting
    def _expected(self) -> Tensor:
        return self._held_out.sensor_errors(noisy=True)


class UnknownNoisePosterior(CalibratedPosterior):
    """The same for readings that may be noisy: their noise is inferred from them, and added."""

    @lasting
    def terms(self) -> list[tuple[Tensor, Tensor]]:
        solver = self._low_rank
        with torch.no_grad():
            noise = Regulariser(self).instrument_noise().detach()
        unit = self.ensemble._by_variable(self.ensemble._learned_scales(), self.sensors.x).sqrt()
        through = (solver.gain * (solver.weight * unit).unsqueeze(-2)).mT @ solver.basis
        return [(self._held_out.error_root(), self._widening), (_fewest_rows(through), noise)]


def _fewest_rows(root: Tensor) -> Tensor:
    """A root of the same covariance that makes the pass over the field cheaper."""
    if tracked(root) or root.shape[-2] <= root.shape[-1]:
        return root
    return torch.linalg.qr(root, mode="r").R
