"""What the loaders need to open the files and states of earlier releases.

Those open with all their data and hyperparameters, and today's algorithms run on them. Start at
`files.py`, which upgrades a saved file, or at `states.py`, which upgrades a `state_dict`. A
hyperparameter means something only in the geometry and under the warp in which it was fitted, so
`geometry.py` and `warps.py` bring those back.

Releases 0.1.0 to 0.4.0 write the format versions 1 to 4.
"""
