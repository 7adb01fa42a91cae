"""Where to measure next: greedy sensor selection, and the active-learning loop around it.

Start with `select_sensors` and `choose` in `select.py`. `request.py` checks the user's options and
evaluates them at the candidate places of `places.py`. A `Criterion` scores those places, by their
variance (`variance.py`) or by the drop in variance over a region
(`integrated.py`). `gaps.py` tracks the distances to the sensors. `ActiveLearner` in `active.py`
alternates between selecting, measuring and refitting.
"""

from .active import ActiveLearner
from .select import select_sensors

__all__ = ["ActiveLearner", "select_sensors"]
