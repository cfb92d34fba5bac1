"""What a column's heading says, and finding a column by it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gateway.analysis.recordings.errors import shown

_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
_UNIT = re.compile(r"[mk]?(?:hz|w|wh|var)|gwh?|%|[mun]?s|secs?|seconds|min|minutes|h|hours", re.I)
_OTHER_UNIT = re.compile(
    r"[mk]?(?:varh|vah?|v|wp)|amps?|°c|[kmg]j|[mk]?(?:wh?|j) ?/ ?(?:kwp?|m\^?[2²])", re.I
)
"""Known only so that such a column is never taken for a power."""
_UNIT_WORD = re.compile(r"[kmg]wh?|wh|m?hz|(?:kilo|mega)?watts?(?:hours?)?")
_TIME_WORD = re.compile(
    r"t|ts|(?:date|start)?time|(?:time)?stamp|date|dtm|utc|epoch|unix|elapsed|m?s|secs?|seconds"
    r"|aika|aikaleima|tid|tidpunkt|zeit|zeitstempel|datum|temps"
)


@dataclass(frozen=True, slots=True)
class Column:
    """A column that a command wants."""

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = True
    choice: str | None = None
    """The name or position that the user gave with `option`."""
    option: str | None = None
    main: bool = False
    """Whether --column and --quantity are about this one."""
    could_be: Callable[["Heading"], bool] = lambda heading: False
    """If no name matches, the only free column of numbers that passes this is taken."""
    is_power: bool = False
    usual_unit: Callable[["Heading"], str] = lambda heading: "kW"
    """Of a power that states none. If it is empty, the user must say."""
    daily: bool = False
    """Its course over the day is wanted: rows must be close, and it must fall as well as rise."""

    @property
    def advice(self) -> str:
        option = self.option or ("--column" if self.main else None)
        return f"give {option} with a name or a position" if option else "correct the headings"


@dataclass(frozen=True, slots=True)
class Heading:
    """A column that a file has."""

    index: int
    name: str
    """Empty in a file with no header."""
    unit: str
    """As the name, a units row or the cells spell it; empty where none does."""
    kind: str
    """What most cells hold: stamp, date, clock, lap, number, text or blank."""
    other_names: tuple[str, ...] = ()
    """Its cells in the further rows of a header that has several."""
    labels: tuple[str, ...] = ()
    """What its first row says that it is of, in a file with a row for each device."""

    def __str__(self) -> str:
        return shown(self.name) if self.name else f"column {self.index + 1}"


def words(name: str) -> list[str]:
    """`GridFreq40` has the words grid, freq and 40."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])(?!Hz|Wh?\b)", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", name.casefold())


def names_time(name: str) -> bool:
    return any(map(_TIME_WORD.fullmatch, words(name))) and "zone" not in words(name)


def is_unit(cell: str) -> bool:
    cell = cell.strip()
    return bool(_UNIT.fullmatch(cell) or _BRACKETS.fullmatch(cell))


def unit_in(name: str) -> str:
    """The unit in `Power (kW)`, `power_kw` or `f/Hz`."""
    name = re.sub(r"(?<=W)[ ·⋅*.-](?=h\b)|(?<=[(\[][kKmM]) (?=W|Hz)", "", name)
    bracketed = [text.strip() for text in _BRACKETS.findall(name)]
    last = re.split(r"[ _/]", name.strip())[-1]
    if other := next(filter(_OTHER_UNIT.fullmatch, (*bracketed, *name.split()[-1:])), None):
        return other
    inner = [text.split()[-1] for text in bracketed if text]
    if unit := next(filter(_UNIT.fullmatch, (*bracketed, last)), None):
        return unit
    unit = next((text for text in inner if text == "W"), "")
    unit = next(filter(_UNIT_WORD.fullmatch, words(name)), unit)
    return re.sub("(?<=k)ilo|(?<=m)ega|atts?|ours?", "", unit)


def matching(headings: Sequence[Heading], names: Sequence[str]) -> list[Heading]:
    """The best matches: as written; in any case and punctuation; without unit or final digits."""
    for name in names:
        if exact := [h for h in headings if h.name == name]:
            return exact
        if alike := [h for h in headings if _key(name) and _key(h.name) == _key(name)]:
            return alike
    for key in filter(None, map(_key, names)):
        if loose := [h for h in headings if key in _loose_keys(h)]:
            return loose
    for key in filter(None, map(_key, names)):
        if other := [h for h in headings if key in _other_keys(h)]:
            return other
    return []


def chosen(headings: Sequence[Heading], choice: str) -> list[Heading]:
    """The columns that a user's choice means: a name, or a position from 1."""
    return matching(headings, [choice]) or [h for h in headings if str(h.index + 1) == choice]


def listed(headings: Sequence[Heading]) -> str:
    names = [f"{h} (column {h.index + 1})" if h.name else str(h) for h in headings[:12]]
    return ", ".join(names) + (", ..." if len(headings) > 12 else "")


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _other_keys(heading: Heading) -> list[str]:
    own = _key(heading.name)
    return [key for k in map(_key, heading.other_names) for key in (k, k + own, own + k)]


def _loose_keys(heading: Heading) -> tuple[str, ...]:
    bare = _key(_BRACKETS.sub("", heading.name))
    return bare, bare.rstrip("0123456789"), bare + _key(heading.unit)
