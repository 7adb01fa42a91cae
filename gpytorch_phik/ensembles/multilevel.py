"""Many cheap runs and few costly ones, combined by multilevel Monte Carlo."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._tensors import work_dtype
from .base import Ensemble
from .levels import (
    LevelSummary,
    PairMoments,
    allocate,
    check_levels,
    pair_moments,
    paired,
    warn_unpaired,
)
from .multilevel_probe import MultilevelProbe
from .probe import Probe
from .runs import Runs
from .sampled import SampledEnsemble

ESTIMATORS = ("paper", "regression")


class MultilevelEnsemble(Ensemble):
    """mu = mu_base + sum_l mean(fine_l - coarse_l), k = k_base + sum_l cov(fine_l - coarse_l).

    Use it when coarse runs are cheap and fine ones are few. Each level stays at its own
    resolution, and the whole field is the finest level's. Where a coarse level stops short of the
    finest, as cell-centred grids do, it is continued by its nearest value.

    Args:
        base: The many runs on the coarsest level.
        pairs: (fine, coarse) for each further level, from coarse to fine: the same random draws,
            in the same order unless they are labelled, at two resolutions.
        estimator: "paper" is the formula above. Its covariance leaves out the term between a
            level and its correction. "regression" removes that bias by writing
            fine = rho coarse + (fine - rho coarse), with rho regressed over all nodes.
    """

    @torch.no_grad()
    def __init__(
        self,
        base: Ensemble,
        pairs: Sequence[tuple[Ensemble, Ensemble]],
        *,
        estimator: str = "paper",
    ) -> None:
        if estimator not in ESTIMATORS:
            raise ValueError(f"estimator must be one of {ESTIMATORS}, got {estimator!r}.")
        check_levels(base, pairs)
        pairs = [paired(*pair, level) for level, pair in enumerate(pairs, start=1)]
        self.estimator = estimator
        doubles = any(part.dtype == torch.float64 for pair in [[base], *pairs] for part in pair)
        dtype = torch.float64 if doubles else torch.float32
        self._adopt(base.to(dtype), [(fine.to(dtype), coarse.to(dtype)) for fine, coarse in pairs])
        for level, (fine, _) in enumerate(self.pairs, start=1):
            if not fine._domain_free() and self.device.type != "meta":
                warn_unpaired(self._moments(level), level)

    def _adopt(self, base: Ensemble, pairs: list[tuple[Ensemble, Ensemble]]) -> Any:
        self.base, self.pairs = base, tuple(pairs)
        self._finest = finest = pairs[-1][0]
        self._domain, self._mask, self._reference = finest._domain, finest._mask, finest._reference
        self._labels, self._clamp = finest._labels, finest._clamp
        self._members = base._members + tuple(m for fine, _ in pairs for m in fine._members)
        # Of a pair, the side that knows more about the runs speaks for both.
        known = [max(pair, key=lambda part: _detail(part._runs)) for pair in pairs]
        self._known_runs = tuple(runs for part in (base, *known) for runs in part._runs)
        return self

    def _of_members(self, levels: list[list[int]]) -> Ensemble:
        pairs = [
            (fine._of_members([members]), coarse._of_members([members]))
            for (fine, coarse), members in zip(self.pairs, levels[1:], strict=True)
        ]
        return self._replace()._adopt(self.base._of_members(levels[:1]), pairs)

    def _mapped(self, fn: Any) -> Ensemble:
        pairs = [(fn(fine), fn(coarse)) for fine, coarse in self.pairs]
        return self._replace()._adopt(fn(self.base), pairs)

    @property
    def dim(self) -> int | None:
        return self._finest.dim

    @property
    def rank(self) -> int:
        return self.base.rank + sum(fine.rank for fine, _ in self.pairs)

    @property
    def batch_shape(self) -> torch.Size:
        return self._finest.batch_shape

    @property
    def dtype(self) -> torch.dtype:
        return self._finest.dtype

    @property
    def device(self) -> torch.device:
        return self._finest.device

    @torch.no_grad()
    def summary(self) -> list[LevelSummary]:
        """Members, variance, correlation of the pair and rho for each level, the base first."""
        if self.batch_shape:
            raise ValueError("summary() describes one scenario; build it for each in turn.")
        rows = [LevelSummary(0, self.base.rank, float(self.base._scales()), None, None)]
        for level, (fine, _) in enumerate(self.pairs, start=1):
            moments, rho = self._moments(level), self._rho(level)
            variance, correlation = float(moments.difference(rho)), float(moments.correlation)
            rows.append(LevelSummary(level, fine.rank, variance, correlation, float(rho)))
        return rows

    @torch.no_grad()
    def allocate(self, budget: float, costs: Sequence[float]) -> list[int]:
        """The members for each level that minimise the variance of the mean within `budget`.

        Args:
            budget: The total cost of all runs, those already made included.
            costs: The cost of one run at each resolution, coarsest first. A pair is two runs.
        """
        gains = [float(terms[0][0]) ** 2 for terms in self._terms()]
        variances = [gain * row.variance for gain, row in zip(gains, self.summary(), strict=True)]
        return allocate(variances, budget, costs)

    def _moments(self, level: int) -> PairMoments:
        return self._differentiable(
            f"moments {level}", partial(pair_moments, *self.pairs[level - 1])
        )

    def _rho(self, level: int) -> Tensor:
        if self.estimator == "regression":
            return self._moments(level).slope
        return torch.ones((), dtype=work_dtype(self.device), device=self.device)

    def _terms(self) -> list[list[tuple[Tensor, Ensemble]]]:
        """Each level's features as a sum of coefficient (...) times ensemble, the base first."""
        gain = torch.ones((), dtype=work_dtype(self.device), device=self.device)
        terms = []
        for level in range(len(self.pairs), 0, -1):
            fine, coarse = self.pairs[level - 1]
            below = gain * self._rho(level)
            terms.append([(gain, fine), (-below, coarse)])
            gain = below
        return [[(gain, self.base)], *reversed(terms)]

    def _around(self, finest: Probe) -> Probe:
        """The multilevel probe at the points of `finest`, which has already checked them."""
        probes: dict[Any, Probe] = {self._finest: finest}
        part: Any
        for part in self._parts():
            twin: Any = probes.get(self._twins().get(part))
            if part not in probes:
                probes[part] = twin.of(part._stored) if twin else part._at(finest.x, clamp=True)
        levels = [[(gain, probes[part]) for gain, part in terms] for terms in self._terms()]
        return MultilevelProbe(finest.x, levels)

    def _twins(self) -> dict[Any, Any]:
        """Each pair's coarse runs, with the level below if they share its nodes and its mask."""

        def alike(a: Ensemble, b: Ensemble) -> bool:
            stored = isinstance(a, SampledEnsemble) and isinstance(b, SampledEnsemble)
            if not stored or b is self._finest or self.device.type == "meta":
                return False
            return a._nodal_domain().same_as(b._domain) and torch.equal(a.mask, b.mask)

        below = [self.base, *(fine for fine, _ in self.pairs)]
        both = list(zip((coarse for _, coarse in self.pairs), below, strict=False))
        return self._remembered("twins", lambda: {a: b for a, b in both if alike(a, b)})

    def _at(self, x: Tensor, *, clamp: bool = False) -> Probe:
        return self._around(self._finest._at(x, clamp=clamp))

    def _node_blocks(self, numbers_each: int) -> Iterator[Probe]:
        return (self._around(probe) for probe in self._finest._node_blocks(numbers_each))

    def _parts(self) -> list[Ensemble]:
        return [self.base, *(part for pair in self.pairs for part in pair)]

    def _anchored(self, x: Tensor, *, again: bool = False) -> Ensemble:
        if not again and all(part._members for part in self._parts()):
            return self
        return self._mapped(lambda part: part._anchored(x, again=again))

    def _networks(self) -> list[torch.nn.Module]:
        return list(dict.fromkeys(net for part in self._parts() for net in part._networks()))

    def _copied(self, memo: dict) -> Ensemble:
        return self._mapped(lambda part: copy.deepcopy(part, memo))

    def _parameters(self) -> list[Tensor]:
        return [tensor for part in self._parts() for tensor in part._parameters()]

    @property
    def _scale_is_free(self) -> bool:
        return self._finest._scale_is_free

    def _frame(self) -> Any:
        return self._finest._frame()

    def _result_dtype(self, x: Tensor) -> torch.dtype:
        return self._finest._result_dtype(x)

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Ensemble:
        return self._mapped(lambda part: part.to(device, dtype))

    def _indexed(self, batch_shape: torch.Size, index: tuple) -> Ensemble:
        return self._mapped(lambda part: part._indexed(batch_shape, index))

    def _describe(self) -> list[str]:
        return [*super()._describe(), f"estimator={self.estimator!r}"]


def _detail(levels: tuple[Runs, ...]) -> list[tuple[int, bool]]:
    return [(runs.given, runs.labels is not None) for runs in levels]
