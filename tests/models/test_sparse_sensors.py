"""Many sets of readings at sensors that are far apart are not taken for noise."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from gpytorch_phik import Ensemble, HybridGP, PhIKGP, StationGP

GRID, SENSORS = np.arange(100.0), np.arange(0, 100, 10)


def problem(width, noise):
    rng = np.random.default_rng(1)
    fields = gaussian_filter1d(rng.normal(size=(230, 100)), width, mode="wrap")
    runs, truths = np.split(fields / fields.std(), [30])
    y = truths[:, SENSORS] + noise * rng.normal(size=(200, 10))
    return Ensemble.from_grid(runs, [GRID]), truths, y


@pytest.mark.parametrize("model", [PhIKGP, HybridGP, StationGP])
def test_readings_that_cannot_predict_one_another_still_count(model):
    ensemble, truths, y = problem(width=3, noise=0.05)
    found = model(SENSORS, y, ensemble).predict()
    error = found.mean.numpy() - truths
    assert error[:, SENSORS].std() < 0.4 and error.std() < 0.8
    assert np.mean(abs(error) < 1.96 * found.stddev.numpy()) > 0.88


@pytest.mark.parametrize("model", [PhIKGP, HybridGP])
def test_a_large_noise_is_still_found_where_the_sensors_show_it(model):
    ensemble, truths, y = problem(width=15, noise=0.7)
    errors = [
        (model(SENSORS, y, ensemble, noise).predict().mean.numpy() - truths).std()
        for noise in (None, 0.49)
    ]
    assert errors[0] < 1.1 * errors[1]
