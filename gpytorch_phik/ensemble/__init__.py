"""The public ensembles. Each is a thin wrapper around a `Source`, which does the work.

Start at `building.py`, which has `Ensemble` and every way to build one. Its base class in
`queries.py` answers questions such as `mean(x)`. `multilevel.py` has `MultilevelEnsemble`, and
`lagged.py` what `Ensemble.lagged` returns.
The rest of the package goes from an ensemble to its source with `source_of`, and back with `wrap`.
"""

from .building import Ensemble, source_of, wrap
from .lagged import LaggedEnsemble
from .multilevel import MultilevelEnsemble

__all__ = ["Ensemble", "LaggedEnsemble", "MultilevelEnsemble", "source_of", "wrap"]
