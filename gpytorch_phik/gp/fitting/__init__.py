"""Choosing regularisers, error bars, tapers and hyperparameters.

Most of it rests on rebuilding members that are held out, so start at `held_out.py`.
`calibration.py` gives PhIK the error bars of `error_bars.py`, or of `streams.py`.
A localization is learned in `localization.py`, from `fixed_pairs.py` and `student_score.py`.
"""
