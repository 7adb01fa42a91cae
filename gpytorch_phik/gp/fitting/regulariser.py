"""Choosing the paper's regulariser alpha, relative to the ensemble's mean variance."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..._derivatives import outside_vmap
from ..._tensors import summed_to
from ...sources import Source
from ..inference.low_rank import LowRankPosterior
from .field_errors import field_errors
from .nuggets import nuggets
from .windows import Windows

# Prior: Student's t on log(alpha), which is firm near its median and yields to strong evidence.
DEFAULT_NOISE, _WIDTH, _DEGREES = 2e-2, 1.5, 4.0


def fitted_alpha(posterior: LowRankPosterior, batch_shape: torch.Size) -> Tensor:
    """The alpha that the readings prefer, but at least the `members_floor`.

    There is one alpha for each element of `batch_shape`, which the other elements share.

    Sensors that are far apart predict one another best if they are ignored, since their covariance
    is mere chance. That preference is slight, but all sets of readings have it, and a batch would
    add it up to an alpha that ignores the readings at their own places too. So a batch's alpha
    is capped at the larger of two: that which an average one of its sets prefers, and the largest
    under which its leave-one-out z-scores still have a mean square of one.
    """

    def scores(part: LowRankPosterior) -> list[Tensor]:
        regulariser = Regulariser(part)
        return [*regulariser.evidence_of_floor(), *regulariser.reading_scores()]

    *evidence, score, excess, sets = posterior.per_pattern(scores, [1] * 5)
    score, excess, sets = (summed_to(p, (*batch_shape, p.shape[-1])) for p in (score, excess, sets))
    logs, prior = _candidates(score)
    # The posterior mean of log(alpha) moves smoothly with the data.
    of_all, of_one = (
        ((s + prior).softmax(-1) * logs).sum(-1) for s in (score, score / sets.clamp_min(1))
    )
    borne_out = logs.where(excess > 0, logs[0]).amax(-1)
    preferred = of_all.minimum(of_one.maximum(borne_out)).exp()
    return torch.maximum(preferred, _floor(posterior.source, evidence, batch_shape))


def members_floor(posterior: LowRankPosterior, batch_shape: torch.Size) -> Tensor:
    """The alpha that the members need at these sensors, for each element of `batch_shape`.

    The truth is no easier to reconstruct than one more run, unless the readings prove that it is a
    combination of the runs. Under a warp they cannot: any dry day equals a dry run.
    """
    evidence = posterior.per_pattern(lambda part: Regulariser(part).evidence_of_floor(), [1, 1])
    return _floor(posterior.source, evidence, batch_shape)


def _floor(source: Source, evidence: list[Tensor], batch_shape: torch.Size) -> Tensor:
    errors, outside = (summed_to(part, (*batch_shape, part.shape[-1])) for part in evidence)
    return _needed(source, errors) * (outside_vmap(outside[..., 0] > 0) | source.layout.warped)


def _needed(source: Source, member_errors: Tensor) -> Tensor:
    """The least alpha (...) whose `member_errors` are about the smallest."""
    alphas = nuggets(member_errors, 2)
    if source.truncation:  # the members are lost, but not what their modes leave unexplained
        unexplained = torch.full_like(member_errors[..., 0], source.truncation.unexplained)
        return unexplained.clamp_min(alphas[0])
    good = member_errors <= 1.001 * member_errors.amin(-1, keepdim=True)
    return alphas.where(good, alphas[-1]).amin(-1)


class Regulariser:
    """What the members and the readings say about alpha at the sensors of `posterior`.

    No method is differentiable.
    """

    def __init__(self, posterior: LowRankPosterior) -> None:
        sensors = posterior.readings.sensors
        observed = posterior.readings.noise.measured(posterior.solver.observed)
        self._source, self._observed = posterior.source, observed
        spread = posterior.source.scale_at(sensors.x).sqrt()
        self._features = (posterior.prior.factor(sensors) * (observed / spread)[..., None]).detach()
        self._residual = torch.where(observed, posterior.readings.residual / spread, 0.0)

    def member_errors(self) -> Tensor:
        """For each alpha, the error of each member's whole field as rebuilt from the others."""
        source, features = self._source, self._features
        alphas = nuggets(features, 2)
        if source.truncation:
            return features.new_zeros(*features.shape[:-2], len(alphas))
        field, windows = source.field_sample(), Windows.of(source)
        return field_errors(features, field, source.levels, windows, alphas, self._svd[1:])

    def evidence_of_floor(self) -> list[Tensor]:
        """The `member_errors`, and whether the readings lie outside the members' span, (..., 1)."""
        return [self.member_errors(), ~self.in_the_span().unsqueeze(-1)]

    def instrument_noise(self) -> Tensor:
        """The posterior mean (...) of the readings' own noise, where nobody stated it.

        The readings have the covariance C + (needed + noise) I, times a factor of their own that
        makes them Student's t. Too few readings to tell leave the noise at its prior.

        Windows of one stream share their instruments, so they get the median. Their own course in
        time shows the noise, so none of it is put down to what the members need.
        """
        logs, prior = _candidates(self._features)
        along, rest = (part.square() for part in self._split())
        count = self._observed.sum(-1, keepdim=True).to(logs.dtype)
        is_stream = self._source.span > 1 and self._features.dim() == 2
        needed = logs.new_zeros(()) if is_stream else _needed(self._source, self.member_errors())
        nugget = needed.unsqueeze(-1) + logs.exp()  # (..., steps)
        total = self._svd[1].square().unsqueeze(-2) + nugget.unsqueeze(-1)
        distance = (along / total).sum(-1) + rest.sum(-1) / nugget
        logdet = total.log().sum(-1) + (count - total.shape[-1]) * nugget.log()
        score = -0.5 * logdet - (_DEGREES + count) / 2 * (distance / _DEGREES).log1p()
        factor = (_DEGREES + distance) / (_DEGREES + count - 2)
        noise = ((score + prior).softmax(-1) * factor * logs.exp()).sum(-1)
        noise = noise.median().expand(noise.shape) if is_stream else noise
        # Rounded to steps of 9%, so that it is locally constant in the sensors and the readings.
        # The error bars' gradients are then exact, although none passes through the SVD.
        return 2 ** ((8 * noise.log2()).round() / 8)

    @cached_property
    def _svd(self) -> tuple[Tensor, Tensor, Tensor]:
        left, values, right = torch.linalg.svd(self._features, full_matrices=False)
        return left, values, right

    def _split(self) -> tuple[Tensor, Tensor]:
        """The residual along the singular vectors, (..., 1, k), and beside them, (..., 1, N)."""
        residual, left = self._residual.unsqueeze(-2), self._svd[0]
        along = residual @ left
        return along, (residual - along @ left.mT) * (left.shape[-2] > left.shape[-1])

    def in_the_span(self) -> Tensor:
        """(...): whether the members fit more distinct readings than they have freedom, exactly."""
        along, rest = (part.square()[..., 0, :] for part in self._split())
        values = self._svd[1]
        free = values > 1e-6 * values[..., :1]
        missed = (along * ~free).sum(-1) + rest.sum(-1)
        sizes = self._features.square().sum(-1).sort().values
        distinct = (sizes.diff(prepend=0 * sizes[..., :1]) > 1e-9 * sizes).sum(-1)
        return (distinct > free.sum(-1)) & (missed < 1e-10 * along.sum(-1))

    def reading_scores(self) -> list[Tensor]:
        """What the readings' leave-one-out errors say of each of the `_candidates`.

        One SVD gives those errors for every alpha. Each pair of readings enters two of them, so
        they count as N / 2 normal errors of unknown size.

        Returns:
            Their log score, and the sum of z^2 - 1 for their z-scores, (..., steps) each. Then 1
            where there are readings to predict one another, and otherwise 0, (..., 1).
        """
        (left, values, _), (along, outside) = self._svd, self._split()
        logs = _candidates(values)[0]
        kept = 1 / (1 + values.square().unsqueeze(-2) / logs.exp().unsqueeze(-1))  # (..., steps, k)
        misfit, rest = (kept * along) @ left.mT + outside, kept @ left.square().mT
        if left.shape[-2] > left.shape[-1]:
            rest = rest + (1 - left.square().sum(-1)).clamp_min(0).unsqueeze(-2)
        count = self._observed.sum(-1, keepdim=True)
        squares = (misfit / rest).square().masked_fill(~self._observed.unsqueeze(-2), 0.0)
        score = -0.25 * count * squares.sum(-1).clamp_min(torch.finfo(squares.dtype).tiny).log()
        # An error's variance is alpha / rest.
        excess = (squares * rest).sum(-1) / logs.exp() - count
        return [score, excess, (count > 1).to(score).expand(*score.shape[:-1], 1)]


def _candidates(like: Tensor) -> tuple[Tensor, Tensor]:
    """The values of log(alpha) that are tried, and the log of their prior."""
    logs = nuggets(like, 8, high=2).log()
    distance = (logs - math.log(DEFAULT_NOISE)) / _WIDTH
    return logs, -(_DEGREES + 1) / 2 * (distance.square() / _DEGREES).log1p()
