"""Stratified subsamples of weighted nodes, whose weighted sums are right on average."""

import numpy as np
from scipy.spatial import KDTree


def along_curve(places: np.ndarray) -> np.ndarray:
    """An order of `places` (n, d) in which any stretch is a compact patch."""
    return KDTree(places, leafsize=4).indices


def subsample(
    weights: np.ndarray, importance: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """New weights (n,), of which about `count` are not zero, and whose mean is `weights`.

    A node is drawn with a chance in proportion to its `importance`, one from each stretch of the
    nodes' order. Positive and negative weights are drawn apart, so that their balance is kept.
    """
    if np.count_nonzero(weights) <= count:
        return weights
    chances = importance * (count / importance.sum())
    result = np.where(chances >= 1, weights, 0.0)
    for sign in (1, -1):
        nodes = np.flatnonzero((chances < 1) & (chances > 0) & (sign * weights > 0))
        if len(nodes):
            ends = chances[nodes].cumsum()
            strata = max(int(np.ceil(ends[-1] - 1e-6)), 1)  # rounding must not add a stratum
            width = ends[-1] / strata
            marks = (np.arange(strata) + rng.random(strata)) * width
            drawn = nodes[np.searchsorted(ends, marks).clip(max=len(nodes) - 1)]
            np.add.at(result, drawn, weights[drawn] * (width / chances[drawn]))
    return result


def with_floor(spread: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An importance (n,) that goes half by |weight| times `spread`, and half by |weight| alone."""
    size = np.abs(weights)
    average = size @ spread / size.sum()
    return size * (1 + spread / average) if average > 0 else size
