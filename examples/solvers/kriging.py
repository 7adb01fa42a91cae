"""Ordinary Kriging with an anisotropic Gaussian kernel: the paper's data-only baseline.

The paper names the kernel and maximum likelihood, and leaves the search open. Here the mean and
the variance are profiled out, and the lengths are searched between 1/100 and 100 times the
sensors' extent along each axis: beyond that the sensors cannot tell one length from another.
The likelihood has several maxima, so L-BFGS starts from the best few of a fixed set of trials.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import qmc

_JITTER = 1e-10  # of the variance: enough for the Cholesky factor of a few thousand sensors
_LENGTH_BOUNDS = (1e-2, 1e2)
_NUGGET_BOUNDS = (_JITTER, 1e1)
_TRIALS, _STARTS = 32, 5
_BLOCK = 2**20  # entries of the points-by-sensors matrix held at once


class OrdinaryKriging:
    """y(x) = mu + c' C^-1 (y - mu), with k(x, x') = sigma^2 exp(-|(x - x') / l|^2 / 2).

    Fits on construction to sensors x (N, d) and readings y (N,). The result does not depend on
    the units of y or of any axis along which the sensors spread. ``fit_nugget=True`` also fits
    uncorrelated small-scale variation, for rough fields; it then counts in the predicted error.
    ``isotropic=True`` fits one length for all axes, which must then share their unit. It spares a
    few sensors the stripes that a length for each axis can give.

    The fit is in ``mean``, ``variance``, ``lengths`` (d,) and ``nugget`` (relative to
    ``variance``).
    """

    def __init__(
        self, x: ArrayLike, y: ArrayLike, *, fit_nugget: bool = False, isotropic: bool = False
    ) -> None:
        x, y = np.array(x, dtype=float), np.array(y, dtype=float)
        if x.ndim != 2 or y.shape != x.shape[:1] or len(y) < 2:
            raise ValueError(
                f"x and y must have shapes (N, d) and (N,) with N >= 2, got {x.shape} and "
                f"{y.shape}; give one row and one reading for each sensor."
            )
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise ValueError("x and y must be finite, got NaN or infinity; drop those sensors.")
        extent = np.ptp(x, axis=0)
        extent[(extent == 0) | isotropic] = extent.max() or 1.0

        self._x, self._fit_nugget = x, fit_nugget
        self.lengths, self.nugget = extent, _JITTER
        if np.ptp(y) > 0:  # equal readings have no likelihood to maximise
            squares = ((x[:, None] - x) / extent) ** 2
            squares = squares.sum(axis=-1, keepdims=True) if isotropic else squares
            best = _maximise_likelihood(squares, (y - y.mean()) / y.std(), fit_nugget)
            self.lengths = extent * best[: squares.shape[-1]]
            self.nugget = best[-1] if fit_nugget else _JITTER
        self._factor, self.mean, self.variance, self._weights = _profile(
            self._correlation(x), self.nugget, y
        )

    def predict(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation at x (..., d), each (...).

        s^2 = sigma^2 - c' C^-1 c + (1 - 1' C^-1 c)^2 / 1' C^-1 1.
        """
        x = np.asarray(x, dtype=float)
        count, dim = self._x.shape
        if x.shape[-1:] != (dim,) or not np.isfinite(x).all():
            raise ValueError(f"x must be finite with shape (..., {dim}), got shape {x.shape}.")
        points = x.reshape(-1, dim)
        mean, error = np.empty((2, len(points)))
        ones = solve_triangular(self._factor, np.ones(count), lower=True)
        sill = 1 + self.nugget if self._fit_nugget else 1.0
        rows = max(1, _BLOCK // count)
        for start in range(0, len(points), rows):
            block = slice(start, start + rows)
            c = self._correlation(points[block])
            mean[block] = self.mean + c @ self._weights
            w = solve_triangular(self._factor, c.T, lower=True, check_finite=False)
            error[block] = sill - np.einsum("ij,ij->j", w, w) + (1 - ones @ w) ** 2 / (ones @ ones)
        stddev = np.sqrt(self.variance * error.clip(min=0))
        return mean.reshape(x.shape[:-1]), stddev.reshape(x.shape[:-1])

    def _correlation(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * cdist(x / self.lengths, self._x / self.lengths, "sqeuclidean"))


def _profile(
    correlation: np.ndarray, nugget: float, y: np.ndarray
) -> tuple[np.ndarray, float, float, np.ndarray]:
    """The Cholesky factor of R, the likeliest mean and variance, and R^-1 (y - mean)."""
    factor = cholesky(correlation + nugget * np.eye(len(y)), lower=True, check_finite=False)
    columns = np.stack([np.ones_like(y), y - y[0]], axis=1)
    ones, z = solve_triangular(factor, columns, lower=True, check_finite=False).T
    shift = ones @ z / (ones @ ones)
    residual = z - shift * ones
    weights = solve_triangular(factor, residual, lower=True, trans="T", check_finite=False)
    return factor, y[0] + shift, residual @ residual / len(y), weights


def _loss(logs: np.ndarray, squares: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The profiled negative log likelihood and its gradient.

    logs holds the log lengths and, if it is fitted, the log nugget. squares (N, N, d) holds the
    squared distances along each axis.
    """
    count, _, dim = squares.shape
    precision = np.exp(-2 * logs[:dim])
    nugget = np.exp(logs[dim]) if len(logs) > dim else _JITTER
    correlation = np.exp(-0.5 * squares @ precision)
    factor, _, variance, weights = _profile(correlation, nugget, y)
    inverse = cho_solve((factor, True), np.eye(count), check_finite=False)
    slope = 0.5 * (inverse - np.outer(weights, weights) / variance)
    gradient = np.append(
        precision * np.tensordot(slope * correlation, squares), nugget * np.trace(slope)
    )
    return 0.5 * count * np.log(variance) + np.log(factor.diagonal()).sum(), gradient[: len(logs)]


def _maximise_likelihood(squares: np.ndarray, y: np.ndarray, fit_nugget: bool) -> np.ndarray:
    """The likeliest lengths, followed by the nugget if it is fitted, for scaled squares and y."""
    dim, data = squares.shape[-1], (squares, y)
    bounds = np.log([_LENGTH_BOUNDS] * dim + [_NUGGET_BOUNDS] * fit_nugget)
    low, high = np.log([(0.03, 3.0)] * dim + [(1e-5, 1.0)] * fit_nugget).T
    scattered = qmc.Halton(len(bounds), scramble=False).random(_TRIALS)
    trials = sorted(low + (high - low) * scattered, key=lambda logs: _loss(logs, *data)[0])
    starts = [(low + high) / 2, *trials[:_STARTS]]
    fits = [minimize(_loss, s, data, "L-BFGS-B", jac=True, bounds=bounds) for s in starts]
    # On a plateau the maxima differ by rounding alone: keep the first, from the isotropic start.
    lowest = min(fit.fun for fit in fits)
    return np.exp(next(fit.x for fit in fits if fit.fun <= lowest + 1e-6))
