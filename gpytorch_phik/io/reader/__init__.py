"""The one reader of all that a user passes beside the runs. Its rule is: match or refuse.

Values, such as readings, noise, flags, weights and backgrounds, pass three steps:

1. `labelled.py` decodes a Series, a DataFrame or a DataArray into numbers, labels and a unit.
2. `arranging.py` lays them out as the sensors are, or the nodes of `nodes.py`. `matching.py`
   compares the labels. Only a side without labels goes by position.
3. `quantities.py` converts their unit, by `units.py`, and refuses what contradicts the field.

`values.py` joins these steps, and is the place to start. `points.py` reads positions, with
`columns.py` for those of a table. `records.py` reads stations over time, with `long_tables.py` and
`rows.py`. `times.py` selects among those times, and `pooling.py` keeps them out of a single map.

pandas does the plumbing, in `frames.py`, `headers.py`, `cells.py` and `dates.py`. It is imported
only once a table has come, and plain arrays and tensors pass all steps untouched.
"""
