"""A record of stations as one joint Gaussian over all its times, and small records to try it on."""

from functools import cache, partial

import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from dense import condition, numpy, smooth_runs
from gpytorch_phik import Ensemble, EnsembleMean, StationGP
from gpytorch_phik.ensemble import source_of
from gpytorch_phik.gp.stations.memory import Memory

AXES = [np.linspace(0, 1, 7) ** 1.2, np.linspace(0, 1, 5)]
NODES = np.stack(np.meshgrid(*AXES, indexing="ij"), axis=-1).reshape(-1, 2)
RUNS = smooth_runs(12, AXES, np.random.default_rng(0))
ENSEMBLE = Ensemble.from_grid(RUNS, AXES)
POINTS = np.random.default_rng(1).uniform(size=(4, 2))
SLOPE, SLOPE_VARIANCE = 0.7, 0.16


def on_grid(fields, x):
    """(T, n), from fields (T, 7, 5)."""
    return RegularGridInterpolator(AXES, np.moveaxis(fields, 0, -1))(x).T


def record(times=6, stations=7, seed=2):
    """Stations, their readings and a background. The times lack none, one, most or all readings."""
    rng = np.random.default_rng(seed)
    x, (background, other) = (
        rng.uniform(size=(stations, 2)),
        np.split(smooth_runs(2 * times, AXES, rng), 2),
    )
    y = on_grid(0.8 * background + 0.2 * other + 0.5 * NODES[:, 1].reshape(7, 5), x)
    y += 0.2 * rng.normal(size=stations) + 0.05 * rng.normal(size=y.shape)
    if times > 4 and stations > 4:
        y[1, 0] = y[2, 2:] = y[3] = y[4, 1:3] = np.nan
    return x, y, background


def by_hand(model):
    """The model, with amplitudes and hyperparameters that all differ, in place of a fit."""
    model.amplitudes.copy_(1.2 + 0.7 * torch.arange(len(model.amplitudes)).sin())
    model.covar_module.physics_scale, model.covar_module.correction_scale = 0.6, 0.2
    model.lasting.covar_module.offset_scale = 0.3
    model.lasting.likelihood.relative_noise = 0.07
    return model


@cache
def fitted():
    """A fitted model of `record(12, 8)`, which no test may change."""
    x, y, background = record(12, 8)
    return StationGP(x, y, ENSEMBLE, background=background).fit()


def assert_same(first, second, tolerance=1e-8):
    """Of two predictions, either of which may be lazy."""
    for name in ("mean", "stddev"):
        a, b = (getattr(p, name) for p in (first, second))
        a, b = (numpy(v) if torch.is_tensor(v) else np.asarray(v) for v in (a, b))
        assert a.shape == b.shape
        assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def assert_moments(prediction, mean, variance, tolerance=2e-5):
    assert_allclose(numpy(prediction.mean).reshape(mean.shape), mean, atol=tolerance)
    assert_allclose(numpy(prediction.variance).reshape(mean.shape), variance, atol=tolerance)


def remembered(model, k, g, read):
    """The mean and the covariance of the anomalies of consecutive times, by running the memory."""
    memory = {name: numpy(part) for name, part in vars(model._memory).items()}
    own, amplitudes = memory["stations"], numpy(model.amplitudes)
    times, count, h = len(amplitudes), len(own), g[:, own] - memory["usual_background"]
    # Each z_t is a linear function of all innovations, and of the constant 1 in the last column.
    z = np.zeros((times, count, times * count + 1))
    z[0, :, :count] = amplitudes[0] * np.linalg.cholesky(k[np.ix_(own, own)])
    root = np.linalg.cholesky(memory["covariance"])
    for t in range(1, times):
        z[t] = sum(a @ z[max(t - lag, 0)] for lag, a in enumerate(memory["lags"], 1))
        z[t, :, -1] += sum(
            slopes @ h[max(t - lag, 0)] for lag, slopes in enumerate(memory["inputs"])
        )
        z[t, :, t * count : (t + 1) * count] = float(model.volatilities[t]) * root
    used = own[read[own]]
    weights = np.linalg.solve(k[np.ix_(used, used)], k[used]).T
    kriged = (weights @ z[:, read[own]]).reshape(-1, z.shape[-1])
    apart = np.abs(np.arange(times) - np.arange(times)[:, None])
    in_time = np.outer(amplitudes, amplitudes) * memory["persistence"] ** apart
    return kriged[:, -1], kriged[:, :-1] @ kriged[:, :-1].T + np.kron(
        in_time, k - weights @ k[used]
    )


