"""Weighted sums of the field, such as a region's mean. Start at `moments.py`.

`support.py` reads the nodes that have a weight, `subsamples.py` thins them where their pairs are
too many, and `warped.py` has what a warp adds.
"""
