"""Leave-one-out cross-validation over the members, in closed form.

Leaving out member m changes the covariance by a rank-one term. With S the posterior covariance of
the members' weights, less its part along the constant vector, the error in reconstructing that
member from the others is sqrt(M - 1) phi(x) . S e_m / S_mm.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tensors import product, rows_of
from ..inference.conditioning import Factor, factorise
from ..inference.left_out import in_closed_form, one_group_at_a_time, put, shared_errors
from ..inference.low_rank import LowRankPosterior
from ..linalg.solvers import apply
from ..observations.noise import StatedNoise


class HeldOutMembers:
    """Each member, reconstructed from the others at the sensors of `posterior`.

    On a multilevel ensemble one member of one level is left out at a time, and the levels add up.
    """

    def __init__(self, posterior: LowRankPosterior) -> None:
        features = posterior.prior.factor(posterior.readings.sensors)
        noise = posterior.readings.noise
        # With a stated noise, the readings have errors that the members lack.
        self._noisy = isinstance(noise, StatedNoise)
        self._levels = levels = list(posterior.source.levels)
        self.members, self.stretch = _level_sizes(levels, features)
        self._features, self._noise = features * self.stretch, noise
        self.solver = factorise(Factor(self._features), noise, posterior.solver.observed)
        self._root = _centred(self.solver.root, levels)
        self._s_mm = self._root.square().sum(-2)  # S_mm

    def error_root(self) -> Tensor:
        """R (..., M, M), such that |R phi(x)|^2 is the members' mean squared error at x."""
        size = ((self.members - 1) / self.members).sqrt() / (self.stretch * self._s_mm)
        return size.unsqueeze(-1) * (self._root.mT @ self._root) * self.stretch

    def sensor_errors(self) -> tuple[Tensor, Tensor]:
        """The members' mean squared error at each sensor when it too is left out, (..., N).

        The second tensor is what a stated noise adds to that for a reading.
        """
        solver = self.solver
        weight = torch.where(solver.observed, solver.weight, 1.0)
        precision = (solver.precision() / weight.square()).masked_fill(~solver.observed, 1.0)
        response = solver.sensitivity / weight.unsqueeze(-1)  # (..., N, M)
        error = response / (self._s_mm.unsqueeze(-2) * precision.unsqueeze(-1) + response.square())
        members = (error.square() * (self.members - 2) / self.members).sum(-1)
        noise = (precision - response.square().sum(-1)).clamp_min(0) / precision**2 * self._noisy
        return members / weight.square(), noise / weight.square()

    def group_errors(self, groups: Tensor, wanted: Tensor) -> Tensor:
        """The sum of both `sensor_errors`, when each `wanted` sensor is left out with its group.

        Taken as readings, the features F have the errors E = (Q_gg)^-1 U for U = (Q F)_g, and
        leaving out the group adds (U'E)_mm to S_mm.
        """
        response = self.solver.sensitivity.movedim(-1, 0)  # (M, ..., N)
        missed, variance = in_closed_form(self.solver, response, groups)
        added = torch.zeros_like(missed).index_add_(-1, groups, (response * missed).nan_to_num())
        s_mm = self._s_mm.unsqueeze(-2) + added[..., groups].movedim(0, -1)
        result = self._squared_error(missed.movedim(0, -1), s_mm, variance)
        for absent, rows in one_group_at_a_time(variance.isnan() & wanted, groups):
            result = put(result, self._without(absent, rows), absent, rows)
        return result

    def _without(self, absent: Tensor, rows: Tensor) -> Tensor:
        """`group_errors` at `rows`, from a solver without the `absent` sensors. There E = F S."""
        features, noise = self._features, self._noise
        solver = factorise(Factor(features), noise, self.solver.observed & ~absent)
        root, at = _centred(solver.root, self._levels), rows_of(features, rows)
        spread = product(at, root.mT)
        added = noise.variances.expand(*noise.variances.shape[:-1], absent.shape[-1])[..., rows]
        missed, variance = product(spread, root), spread.square().sum(-1) + added
        for j, (shared, solved) in enumerate(shared_errors(solver, noise, rows)):
            through = apply(solver.sensitivity.mT, shared)
            missed[..., j, :] -= through
            variance[..., j] -= (solved * shared).sum(-1) + 2 * (at[..., j, :] * through).sum(-1)
        return self._squared_error(missed, root.square().sum(-2).unsqueeze(-2), variance)

    def _squared_error(self, missed: Tensor, s_mm: Tensor, variance: Tensor) -> Tensor:
        """From E and S_mm (..., n, M). What E leaves of the errors' `variance` is the noise's."""
        members = ((missed / s_mm).square() * (self.members - 2) / self.members).sum(-1)
        return members + (variance - missed.square().sum(-1)).clamp_min(0) * self._noisy

    def distances(self) -> Tensor:
        """r' A^-1 r for the worst-fitting member of each level, summed: (...)."""
        count = self.members
        each = (count - 2) * (1 / self._s_mm - count / (count - 1))
        return torch.stack([part.amax(-1) for part in each.split(self._levels, dim=-1)]).sum(0)


def field_errors(
    sensors: Tensor,
    field: Tensor,
    levels: Sequence[int],
    alphas: Tensor,
    svd: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The held-out members' squared error, summed over a field, for each alpha: (..., alphas).

    `sensors` (..., N, M) and `field` (..., n, M) are features. One SVD serves every alpha:
    S = U + V diag(alpha / (s^2 + alpha)) V', where U projects on what no sensor sees. On a single
    level that follows from any `svd` of the sensors' features, given as s and V'.
    """
    members, stretch = _level_sizes(levels, sensors)
    if svd is not None and len(levels) == 1:
        values, right = svd[0] * stretch[0], _centred(svd[1], levels)
    else:
        values, right = torch.linalg.svd(_centred(sensors, levels) * stretch, False)[1:]
    seen = right.mT * (values > 1e-9 * values[..., :1]).unsqueeze(-2)  # V
    field = _centred(field, levels) * stretch
    if sensors.dim() > 2:  # the same norms from fewer rows, of which each element holds a copy
        field = torch.linalg.qr(field, mode="r").R
    along = product(field, seen)
    unseen = 1 - 1 / members - seen.square().sum(-1)  # U_mm
    hidden = unseen > 1e-12
    missed = (field - along @ seen.mT) * hidden.unsqueeze(-2)  # phi U
    constant, mixed, gram = missed.square().sum(-2), 2 * missed.mT @ along, along.mT @ along
    shrink = alphas / (values.square().unsqueeze(-1) + alphas)  # (..., k, alphas)
    lefts = (seen * part.unsqueeze(-2) for part in shrink.unbind(-1))
    inside = torch.stack([(left @ gram).mul_(left).sum(-1) for left in lefts], dim=-1)
    squares = constant.unsqueeze(-1) + (seen * mixed) @ shrink + inside  # (..., M, alphas)
    s_mm = (unseen * hidden).unsqueeze(-1) + seen.square() @ shrink
    return (squares / s_mm.square() * ((members - 1) / members / stretch**2)[:, None]).sum(-2)


def _level_sizes(levels: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """For each member (M,): its level's size, and the factor on the features without one."""
    members = torch.cat([like.new_full((count,), count) for count in levels])
    return members, ((members - 1) / (members - 2).clamp_min(1)).sqrt()


def _centred(rows: Tensor, levels: Sequence[int]) -> Tensor:
    parts = rows.split(list(levels), dim=-1)
    return torch.cat([part - part.mean(-1, keepdim=True) for part in parts], dim=-1)