def with_memory(model, lags=2):
    """The model with a random memory of the stations that it has read, in place of a fit."""
    generator = torch.Generator().manual_seed(0)
    stations = (~model.train_targets.isnan().all(0)).nonzero()[:, 0].flip(0)
    count, inputs = len(stations), 2 * (model.background_slope is not None)
    random = torch.randn(lags + inputs + 1, count, count, generator=generator).double() / count**0.5
    slopes, identity = 0.15 * random[1:], torch.eye(count).double()
    slopes[0] += 0.6 * identity
    covariance, usual = 0.1 * (random[0] @ random[0].T + identity), random[0, 0]
    memory = Memory(
        stations.cpu(),
        *slopes.split([lags, inputs]),
        usual,
        covariance,
        *usual.new_tensor([0.7, 1.0]),
    )
    model._memory = memory.to(model.amplitudes.device)
    model.volatilities.copy_(1.1 + 0.6 * torch.arange(len(model.amplitudes)).cos())
    return model


class DenseRecord:
    """The joint prior of the readings, the field at `points`, the lasting error there, and beta.

    It takes the kernels' matrices, the variances and the amplitudes from the `model`. `background`
    is (T, N + n) at the stations and then the points, as the `covariates` are. All is in the warp's
    units, if there is one. Under a memory, points are kriged from the stations that are `read`.
    """

    def __init__(self, model, points, background=None, covariates=None, noise=None, read=None):
        self._again = partial(DenseRecord, model, points, background, covariates, noise)
        stations = model.train_inputs[0]
        x = torch.cat([stations, torch.as_tensor(points).to(stations)])
        at = source_of(model.ensemble).at(x)
        at = at if covariates is None else at.knowing(torch.as_tensor(covariates))
        daily, lasting = (
            numpy(part.covar_module._covariance().cross(at, at)) for part in (model, model.lasting)
        )
        mu, squares = numpy(EnsembleMean(model.ensemble)(x)), numpy(model.amplitudes) ** 2
        (times, count), size = model.train_targets.shape, len(x)
        own, offsets = (
            np.pad(
                np.broadcast_to(numpy(part.likelihood.noise_at(stations).variances), count),
                (0, len(points)),
            )
            for part in (model, model.lasting)
        )
        own = own if noise is None else np.pad(noise, (0, len(points)))
        g = np.zeros(times * size) if background is None else (background - mu).ravel()
        values, driven = np.kron(np.diag(squares), daily + np.diag(own)), 0.0
        if model._memory is not None:
            read = ~numpy(model.train_targets.isnan().all(0)) if read is None else read
            driven, values = remembered(model, daily + np.diag(own), g.reshape(times, -1), read)
        values += np.kron(np.ones((times, times)), lasting + np.diag(offsets))
        with_b = np.tile(lasting[:, count:], (times, 1))
        given_slope = np.block([[values, with_b], [with_b.T, lasting[count:, count:]]])
        effect = np.r_[g, np.zeros(len(points)), 1.0]
        self.covariance = np.pad(given_slope, (0, 1)) + SLOPE_VARIANCE * np.outer(effect, effect)
        self.mean = np.r_[np.tile(mu, times) + driven, np.zeros(len(points) + 1)] + SLOPE * effect
        self.readings, self.field = np.split(np.arange(times * size).reshape(times, -1), [count], 1)
        self.lasting, self.slope = times * size + np.arange(len(points)), np.array(-1)

    def joint(self, y, wanted):
        """The mean and the covariance of the flattened `wanted`, given the readings `y`."""
        read = ~np.isnan(y)
        order = np.r_[self.readings[read], wanted.ravel()]
        return condition(self.mean[order], self.covariance[np.ix_(order, order)], y[read], 0.0)

    def moments(self, y, wanted):
        mean, covariance = self.joint(y, wanted)
        return mean.reshape(wanted.shape), np.diag(covariance).reshape(wanted.shape)

    def left_out(self, y, groups):
        """The errors and their variances (T, N), with each group of stations left out in turn."""
        errors, variances = np.empty((2, *y.shape))
        for group in set(groups):
            inside = np.asarray(groups) == group
            rest = np.where(inside, np.nan, y)
            dense = self._again(~np.isnan(rest).all(0))
            mean, variance = dense.moments(rest, self.readings[:, inside])
            errors[:, inside], variances[:, inside] = y[:, inside] - mean, variance
        return errors, np.where(np.isnan(y), np.nan, variances)
