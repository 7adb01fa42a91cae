"""Learning a localized covariance from members that are held out.

Each draw takes some nodes and one fold of the members. It scores the members of that fold under
the covariance of the others, by Student's t, so that each has an amplitude of its own. A member
counts in proportion to its mean square, as it would in the squared error of a reconstruction.

Most draws are scattered over the field, as sensors are. Those cannot tell a nugget of 1e-5 from one
of 1e-2, though many readings can. So a few more are patches of neighbours. These count for so
little that they settle only what the others leave open. They have no say where S stands alone: its
nugget then stands for what the members do not span, which is smooth, and so is not seen in a patch.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import spread_of
from ...sources import Source
from ...sources.at_points import joined
from ...sources.base import SAMPLE_NODES
from ...sources.patches import patches
from ..covariances.basins import find_basins, regions
from ..covariances.localized import (
    WEIGHTS,
    LocalizationSettings,
    Localized,
    LocalizedInputs,
    PairTerms,
)
from .fixed_pairs import PLAIN_TERMS, Coefficients, FixedPairs
from .folds import folds
from .optimise import LOWEST_RAW, minimise, one_openblas_thread
from .student_score import FLOOR, student_score

_OFF = math.exp(LOWEST_RAW)
# Priors.
_WIDEST = 1.5  # a prior variance, over that of the runs, beyond which there is a penalty
_WORTH = 0.01  # the log odds for each node against a covariance with further terms
# Where S stands alone, its nuggets start here. Tens of nodes cannot show that a small nugget is too
# large, but hundreds of exact readings would be blurred by it.
_PLAIN_NUGGET = 1e-7
_PATCH_WEIGHT = 0.03  # of the patches together, where the scattered draws have a weight of one
# Numerical.
_DRAWS, _PATCHES, _NODES, _STEPS = 32, 8, 64, 120
_MEMORY = 60  # steps of L-BFGS: with a shorter one, it needs more of them
# Beside the tapers, a larger nugget. Without it, exact relations among the nodes, as between two
# variables, would decide the search, and rounding errors would steer it.
_LEAST_NUGGET = 1e-6
_LEAST_SPREAD = 1e-6  # of a node that is learned from, relative to the typical one


class LearnedLocalization(NamedTuple):
    settings: LocalizationSettings
    basins: Tensor  # see `find_basins`


def why_not_learnable(source: Source) -> str | None:
    """Why members cannot be held out from this source, as the end of a sentence, or None."""
    if not source.runs:
        return "this function has no points at which to read them. Pass train_x"
    if source.truncation:
        return "a truncated ensemble has lost them. Build it without rank or variance"
    if max(source.levels) < 3:
        return f"it needs at least three, got {max(source.levels)}"
    return None


@torch.no_grad()
def learn(source: Source) -> LearnedLocalization:
    """The settings and the basins, which the source remembers."""
    return source.remembered("learned", lambda: _learn(source))


def _learn(source: Source) -> LearnedLocalization:
    basins, start = find_basins(source), LocalizationSettings.initial(source)
    parts = [source.sample(SAMPLE_NODES), *patches(source, _PATCHES, 2 * _NODES)]
    sample, ends = joined(parts), np.cumsum([part.shape[-1] for part in parts])
    points, unit = Localized(source, start, regions(source, basins)).points(sample)
    batch, best_settings = source.batch_shape, []

    def of(scenario: tuple[int, ...], values: Tensor) -> Tensor:
        return values.expand(*batch, sample.x.shape[-2], -1)[scenario].cpu().double()

    for scenario in np.ndindex(tuple(batch)):
        inputs = points.map(partial(of, scenario))
        features = of(scenario, sample.features / unit)
        varying = np.flatnonzero(inputs.spread[:, 0].numpy() > _LEAST_SPREAD)
        scattered, *near = np.split(varying, np.searchsorted(varying, ends[:-1]))
        if len(scattered):
            with torch.enable_grad(), one_openblas_thread():
                draws = _Draws(source, inputs, features, scattered, near)
                best_settings.append(draws.best(start))
        else:  # the runs vary in so small a part that the sample misses it, so S stays as it is
            weights = torch.full_like(start.weights, _OFF)
            weights[:, 0] = 1.0
            best_settings.append(start._replace(weights=weights))
    settings = (
        torch.stack(part).reshape((*batch, *part[0].shape))
        for part in zip(*best_settings, strict=True)
    )
    return LearnedLocalization(LocalizationSettings(*settings), basins)


class _Draws:
    """The draws of one scenario, of which only one triangle of each matrix is kept.

    Args:
        source: The runs.
        points, features: At all the nodes that were read.
        scattered: The numbers of those that are spread over the field, and at which the runs vary.
        near: The same for each patch.
    """

    def __init__(
        self,
        source: Source,
        points: LocalizedInputs,
        features: Tensor,
        scattered: np.ndarray,
        near: list[np.ndarray],
    ) -> None:
        split = list(folds(features, source))
        nodes, first_patch = _choose_nodes(scattered, near, len(split))
        kept, self._held = (
            torch.stack([split[draw % len(split)][side][drawn] for draw, drawn in enumerate(nodes)])
            for side in (0, 1)
        )
        sizes = [held.square().mean(0) for _, held in split]
        self._weight = torch.stack([sizes[draw % len(split)] for draw in range(len(nodes))])
        self._weight[first_patch:] *= _PATCH_WEIGHT * first_patch / max(len(nodes) - first_patch, 1)
        self._weight /= self._weight.sum()
        self._without_patches = self._weight.clone()
        self._without_patches[first_patch:] = 0.0
        rows, columns = torch.triu_indices(*[nodes.shape[-1]] * 2, device="cpu")
        points = points.map(lambda part: part[nodes])
        points = points._replace(spread=spread_of(kept.square().sum(-1, keepdim=True)))
        pairs = PairTerms.of(
            (kept @ kept.mT)[:, rows, columns],
            points.map(lambda part: part[:, rows]),
            points.map(lambda part: part[:, columns]),
            source.layout.embed_axes,
        )._replace(varies=kept.new_ones(()))  # all runs vary at these nodes, if a fold's do not
        self._pairs = FixedPairs(pairs)

    def best(self, start: LocalizationSettings) -> LocalizationSettings:
        """The simplest of three nested models that scores about as well as the best.

        They are S with a nugget, every term but the tapers, and every term.
        """
        only = torch.tensor([name in PLAIN_TERMS for name in WEIGHTS], device="cpu")
        bare = torch.full_like(start.weights, _PLAIN_NUGGET).where(only, _OFF)
        bare[:, 0] = start.weights[:, 0]
        plain = self._fitted(start._replace(weights=bare), only, FLOOR)
        full = self._fitted(start, torch.ones_like(only), _LEAST_NUGGET)
        weights = full.weights.clone()
        weights[:, 0], weights[:, 1:3] = weights[:, :3].sum(-1), _OFF
        options = [plain, full._replace(weights=weights), full]
        count = self._held.shape[-2]
        losses = [float(self._loss(option, self._without_patches)) / count for option in options]
        best = next(
            o for o, loss in zip(options, losses, strict=True) if loss < min(losses) + _WORTH
        )
        # Where the members span the field, the t distribution says nothing sound about the size.
        size = plain.weights[:, 0].mean() if best is plain else 1.0
        return best._replace(weights=(best.weights / size).clamp_min(_OFF))

    def _fitted(
        self, start: LocalizationSettings, free: Tensor, nugget: float
    ) -> LocalizationSettings:
        """With the weights that are not `free` as they start, and at least this `nugget`."""
        others = torch.cat([part.flatten() for part in start[1:]])  # as one, for fewer operations
        raw = [torch.zeros_like(part, requires_grad=True) for part in (start.weights, others)]
        plain, axes = not free.all(), len(start.taper_length)
        weight = self._without_patches if plain else self._weight
        least = pad(start.weights.new_tensor([nugget]), (len(WEIGHTS) - 1, 0))

        def logs() -> Tensor:
            """The logs of the weights' factors, shrunk towards their mean over the variables."""
            return raw[0].mean(0).lerp(raw[0], 0.1)

        def settings(shrunk: Tensor) -> LocalizationSettings:
            # A weight may vanish, but the rest stay within a few hundred times their start.
            weights = start.weights * (shrunk * free).exp() + least
            scaled = others * (6 * (raw[1] / 6).tanh()).exp()
            taper, smooth, numbers = scaled.tensor_split([axes, 2 * axes])
            return LocalizationSettings(weights, taper, smooth, *numbers.unbind())

        def loss() -> Tensor:
            trial = settings(shrunk := logs())
            pull = shrunk.square().sum() + raw[1].square().sum()
            # The draws say little about the largest scales, where the prior must not balloon.
            excess = (trial.weights.sum(-1) / _WIDEST).log().clamp_min(0).square().sum()
            return self._loss(trial, weight, plain) + 4 * excess + 1e-2 * pull

        minimise(loss, raw, _STEPS, tolerance=1e-13, memory=_MEMORY)
        return LocalizationSettings(*(part.detach() for part in settings(logs())))

    def _loss(self, settings: LocalizationSettings, weight: Tensor, plain: bool = False) -> Tensor:
        """The mean of -log p, with a `weight` for each draw and member.

        If `plain`, only S and the nuggets count. Autograd sees only the few coefficients. The
        gradient by those is in closed form.
        """
        coefficients = Coefficients.of(settings)
        triangles = self._pairs.entries(coefficients, plain).view(len(self._held), -1)
        value, slope = student_score(triangles, self._held, weight)
        gradient = self._pairs.gradient(coefficients, plain, slope.flatten())
        for part, by_part in zip(coefficients, gradient, strict=True):
            value = value + ((part - part.detach()) * by_part).sum()
        return value


def _choose_nodes(scattered: np.ndarray, near: list[np.ndarray], count: int) -> tuple[Tensor, int]:
    """The nodes of each draw, (draws, n), for `count` folds, and how many precede the patches."""
    if len(scattered) <= 2 * _NODES:  # so few that each draw takes them all
        chosen, near = [scattered] * count, []
    else:
        rng = np.random.default_rng(0)
        chosen = [rng.permutation(scattered)[:_NODES] for _ in range(count * -(-_DRAWS // count))]
        near = [patch[:_NODES] for patch in near if len(patch) >= _NODES]
    return torch.as_tensor(np.stack([*chosen, *near]), device="cpu"), len(chosen)
