"""What format version 4 added to files and states.

The files were written by running this script when that version was new. They stand for users' own,
so they are never written again.
"""

import warnings

import numpy as np
import pandas as pd
import torch

from format_2_options import AXES, NODES, TEST, X, grid, runs, scattered
from format_3 import DAYS, FORECASTS, RECORD
from gpytorch_phik import Ensemble, NonlinearGP, PhIKGP, StationGP
from released import STATES

FOLDER = STATES.with_name("v4")
EXPECTED = FOLDER / "expected.pt"
BACKWARDS = pd.DataFrame(RECORD, DAYS[::-1])


def lagged():
    history = Ensemble.from_grid(runs(NODES, 40), AXES).lagged(2, 1, np.repeat([0, 1], 20))
    return PhIKGP(*history.windows(X[:3], RECORD[:, :3]), history, 1e-3)


def emulator():
    centres = scattered(40)
    bumps = np.exp(-8 * ((NODES - centres[:, None, None]) ** 2).sum(-1))
    parts = {"u": Ensemble.from_grid(bumps, AXES), "centre": Ensemble.from_parameters(centres)}
    stack = Ensemble.stack(parts)
    return NonlinearGP(stack.inputs("centre"), [0.4, 0.7], stack, 1e-4)


CASES = {
    "lagged": lagged,
    "emulator": emulator,
    "default": lambda: PhIKGP(X, RECORD[1], grid(), 1e-4),
    "memory": lambda: StationGP(X, BACKWARDS, grid(), background=FORECASTS),
    "a_day_without_a_row": lambda: StationGP(X, BACKWARDS.drop(DAYS[2]).sort_index(), grid()),
}


def at(model):
    found = model.predict(TEST if isinstance(model, StationGP) else None)
    return found.mean, found.variance


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    expected = {}
    for name, build in CASES.items():
        (model := build()).save(FOLDER / f"{name}.phik")
        expected[name] = model.state_dict(), at(model)
    torch.save(expected, EXPECTED)
