"""Fitting a hybrid whose covariance is learned from the members."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._tensors import broadcast
from ..gp.conditioning import factorise
from ..gp.folds import folds
from ..gp.learning import DEGREES
from ..gp.optimise import LOWEST_RAW
from ..gp.solvers import Solver
from ..sources import HeldProbe
from .hybrid_fit import Fit, Values

_EVIDENCE = 3.0  # the log of the odds that a correction needs: 20 to 1
_EXPLAINED = 1e-2  # of the readings' departure from the mean: the runs then miss next to nothing


class _Candidate(NamedTuple):
    """Values of the hyperparameters, and their log posterior (...)."""

    values: dict[str, Tensor]
    evidence: Tensor

    def where(self, keep: Tensor, other: "_Candidate") -> "_Candidate":
        values = {
            name: own.where(keep[(..., *[None] * (own.dim() - keep.dim()))], other.values[name])
            for name, own in self.values.items()
        }
        return _Candidate(values, self.evidence.where(keep, other.evidence))


class EarnedFit(Fit):
    """The members know more than the readings, so a correction or a noise must earn its place.

    The readings are fitted without them, and with them. The second fit is kept only if it is far
    more probable, and predicts each reading from the others better.
    """

    NONE: ClassVar[Values] = dict.fromkeys(
        ("correction_scale", "offset_scale", "rho_scale", "relative_noise"), math.exp(LOWEST_RAW)
    )
    GRID: ClassVar[list[Values]] = [
        {"correction_scale": size, "rho_scale": size, "length": length, "roughness": roughness}
        for size in (1e-3, 0.1, 10.0, 1e3, 1e5)
        for length, roughness in ((0.15, 1.0), (0.4, 1.0), (0.4, 1e-4), (1.0, 1e-4))
    ]

    def prepare(self) -> None:
        used = ~torch.atleast_2d(self.model.train_targets).isnan().flatten(0, -2).all(0)
        self.kernel.kernel.fit(self.x[..., used, :])
        if not used.any():
            self.start(self.NONE)
        super().prepare()

    def search(self) -> None:
        sensors, residual = self.readings.sensors, self.readings.residual
        with torch.no_grad():
            self.start({})
            scale = self.kernel.physics_scale[..., None, None]
            self._physics = self.model._prior().terms[0].cross(sensors, sensors) / scale
        plain, plain_error = self._without_correction(), self._error()
        corrected, error = self._with_correction(plain), self._error()
        # The second fit has seen the readings that it leaves out. Where the runs alone all but
        # explain them, that is worth more than a correction is, so it must halve the error.
        explained = plain_error < _EXPLAINED**2 * self._summed(residual)
        better = error < plain_error / (1 + 3 * explained)
        needed = _EVIDENCE + self._members_gain(plain, corrected)
        earned = better & (corrected.evidence > plain.evidence + needed)
        self.assign(corrected.where(earned, self._cautious(plain)).values)

    @torch.no_grad()
    def _members_gain(self, plain: _Candidate, corrected: _Candidate) -> Tensor | float:
        """In a stack, the most evidence that a correction would get from held-out members.

        It gets some for being free of the runs' sampling error. But it would then take the signal
        that tells of the other variables, so only a bias may earn it its place.
        """
        source, (sensors, residual, observed, *_) = self.model._source, self.readings
        if len(source.layout.variables) == 1:
            return 0.0

        def scores(candidate: _Candidate) -> Tensor:
            self.assign(candidate.values)
            prior, found = self.model._prior(), []
            for kept, held in folds(sensors.features, source.levels):
                others = HeldProbe(sensors.x, sensors.mean, kept)
                solver = factorise(prior.cross(others, others), self.noise(), observed)
                held = held[
                    (None,) * (max(residual.dim(), len(solver.batch_shape) + 1) + 1 - held.dim())
                ]
                found.append(solver.log_prob(held.movedim(-1, 0)))
            return torch.cat(found)

        gains = scores(corrected) - scores(plain)
        shape = self.readings.batch_shape
        mean, variance = (
            p.expand(broadcast(p.shape, shape)) for p in (gains.mean(0), gains.var(0))
        )
        return (self.pooled(mean) + 3 * self.pooled(variance).sqrt()).clamp_min(0.0)

    def _cautious(self, plain: _Candidate) -> _Candidate:
        """With at least the scale that Student's t gives, as the members have shown.

        Readings from where little happens say that the truth is tame, but not how tame elsewhere.
        """
        if (scale := plain.values.get("physics_scale")) is None:
            return plain
        count = self.pooled(self.readings.residual.isfinite().sum(-1).to(scale))
        least = (DEGREES + count * scale) / (DEGREES - 2 + count)
        return plain._replace(values=plain.values | {"physics_scale": scale.maximum(least)})

    def _without_correction(self) -> _Candidate:
        names = [name for name in self.learned if name == "physics_scale"]
        self.start(self.NONE)
        if names:
            self.maximise(list(map(self.raw, names)), [self.NONE])
        return self._candidate(names)

    def _with_correction(self, plain: _Candidate) -> _Candidate:
        """Each entry of a batch is searched from the point of a grid that suits it best.

        Where that already beats `plain`, a large, smooth error is tried as well.
        """
        self.start({})
        best = self._candidate(self.learned)
        for values in self.GRID:
            self.assign(values)
            own = self._candidate(self.learned)
            best = own.where(own.evidence > best.evidence, best)
        further = self.starts()[1:] if (best.evidence > plain.evidence).any() else []
        self.maximise(list(self.free.values()), [best.values, *further])
        return self._candidate(self.learned)

    @torch.no_grad()
    def _candidate(self, fitted: list[str]) -> _Candidate:
        """The present values, under the priors of those that are `fitted`."""
        evidence, shape = self.pooled(self.log_likelihood()), self.kernel.physics_scale.shape
        for name in fitted:
            away = self.PRIORS[name].deviation(name, tuple(shape), self.holders[name])
            evidence = evidence - away.square().sum(-1) / 2
        values = {name: getattr(self.holders[name], name) for name in self.learned}
        return _Candidate(values, evidence)

    def _solver(self) -> Solver:
        """The runs' part of the matrix never changes, so it is not evaluated again."""
        sensors, observed = self.readings.sensors, self.readings.observed
        matrix = self._physics * self.kernel.physics_scale[..., None, None]
        matrix = matrix + self.model._prior().terms[1].cross(sensors, sensors)
        return factorise(matrix, self.noise(), observed)

    def log_likelihood(self) -> Tensor:
        found = self._solver().log_prob(self.readings.residual)
        return found.expand(broadcast(found.shape, self.readings.batch_shape))

    @torch.no_grad()
    def _error(self) -> Tensor:
        return self._summed(self._solver().leave_one_out(self.readings.residual)[0])

    def _summed(self, errors: Tensor) -> Tensor:
        """The sum of their squares at the measured readings, free of units."""
        errors = errors.where(self.readings.noise.measured(self.readings.observed), 0.0)
        return self.pooled(
            (errors.square() / self.model._source.scale_at(self.readings.sensors.x)).nansum(-1)
        )
