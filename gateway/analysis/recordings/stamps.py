"""The spellings of dates and times. Parsers raise ValueError for text that is not theirs."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime
from functools import lru_cache
from itertools import pairwise

from gateway.analysis.recordings.calendar_words import is_weekday, month_number
from gateway.analysis.recordings.errors import DoubtError
from gateway.analysis.recordings.zones import WALL_EPOCH, offset_s

Stamp = tuple[float, bool]
"""Seconds, and whether they are final. If not, they are a wall clock's and still need a zone."""

_EPOCH = WALL_EPOCH.replace(tzinfo=UTC)
_LETTERS = "a-zäçéû"
_NAME = rf"[{_LETTERS}]{{3,10}}\.?"
_YEAR = r"(?:\d{4}|\d\d(?![\d:]))"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = (
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?"
    rf"|\d\d?(?:[-/]\d\d?[-/]|\. ?\d\d?\. ?){_YEAR}"
    rf"|{_DAY}\.?[-/ ]?{_NAME}[-/, ]*{_YEAR}"
    rf"|{_NAME}[- ]{_DAY}[-, ]+{_YEAR}"
    rf"|\d{{4}}[-/ ]{_NAME}[-/ ]\d\d?"
    r"|(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)"
)
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?P<zone>(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z]{1,5}))?"
_STAMP = re.compile(
    rf"{_DATE}(?:(?:[t_-]|,? +(?:at |klo |kl\.? |um |- )?)?(?P<h>\d\d?)(?P<mark>[:.-]?)(?P<m>\d\d)"
    rf"(?:(?P=mark)(?P<s>\d\d(?:[.,:]\d+)?))?{_HALF}{_ZONE})?",
    re.IGNORECASE | re.ASCII,
)
_CLOCK = re.compile(
    r"(?P<h>\d{1,4})(?::|\.(?=\d\d\.\d\d(?!\d)))(?P<m>\d\d)"
    rf"(?:[:.](?P<s>\d\d(?:[.,:]\d+)?))?{_HALF}{_ZONE}",
    re.IGNORECASE | re.ASCII,
)
_LAP = re.compile(r"([0-5]?\d):([0-5]\d[.,]\d+)", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d|\d{8}T\d{6}")
_PLAIN_ISO = re.compile(
    r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:[.,]\d{1,6})?)?|20\d{6}T\d{6}(?:\.\d{1,6})?)"
    r"(?:Z|[+-][01]\d(?::?[0-5]\d)?)?",
    re.ASCII,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d+)")
_LATE_YEAR = re.compile(
    r"(?P<day>(?:[^ :]+ ){1,2}[^ :]+) (?P<clock>\d\d?:\d\d\S*(?: [AP]M)?(?: [A-Z+-]\w{1,5})?)"
    r" (?P<year>\d{4})"
)
"""As `date` and C's `ctime` write it: `Mon Jun 17 10:00:00 UTC 2024`."""
ZONE_PAIR = re.compile(r" ?\([A-Z]{3}/[A-Z]{3,4}\)")
"""`(CET/CEST)` says only that the time is local."""
_UNTIL = re.compile(r" ?[-\u2013\u2014/~] ?| (?:to|bis|till?|à|a|tot) ", re.IGNORECASE)
_TIGHT_SPAN = re.compile(r"(.*\d:\d\d) ?-(\d\d?:\d\d)")
# Only names with one meaning: CST, IST and BST each stand for several offsets.
_ZONE_HOURS = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}


def _tidy(text: str) -> str:
    text = " ".join(text.split()).removeprefix("'").removesuffix(" Uhr")
    if "(" in text:
        text = re.sub(r"\(([A-Z]{3,4})\)", r"\1", ZONE_PAIR.sub("", text))
    return text


def _moment(text: str) -> re.Match[str] | None:
    """A date or a stamp, with or without a weekday."""
    if match := _STAMP.fullmatch(text):
        return match
    if late := _LATE_YEAR.fullmatch(text):
        return _moment(f"{late['day']} {late['year']} {late['clock']}")
    parts = re.sub(r"^([^\W\d]+[.,])(?=\d)", r"\1 ", text).split(" ")
    for place in (0, 1):
        if len(parts) > 1 and is_weekday(parts[place]):
            rest = parts[:place] + parts[place + 1 :]
            return _STAMP.fullmatch(" ".join(rest).removeprefix("den "))
    return None


def _clock(text: str) -> re.Match[str] | None:
    return _CLOCK.fullmatch(text)


def _found(text: str, find: Callable[[str], re.Match[str] | None]) -> re.Match[str] | None:
    """Of an interval, `from - to`, the start."""
    text = _tidy(text)
    return find(text) or _interval(text, find)[0]


def _interval(
    text: str, find: Callable[[str], re.Match[str] | None]
) -> tuple[re.Match[str] | None, str]:
    """Its start, and the text of its end."""
    for mark in _UNTIL.finditer(text if len(text) <= 100 else ""):
        before, after = text[: mark.start()], text[mark.end() :]
        if (start := find(before)) and (end := _clock(after) or _moment(after)):
            if end["half"] and not start["half"]:
                break
            shares_zone = end["zone"] and not start["zone"]
            return find(f"{before} {end['zone']}") if shares_zone else start, after
    return None, ""


