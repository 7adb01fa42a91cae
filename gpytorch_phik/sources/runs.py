"""Which simulation runs an ensemble holds, and which of them several ensembles have in common."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._tensors import listing
from ..errors import warn
from ..labels.gaps import is_trusted


class Runs(NamedTuple):
    """Which runs are the members of one level.

    The user passed in `given` runs, and member m is the one at place `kept[m]` among them. If the
    members are windows of trajectories, that is the place of a window's lag 0.
    """

    kept: tuple[int, ...]
    given: int
    labels: tuple[str, ...] | None = None  # one for each given run, or None unless all differ
    span: int = 1  # snapshots in a member. Those whose places are closer than this share some.
    times: tuple[float, ...] | None = None  # of each given run, if a coordinate told them
    in_days: bool = False  # whether those were dates or durations, and not plain numbers

    @classmethod
    def every(cls, count: int, labels: Sequence[str] | None = None) -> "Runs":
        """All of `count` runs. Their labels are kept only if they tell the runs apart."""
        distinct = labels is not None and len(set(labels)) == count
        return cls(tuple(range(count)), count, tuple(labels or ()) if distinct else None)

    def select(self, members: Sequence[int]) -> "Runs":
        """Only these members, in that order."""
        return self._replace(kept=tuple(self.kept[m] for m in members))

    def name(self, member: int) -> str:
        """A member as the user knows it: by its place in their data, and by its label."""
        place = self.kept[member]
        label = None if self.labels is None else self.labels[place]
        return str(place) if label in (None, str(place)) else f"{place} ({label})"

    def without(self, gappy: Sequence[bool]) -> "Runs":
        """Drop the members that are flagged in `gappy`, with a warning that names them."""
        dropped = [self.name(m) for m, gap in enumerate(gappy) if gap]
        if dropped:
            warn(
                f"nan='drop' kept {len(gappy) - len(dropped)} of {len(gappy)} runs. Those with "
                f"gaps are: {listing(dropped)}.",
            )
        return self.select([m for m, gap in enumerate(gappy) if not gap])


class Truncation(NamedTuple):
    """What is known of runs that were replaced by their leading modes."""

    basis: str  # a hash of the modes, shared by variables that were truncated together
    unexplained: float  # a new run's variance outside the modes, relative to that inside them


def in_common(parts: Mapping[str, Runs]) -> dict[str, list[int]] | None:
    """For each part, the members whose runs all parts hold, listed in the same order of runs.

    It returns None if the members can only be paired in the order that they have. The names in
    `parts` appear in messages.
    """
    keys = _by_label(parts) or _by_place(parts)
    if keys is None:
        return None
    places = {name: {key: m for m, key in enumerate(ids)} for name, ids in keys.items()}
    shared = [key for key in next(iter(keys.values())) if all(key in p for p in places.values())]
    sizes = listing(f"{len(ids)} in {name}" for name, ids in keys.items())
    if len(shared) < 2:
        raise ValueError(f"Of the runs ({sizes}), only {len(shared)} are in all. Two are needed.")
    if any(len(ids) > len(shared) for ids in keys.values()):
        labelled = isinstance(shared[0], str)
        warn(
            f"Of the runs ({sizes}), the {len(shared)} that are in all were kept."
            + labelled * " To pair runs by their order, remove their labels with drop_vars.",
        )
    return {name: [place[key] for key in shared] for name, place in places.items()}


def _by_label(parts: Mapping[str, Runs]) -> dict[str, list] | None:
    """Each part's members by their labels, or None if labels cannot match them."""
    label_lists = {runs.labels for runs in parts.values() if runs.labels is not None}
    if len(label_lists) < 2:  # the same labels in the same order say no more than the places do
        return None
    if not set.intersection(*map(set, label_lists)):
        if is_trusted():
            return None
        firsts = listing(f"{r.labels[0]} in {name}" for name, r in parts.items() if r.labels)
        raise ValueError(
            f"The runs have no label in common ({firsts}). Give them the same labels, or none to "
            "pair them by their order."
        )
    keys = {name: [r.labels[i] for i in r.kept] for name, r in parts.items() if r.labels}
    if len(keys) < len(parts):
        raise ValueError(
            f"The runs of {listing(keys)} are labelled and differ in their order or number, and "
            f"those of {listing(name for name in parts if name not in keys)} have no labels to "
            "match them by. Label the runs of all, or pass the same runs in the same order."
        )
    return keys


def _by_place(parts: Mapping[str, Runs]) -> dict[str, list] | None:
    """Each part's members by their places among the given runs, or None if that adds nothing."""
    changed = {(r.given, r.kept) for r in parts.values() if r.kept != tuple(range(r.given))}
    if not changed:
        return None
    if len({runs.given for runs in parts.values()}) == 1:
        return {name: list(runs.kept) for name, runs in parts.items()}
    if len(changed) == 1:  # the others may have been given without the runs that this one lost
        return None
    counts = listing(f"{len(r.kept)} of {r.given} in {name}" for name, r in parts.items())
    raise ValueError(
        f"Runs were dropped from different sets of runs ({counts}), so they cannot be paired. "
        "Pass the same runs in the same order, with NaN for those that failed, or label them."
    )
