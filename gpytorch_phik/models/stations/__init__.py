"""`StationGP`, in `model.py`: a hybrid prior for each time, and one for what lasts (`lasting.py`).

`arguments.py` reads what it is built from, and `backgrounds.py` the simulator's fields.
`network.py` says what a record's stations and noise are to conditioning, `fit.py` fits it, and
`lazy.py` makes maps under Dask. The mathematics is in `gp/stations/`.
"""

from .model import StationGP

__all__ = ["StationGP"]
