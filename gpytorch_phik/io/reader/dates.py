"""A table's times. pandas parses them, and what could be either of two times is refused."""

import re
from typing import Any

import numpy as np

from ..._extras import require
from ...labels.dates import from_days, pack
from .cells import Coded, as_numbers, coded, label_texts, numbers_in, pandas
from .headers import CLOCK_PARTS, DATE_PARTS, folded, key, split, trimmed

DATES = "datetime64[us]"
_YEAR_LAST = r"(?:^|\s)(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d\d"  # the day and the month, in either order
_OFFSET = r"(:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?:Z|UTC|GMT|[-+]\d\d?(?::?\d\d)?)$"
_MONTH = (
    "(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sept?(?:ember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
_DATE = re.compile(
    rf"^\d{{4}}(?:[-/]\d\d?\b|\.\d\d?\.\d)|^(?:18|19|20)\d\d[01]\d[0-3]\d(?!\d)|{_YEAR_LAST}"
    rf"|{_MONTH}.*\d{{4}}|\d\W*{_MONTH}\W*\d\d"
)
_NAMED_ZONE = r":\d\d(?: ?[AP]M)? ?(?![AP]M|UTC|GMT)[A-Z]{2,5}\b"  # pandas 2 would drop it
_UTC = "(?:etc/)?(?:utc|gmt|ut|z)?[-+0:.]*"


def time_column(frame: Any, headers: list[Any], name: str) -> Any:
    """`joined_times`, unless a "date" holds none, or their zone is named elsewhere."""
    column = joined_times(frame, headers, name)
    _refuse_zone_elsewhere(column, frame, headers, name)
    first = label_texts(coded(column.dropna()[:100]).labels)[:1]
    if "date" in key(headers[0]) and first and not is_date(first[0]):
        raise ValueError(
            f"Column {headers[0]!r} of {name} holds {first[0]!r}, which is no date. Convert it "
            "with pandas.to_datetime. A spreadsheet's days need unit='D' and origin='1899-12-30'."
        )
    return column


def joined_times(frame: Any, headers: list[Any], name: str) -> Any:
    """The times that these columns make up, as one Series that is still to be parsed."""
    if len(headers) == 1:
        return frame[headers[0]]
    of_date = [h for h in headers if h == headers[0] or key(h) in DATE_PARTS]
    of_clock = [frame[h] for h in headers if h not in of_date]
    if all(key(h) in DATE_PARTS for h in of_date):
        of_date.sort(key=lambda h: DATE_PARTS.index(key(h)))
    date, *rest = (_text(frame[h]).str.zfill(2) for h in of_date)
    for part in rest:
        date = date + "-" + part.array
    date = date.str.replace(r"[T ]00:00(:00)?$", "", regex=True)  # as a spreadsheet's days have
    if of_clock and not date.str.contains(":").any():
        date = date + " " + _clock(of_clock, name).array
    return date.rename(headers[0])


def _text(column: Any) -> Any:
    cells = coded(column)
    texts = cells.spread(np.array(label_texts(cells.labels), object), None)
    return pandas().Series(texts, column.index, "string")


def _clock(columns: list[Any], name: str) -> Any:
    """The time of day as text, from such text, from durations, or from hours, minutes and so on."""
    first = columns[0]
    if first.dtype.kind == "m":
        seconds = first.dt.total_seconds()
    elif _text(first).str.contains(":").any() or key(first.name) not in CLOCK_PARTS:
        return _text(first)
    else:
        parts = ((as_numbers(c, f"Column {c.name!r} of {name}"), key(c.name)) for c in columns)
        seconds = sum(part * 60 ** (2 - CLOCK_PARTS.index(unit)) for part, unit in parts)
    cells = coded(seconds)
    texts = [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in cells.labels]
    return pandas().Series(cells.spread(np.array(texts, object), None), first.index, "string")


def _refuse_zone_elsewhere(column: Any, frame: Any, headers: list[Any], name: str) -> None:
    """Refuse times of day without an offset, if a header or another column names a zone."""
    zones = [split(h)[1] or ("local" if "local" in key(h) else "") for h in headers]
    # Brackets may also give a format, as in "date (yyyy-mm-dd)".
    zones = [zone for zone in zones if not re.search("yy|hh|iso", zone.lower())]
    for header in frame.columns:
        if re.fullmatch("tz|tzcd|timezone|(utc|gmt)offset", key(header)):
            zones += label_texts(coded(frame[header]).labels)
    zones = [zone for zone in zones if not re.fullmatch(_UTC, folded(zone))]
    if zones and column.dtype.kind not in "fium":
        texts = _text(column.astype("string")).dropna()
        bare = texts[~texts.map(lambda text: bool(re.search(_OFFSET, _plainly(text)))).astype(bool)]
        if bare.str.contains(r"[1-9]\d?:\d\d|:\d?[1-9]").any():
            raise ValueError(
                f"The times in {headers} of {name} have no offset, and would be read as UTC, but "
                f"the table names their zone as {zones[0]!r}. Give it to them with "
                "pandas.to_datetime(...).dt.tz_localize(zone), or rename or drop what names it."
            )


def as_times(column: Any, what: str, like: np.ndarray | None = None, order: str = "") -> Coded:
    """Sorted labels of times: dates if any cell is one, and else durations, numbers or text.

    Args:
        column: A Series or an array (n,), which errors call `what`.
        like: The times with which these will be compared. They give text its calendar.
        order: What `date_order` gave for earlier rows of the same file.

    Dates with a zone are converted to UTC. But if all are at midnight there, and all that are
    `like` them too, they are whole days and keep their own.
    """
    times = coded(column)
    cells, calendar = times.labels, kind_of(like)
    calendar = "" if "64" in calendar else calendar
    of_cftime = len(cells) and hasattr(cells[0], "calendar")
    if cells.dtype.kind == "m" or (of_cftime and like is None):
        return times.relabelled(cells)
    if cells.dtype.kind == "M" and not calendar:
        return times.relabelled(cells.astype(DATES))
    spelt = label_texts(cells) if cells.dtype.kind != "O" else cells
    texts = pandas().Series([_plainly(cell) for cell in spelt], dtype=object)
    numbers = numbers_in(texts)
    if not np.isnan(numbers).any() and not (len(texts) and all(map(is_date, texts))):
        return times.relabelled(numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers)
    if not any(map(is_date, texts)):
        return times.relabelled(np.array(texts, str))
    ends_day = texts.str.contains(r"[T ]24:00").to_numpy(bool)
    texts = texts.str.replace(r"(?<=[T ])24:00", "00:00", regex=True)
    if calendar:
        dates = _in_calendar(texts, what, order, calendar)
    else:
        dates = _parsed(texts, what, order)
        clocks = texts.str.replace(_OFFSET, r"\1", regex=True)
        local = dates if clocks.equals(texts) else _parsed(clocks, what, order)
        dates = local if are_whole(local, "D") and (like is None or are_whole(like, "D")) else dates
    days = ends_day.astype("timedelta64[D]")
    return times.relabelled(dates + (days.astype(object) if calendar else days))


def _plainly(cell: Any) -> str:
    """A cell as text, without WRF's underscore, and with "-5" for "GMT-5", which pandas negates."""
    text = trimmed(cell).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"(?i)(?<=\d)_(?=\d\d:)| ?(?:UTC|GMT) ?(?=[-+])", " ", text)


