"""Hybrids on a mesh that 0.1.0 knew by index only. See `released.py`."""

import warnings

import numpy as np
import pandas as pd
import torch
import xarray as xr
from gpytorch.kernels import RBFKernel

from gpytorch_phik import Ensemble, HybridGP
from released import STATES
from released_geometries import RUNS, SPREAD

INDICES = STATES.with_name("v1_indices.pt")
PLACES = {"latCell": ("nCells", 0.5 + SPREAD[:, 0] / 6), "lonCell": ("nCells", SPREAD[:, 1] / 6)}
SURFACE = xr.DataArray(RUNS, PLACES, ("member", "nCells"))
LAYERS = xr.concat([SURFACE, SURFACE**2, SURFACE**3], "depth").assign_coords(depth=[0.0, 5, 20])
LAYERS = LAYERS.transpose("member", ...)
CELLS = np.arange(1.0, 42, 5)
DEEP = np.column_stack([CELLS % 7, CELLS])
AROUND = {"lon": np.arange(7) * 360 / 7, "lat": np.linspace(-50, 50, 6)}
GLOBE = xr.DataArray(RUNS[:, :42].reshape(-1, 7, 6), AROUND, ("member", "lon", "lat"))
CASES = {
    "surface": (SURFACE, CELLS, dict),
    "layers": (LAYERS, DEEP, dict),
    "tapered": (SURFACE, CELLS, lambda: {"localization": 9.0}),
    "own correction": (LAYERS, DEEP, lambda: {"correction": RBFKernel()}),
    "stack": (xr.Dataset({"u": LAYERS, "h": SURFACE}), np.column_stack([DEEP, 0 * CELLS]), dict),
    "beside a grid": (xr.Dataset({"h": SURFACE, "g": GLOBE}), None, dict),
    "own length": (SURFACE, CELLS, lambda: {"correction": RBFKernel(ard_num_dims=1)}),
    "own lengths": (LAYERS, DEEP, lambda: {"correction": RBFKernel(ard_num_dims=2)}),
}


def build(name):
    data, x, options = CASES[name]
    ensemble = Ensemble.from_xarray(data)
    if name == "beside a grid":
        x = ensemble.nodes[::9][: len(CELLS)]
    elif name == "stack":
        x = pd.DataFrame({"variable": "u", "depth": x[:, 0], "nCells": CELLS})
    else:
        x = pd.DataFrame(x, columns=data.dims[1:])
    return HybridGP(x, np.cos(CELLS / 4), ensemble, 0.1, **options())


def field(model):
    prediction = model.predict()
    return prediction.mean, prediction.stddev


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fitted = {name: build(name).fit() for name in CASES}
    torch.save({name: (m.state_dict(), field(m)) for name, m in fitted.items()}, INDICES)
