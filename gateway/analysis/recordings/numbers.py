"""The spellings of numbers, and of their absence."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from gateway.analysis.recordings.errors import DoubtError

_MISSING = re.compile(
    r"[-\u2013\u2014?.]*|n[./]?a\.?|<na>|[+-]?(?:nan|inf|infinity)|null|none|nil|missing|\\n"
    r"|inva(?:lid)?|n/e|n\.?[vd]\.?|k\.?a\.?|no ?data|unavailable|unknown|undefined"
    r"|#(?:ref!|wert!|n/a|nv|value!|num!|div/0!|puuttuu!|saknas!)",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d{1,3}(?:[ ']\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d*)*(?:e[+-]?\d+)?)"
    r" ?(?P<unit>[mk]?(?:hz|w|wh|var)|%|s|ms)?",
    re.IGNORECASE | re.ASCII,
)
_LEDGER_NEGATIVE = re.compile(r"\((\d[\d.,' ]*)\)|(\d[\d.,' ]*)-")
_PLAIN = {
    "point": re.compile(r"-?\d{1,20}(?:\.\d+)?"),
    "comma": re.compile(r"-?\d{1,20}(?:,\d+)?"),
}
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")
_TYPOGRAPHY = str.maketrans("\u2212\u2019\u00a0\u202f\u2009", "-'   ") | {
    code + 0xFEE0: code for code in b"0123456789+-.,"
}
_OTHER = {"point": "comma", "comma": "point"}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def sentinels(text: str | None) -> frozenset[float]:
    """Raises ValueError for a misspelt number. A word is a missing value anyway."""
    numbers = [each for each in (text or "").split() if any(map(str.isdigit, each))]
    return frozenset(float(each.replace(",", ".")) for each in numbers)


def split_number(cell: str) -> tuple[str, str] | None:
    """The digits with their marks, and any unit written after them."""
    cell = cell.translate(_TYPOGRAPHY).strip().removeprefix("'")
    if negative := _LEDGER_NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    match = _NUMBER.fullmatch(cell)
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


@dataclass(frozen=True, slots=True)
class NumberFormat:
    """How one column writes its numbers."""

    decimal: str
    unit: str
    stated: bool
    """The user named the decimal mark. Only then is a lone other mark read as thousands."""
    missing: frozenset[float] = frozenset()
    """Numbers that stand for no value."""

    @property
    def mark(self) -> str:
        return "," if self.decimal == "comma" else "."

    def parse_all(self, cells: list[str]) -> Sequence[float | None]:
        """The fast path: the same answers as `parse`, which it falls back on."""
        joined = "".join(cells)
        comma = self.decimal == "comma"
        if not self.missing and "_" not in joined and not (comma and "." in joined):
            with suppress(ValueError):
                values = list(map(float, [c.replace(",", ".") for c in cells] if comma else cells))
                if math.isfinite(sum(values)):
                    return values
        return list(map(self.parse, cells))

    def parse(self, cell: str) -> float | None:
        """None for a missing value. Raises ValueError with the cause."""
        value = self._number(cell)
        return None if value in self.missing else value

    def _number(self, cell: str) -> float | None:
        if _PLAIN[self.decimal].fullmatch(cell):
            return float(cell.replace(",", "."))
        if is_missing(cell):
            return None
        number = split_number(cell)
        if number is None:
            raise ValueError("is not a number; correct it, or leave the cell blank")
        if number[1] and number[1].lower() != self.unit.lower():
            raise DoubtError("is not in the unit of the rest of its column; use one throughout")
        digits = number[0].translate(_SWAP_MARKS) if self.decimal == "comma" else number[0]
        if _GROUPED.fullmatch(digits) and (self.stated or not _ONE_GROUP.fullmatch(digits)):
            digits = digits.replace(",", "")
        try:
            value = float(digits)
        except ValueError:
            if self.stated:
                other = _OTHER[self.decimal]
                cause = f"is not a number with a decimal {self.decimal}; give --decimal {other}"
                raise ValueError(cause) from None
            raise (DoubtError if _ONE_GROUP.fullmatch(digits) else ValueError)(
                f"is not a number with a decimal {self.decimal}; if the other mark separates "
                f"thousands, give --decimal {self.decimal}, or else use one mark throughout"
            ) from None
        return value if math.isfinite(value) else None


class FlagFormat(NumberFormat):
    """A column of true and false, as 1 and 0. Any other word is a missing value."""

    __slots__ = ()

    def _number(self, cell: str) -> float | None:
        try:
            return NumberFormat._number(self, cell)
        except ValueError:
            return {"true": 1.0, "false": 0.0}.get(cell.strip().casefold())
