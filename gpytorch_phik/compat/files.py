"""Bringing the contents of a saved file up to the present format. docs/saving.md has the fields."""

from typing import Any

from ..sources.runs import Runs

# The values of the fields that an earlier file may lack, for each kind of record.
_SAMPLED_DEFAULTS = {"unexplained": 0.0, "warp": None, "counts_nodes": False}
_LABELS_DEFAULTS = {"dropped": (), "charts": (), "by_index": None}
_MODEL_DEFAULTS = dict.fromkeys(["reading_labels", "noise_correlation", "censored", "discounted"])
_STATIONS_DEFAULTS = {"lags": 0, "memory": None, "background_index": None}


def upgrade_file(data: dict[str, Any], content: str) -> dict[str, Any]:
    """Add the fields that the `data` of a file in an earlier format lack.

    `content` is the name of the class that was saved. `data` may be changed in place.
    """
    _complete_ensemble(data["ensemble"])
    if content != "Ensemble":
        data = _MODEL_DEFAULTS | data
    if content == "HybridGP":
        data.setdefault("learned", None)
        data["options"].setdefault("solver", "exact")  # 0.1.0 had no other solver
    if content == "StationGP":
        data["stations"] = _STATIONS_DEFAULTS | data["stations"]
    return data


def _complete_ensemble(record: dict[str, Any]) -> None:
    """Add the missing fields, in place, to an ensemble's record and to those of its parts."""
    if record["kind"] == "stack":
        for _, variable in record["variables"]:
            _complete_ensemble(variable)
    elif record["kind"] == "multilevel":
        for level in (record["base"], *(level for pair in record["pairs"] for level in pair)):
            _complete_ensemble(level)
    elif record["kind"] == "sampled":
        runs = [Runs.every(count)._asdict() for count in record["members"]]
        record.update(_SAMPLED_DEFAULTS | {"runs": runs} | record)
        record["labels"] = record["labels"] and _LABELS_DEFAULTS | record["labels"]
