"""The faster forms of plain tensor operations, beside NumPy's."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpytorch_phik._tensors import nanmedian, product, rows_of


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(3, 5, 9000), (31, 7, 8192), (12, 7, 10_007), (12, 0, 9000)])
def test_a_wide_product(shape, order, dtype):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=s).astype(dtype, order) for s in (shape[:2], shape[1:]))
    assert_allclose(product(torch.tensor(left), torch.tensor(right)), left @ right, atol=1e-5)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("rows", [[], [4, 0, 4], [[1, 2], [3, 1]]])
def test_rows_of_a_batch_of_matrices(rows, order):
    matrix, rows = np.arange(30.0).reshape((2, 5, 3), order=order), np.array(rows, dtype=int)
    assert_array_equal(rows_of(torch.tensor(matrix), torch.tensor(rows)), matrix[:, rows])


@pytest.mark.parametrize("dim", [0, -1])
def test_the_median_by_sorting_is_torchs(dim):
    values = torch.randn(6, 7).masked_fill(torch.rand(6, 7) < 0.4, torch.nan)
    values[2], values[:, 3], values[0, 0] = torch.nan, torch.nan, torch.inf
    expected = values.nanmedian(dim, keepdim=True).values
    torch.testing.assert_close(nanmedian(values, dim), expected, equal_nan=True)
