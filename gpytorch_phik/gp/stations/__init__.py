"""Fixed stations over time, whose errors last. Start at `record.py`, which has the model.

`precision.py` sums over the times, and `shared.py` finds what they share from those sums.
`posterior.py` carries the result to any point and draws from it. `one_station.py` leaves a station
out of it, and `conditioning.py` settles any limits.
"""
