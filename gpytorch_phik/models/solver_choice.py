"""Which solver a hybrid uses."""

from torch import Tensor

from ..gp.linalg.present import most_present
from ..sources import Source

SOLVER_CODES = {"exact": 1, "auto": 3, "local": 4}  # as a `state_dict` holds them

# Numerical: where the exact solver gets slow.
_FEW, _MANY, _TOO_MANY = 512, 1_500, 8_000  # readings
_PAIRS = 10**8  # of a reading and a node


def check_solver(solver: object) -> None:
    if solver not in tuple(SOLVER_CODES):
        raise ValueError(f"solver must be 'auto', 'exact' or 'local', got {solver!r}.")


def is_local(solver: str, source: Source, y: Tensor) -> bool:
    """Whether readings `y` (..., N) get the local solver. Missing ones do not count.

    Beyond three dimensions near readings screen far ones poorly, so "auto" waits longer.
    """
    # Counting the readings waits for the device, which few rows make needless.
    if solver != "auto" or y.shape[-1] <= _FEW or (count := most_present(y)) <= _FEW:
        return solver == "local"
    layout = source.layout
    nodes = sum(layout.sizes) if layout.has_nodes else 0
    slow = count > _MANY or count * nodes > _PAIRS
    return slow if max(v.frame.dim for v in layout.variables) <= 3 else count > _TOO_MANY