def is_date(text: Any) -> bool:
    """Whether a cell is meant as a date: it has a year, and at least a month beside it."""
    return bool(_DATE.search(folded(text)))


def date_order(column: Any, what: str, earlier: str = "") -> str:
    """Whether dates such as 13/01/2024 have the "day" or the "month" first. Empty without any.

    A number above 12 shows it, or else the order of `earlier` rows.
    """
    texts = pandas().Series(label_texts(coded(column).labels), dtype=object)
    pairs = texts.str.extract(_YEAR_LAST).astype(float)
    by_day, by_month = (texts[pairs[j] > 12] for j in (0, 1))
    in_doubt = texts[(pairs[0] - pairs[1]).abs() > 0]
    if len(by_day) and len(by_month):
        problem = f"{min(by_day)!r} with the day first, and {min(by_month)!r} with the month"
    elif len(by_day) or len(by_month):
        return "day" if len(by_day) else "month"
    elif earlier or not len(in_doubt):
        return earlier
    else:
        problem = f"{min(in_doubt)!r}, which may have the day or the month"
    raise ValueError(
        f"{what} holds {problem} first. Write the year first, as in 2024-02-01, or convert it "
        "with pandas.to_datetime(..., dayfirst=True) or dayfirst=False."
    )


def _parsed(texts: Any, what: str, order: str) -> np.ndarray:
    """Text as dates in UTC. Those with the year first are spared `dayfirst`, which swaps them."""
    day_first = texts.str.count(_YEAR_LAST).gt(0) & (date_order(texts, what, order) == "day")
    dates = np.full(len(texts), "NaT", DATES)
    # Without a whole year, or without a month, pandas would make one up.
    whole = texts.str.contains(r"\d{4}") & texts.map(is_date) & ~texts.str.contains(_NAMED_ZONE)
    for form, chosen, options in (
        ("ISO8601", texts.notna(), {}),
        ("mixed", day_first, {"dayfirst": True}),
        ("mixed", ~day_first, {}),
    ):
        rows = np.isnat(dates) & chosen & whole
        found = pandas().to_datetime(texts[rows], format=form, utc=True, errors="coerce", **options)
        dates[rows] = found.dt.tz_localize(None).to_numpy(DATES)
    if np.isnat(dates).any():
        raise _no_date(texts[np.isnat(dates)].iloc[0], what)
    return dates


