"""Each time's precision, and the sums over times, against inverses taken one time at a time."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dense import numpy
from gpytorch_phik.gp.stations.precision import RecordPrecision, network_solver, patterns_of
from gpytorch_phik.gp.stations.shared import Totals

RNG, COUNT = np.random.default_rng(0), 9
MATRICES = np.stack([np.cov(RNG.normal(size=(COUNT, 20))) for _ in range(3)])
# From no gaps to nothing else, and then with the pseudo-readings of limits as well.
EXTRA = RNG.permuted(np.where(np.tri(COUNT + 1, COUNT, -1), np.inf, 0.0), axis=1)
EXTRA = np.r_[EXTRA, EXTRA + (RNG.uniform(size=EXTRA.shape) < 0.3) * 0.7]
EXTRA = np.r_[EXTRA, EXTRA[[2, 2, 8, 14]], EXTRA[[2, 3, 3]]]  # some patterns repeat
VECTORS = RNG.normal(size=EXTRA.shape) * np.isfinite(EXTRA)
WEIGHTS = RNG.uniform(0.5, 2, len(EXTRA))


def inverses(matrix):
    result = np.zeros((len(EXTRA), COUNT, COUNT))
    for inverse, extra in zip(result, EXTRA, strict=True):
        read = np.ix_(*[np.isfinite(extra)] * 2)
        inverse[read] = np.linalg.inv((matrix + np.diag(extra))[read])
    return result


@pytest.mark.parametrize("times", [1, 1000])
def test_each_times_precision_is_the_inverse_at_its_readings(times, device, monkeypatch):
    monkeypatch.setattr("gpytorch_phik.gp.linalg.patterns.per_block", lambda *_: 1)
    monkeypatch.setattr("gpytorch_phik.gp.linalg.patterns._LEAST_PATTERNS", times)

    def tensor(array):
        return torch.as_tensor(array, device=device)

    def assert_close(result, expected):
        assert_allclose(numpy(result), expected, rtol=1e-5, atol=1e-4)

    precision = RecordPrecision(network_solver(tensor(MATRICES[0])), patterns_of(tensor(EXTRA)))
    q, (columns, targets) = inverses(MATRICES[0]), MATRICES[1:, :, :4]
    filled = np.where(np.isfinite(EXTRA), VECTORS, 3.0)
    assert_close(precision.solve(tensor(filled)), np.einsum("tij,tj->ti", q, VECTORS))
    assert_close(precision.total(tensor(WEIGHTS)), np.tensordot(WEIGHTS, q, 1))
    assert_close(precision.traces(tensor(MATRICES[1])), (q * MATRICES[1]).sum((1, 2)))
    root = np.tril(MATRICES[2])
    explained, doubt = precision.kriging_sums(tensor(root))(tensor(columns), tensor(targets))
    assert_close(explained, (columns * (q @ columns)).sum(1))
    assert_close(doubt, ((targets - root @ q @ columns) ** 2).sum(1))


def test_the_likelihood_is_the_joint_normals_up_to_a_constant():
    precision = RecordPrecision(
        network_solver(torch.tensor(MATRICES)[:, None, None]), patterns_of(torch.tensor(EXTRA))
    )
    totals = Totals.of(precision, torch.tensor(VECTORS)[None], torch.tensor(WEIGHTS))
    lasting, read = 0.3 * MATRICES[::-1], np.isfinite(EXTRA).ravel()
    result = (
        totals.log_likelihood(torch.tensor(np.linalg.cholesky(lasting)))
        - precision.logdet().sum(-1) / 2
    )
    expected = []
    for daily, shared in zip(MATRICES, lasting, strict=True):
        joint = np.kron(np.diag(1 / WEIGHTS), daily) + np.kron(np.ones((len(EXTRA),) * 2), shared)
        joint += np.diag((EXTRA / WEIGHTS[:, None]).ravel())
        expected.append(
            multivariate_normal(cov=joint[np.ix_(read, read)]).logpdf(VECTORS.ravel()[read])
        )
    assert_allclose(np.diff(result), np.diff(expected), atol=1e-3)
