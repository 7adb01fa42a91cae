"""Cross-validation over the members, in closed form.

Leaving out member m changes the covariance by a rank-one term. With S the posterior covariance of
the members' weights, less its part along the constant vector, the error in reconstructing that
member from the others is sqrt(M - 1) phi(x) . S e_m / S_mm. `windows.py` has the same for a member
that takes its neighbours with it.
"""

import torch
from torch import Tensor

from ..._limits import blocks, check_size
from ..._tensors import broadcast, cached_with_gradients, product, rows_of
from ..inference.conditioning import Factor, factorise
from ..inference.left_out import in_closed_form, one_group_at_a_time, put, shared_errors
from ..inference.low_rank import LowRankPosterior
from ..linalg.solvers import LowRankSolver, WeightSolver, apply
from ..observations.noise import StatedNoise
from .inflation import narrowing
from .windows import Windows, centred, stretch_of

# Numerical.
_LEAST_LEFT = 1e-4  # of S_mm, for S to be taken as a difference
ROUNDING = 1e-13  # of the prior variance: errors from that difference are known only so far


def held_out(
    posterior: LowRankPosterior, inferred: Tensor | None = None
) -> "HeldOutMembers | LostMembers":
    """What gives the errors to expect of this posterior's mean.

    `inferred` (..., N) are variances of the readings' own errors, to count as if they were stated.
    """
    if posterior.source.truncation:
        return LostMembers(posterior)
    return HeldOutMembers(posterior, inferred)