def span_end(text: str, is_tight: bool) -> str:
    """Empty for a text that is no interval."""
    if is_tight and (match := _TIGHT_SPAN.fullmatch(text.strip())):
        return match[2]
    text = _tidy(text)
    if _moment(text) or _clock(text):
        return ""
    return _interval(text, _moment)[1] or _interval(text, _clock)[1]


def time_of_day_s(text: str) -> float:
    match = _found(text, _moment) or _found(text, _clock)
    if not (match and match["h"]):
        raise ValueError("has no time of day")
    return _clock_s(match)


def are_spans(texts: list[str]) -> bool:
    """Whether `10:00-10:15` is an interval. As a UTC offset, its end would stay the same."""
    spans = [match for text in texts if (match := _TIGHT_SPAN.fullmatch(text.strip()))]
    meet = sum(a[1].endswith(b[2]) or b[1].endswith(a[2]) for a, b in pairwise(spans))
    ends = len({span[2] for span in spans})
    return ends > 2 or (ends == 2 and 2 * meet >= len(spans))


def span_start(text: str) -> str:
    match = _TIGHT_SPAN.fullmatch(text.strip())
    return match[1] if match else text


def spelling_of(text: str) -> str | None:
    """`stamp`, `date`, `clock`, `lap` (a spreadsheet's mm:ss.0), or None."""
    text = _tidy(text)
    if match := _found(text, _moment):
        # Ten or thirteen digits in a row are Unix time, however like a date they begin.
        if text.isdigit() and len(text) not in (8, 12, 14):
            return None
        return "stamp" if match["h"] else "date"
    if _LAP.fullmatch(text):
        return "lap"
    return "clock" if _found(text, _clock) else None


def year_last_fields(text: str) -> tuple[int, str, int, str] | None:
    """The first field, separator, second field and year of a date like 01/02/2024."""
    stamp = _found(text, _moment)
    match = stamp and _YEAR_LAST.fullmatch(stamp["date"])
    return (int(match[1]), match[2], int(match[3]), match[4]) if match else None


def is_iso(text: str) -> bool:
    """Whether the fast path can read it, which an interval that begins like one it cannot."""
    return bool(_ISO.match(text) and _STAMP.fullmatch(text))


def parse_all_iso(texts: list[str]) -> tuple[list[float], bool]:
    """The fast path for stamps that all have an offset, or all have none."""
    if not all(map(_PLAIN_ISO.fullmatch, texts)):
        raise ValueError("`fromisoformat` takes more than `parse_stamp` does")
    moments = list(map(datetime.fromisoformat, texts))
    final = moments[0].tzinfo is not None
    epoch = _EPOCH if final else WALL_EPOCH
    try:
        return [(moment - epoch).total_seconds() for moment in moments], final
    except TypeError:
        raise ValueError("some have an offset and some have none") from None


def parse_stamp(text: str, order: str | None = None) -> Stamp:
    match = _STAMP.fullmatch(text) or _found(text, _moment)
    if not match:
        raise ValueError("is not a date and time")
    wall_s = _midnight_s(match["date"], order)
    if match["h"] is None:
        return wall_s, False
    since_midnight_s = _clock_s(match)
    if since_midnight_s > 86_400:
        raise ValueError("is not a time of day")
    zone = match["zone"]
    if zone is None:
        return wall_s + since_midnight_s, False
    offset = _ZONE_HOURS[zone.upper()] * 3600 if zone.upper() in _ZONE_HOURS else offset_s(zone)
    if offset is None:
        raise ValueError(f"ends in {zone}, which is no certain zone; remove it and give --timezone")
    return wall_s - offset + since_midnight_s, True


def parse_clock(text: str) -> Stamp:
    match = _found(text, _clock)
    if not match:
        raise ValueError("is not a time of day")
    return _clock_s(match), True


def parse_lap(text: str) -> Stamp:
    match = _LAP.fullmatch(_tidy(text))
    if not match:
        raise ValueError("is not minutes and seconds")
    return int(match[1]) * 60 + float(match[2].replace(",", ".")), True


def _clock_s(match: re.Match[str]) -> float:
    hour, minute, half = int(match["h"]), int(match["m"]), match["half"]
    second = float((match["s"] or "0").replace(",", ".").replace(":", "."))
    if minute > 59 or second >= 61 or (half and hour > 12):
        raise ValueError("is not a time of day")
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    return hour * 3600 + minute * 60 + second


@lru_cache(maxsize=16)
def _midnight_s(text: str, order: str | None) -> float:
    numbers = re.findall(r"\d+", text)
    name = re.search(rf"[{_LETTERS}]{{3,}}", text.lower())
    if name:
        if not (month := str(month_number(name[0]) or "")):
            raise ValueError("has no known month name; write the month as a number")
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
    elif len(numbers) == 1:
        year, month, day = text[:4], text[4:6], text[6:]
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    elif order is None:
        raise ValueError("is not spelt like the dates before it; give --date-order dmy or mdy")
    else:
        day, month, year = numbers if order == "dmy" else (numbers[1], numbers[0], numbers[2])
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        days = date(century + int(year), int(month), int(day)) - WALL_EPOCH.date()
    except ValueError:
        if order and not name and len(numbers[0]) < 3 and 0 < int(day) <= 12 < int(month) <= 31:
            other = "mdy" if order == "dmy" else "dmy"
            raise DoubtError(
                f"is no date when read as {order}; give --date-order {other}"
            ) from None
        raise ValueError("is not a date in the calendar") from None
    return days.total_seconds()
