"""Solves with the readings' covariance matrix. Start at `solvers.py`, and for gaps at `gaps.py`."""
