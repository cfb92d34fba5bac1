"""Settles which column holds the time, and how to read it."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from operator import itemgetter
from statistics import median_low

from gateway.analysis.recordings import stamps
from gateway.analysis.recordings.errors import DoubtError, refusal, shown
from gateway.analysis.recordings.headings import Heading, chosen, listed, names_time, words
from gateway.analysis.recordings.layout import Layout, is_remark, kind_of
from gateway.analysis.recordings.numbers import NumberFormat
from gateway.analysis.recordings.stamps import Stamp
from gateway.read_options import ReadOptions

_UNITS_S = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "minutes": 60, "h": 3600, "hours": 3600}
_HOUR_NAMES = (
    "hour",
    "hr",
    "hour ending",
    "stunde",
    "heure",
    "hora",
    "ora",
    "uur",
    "timme",
    "tunti",
)
_MINUTE_NAMES = ("minute", "min", "minuto", "minuut", "minut", "minuutti")
_UNIX_S = (5e8, 5e9)  # 1985 to 2128
_SERIAL_DAYS = (36_526, 55_000)  # 2000 to 2050, as a spreadsheet counts


@dataclass(frozen=True, slots=True)
class Timing:
    text_of: Callable[[list[str]], str]
    parse: Callable[[str], Stamp]
    dated: bool
    iso: bool = False
    timezone: str | None = None
    wraps_s: float = 0.0
    """The span after which a time with no date starts again from 0."""
    counted: tuple[NumberFormat, float] | None = None
    """Of a time that is a number: its format, and how many of it make a second."""
    tight_spans: bool = False
    """Whether `10:00-10:15` is an interval, as against a time and its UTC offset."""


def names_end(heading: Heading) -> bool:
    return any(
        re.fullmatch("(?:end|stop).*|to|bis|fin|until", word) for word in words(heading.name)
    )


def time_headings(layout: Layout, choice: str | None) -> tuple[Heading, ...]:
    """One column, or a date column and those of the time of day."""
    columns = layout.headings

    def of_kind(*kinds: str) -> list[Heading]:
        found = [h for h in columns if h.kind in kinds]
        found = [h for h in found if not names_end(h)] or found
        # Such as the bounds of a query, or when a forecast was issued.
        return [h for h in found if len(found) > 1 and _varies(layout, h)] or found

    numbers = [h for h in columns if h.kind == "number" and not names_end(h)]
    counted = [h for h in numbers if names_time(h.name)] if layout.header else numbers[:1]
    if choice is not None:
        found = chosen(columns, choice)
    else:
        found = of_kind("stamp") or of_kind("date") or of_kind("clock", "lap") or counted
    if len(found) != 1:
        cause = "no column holds a time" if choice is None else f"there is no column {choice!r}"
        cause = "several columns could be the time" if found else cause
        advice = f"give --time-column with one of {listed(found or columns)}"
        raise refusal(layout.path, layout.header_line, f"{cause}; {advice}")
    (time,) = found
    dates, clocks = of_kind("date"), of_kind("clock")
    if time.kind == "date" and clocks:
        return time, min(clocks, key=lambda h: abs(h.index - time.index - 0.5))
    hours = [h for h in numbers if h.name.casefold() in _HOUR_NAMES]
    if time.kind == "date" and hours:
        return time, hours[0], *[h for h in numbers if h.name.casefold() in _MINUTE_NAMES][:1]
    if time.kind == "clock" and dates:
        return min(dates, key=lambda h: abs(h.index - time.index + 0.5)), time
    return (time,)


def _varies(layout: Layout, heading: Heading) -> bool:
    cells = (row[heading.index] for _, row in layout.sample() if heading.index < len(row))
    return len({cell for cell in cells if kind_of(cell) == heading.kind}) > 1


def settle_timing(
    layout: Layout, headings: tuple[Heading, ...], options: ReadOptions, decimal: str
) -> Timing:
    time, last = headings[0], headings[-1]
    text_of: Callable[[list[str]], str] = itemgetter(time.index)
    if last is not time and last.kind == "number":
        hour, minute = headings[1].index, last.index if len(headings) > 2 else None
        counted = {cells[hour].strip() for _, cells in layout.sample() if cells[hour:]}
        text_of = partial(_with_hour, time.index, hour, minute, int("24" in counted))
    elif last is not time:
        text_of = partial(_joined, time.index, last.index)
    tight = time.kind != "number" and stamps.are_spans(
        [t for _, t in islice(_texts(layout, text_of), 50)]
    )
    if tight:
        text_of = partial(_span_start, text_of)
    if time.kind == "clock":
        return Timing(text_of, stamps.parse_clock, dated=False, wraps_s=86_400, tight_spans=tight)
    if time.kind == "lap":
        return Timing(text_of, stamps.parse_lap, dated=False, wraps_s=3600)
    if time.kind == "number":
        return _counted(layout, time, decimal)
    spelt = (p for p in _texts(layout, text_of) if stamps.spelling_of(p[1]) in ("stamp", "date"))
    line, first = next(spelt, (0, "")) if time.kind in ("stamp", "date") else (0, "")
    if not line:
        raise refusal(layout.path, layout.first_line, f"{time} holds no times; give --time-column")
    order = options.date_order or _date_order(layout, text_of, line, first)
    parse = partial(stamps.parse_stamp, order=order)
    has_offset = False
    with suppress(ValueError):  # The row is named when the pass reaches it.
        has_offset = parse(first)[1]
    zone = options.timezone or (None if has_offset else _stated_offset(layout, last, first))
    return Timing(
        text_of, parse, dated=True, iso=stamps.is_iso(first), timezone=zone, tight_spans=tight
    )


def _joined(date: int, clock: int, cells: list[str]) -> str:
    return f"{cells[date].strip()} {cells[clock].strip() or '?'}"


def _with_hour(date: int, hour: int, minute: int | None, first: int, cells: list[str]) -> str:
    """Markets number a day's hours from 1 to 24, and clocks from 0 to 23."""
    text = cells[hour].strip()
    is_hour = text.isdecimal() and len(text) < 3
    minutes = "00" if minute is None else cells[minute].strip().zfill(2)
    return f"{cells[date].strip()} {f'{int(text) - first}:{minutes}' if is_hour else '?'}"


