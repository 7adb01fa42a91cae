"""Reading other libraries' containers and our saved files, and writing predictions.

- `read_sources.py` builds a source from runs, by way of `xarray/` or `meshio/`. Start there.
- `run_labels.py` finds the labels that tell the runs apart, and their times.
- `trajectories.py` tells which snapshots follow one another.
- `reader/` reads all that is passed beside the runs: positions, readings, records and fields.
- `estimate.py` is the record of a prediction that `xarray/` and `meshio/` write out.
- `archive/` saves and loads ensembles, and has the container in which models are saved too.
"""
