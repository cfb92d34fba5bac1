"""Lets only those rows of a damaged history through that every reader can take."""

import math
import re
from typing import Any

from pydantic_core import from_json

from gateway.store.rows import COLUMNS, KINDS, Kind, parse_layout, rest_length, to_json

_MAX_TIME_MS = 253_000_000_000_000
_HUGE_NUMBER = re.compile(r"[eE]\+?\d{3}")
_FIRST_PLAIN_ID = 10**6
"""Beyond any that a row with a lost layout may have."""
_PLAIN: dict[Kind, dict[str, bool | None]] = {
    "sample": {"clock_synced": False, "frequency_source": None, "soc_pct": None}
    | {"test": None, "applied_hz": None},
    "event": {"is_whole": False},
}
PLAIN_LAYOUTS = {
    kind: to_json(
        {key: place for place, key in enumerate(("seq", "time", *COLUMNS[kind], *_PLAIN[kind]))}
        | ({"products": {}, "ders": {}} if kind == "sample" else {})
    )
    for kind in KINDS
}
"""For a row whose own layout is lost: its named columns, and nothing known of the rest."""


class Sieve:
    def __init__(self, layouts: dict[int, str]) -> None:
        self.layouts: dict[int, str] = {}
        """The sound ones."""
        self.may_lack_layouts = False
        self.reduced = 0
        self._widths: dict[int, int] = {}
        for number, keys in layouts.items():
            self._add_layout(number, keys)

    def passes(self, kind: Kind, row: list[Any]) -> bool:
        """A row whose layout is lost is changed to a plain one."""
        try:
            rest = from_json(row[7], allow_inf_nan=False)
            if _HUGE_NUMBER.search(row[7]):
                to_json(rest)
        except ValueError:
            return False
        if kind == "sample" and not math.isfinite(sum(filter(None, row[2:6]))):
            return False
        if not (row[0] >= 1 and 0 <= row[1] < _MAX_TIME_MS):
            return False
        if row[6] not in self._widths and self.may_lack_layouts:
            rest = [*_PLAIN[kind].values()]
            row[6], row[7] = self._plain_layout(kind), to_json(rest)
            self.reduced += 1
        return type(rest) is list and len(rest) == self._widths.get(row[6])

    def _plain_layout(self, kind: Kind) -> int:
        for number, keys in self.layouts.items():
            if keys == PLAIN_LAYOUTS[kind]:
                return number
        self._add_layout(number := max([_FIRST_PLAIN_ID, *self.layouts]) + 1, PLAIN_LAYOUTS[kind])
        return number

    def _add_layout(self, number: int, keys: str) -> None:
        try:
            self._widths[number] = rest_length(parse_layout(keys))
        except (ValueError, TypeError, AttributeError):
            return
        self.layouts[number] = keys
