"""The parts of a record's posterior that no public call shows directly."""

import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from dense import numpy
from dense_record import ENSEMBLE, POINTS, DenseRecord, by_hand, on_grid, record
from unfitted import unfitted_stations

X, Y, BACKGROUND = record()
MODEL = by_hand(unfitted_stations(X, Y, ENSEMBLE, background=BACKGROUND))
DENSE = DenseRecord(MODEL, POINTS, on_grid(BACKGROUND, np.r_[X, POINTS]))


def test_the_covariance_within_each_time_is_the_dense_one():
    posterior = MODEL._checked_posterior(None, np.arange(6))
    a, b = (posterior.source.at(torch.tensor(x)) for x in (POINTS[:1], POINTS[1:]))
    expected = np.stack([DENSE.joint(Y, field)[1] for field in DENSE.field])
    assert_allclose(posterior.cross(a, b), expected[:, :1, 1:], atol=1e-6)
    rows = np.random.default_rng(0).integers(4, size=(6, 3))
    each = posterior.source.at(torch.tensor(POINTS[rows]))
    picked = [matrix[np.ix_(row, row)] for matrix, row in zip(expected, rows, strict=True)]
    assert_allclose(posterior.cross(each, each), picked, atol=1e-6)


def test_a_times_misfit_is_the_expected_square_of_its_own_part():
    read, at = ~np.isnan(Y), MODEL._source.at(torch.tensor(X))
    daily = numpy(
        MODEL.covar_module._covariance().cross(at, at) + MODEL.likelihood.noise * torch.eye(7)
    )
    blocks = [daily[np.ix_(rows, rows)] for rows in read]
    own = block_diag(
        *(s**2 * block for s, block in zip(numpy(MODEL.amplitudes), blocks, strict=True))
    )
    index = DENSE.readings[read]
    gain = own @ np.linalg.inv(DENSE.covariance[np.ix_(index, index)])
    mean = gain @ (Y[read] - DENSE.mean[index])
    terms = np.diag(np.linalg.solve(block_diag(*blocks), np.outer(mean, mean) + own - gain @ own))
    misfit, count = MODEL._checked_posterior(None, np.arange(6)).misfits()
    assert_allclose(misfit, np.bincount(read.nonzero()[0], terms), atol=1e-4)
    assert_allclose(count, read.sum(1), atol=1e-6)
