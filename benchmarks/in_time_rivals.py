"""Other ways to fill the gaps of a record (T, N). Each gives a mean and a standard deviation."""

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)

NEIGHBOURS, ROUNDS = 5, 3


def interpolation(y):
    """A straight line through each gap, with the spread of a Brownian bridge."""
    table, now = pd.DataFrame(y), np.arange(len(y))[:, None] + np.zeros_like(y)
    read = pd.DataFrame(now).where(table.notna())
    before, after = now - read.ffill(), read.bfill() - now
    span = 1 / (1 / before.fillna(np.inf) + 1 / after.fillna(np.inf))
    mean = table.interpolate(limit_direction="both").fillna(np.nanmean(y))
    return mean.to_numpy(), np.sqrt(
        np.minimum(span.to_numpy() * table.diff().stack().var(), np.nanvar(y))
    )


def regression(y):
    """Least squares on the five most correlated stations, whose own gaps are interpolated."""
    complete, correlations = interpolation(y)[0], pd.DataFrame(y).corr().fillna(0).to_numpy()
    mean, stddev = complete.copy(), np.zeros_like(y)
    for j, read in enumerate(~np.isnan(y.T)):
        others = [k for k in np.argsort(-correlations[j]) if k != j][:NEIGHBOURS]
        x = np.c_[np.ones(len(y)), complete[:, others]]
        mean[:, j] = x @ np.linalg.lstsq(x[read], y[read, j])[0]
        free = max(read.sum() - x.shape[1], 1)
        stddev[:, j] = np.sqrt(np.sum((mean[read, j] - y[read, j]) ** 2) / free)
    return mean, stddev


def kalman_smoother(y):
    """statsmodels' smoother for a vector autoregression of one lag, refitted to the filled record.

    The regression and the covariance are shrunk by one observation for each station, without which
    a short record has no fit.
    """
    (times, count), centre = y.shape, np.nanmean(y, 0)
    z, identity = regression(y)[0] - centre, np.eye(count)
    for _ in range(ROUNDS):
        z = np.where(np.isnan(y), z, y - centre)
        past, present, ridge = z[:-1], z[1:], count * z.var() * identity / 10
        transition = np.linalg.solve(past.T @ past + ridge, past.T @ present).T
        errors = present - past @ transition.T
        smoother = KalmanSmoother(
            count, count, design=identity, selection=identity, transition=transition
        )
        smoother.bind(np.ascontiguousarray(y - centre))
        smoother["state_cov"] = (errors.T @ errors + count * errors.var() * identity) / (
            times + count
        )
        smoother.initialize_known(np.zeros(count), np.cov(z.T) + errors.var() * identity)
        found = smoother.smooth(SMOOTHER_STATE | SMOOTHER_STATE_COV)
        z = found.smoothed_state.T
    return z + centre, np.sqrt(found.smoothed_state_cov.diagonal().clip(0))
