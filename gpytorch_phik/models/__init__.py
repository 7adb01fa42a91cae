"""The ready-made models, and what they predict. Start at `base.py`, and then `phik.py`.

Every model is a `Model`, which holds `Observations`, keeps their posterior and answers from it.
PhIKGP and HybridGP are also GPyTorch's `ExactGP`, through `exact.py`. StationGP is in `stations/`.
`internals.py` has what sensor selection, validation and the plots need to know of any model.
"""

from .hybrid import HybridGP
from .nonlinear import NonlinearGP
from .phik import PhIKGP
from .prediction import Prediction
from .stations import StationGP

__all__ = ["HybridGP", "NonlinearGP", "PhIKGP", "Prediction", "StationGP"]
