"""Weights on the runs that are not linear in the readings.

The runs are regressed on their own simulated readings. Start at `simulated.py`, which has those
readings and the kernel between them. `features.py` turns that kernel into features, on which
`ridge.py` regresses. `regression.py` deals with gaps and error bars, and `posterior.py` answers
from it. `selection.py` scores the kernel's parameters.
"""