def _in_calendar(texts: Any, what: str, order: str, calendar: str) -> np.ndarray:
    """Text as dates of one of cftime's calendars, some of which pandas does not know."""
    other = ~texts.str.fullmatch(r"\d{4}-\d\d?(-\d\d?([T ][\d:.]+)?)?").to_numpy(bool)
    texts, dates = texts.to_numpy(object, copy=True), []
    texts[other] = np.datetime_as_string(
        _parsed(pandas().Series(texts[other], dtype=object), what, order)
    )
    for text in texts:
        try:
            start = f"days since {text}{'-01' * (text.count('-') == 1)}"
            dates.append(require("cftime", "xarray").num2date(0, start, calendar))
        except ValueError:
            raise _no_date(text, what, f" of the {calendar} calendar") from None
    return np.array(dates, object)


def _no_date(text: str, what: str, calendar: str = "") -> ValueError:
    return ValueError(
        f"{what} holds {text!r}, which cannot be read as a date{calendar}. Write it with a year of "
        "four digits and without the name of a zone, as in 2024-02-01 07:00-05:00, or convert it "
        "with pandas.to_datetime(..., format=...) and .dt.tz_localize(zone). Drop rows of totals."
    )


def kind_of(times: np.ndarray | None) -> str:
    """The kind of these times, as labels/dates.py defines it."""
    return "" if times is None else pack(times[:1])[1]


def are_dates(times: np.ndarray | None) -> bool:
    return times is not None and times.dtype.kind in "MO"


def time_texts(times: np.ndarray) -> np.ndarray:
    """Text (n,) that is equal for equal times, in any calendar. It is empty for a missing one.

    Dates are rounded to a millisecond, since files that store them as floats change them slightly.
    """
    if times.dtype.kind == "O":
        times = from_days(np.round(pack(times)[0], -3) / 86_400e6, times[0].calendar)
        return np.array([time.isoformat(timespec="milliseconds") for time in times])
    if times.dtype.kind == "M":
        texts = np.datetime_as_string(times.astype(DATES) + np.timedelta64(500, "us"), "ms")
    else:
        texts = np.array(label_texts(times), str)
    return np.where(times != times, "", texts)


def are_whole(times: np.ndarray, period: str) -> bool:
    """Whether all are dates at the start of a day, "D", or of a month, "M"."""
    start = "-01T00:00:00.000" if period == "M" else "T00:00:00.000"
    return are_dates(times) and all(t.endswith(start) for t in time_texts(times).tolist() if t)


def shown(times: np.ndarray) -> list[str]:
    """Times, or any other labels, as they appear in messages."""
    texts = time_texts(times).tolist() if len(times) else []
    if are_dates(times):
        texts = [re.sub(r"(T00:00)?:00\.000$|\.000$", "", text) for text in texts]
    return [text or "a blank" for text in texts]
