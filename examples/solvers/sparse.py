"""The sparse LU that the solvers share."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import spmatrix
from scipy.sparse.linalg import splu


def factorize(matrix: spmatrix) -> Callable[[np.ndarray], np.ndarray]:
    """b -> matrix^-1 b, for a positive definite or diagonally dominant matrix (no pivoting)."""
    options = {"SymmetricMode": True}
    lu = splu(matrix.T.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options=options)
    return lambda b: lu.solve(b, "T")  # SuperLU's transposed solve is the faster of its two
