"""Fixed stations over time, whose errors last. Start at `record.py`, which has the model.

`posterior.py` carries what the stations say to any point, and `shared.py` finds what all times
share. There are two ways to solve for the gaps, and `conditioning.py` picks one:

- `independent.py` takes the times as independent, with `precision.py` and `one_station.py`.
- `linked.py` remembers. `memory.py` is its autoregression, `links.py` says which times and gaps
  that links, and `equations.py` joins the two. `learning.py` and `regression.py` fit it,
  `smoother.py` gives the gaps, and `bursts.py` keeps one station's downpour local.
"""
