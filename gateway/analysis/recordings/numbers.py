"""The spellings of numbers, and of their absence."""

import math
import re
from collections.abc import Callable

_MISSING = re.compile(
    r"[-\u2013\u2014?.]*|n[./]?a\.?|<na>|[+-]?(?:nan|inf|infinity)|null|none|nil|missing|\\n"
    r"|#(?:n/a|nv|value!|num!|div/0!|puuttuu!|saknas!)",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d{1,3}(?:[ ']\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d*)*(?:e[+-]?\d+)?)"
    r" ?(?P<unit>[mk]?(?:hz|w|wh|var)|%|s|ms)?",
    re.IGNORECASE | re.ASCII,
)
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")
_TYPOGRAPHY = str.maketrans("\u2212\u2019\u00a0\u202f\u2009", "-'   ")
_OTHER = {"point": "comma", "comma": "point"}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def split_number(cell: str) -> tuple[str, str] | None:
    """The digits with their marks, and any unit written after them."""
    match = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY).strip().removeprefix("'"))
    if not match:
        return None
    return match["digits"].replace(" ", "").replace("'", ""), match["unit"] or ""


def decimal_mark_of(cell: str) -> tuple[str, bool] | None:
    """The decimal mark that a cell suggests, and whether it proves it: 1,234 does not."""
    number = split_number(cell)
    marks = re.findall("[.,]", number[0]) if number else []
    if not number or not marks:
        return None
    last = "point" if marks[-1] == "." else "comma"
    if marks.count(marks[-1]) > 1:
        return _OTHER[last], True
    return last, not _ONE_GROUP.fullmatch(number[0])


def number_parser(decimal: str, unit: str, *, stated: bool) -> Callable[[str], float | None]:
    """A parser that gives None for a missing value, and raises ValueError with the cause.

    Only where the user has `stated` the decimal mark is a lone other mark read as thousands.
    """

    def unusual(cell: str) -> float | None:
        if is_missing(cell):
            return None
        number = split_number(cell)
        if number is None:
            raise ValueError("is not a number; correct it, or leave the cell blank")
        if number[1] and number[1].lower() != unit.lower():
            raise ValueError("is not in the unit of the rest of its column")
        digits = number[0].translate(_SWAP_MARKS) if decimal == "comma" else number[0]
        if _GROUPED.fullmatch(digits) and (stated or not _ONE_GROUP.fullmatch(digits)):
            digits = digits.replace(",", "")
        try:
            value = float(digits)
        except ValueError:
            raise ValueError(
                f"is not a number with a decimal {decimal}; use one decimal mark throughout, "
                "and name it with --decimal point or --decimal comma"
            ) from None
        return value if math.isfinite(value) else None

    def with_point(cell: str) -> float | None:
        try:
            value = float(cell)
        except ValueError:
            return unusual(cell)
        return value if value - value == 0 and "_" not in cell else unusual(cell)

    def with_comma(cell: str) -> float | None:
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            return unusual(cell)
        plain = "." not in cell and "_" not in cell
        return value if value - value == 0 and plain else unusual(cell)

    return with_comma if decimal == "comma" else with_point
