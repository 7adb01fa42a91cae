"""An ensemble's mean and features at a set of points."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._limits import blocks, check_size
from .._progress import progress_bar
from .._tensors import broadcast, empty, product, rows_of, work_dtype

Ingredients = tuple[list[object], list[Tensor]]  # all that a result depends on, for a cache


class EnsembleAtPoints:
    """mu and phi at n points, each computed on demand and in working precision.

    Working precision is float64 wherever the device has it. Conditioning reads the runs' values
    through this class alone. A subclass implements `mean`, `features` and `block`, and overrides
    other methods if it can answer them without forming the features. The positions may be given as
    a function, which is called only if they are needed.
    """

    covariates: Tensor | None = None  # (..., n, K); see `knowing`

    def __init__(self, x: Tensor | Callable[[], Tensor]) -> None:
        self._x = x

    @cached_property
    def x(self) -> Tensor:
        """The positions, (..., n, d)."""
        return self._x() if callable(self._x) else self._x

    @cached_property
    def mean(self) -> Tensor:
        """mu(x), (..., n)."""
        raise NotImplementedError

    @cached_property
    def features(self) -> Tensor:
        """phi(x), (..., n, M)."""
        raise NotImplementedError

    @cached_property
    def variance(self) -> Tensor:
        """phi(x) . phi(x), (..., n)."""
        return self.features.square().sum(-1)

    def project(self, weights: Tensor) -> Tensor:
        """Linear combinations of the features: `weights` (..., k, M) give (..., k, n)."""
        return product(weights, self.features.mT)

    def block(self, rows: slice) -> "EnsembleAtPoints":
        """The ensemble at a slice of the points."""
        raise NotImplementedError

    @property
    def shape(self) -> torch.Size:
        """(..., n), with the batch of both the positions and the runs."""
        return broadcast(self.x.shape[:-1], self.mean.shape)

    @property
    def dtype(self) -> torch.dtype:
        """The lowest precision in which `project` and covariances at these points are computed."""
        return work_dtype(self.x.device)

    def kept(self, compute: Callable[[], Tensor], ingredients: Callable[[], Ingredients]) -> Tensor:
        """`compute()`, unless a subclass has cached it (`kept.py`). Do not write to the result."""
        return compute()

    def rounded(self) -> "EnsembleAtPoints":
        """The same points with float32 as their `dtype`, for a faster pass; see `rounding.py`."""
        return HeldAtPoints(self._x, self.mean, self._held_features, self.variance, torch.float32)

    def flat(self) -> "EnsembleAtPoints":
        """The points of all batch elements as one set without a batch, in contiguous memory."""
        x, features = (
            p.expand(*self.shape, -1).flatten(0, -2) for p in (self.x, self._held_features)
        )
        mean, variance = (p.expand(self.shape).flatten() for p in (self.mean, self.variance))
        return HeldAtPoints(x, mean, features.contiguous(), variance, self.dtype)

    def take(self, rows: Tensor) -> "EnsembleAtPoints":
        """The ensemble at the points numbered `rows`.

        If these points have no batch, `rows` may be (..., k), and the result then has that batch.
        """
        x, features = rows_of(self.x, rows), rows_of(self._held_features, rows)
        return HeldAtPoints(x, self.mean[..., rows], features, self.variance[..., rows], self.dtype)

    def mapped(self, fn: Callable[[Tensor], Tensor]) -> "EnsembleAtPoints":
        """Other points, made by `fn` from each table (..., n, k) that describes these."""
        at = HeldAtPoints(fn(self.x), fn(self.mean.unsqueeze(-1))[..., 0], fn(self.features))
        return at if self.covariates is None else at.knowing(fn(self.covariates))

    def knowing(self, covariates: Tensor | None) -> "EnsembleAtPoints":
        """The same points with values (..., n, K) of their own, such as a station's true height.

        The values belong to the points and not to their positions, so two points at one position
        may differ. NaN stands for the value of that covariate's field.
        """
        if covariates is None:
            return self
        batch = broadcast(self.x.shape[:-2], covariates.shape[:-2])
        at = self
        if batch != self.x.shape[:-2]:  # whatever shares work among a batch looks at `x`
            at = HeldAtPoints(self.x.expand(*batch, -1, -1), self.mean, self._held_features)
        return _WithCovariates(at, covariates)

    def standing_in_for(self, others: "EnsembleAtPoints") -> "EnsembleAtPoints":
        """These points with the mean covariates of the `others` (n, d), to try a solver on."""
        if others.covariates is None:
            return self
        return self.knowing(others.covariates.nanmean(0).expand(self.x.shape[-2], -1))

    @property
    def _held_features(self) -> Tensor:
        """The features in the precision in which they are held, which saves a conversion."""
        return self.features

    def split(self, numbers_each: int) -> Iterator["EnsembleAtPoints"]:
        """Blocks of points, each of which needs room for `numbers_each` numbers."""
        return map(self.block, blocks(self.x.shape[-2], numbers_each, self.x.device))


class HeldAtPoints(EnsembleAtPoints):
    """The ensemble at points whose values are known already, perhaps as views of stored runs."""

    def __init__(
        self,
        x: Tensor | Callable[[], Tensor],
        mean: Tensor,
        features: Tensor,
        variance: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(x)
        self.mean = mean
        self._features, self._dtype = features, dtype or mean.dtype
        if variance is not None:
            self.variance = variance

    @cached_property
    def features(self) -> Tensor:
        return self._features.to(self.mean.dtype)

    @property
    def _held_features(self) -> Tensor:
        return self._features

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def project(self, weights: Tensor) -> Tensor:
        features, weights = self._features, weights.to(self.dtype)
        if features.dtype == self.dtype:
            return product(weights, features.mT)
        numbers_each = features.shape[:-2].numel() * features.shape[-1]
        row_blocks = blocks(features.shape[-2], numbers_each, features.device)
        parts = [product(weights, features[..., rows, :].to(self.dtype).mT) for rows in row_blocks]
        return torch.cat(parts, dim=-1)

    def block(self, rows: slice) -> EnsembleAtPoints:
        variance = self.__dict__.get("variance")
        return HeldAtPoints(
            self.x[..., rows, :],
            self.mean[..., rows],
            self._features[..., rows, :],
            None if variance is None else variance[..., rows],
            self.dtype,
        )


class _WithCovariates(EnsembleAtPoints):
    """What `EnsembleAtPoints.knowing` gives. It takes the values wherever the points go."""

    covariates: Tensor

    def __init__(self, at: EnsembleAtPoints, covariates: Tensor) -> None:
        super().__init__(at.x)
        self._at, self.covariates = at, covariates

    @cached_property
    def mean(self) -> Tensor:
        return self._at.mean

    @cached_property
    def features(self) -> Tensor:
        return self._at.features

    @cached_property
    def variance(self) -> Tensor:
        return self._at.variance

    @property
    def dtype(self) -> torch.dtype:
        return self._at.dtype

    def project(self, weights: Tensor) -> Tensor:
        return self._at.project(weights)

    def block(self, rows: slice) -> EnsembleAtPoints:
        return self._at.block(rows).knowing(self.covariates[..., rows, :])

    def rounded(self) -> EnsembleAtPoints:
        return self._at.rounded().knowing(self.covariates)

    def flat(self) -> EnsembleAtPoints:
        return self._at.flat().knowing(self.covariates.expand(*self.shape, -1).flatten(0, -2))

    def take(self, rows: Tensor) -> EnsembleAtPoints:
        return self._at.take(rows).knowing(rows_of(self.covariates, rows))


def joined(point_sets: Sequence[EnsembleAtPoints]) -> EnsembleAtPoints:
    """The ensemble at several sets of points, one set after another."""
    x, features = (
        torch.cat([getattr(at, name) for at in point_sets], dim=-2) for name in ("x", "features")
    )
    every = HeldAtPoints(x, torch.cat([at.mean for at in point_sets], dim=-1), features)
    return every.knowing(joined_covariates([(at.x, at.covariates) for at in point_sets]))


def joined_covariates(point_sets: Sequence[tuple[Tensor, Tensor | None]]) -> Tensor | None:
    """The covariates of several sets, each given with its positions. NaN where there are none."""
    known = [values for _, values in point_sets if values is not None]
    if not known:
        return None
    batch, blank = broadcast(*(part.shape[:-2] for part in known)), known[0].new_full((), math.nan)
    parts = [
        (blank if values is None else values).expand(*batch, x.shape[-2], known[0].shape[-1])
        for x, values in point_sets
    ]
    return torch.cat(parts, dim=-2)


def join_features(parts: list[Tensor]) -> Tensor:
    """Feature blocks (..., n, M_l) side by side, with their batch dimensions broadcast."""
    shape = broadcast(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, part.shape[-1]) for part in parts], dim=-1)


def collect(
    point_blocks: Iterable[EnsembleAtPoints],
    fn: Callable[[EnsembleAtPoints], Iterable[Tensor]],
    size: int,
    dtype: torch.dtype,
) -> list[Tensor]:
    """The tensors (..., n) that `fn` gives for each block, joined into tensors (..., size)."""
    results: list[Tensor] = []
    start = 0
    with progress_bar("Evaluating", " points", size) as bar:
        for at in point_blocks:
            parts = list(fn(at))
            if not results:
                numbers = sum(math.prod(part.shape[:-1]) for part in parts)
                check_size((numbers, size), "The prediction", "Predict for fewer cases at a time.")
                results = [empty((*part.shape[:-1], size), dtype, part.device) for part in parts]
            stop = start + parts[0].shape[-1]
            for result, part in zip(results, parts, strict=True):
                result[..., start:stop] = part
            bar.update(stop - start)
            start = stop
    return results
