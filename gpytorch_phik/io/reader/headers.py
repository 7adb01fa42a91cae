"""Finding a table's columns by their headers. What cells hold is never looked at."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..._tensors import listing
from ...labels.coordinates import GEOGRAPHIC, named_quantity
from ...labels.dates import as_text

AND = " + "  # Joins several headers that make up one time or one station, in a saved model.

_UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_UNIT_OF_DEGREES = re.compile(  # as in "Lat_N"
    r"(l(?:at|on)[a-z]*)[_ ](°?[nsew]|°|dd|(?:deg(?:rees)?_?)?(?:north|south|east|west|[nsew])?)",
    re.IGNORECASE,
)
_PLACE = "(?:station|stn|site|sensor|gauge|gage|well|buoy|location)s?"
# The usual headers of stations, from the most telling to the least, as `key` spells them.
_STATIONS = (f"{_PLACE}(?:id|no|nr|number|code)?", f"{_PLACE}name", "id|code", "name")
_TIME = re.compile(
    "(?:obs|valid|sample|local|utc)?(date|time|datetime|timestamp)(?:utc|gmt|local)?"
)
DATE_PARTS, CLOCK_PARTS = ("year", "month", "day"), ("hour", "minute", "second")


class MissingColumnError(ValueError):
    """A table lacks a column that is needed."""


class WantedColumn(NamedTuple):
    """A column to look for: by its `name`, or else by a usual name for one of its `quantities`."""

    name: str
    quantities: tuple[str | None, ...] = ()
    cased: bool = False  # Whether the letter case counts, as for a field with both "x" and "X".


def trimmed(text: object) -> str:
    """Text without surrounding spaces and quotes, or invisible marks such as a byte-order mark."""
    if not (normal := unicodedata.normalize("NFKC", as_text(text))).isascii():
        normal = "".join(c for c in normal if unicodedata.category(c) != "Cf")
    return normal.strip().strip('"').strip()


def folded(text: object) -> str:
    """Text that is trimmed, and without its letter case."""
    return trimmed(text).casefold()


def split(header: object) -> tuple[str, str]:
    """The name and the unit in a header such as "Depth (m)". The unit may be empty."""
    text = trimmed(header)
    match = _UNIT_IN_BRACKETS.fullmatch(text) or _UNIT_OF_DEGREES.fullmatch(text)
    return (match[1], match[2].strip()) if match else (text, "")


def key(header: object) -> str:
    """A header without its unit, letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", split(header)[0].casefold())


def quantity_in(header: object) -> str | None:
    """What a header usually stands for. "station_lat" is a latitude, as a reading's must be."""
    bare = named_quantity(re.sub(f"^{_PLACE}|^dec(?!imal)|va$", "", key(header)))
    return named_quantity(split(header)[0]) or (bare if bare in GEOGRAPHIC else None)


def matching(headers: Iterable[Any], wanted: WantedColumn) -> list[Any]:
    """The headers that match best: as they stand, without their unit, or by a usual name."""
    headers, spelt = list(headers), trimmed if wanted.cased else folded
    matches = [h for h in headers if spelt(h) == spelt(wanted.name)]
    matches = matches or [h for h in headers if spelt(split(h)[0]) == spelt(split(wanted.name)[0])]
    if not (matches or wanted.cased):
        matches = [h for h in headers if quantity_in(h) in set(wanted.quantities) - {None}]
    # read_csv renames a second "lat" to "lat.1", which is as good a match as the first.
    return matches + [h for h in headers if h in {f"{match}.1" for match in matches}]


def find_header(frame: Any, wanted: WantedColumn, name: str, needed: Sequence[str] = ()) -> Any:
    """The one header of the table `name` that matches. An error lists all that is `needed`."""
    headers = list(frame.columns)
    matches = matching(headers, wanted)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"{name} has several columns that could be {wanted.name!r}: {matches}. "
            "Keep one of them."
        )
    if matching(filter(None, frame.index.names), wanted):
        hint = "It is in the index: use .reset_index()."
    else:
        hint = "Rename the columns, or see read_csv's sep and skiprows if they are not the file's."
    raise MissingColumnError(
        f"{name} has no column {wanted.name!r}. It needs {list(needed or [wanted.name])}, and has "
        f"[{listing(map(repr, headers), 12)}]. {hint}"
    )


def named_headers(frame: Any, given: Any, name: str) -> list[Any]:
    """The headers that an argument such as `time` names: one, a list, or several joined by AND."""
    if isinstance(given, str) and given not in frame.columns:
        given = given.split(AND) if given else []
    found = []
    for header in given if isinstance(given, list | tuple) else [given]:
        wanted = WantedColumn(str(header), cased=header in frame.columns)
        found.append(find_header(frame, wanted, name))
    return found


def station_headers(headers: Iterable[Any]) -> list[Any]:
    """Those of the `headers` that are usual for stations, from the most telling to the least."""
    return [header for group in station_header_groups(headers) for header in group]


def station_header_groups(headers: Iterable[Any]) -> list[list[Any]]:
    """`station_headers` in groups of equally telling ones. A group may be empty."""
    keys = {header: key(header) for header in headers}
    groups = ([h for h in keys if re.fullmatch(names, keys[h])] for names in _STATIONS)
    return [sorted(group, key=trimmed) for group in groups]


def is_time(header: object) -> bool:
    """Whether this is a usual header for a date or a time."""
    return bool(_TIME.fullmatch(key(header)))


def time_headers(frame: Any, name: str) -> list[Any]:
    """The usual headers that together give each row's time, with the date first. There may be none.

    That is a date or a time, a date with a time or an hour, or a year, a month and so on.
    """
    keys = {header: key(header) for header in frame.columns}
    named = {h: match[1] for h in keys if (match := _TIME.fullmatch(keys[h]))}
    parts = {keys[h]: h for h in keys if keys[h] in DATE_PARTS + CLOCK_PARTS}
    clock = [parts[part] for part in CLOCK_PARTS if part in parts]
    if valid := [h for h in named if keys[h] == "validtime"]:  # Any other is a forecast's start.
        return valid[:1]
    if sorted(named.values()) == ["date", "time"]:
        date, time = sorted(named, key=named.__getitem__)
        return [time] if frame[time].dtype.kind == "M" else [date, time]
    if len(named) > 1 or any(f"{header}.1" in keys for header in named):
        raise ValueError(
            f"{name} has several columns that could hold the time: {list(named)}. Keep one, or "
            f"for a StationGP name it, as in time={next(iter(named))!r}."
        )
    if named:
        return [*named, *clock] if "date" in named.values() else [*named]
    if "year" in parts and "month" in parts:
        return [parts[part] for part in DATE_PARTS if part in parts] + clock
    return []


def dated_headers(frame: Any) -> list[Any]:
    """The headers of the columns whose dtype is that of dates."""
    return [header for header, dtype in frame.dtypes.items() if dtype.kind == "M"]
