"""Sources that are made from other sources.

Start at `stack.py`, which joins several variables. `warped.py` transforms a bounded field, and
`reduced.py` truncates runs or takes linear functionals of them. `linear.py` applies the user's
operator for such functionals, and for checks of constraints. `powers.py` swaps a warp's power.
`lagged.py` stacks the snapshots of trajectories by lag.
"""