class HeldOutMembers:
    """Each member, reconstructed from the others at the sensors of `posterior`.

    On a multilevel ensemble one member of one level is left out at a time, and the levels add up.

    Attributes:
        stretch: (M,), the factor on the features that makes up for the member left out.
        solver: That of the stretched features.
        few_sensors: Whether S is best held as the centring less B'B, for the solver's basis B.
    """

    def __init__(self, posterior: LowRankPosterior, inferred: Tensor | None = None) -> None:
        source, noise = posterior.source, posterior.readings.noise
        features = posterior.prior.factor(posterior.readings.sensors)
        observed = posterior.solver.observed
        self._levels, self._noise, self.windows = list(source.levels), noise, Windows.of(source)
        self._source, self.stretch = source, stretch_of(self._levels, features)
        self._features = features * self.stretch
        # Each squared error counts so much in the mean. A multilevel estimator may lack variance.
        self._share = self.windows.shares() * source.understatement().unsqueeze(-1)
        # With a stated noise, the readings have errors that the members lack.
        self._noisy = noise.instruments_share() * isinstance(noise, StatedNoise)
        if inferred is not None:
            self._noisy = inferred / noise.variances
        self.few_sensors = 2 * features.shape[-2] < features.shape[-1]
        if self.few_sensors:
            self.solver: WeightSolver = LowRankSolver(
                self._features, noise.variances, observed, noise.correlation
            )
            left = self.windows.centring() - self.windows.gram(self.solver.basis)
            self.few_sensors = bool((left.diagonal(dim1=-2, dim2=-1) > _LEAST_LEFT).all())
        else:
            self.solver = factorise(Factor(self._features), noise, observed)
        s_vv = left if self.few_sensors else self.windows.gram(self._root)
        self._inverse = self.windows.inverse(s_vv)
        self._s_mm = self.windows.middle(s_vv.diagonal(dim1=-2, dim2=-1))

    @cached_with_gradients
    def _root(self) -> Tensor:
        return centred(self.solver.root, self._levels)

    def error_sizes(self) -> Tensor:
        """d (..., M), such that sum (d_m (S stretch phi)_m)^2 is the mean squared error.

        This holds only if each member is held out alone.
        """
        return self._share.sqrt() / self._s_mm

    def error_root(self) -> Tensor:
        """R (..., H, M), such that |R phi(x)|^2 is the members' mean squared error at x."""
        rank = len(self.stretch)
        if self.few_sensors and not self.windows.single:  # few are held out, so S is never formed
            sums = self.windows.spread(self.windows.middle(self._inverse), rank)
            basis = self.solver.basis
            errors = centred(sums, self._levels) - (sums @ basis.mT) @ basis
            return self._share.sqrt().unsqueeze(-1) * errors * self.stretch
        check_size(
            (4, *self.solver.batch_shape, rank, rank),
            "The members' errors",
            "Truncate the ensemble, or use paper=True.",
        )
        if not self.few_sensors:
            return self._scaled_errors(self._root.mT @ self._root)
        basis = self.solver.basis
        identity = torch.eye(rank, dtype=basis.dtype, device=basis.device)
        errors = self._scaled_errors(centred(identity, self._levels) - basis.mT @ basis)
        return stacked([errors, ROUNDING**0.5 * identity])

    def _scaled_errors(self, s: Tensor) -> Tensor:
        errors = self.windows.errors(self._inverse, s).mT
        return self._share.sqrt().unsqueeze(-1) * errors * self.stretch

    def sensor_errors(self) -> tuple[Tensor, Tensor]:
        """The members' mean squared error at each sensor when it too is left out, (..., N).

        The second tensor is what a stated noise adds to that for a reading.
        """
        *_, of_noise, unit = self._sensors
        members = (self._squares_at_sensors * self._share.unsqueeze(-2)).sum(-1)
        if self.few_sensors and self.windows.single:
            members = members + ROUNDING * self._features.square().sum(-1)
        return members, of_noise * self._noisy * unit

    @cached_with_gradients
    def _sensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return _left_out_sensors(self.solver)

    @cached_with_gradients
    def _squares_at_sensors(self) -> Tensor:
        """(..., N, H). Leaving out a sensor adds a a' / q to S, for its response a and precision q.

        By Sherman and Morrison's formula, the errors are then S_vv^-1 a / (q + a' S_vv^-1 a).
        """
        (response, precision, _, unit), windows, parts = self._sensors, self.windows, []
        numbers_each = 4 * response.shape[:-2].numel() * windows.index.numel()
        for rows in blocks(response.shape[-2], numbers_each, response.device):
            a = windows.of_members(response[..., rows, :])
            solved = windows.times(self._inverse, a)
            errors = windows.middle(solved) / (precision[..., rows, None] + (solved * a).sum(-1))
            parts.append(errors.square())
        return torch.cat(parts, dim=-2) * unit.unsqueeze(-1)

    def narrowing(self, ratio: Tensor, weights: Tensor) -> Tensor:
        """`inflation.narrowing`, if the readings' `ratio` sums squared errors with `weights`."""
        if len(self._levels) > 1:  # a level's member is no field
            return torch.ones_like(ratio)
        squares = self._squares_at_sensors * self._share.sum(-1)[..., None, None]
        of_noise = (self.sensor_errors()[1] * weights).sum(-1, keepdim=True)
        return narrowing(ratio, apply(squares.mT, weights) + of_noise, self._squares_in_field())

    @torch.no_grad()
    def _squares_in_field(self) -> Tensor:
        """(..., H): each member's squared error, summed over a sample of the nodes."""
        field, totals = centred(self._source.field_sample(), self._levels), []
        root = self.solver.basis if self.few_sensors else self._root
        numbers_each = 3 * root.shape[:-2].numel() * field.shape[-1]
        for rows in blocks(field.shape[-2], numbers_each, field.device):
            along = product(field[..., rows, :], root.mT) @ root
            missed = field[..., rows, :] - along if self.few_sensors else along
            totals.append(self.windows.errors(self._inverse, missed).square().sum(-2))
        return torch.stack(totals).sum(0)

    def _mean_square(self, errors: Tensor) -> Tensor:
        return (errors.square() * self._share.unsqueeze(-2)).sum(-1)

    def group_errors(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Both `sensor_errors`, when each `wanted` sensor is left out with its group.

        Taken as readings, the features F have the errors E = (Q_gg)^-1 U for U = (Q F)_g, and
        leaving out the group adds (U'E)_mm to S_mm. That closed form is for single members.
        """
        members = noise = torch.full_like(self.solver.weight, torch.nan)
        if self.windows.single:
            response = self.solver.sensitivity.movedim(-1, 0)  # (M, ..., N)
            missed, variance = in_closed_form(self.solver, response, groups)
            added = torch.zeros_like(missed).index_add_(
                -1, groups, (response * missed).nan_to_num()
            )
            s_mm = self._s_mm.unsqueeze(-2) + added[..., groups].movedim(0, -1)
            missed = missed.movedim(0, -1)
            members, noise = (
                self._mean_square(missed / s_mm),
                _of_noise(missed, variance) * self._noisy,
            )
        for absent, rows in one_group_at_a_time(members.isnan() & wanted, groups):
            of_members, of_noise = self._without(absent, rows)
            members, noise = (
                put(members, of_members, absent, rows),
                put(noise, of_noise, absent, rows),
            )
        return members, noise

    def _without(self, absent: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """`group_errors` at `rows`, from a solver without the `absent` sensors. There E = F S."""
        features, noise = self._features, self._noise
        solver = factorise(Factor(features), noise, self.solver.observed & ~absent)
        root, at = centred(solver.root, self._levels), rows_of(features, rows)
        spread = product(at, root.mT)
        added = noise.variances.expand(*noise.variances.shape[:-1], absent.shape[-1])[..., rows]
        missed, variance = product(spread, root), spread.square().sum(-1) + added
        for j, (shared, solved) in enumerate(shared_errors(solver, noise, rows)):
            through = apply(solver.sensitivity.mT, shared)
            missed[..., j, :] -= through
            variance[..., j] -= (solved * shared).sum(-1) + 2 * (at[..., j, :] * through).sum(-1)
        errors = self.windows.errors(self.windows.inverse(self.windows.gram(root)), missed)
        noisy = self._noisy.expand(*self._noisy.shape[:-1], absent.shape[-1])[..., rows]
        return self._mean_square(errors), _of_noise(missed, variance) * noisy

    def distances(self) -> Tensor:
        """r' A^-1 r of each level's worst-fitting member, left out alone, and summed: (...)."""
        count = self.windows.members
        each = (count - 2) * (1 / self._s_mm - count / (count - 1))
        return torch.stack([part.amax(-1) for part in each.split(self.windows.counts, -1)]).sum(0)


class LostMembers:
    """The same for a truncated ensemble, which knows only how much variance its modes leave out.

    A new field is taken to be one of the modes, plus a part that no sensor tells of at other
    points. That has the share `unexplained` of the modes' variance.
    """

    def __init__(self, posterior: LowRankPosterior) -> None:
        source, readings = posterior.source, posterior.readings
        assert source.truncation is not None
        self.solver, self._unexplained = posterior.solver, source.truncation.unexplained
        self._lacking = self._unexplained * source.scale_at(readings.sensors.x)
        self._noisy = readings.noise.instruments_share() * isinstance(readings.noise, StatedNoise)

    def error_root(self) -> Tensor:
        """The modes' own error S phi, the rest through the sensors, and the rest itself."""
        root, rank = self.solver.root, self.solver.root.shape[-1]
        itself = self._unexplained**0.5 * torch.eye(rank, dtype=root.dtype, device=root.device)
        through = self.solver.sensitivity * self._lacking.sqrt().unsqueeze(-1)
        return stacked([root.mT @ root, through, itself])

    def sensor_errors(self) -> tuple[Tensor, Tensor]:
        response, precision, of_noise, unit = _left_out_sensors(self.solver)
        of_modes = response.square().sum(-1) / precision**2
        return of_modes * unit + of_noise * self._lacking, of_noise * self._noisy * unit

    def narrowing(self, ratio: Tensor, weights: Tensor) -> Tensor:
        """None, since the members would have to bear it out."""
        return torch.ones_like(ratio)

    def group_errors(self, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """NaN where the closed form does not serve."""
        solver = self.solver
        missed, variance = in_closed_form(solver, solver.sensitivity.movedim(-1, 0), groups)
        missed = missed.movedim(0, -1)
        of_noise, lacking = _of_noise(missed, variance), self._lacking * solver.weight.square()
        return missed.square().sum(-1) + of_noise * lacking, of_noise * self._noisy


def _left_out_sensors(solver: WeightSolver) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In units of the noise: A^-1 F, the diagonal of A^-1, and the noise's part of each error.

    The last tensor is that unit, the noise's variance.
    """
    weight = torch.where(solver.observed, solver.weight, 1.0)
    precision = (solver.precision() / weight.square()).masked_fill(~solver.observed, 1.0)
    response = solver.sensitivity / weight.unsqueeze(-1)  # (..., N, M)
    of_noise = (precision - response.square().sum(-1)).clamp_min(0) / precision**2
    return response, precision, of_noise, weight**-2


def _of_noise(missed: Tensor, variance: Tensor) -> Tensor:
    """What the features' errors E (..., n, M) leave of the errors' `variance` is the noise's."""
    return (variance - missed.square().sum(-1)).clamp_min(0)


def stacked(roots: list[Tensor]) -> Tensor:
    """One root (..., r, M) for the sum of the covariances that have these."""
    batch = broadcast(*(root.shape[:-2] for root in roots))
    return torch.cat([root.expand(*batch, -1, -1) for root in roots], dim=-2)