def _span_start(text_of: Callable[[list[str]], str], cells: list[str]) -> str:
    return stamps.span_start(text_of(cells))


def _texts(layout: Layout, text_of: Callable[[list[str]], str]) -> Iterator[tuple[int, str]]:
    for line, cells in layout.records():
        try:
            text = text_of(cells)
        except IndexError:
            continue
        if not is_remark(cells):
            yield line, text


def _stated_offset(layout: Layout, heading: Heading, first: str) -> str | None:
    if match := re.search(r"(?:UTC|GMT) ?[+-][01]?\d(?::?[0-5]\d)?", heading.name, re.IGNORECASE):
        return match[0]
    # Publishers write CET both for winter time all year and for the zone with its summer time.
    is_local = any(re.fullmatch("[cew]es?t|bst|local|mes?z", word) for word in words(heading.name))
    if is_local or stamps.ZONE_PAIR.search(first):
        cause = f"{heading} is in local time; give its zone, such as --timezone Europe/Stockholm"
        raise refusal(layout.path, layout.header_line, cause)
    return None


def _date_order(
    layout: Layout, text_of: Callable[[list[str]], str], line: int, first: str
) -> str | None:
    fields = stamps.year_last_fields(first)
    if fields is None:
        return None
    if fields[1] == ".":
        return "dmy"
    if fields[1] == "-" and len(fields[3]) == 2:
        cause = "could start or end with the year; if it ends with it, give --date-order dmy or mdy"
        raise refusal(layout.path, line, f"{shown(first)} {cause}")
    differs, previous = False, ""
    for _, text in _texts(layout, text_of):
        # Six characters hold the day and the month, unless padding or a weekday leads.
        same_day = text[:1].isdigit() and text[:6] == previous[:6]
        if not same_day and (fields := stamps.year_last_fields(text)):
            if max(fields[0], fields[2]) > 12:
                return "dmy" if fields[0] > 12 else "mdy"
            if order := _order_across_midnight(previous, text):
                return order
            differs |= fields[0] != fields[2]
        previous = text
    if differs:
        cause = "could have the day or the month first, and no other row settles it"
        raise refusal(layout.path, line, f"{shown(first)} {cause}; give --date-order dmy or mdy")
    return "dmy"


def _order_across_midnight(before: str, after: str) -> str | None:
    """Neighbouring rows that are minutes apart one way and a month apart the other settle it."""
    try:
        close = [
            order
            for order in ("dmy", "mdy")
            if abs(stamps.parse_stamp(after, order)[0] - stamps.parse_stamp(before, order)[0])
            <= 3600
        ]
    except ValueError:
        return None
    return close[0] if len(close) == 1 else None


def _counted(layout: Layout, time: Heading, decimal: str) -> Timing:
    """Running seconds, or Unix time in any of its units."""
    number = NumberFormat(decimal, time.unit, stated=True)

    def parse(text: str, per_s: float = 1.0) -> Stamp:
        value = number.parse(text)
        if value is None or abs(value) > per_s * 1e12:
            raise ValueError("is not a time")
        return value / per_s, True

    def timing(per_s: float, dated: bool) -> Timing:
        read = partial(parse, per_s=per_s)
        return Timing(itemgetter(time.index), read, dated, counted=(number, per_s))

    found = []
    for line, cells in layout.sample():
        if time.index < len(cells) and kind_of(text := cells[time.index]) == "number":
            try:
                found.append(parse(text, 1e9)[0] * 1e9)
            except DoubtError as error:
                raise refusal(layout.path, line, f"{shown(text)} {error}") from None
            except ValueError:
                continue
    size = median_low(found or [0.0])
    for per_s in (1.0, 1e3, 1e6, 1e9):
        if _UNIX_S[0] <= size / per_s < _UNIX_S[1]:
            return timing(per_s, dated=True)
    step = median_low([abs(b - a) for a, b in pairwise(found)] or [1.0])
    serial = _SERIAL_DAYS[0] <= size < _SERIAL_DAYS[1] and step < 0.05
    if not time.unit and (serial or size >= _UNIX_S[1]):
        raise refusal(
            layout.path,
            layout.first_line,
            f"{time} holds numbers such as {size:.15g}, which look like dates that a spreadsheet "
            "has turned into numbers; export them as dates, or if they are seconds, head the "
            "column time_s",
        )
    return timing(1 / _UNITS_S.get(time.unit.lower(), 1), dated=False)
