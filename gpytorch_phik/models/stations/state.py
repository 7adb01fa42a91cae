"""A record's own entries in a `state_dict`."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..._tensors import to_work
from ...compat.states import upgrade_model_state
from ...gp.stations.memory import Memory
from .amplitudes import find_scales, remember
from .faults import screen

if TYPE_CHECKING:
    from .model import StationGP


class Loaded(NamedTuple):
    """What a state was of."""

    other_readings: bool
    other_stations: bool  # than those of its memory
    screened: bool


def entries(model: "StationGP") -> dict[str, Tensor]:
    state = {"readings_fingerprint": _fingerprint(model)}
    if (memory := model._memory) is not None:
        own = {"volatilities": model.volatilities, "x": model.train_inputs[0][memory.stations]}
        state |= {f"memory.{k}": part.detach().clone() for k, part in (vars(memory) | own).items()}
    return state


def restore_entries(model: "StationGP", state: dict, prefix: str) -> Loaded:
    """The amplitudes are taken over only from a state of the same readings and background."""
    present = _fingerprint(model)
    saved = state.pop(f"{prefix}readings_fingerprint", present).to(present)
    present = present[0] if saved.dim() == 1 else present  # 0.3.0 saved the first row alone
    foreign = saved.shape != present.shape or not torch.allclose(saved, present, 1e-6, 0)
    if foreign:
        state[f"{prefix}amplitudes"] = torch.ones_like(model.amplitudes)
    upgrade_model_state(state, prefix)
    judged = state.get(f"{prefix}judged")
    screened = judged is not None and judged.numel() > 0

    start, x = f"{prefix}memory.", model.train_inputs[0]
    parts = {
        k.removeprefix(start): state.pop(k).to(x.device) for k in list(state) if k.startswith(start)
    }
    model._memory = None
    model.volatilities.fill_(1.0)
    if not (parts and model.lags):
        return Loaded(foreign, False, screened)
    places, volatilities, stations = parts.pop("x"), parts.pop("volatilities"), parts["stations"]
    same_inputs = bool(len(parts["inputs"])) == bool(model._backgrounds.pieces)
    if (
        not same_inputs
        or stations.max() >= len(x)
        or not torch.allclose(x[stations], places.to(x), 1e-6, 0)
    ):
        return Loaded(True, True, screened)
    model._memory = Memory(**parts).map(torch.clone)
    if not foreign:
        model.volatilities.copy_(volatilities)
    return Loaded(foreign, False, screened)


@torch.no_grad()
def complete(model: "StationGP", loaded: Loaded) -> None:
    """Other readings get amplitudes and faults of their own, and other stations a memory."""
    if loaded.other_readings or (loaded.screened and not model.observations.screened):
        screen(model)
        find_scales(model)
    if loaded.other_stations:
        remember(model)


def _fingerprint(model: "StationGP") -> Tensor:
    """(2, T): each time's size, and a sum that depends on signs and the stations' order."""
    y, g = to_work(model.train_targets), model._background_at_stations()
    ranks = torch.arange(y.shape[-1], device=y.device) + 1
    sizes = y.abs() + g.abs()
    return torch.stack([sizes, ranks * (2 * sizes + y + g / 2)]).nansum(-1)
