"""The exception and the warning that a caller may want to single out."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_LIBRARIES = {"gpytorch_phik", "gpytorch", "linear_operator", "torch", "functools", "contextlib"}
_LISTED = 8  # rows, in a message
_QUIET = ContextVar("quiet", default=False)


class OutOfDomainError(ValueError):
    """A position lies where the ensemble has no values: outside, in a hole or on masked nodes.

    `Ensemble.contains` tells beforehand which positions are accepted.

    Examples:
        >>> from gpytorch_phik import Ensemble, OutOfDomainError
        >>> ensemble = Ensemble.from_grid([[0.0, 1.0], [1.0, 3.0]], [[0.0, 10.0]])
        >>> sensors = [2.0, 12.0, 7.0]
        >>> try:
        ...     ensemble.mean(sensors)
        ... except OutOfDomainError:
        ...     print(ensemble.contains(sensors).tolist())
        [True, False, True]
    """

    def __init__(
        self, problem: str = "", refused: np.ndarray | None = None, remedy: str = ""
    ) -> None:
        """`refused` (..., n) is true for each point with this problem. Others may have another."""
        self.problem, self.refused, self.remedy = problem, refused, remedy
        super().__init__(problem if refused is None else f"{problem} {_count(refused)} {remedy}")

    def among(self, chosen: np.ndarray) -> "OutOfDomainError":
        """The error for all points (..., n), if this one is for the `chosen` of them."""
        refused = np.zeros_like(chosen)
        refused[chosen] = np.ravel(np.asarray(self.refused))
        return OutOfDomainError(self.problem, refused, self.remedy)


def _count(refused: np.ndarray) -> str:
    """How many points are refused, the first of their rows, and how to find them all."""
    places = np.argwhere(np.atleast_1d(refused))
    rows = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_LISTED].tolist()]
    more = f" and {len(places) - _LISTED} more" if len(places) > _LISTED else ""
    return (
        f"This holds for {len(places)} of {refused.size} points, in row{'s' * (len(rows) > 1)} "
        f"{', '.join(rows)}{more}. ensemble.contains(x) tells which points are accepted."
    )


class PhIKWarning(UserWarning):
    """The result is right for what was given, but that may not be what was meant.

    Examples:
        >>> import warnings
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, PhIKGP, PhIKWarning
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> in_wrong_units = 1000 * truth[5::10]
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", PhIKWarning)  # stop at doubtful input
        ...     PhIKGP(grid[5::10], in_wrong_units, ensemble).predict()
        Traceback (most recent call last):
        gpytorch_phik.errors.PhIKWarning: ...
    """


@contextmanager
def quietly() -> Iterator[None]:
    """`warn` of nothing meanwhile. Python's own filters are shared by all threads, so they stay."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Give a PhIKWarning at the line of the user's code that led here."""
    if _QUIET.get():
        return
    # Only the name of each frame's module is read, to count the frames that are not the user's.
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PhIKWarning, stacklevel=level)
