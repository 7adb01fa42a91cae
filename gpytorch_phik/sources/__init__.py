"""The mean mu(x) and the features phi(x), from runs in whatever form they are held.

Start at `base.py`. Its `Source` is the interface through which the rest of the package reads runs,
and `source.at(x)` gives the `EnsembleAtPoints` of `at_points.py`.

These describe a source:
    variable.py, layout.py: One field with its domain, and several fields side by side.
    runs.py: Which of the user's runs are the members.
    warp.py: The transform of a bounded field.

These are the kinds of source:
    stored/: Runs in memory, at the nodes of a domain. This is the usual kind.
    function.py: Runs that are a function of position.
    dask/: Runs that stay in a Dask array.
    multilevel/: Runs at several resolutions.
    derived/: Stacked, lagged, warped or truncated runs, and linear functionals of runs.

`composite.py` is the base class of stacks and multilevel sources, and `predictor.py` says what a
source needs of a posterior. `clouds.py` scales the axes of a point cloud, and `marks.py` finds
readings such as -999.
"""

from .at_points import EnsembleAtPoints, HeldAtPoints
from .base import Source
from .layout import Layout
from .runs import Runs
from .variable import Variable

__all__ = ["EnsembleAtPoints", "HeldAtPoints", "Layout", "Runs", "Source", "Variable"]
