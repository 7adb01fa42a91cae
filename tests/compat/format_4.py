"""What format version 4 added to files and states.

The files were written by running this script when that version was new. They stand for users' own,
so they are never written again.
"""

import warnings

import pandas as pd
import torch

from format_2_options import TEST, X, grid
from format_3 import DAYS, FORECASTS, RECORD
from gpytorch_phik import PhIKGP, StationGP
from released import STATES

FOLDER = STATES.with_name("v4")
EXPECTED = FOLDER / "expected.pt"
BACKWARDS = pd.DataFrame(RECORD, DAYS[::-1])

CASES = {
    "default": lambda: PhIKGP(X, RECORD[1], grid(), 1e-4),
    "memory": lambda: StationGP(X, BACKWARDS, grid(), background=FORECASTS),
    "a_day_without_a_row": lambda: StationGP(X, BACKWARDS.drop(DAYS[2]).sort_index(), grid()),
}


def at(model):
    found = model.predict(TEST)
    return found.mean, found.variance


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    expected = {}
    for name, build in CASES.items():
        (model := build()).save(FOLDER / f"{name}.phik")
        expected[name] = model.state_dict(), at(model)
    torch.save(expected, EXPECTED)
