"""Matching one labelled dimension to another: by every label that both have, or not at all."""

from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._tensors import listing
from ...labels import Coordinate, Labels
from ...labels.coordinates import quantity_of
from ...labels.dates import unpack
from ...labels.dimensions import UNNAMED, Dimension, dimensions_of
from .cells import ABSENT, BLANK, label_texts, loosely, numbers_in
from .dates import as_times, shown, time_texts
from .headers import folded, station_headers
from .units import in_units_of

REPEATED = -2  # The place of a label that occurs more than once.
ROWS = f"{UNNAMED}0"  # The name of a pandas index that has none.


def role(name: str, c: Coordinate | None = None) -> str:
    """What is the same for two coordinates that mean the same, as "lat" and "Latitude" do."""
    return quantity_of(name, c.attrs if c else {}) or folded(name)


def codes(given: Coordinate, wanted: Coordinate, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A whole number for each entry of both, equal where the labels are, and ABSENT for a blank.

    Numbers may be in other units or in single precision. Text is compared as it is spelt, and what
    that leaves over, `loosely`. `name` is that of the `wanted` coordinate.
    """
    a, b = (unpack(c.values.ravel(), c.kind) for c in (given, wanted))
    if given.kind or wanted.kind:
        a, b = _as_instants(a, b), _as_instants(b, a)
    elif a.dtype.kind in "fiub" or b.dtype.kind in "fiub":
        a, b = _as_numbers(a, b, given, wanted, name)
    else:
        a, b = (np.array(label_texts(side), str) for side in (a, b))
        a, b = _loosely_unless_among(a, b), _loosely_unless_among(b, a)
    both = np.concatenate([a, b])
    blank = np.isin(both, BLANK) if both.dtype.kind == "U" else both != both
    numbers = np.where(blank, ABSENT, np.unique(both, return_inverse=True)[1])
    return numbers[: len(a)], numbers[len(a) :]


def _as_instants(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "US" and other.dtype.kind in "MO":
        with suppress(ValueError):  # Then it stays text, which matches no date.
            times = as_times(values.astype(object), "", other)
            return times.spread(time_texts(times.labels).astype(object), "").astype(str)
    return time_texts(values)


def _loosely_unless_among(texts: np.ndarray, others: np.ndarray) -> np.ndarray:
    kept = np.isin(texts, others) | np.isin(texts, BLANK)
    pairs = zip(texts.tolist(), kept, strict=True)
    return np.array([text if keep else f"~{loosely(text)}" for text, keep in pairs], str)


def _as_numbers(
    a: np.ndarray, b: np.ndarray, given: Coordinate, wanted: Coordinate, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Both sides as numbers that are exactly equal where they stand for the same."""
    if a.dtype.kind in "US" or b.dtype.kind in "US":  # 7 may have been "007", but is not "A".
        return _plain_numbers(a), _plain_numbers(b)
    try:
        converted = in_units_of(a, given.attrs, name, wanted.attrs, name)
    except ValueError:  # The units cannot be converted, so no number matches.
        return np.full(len(a), -np.inf), b
    single = np.dtype("f4") in (a.dtype, b.dtype)
    a = converted
    if str(quantity_of(name, wanted.attrs)).endswith("longitude"):
        a, b = a % 360.0, b % 360.0
    known = np.unique(b[b == b]).astype(float)
    if not len(known) or ((a[a == a] % 1 == 0).all() and (known % 1 == 0).all()):
        return a, b
    # A number is rounded to the nearest wanted one if they agree to six digits and no other is
    # close, or if they agree to the last digits that their precision has.
    size, step = np.abs(known).max(), np.diff(known).min(initial=np.inf)
    tolerance = max(min(1e-6 * size, step / 4), (6e-8 if single else 1e-12) * size)

    def snapped(values: np.ndarray) -> np.ndarray:
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
        return np.where(np.abs(nearest - values) <= tolerance, nearest, values)

    return snapped(a), snapped(b)


def _plain_numbers(labels: np.ndarray) -> np.ndarray:
    """Labels as text, with one spelling for each number."""
    distinct, index = np.unique(labels, return_inverse=True)
    texts = np.array(label_texts(distinct), object)
    numbers = numbers_in(texts)
    exact = np.array([text.isdigit() for text in texts], bool) | np.isnan(numbers)
    spelt = np.where(exact, [loosely(text) for text in texts], label_texts(numbers))
    return np.where(np.isin(texts.astype(str), BLANK), "", spelt).astype(str)[index]


def places(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the `wanted` codes is among the `given` ones, or ABSENT, or REPEATED."""
    # The place of each code. ABSENT is -1, so blanks are looked up in a spare entry at the end.
    table = np.full(max(given.max(initial=0), wanted.max(initial=0)) + 2, ABSENT)
    table[given] = np.arange(len(given))
    table[:-1][np.bincount(given[given != ABSENT], minlength=len(table) - 1) > 1] = REPEATED
    table[ABSENT] = ABSENT
    return table[wanted]


class _Match(NamedTuple):
    """What one coordinate of each side says."""

    order: np.ndarray  # For each wanted entry: its place, or ABSENT, or REPEATED.
    given: Coordinate
    wanted: Coordinate
    blank: np.ndarray  # The wanted entries without a label.
    alike: bool  # Whether the two coordinates have one `role`.

    @property
    def seen(self) -> int:
        """How many of the wanted labels the other side has, if only as repeats."""
        return int((self.order != ABSENT).sum())

    @property
    def rank(self) -> tuple[int, int, bool]:
        """The better match places more entries, then sees more, and then pairs like with like."""
        return int((self.order >= 0).sum()), self.seen, self.alike


def _match(pairs: list[tuple[str, str]], given: Dimension, wanted: Dimension) -> _Match:
    """By these pairs of coordinates together."""
    (first, second), *_ = pairs
    both = np.stack([np.concatenate(codes(given.coords[a], wanted.coords[b], b)) for a, b in pairs])
    joint = both[0] if len(pairs) == 1 else np.unique(both, axis=1, return_inverse=True)[1].ravel()
    joint = np.where((both == ABSENT).all(0), ABSENT, joint)
    these, others = np.split(joint, [len(given.coords[first].values)])
    alike = (first, second) in _shared(given, wanted)
    order = places(these, others)
    order[(order >= 0) & (places(others, others) == REPEATED)] = REPEATED
    if alike and np.array_equal(these, others) and (len(pairs) > 1 or first == given.name):
        order = np.arange(len(these))  # Equal lists may repeat a label, as pandas allows.
    return _Match(order, given.coords[first], wanted.coords[second], others == ABSENT, alike)


def _shared(given: Dimension, wanted: Dimension) -> list[tuple[str, str]]:
    """The pairs of coordinates that mean the same."""
    pairs = product(given.coords.items(), wanted.coords.items())
    return [(a, b) for (a, c), (b, d) in pairs if a == b or (role(a, c) == role(b, d) != "time")]


def naming(dimension: Dimension) -> list[str]:
    """The coordinates that certainly name its entries, with the index first."""
    usual = station_headers(dimension.coords)
    texts = [name for name, c in dimension.coords.items() if c.values.dtype.kind in "US"]
    index = [dimension.name] if dimension.indexed else []
    return list(dict.fromkeys(index + usual + texts))


def best_matches(given: Dimension, wanted: Dimension) -> list[_Match]:
    """Of all ways to pair the two sides' labels, those that find the most. There may be none.

    Names and whole numbers count once they find one entry, so that a slip among them is noticed.
    Other coordinates, such as a height, may coincide by chance, and count only if they find all.
    """

    def identifies(dimension: Dimension, name: str) -> bool:
        whole = dimension.coords[name].values.dtype.kind in "iu" and not name.startswith(UNNAMED)
        return whole or name in naming(dimension)

    shared = _shared(given, wanted)
    found = [_match(shared, given, wanted)] if len(shared) > 1 else []
    for a, b in product(given.coords, wanted.coords):
        sides = given.coords[a].values, wanted.coords[b].values
        if any(v.dtype.kind in "US" for v in sides) and any(map(_has_fractions, sides)):
            continue  # Names are no measurements, and to compare them would be slow.
        match = _match([(a, b)], given, wanted)
        certain = match.alike or (identifies(given, a) and identifies(wanted, b))
        if certain or (match.order[~match.blank] >= 0).all():
            found.append(match)
    best = max((match.rank for match in found), default=())
    return [match for match in found if match.rank == best and match.seen]


def _has_fractions(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((values % 1 > 0).any())


def order_of(
    given: Dimension,
    wanted: Dimension,
    name: str,
    what: str,
    *,
    extra: bool = False,
    lacking: bool = False,
) -> np.ndarray | None:
    """The place in `given` of each entry of `wanted`. None if one has no labels to match by.

    Args:
        name, what: What errors call the two.
        extra: Whether `given` may have further entries.
        lacking: Whether it may lack some, whose place is then ABSENT. It may always lack a blank.

    Raises:
        ValueError: If the labels disagree, repeat or could be matched in two ways.
    """
    if given.coords and all(_identical(c, wanted.coords.get(n)) for n, c in given.coords.items()):
        return np.arange(len(next(iter(given.coords.values())).values))
    matches = best_matches(given, wanted)
    if not matches:
        # No label was found. That is an error if both sides have labels that ought to match.
        pairs = _shared(given, wanted) or list(product(naming(given), naming(wanted)))
        pairs = [pair for pair in pairs if not pair[0].startswith(UNNAMED) or pair[0] == given.name]
        if not pairs:
            _refuse_shuffled_rows(given, wanted, name, what)
            return None
        matches = [_match(pairs[:1], given, wanted)]
    order, these, others, blank, _ = matches[0]
    prefix = f"The labels of {name} do not match those of {what} one to one"
    if any(not np.array_equal(match.order, order) for match in matches):
        raise ValueError(f"{prefix}: they could be matched in two ways. Keep one set of labels.")
    if (order == REPEATED).any():
        raise ValueError(
            f"{prefix}: {_listed(others, order == REPEATED)} repeat. Keep one of each."
        )
    absent = (order == ABSENT) & ~blank
    unused = ~np.isin(np.arange(len(these.values)), order)
    if (absent.any() and not lacking) or (unused.any() and not extra):
        raise ValueError(
            f"{prefix}: along {_shown(given, wanted)} it lacks {_listed(others, absent)}, and has "
            f"{_listed(these, unused)} besides. Select or reindex it, with NaN where a value is "
            "missing, or pass .to_numpy() to match by position."
        )
    for a, b in _shared(given, wanted):
        if not a.startswith(UNNAMED) or matches[0].alike:
            c, found = given.coords[a], order != ABSENT
            d = wanted.coords[b]._replace(values=wanted.coords[b].values[found])
            refuse_difference(c._replace(values=c.values[order[found]]), d, b, name, what)
    return order


def _identical(a: Coordinate, b: Coordinate | None) -> bool:
    if b is None:
        return False
    return (a.kind, a.attrs) == (b.kind, b.attrs) and np.array_equal(a.values, b.values)


def refuse_difference(
    given: Coordinate, wanted: Coordinate, key: str, name: str, what: str
) -> None:
    """Raise unless two coordinates of one shape agree, wherever both have a value."""
    these, others = codes(given, wanted, key)
    if (differ := (these != others) & (these != ABSENT) & (others != ABSENT)).any():
        raise ValueError(
            f"The coordinate {key!r} of {name} differs from that of {what}: it has "
            f"{_listed(given, differ, 3)} for {_listed(wanted, differ, 3)}. Align it first, or "
            "drop that coordinate if it does not matter."
        )


def _listed(c: Coordinate, chosen: np.ndarray, most: int = 8) -> str:
    unit = f" {c.attrs['units']}" if "units" in c.attrs and chosen.any() else ""
    return f"[{listing(shown(unpack(c.values.ravel()[chosen], c.kind)), most)}]{unit}"


def _shown(given: Dimension, wanted: Dimension) -> str:
    names = [repr(d.name) for d in (given, wanted) if not d.name.startswith(UNNAMED)]
    return " or ".join(dict.fromkeys(names)) or "its index"


def _refuse_shuffled_rows(given: Dimension, wanted: Dimension, name: str, what: str) -> None:
    """Either one table was sorted alone, or both were and the other was numbered anew."""
    for dimension in (given, wanted):
        c = dimension.coords.get(ROWS)
        if c is not None and not c.kind and c.values.dtype.kind in "iu":
            shuffled = (np.diff(c.values) < 0).any()
            if shuffled and np.array_equal(np.sort(c.values), np.arange(len(c.values))):
                raise ValueError(
                    f"{name} has the numbered rows of {what} in another order. Match them by "
                    "label with .loc[table.index], or by position with .to_numpy()."
                )


def reordered(values: Tensor, old: Labels | None, new: Labels | None) -> Tensor:
    """A model's own `values`, which broadcast to its `old` labels, in the order of `new` ones.

    A dimension stays as it is unless its new labels are a permutation of the old.
    """
    if old is None or new is None or old is new:
        return values
    before, after = dimensions_of(old), dimensions_of(new)
    for dim in range(-min(len(before), len(after), values.dim()), 0):
        for order, *_ in best_matches(before[dim], after[dim])[:1]:
            if len(order) == values.shape[dim] and (order >= 0).all():
                values = values.index_select(dim, torch.as_tensor(order, device=values.device))
    return values
