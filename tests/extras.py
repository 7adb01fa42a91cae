"""Optional packages that are imported on first use.

A file of device tests takes them from here. Its other tests then run on a GPU machine without them.
"""

import importlib


class _OnFirstUse:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # as pytest asks of everything in a file
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


meshio, pd, xr = map(_OnFirstUse, ("meshio", "pandas", "xarray"))
