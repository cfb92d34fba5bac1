"""A record as a row, and back again, unchanged.

A row is `seq`, `time_ms`, a few named columns, and a JSON array of all other values. Its layout
is the record's tree of keys, stored once, with each value replaced by its position in
`(seq, time, *columns, *rest)`. So a new field makes a new layout, and needs no migration.
"""

import json
import math
import sqlite3
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import ne
from typing import Any, Literal, cast

from gateway.flexframe.records import rfc3339
from gateway.store.files import CorruptError

Kind = Literal["sample", "event"]
Layout = dict[str, "int | Layout"]

KINDS: tuple[Kind, ...] = ("sample", "event")
COLUMNS: dict[Kind, tuple[str, ...]] = {
    "sample": ("frequency_hz", "power_kw", "setpoint_kw", "baseline_kw"),
    "event": ("kind", "code", "subject", "message"),
}
_FIRST_OF_REST = 6

to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


@dataclass(frozen=True, slots=True)
class Row:
    time_ms: int
    columns: tuple[float | str | None, ...]
    layout: str
    rest: str


def pack(kind: Kind, record: Mapping[str, Any]) -> Row:
    """Raises for a record that is not JSON, or has no time."""
    time_ms = round(datetime.fromisoformat(record["time"]).timestamp() * 1000)
    positions = {"seq": 0}
    if rfc3339(time_ms / 1000) == record["time"]:
        positions["time"] = 1
    columns = []
    for position, name in enumerate(COLUMNS[kind], 2):
        value = record.get(name)
        if _column_keeps(kind, value):
            positions[name] = position
        elif type(value) not in (int, float) or not abs(value) < 2**63:  # type: ignore[arg-type]
            value = None
        columns.append(value)
    rest: list[Any] = []

    def place(value: Any) -> "int | Layout":
        if isinstance(value, dict):
            return {key: place(inner) for key, inner in value.items()}
        rest.append(value)
        return 1 + len(columns) + len(rest)

    layout = {
        key: positions[key] if key in positions else place(value)
        for key, value in {"seq": None, **record}.items()
    }
    return Row(time_ms, tuple(columns), sys.intern(to_json(layout)), to_json(rest))


def _column_keeps(kind: Kind, value: object) -> bool:
    """A typed column would return 5 as 5.0, and -0.0 as 0.0."""
    if kind == "sample" and isinstance(value, float):
        return math.isfinite(value) and repr(value) != "-0.0"
    if kind == "event" and isinstance(value, str):
        return value.isprintable()
    return value is None


def select(kind: Kind) -> str:
    """The start of a query whose rows `Unpacker` takes."""
    return f"SELECT seq, time_ms, {', '.join(COLUMNS[kind])}, layout, rest FROM {kind}s"


def parse_layout(text: str) -> Layout:
    """Raises ValueError also where a changed byte has renamed a key on which readers depend."""
    layout = json.loads(text)
    products = layout.get("products")
    parts = [(layout, ("time", "products", "ders", *COLUMNS["sample"]))]
    for each in products.values() if isinstance(products, dict) else ():
        if isinstance(each, dict):
            parts.append((each, ("sold_kw", "maintained_kw", "activation_kw")))
    for part, needed in parts:
        for key in set(needed) - part.keys():
            if any(len(each) == len(key) and sum(map(ne, each, key)) == 1 for each in part):
                raise ValueError(f"a layout lacks {key}")
    return cast(Layout, layout)


def rest_length(layout: Layout) -> int:
    """Raises ValueError unless each value of a row's `rest` has exactly one key."""
    places = sorted(each for each in _places(layout) if each >= _FIRST_OF_REST)
    if places != [*range(_FIRST_OF_REST, _FIRST_OF_REST + len(places))]:
        raise ValueError("a layout's positions are damaged")
    return len(places)


def _places(layout: Layout) -> list[int]:
    nested = ([place] if isinstance(place, int) else _places(place) for place in layout.values())
    return [place for places in nested for place in places]


class Unpacker:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._layouts: dict[int, Layout] = {}
        self._lengths: dict[int, int] = {}

    def layout(self, number: int) -> Layout:
        if number not in self._layouts:
            query = "SELECT keys FROM layouts WHERE id = ?"
            (keys,) = self._connection.execute(query, (number,)).fetchone()
            try:
                layout = parse_layout(keys)
                self._lengths[number], self._layouts[number] = rest_length(layout), layout
            except AttributeError as error:
                raise CorruptError(f"layout {number} is damaged") from error
        return self._layouts[number]

    def record(self, row: Sequence[Any]) -> dict[str, Any]:
        try:
            values = [row[0], rfc3339(row[1] / 1000), *row[2:-2], *json.loads(row[-1])]
            layout = self.layout(row[-2])
            if len(values) != _FIRST_OF_REST + self._lengths[row[-2]]:
                raise ValueError("it does not fit its layout")
            return _fill(layout, values)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
            raise CorruptError(f"row {row[0]} is damaged") from error

    def texts(self, rows: Iterable[Sequence[Any]], max_bytes: int) -> tuple[list[str], int]:
        """As many as fit, but at least one, as JSON; and the last one's `seq`, or 0."""
        texts, last_seq = list[str](), 0
        for row in rows:
            text = to_json(self.record(row))
            max_bytes -= len(text) + 1
            if max_bytes < 0 and texts:
                break
            texts.append(text)
            last_seq = row[0]
        return texts, last_seq


def _fill(layout: Layout, values: list[Any]) -> dict[str, Any]:
    return {
        key: values[place] if isinstance(place, int) else _fill(place, values)
        for key, place in layout.items()
    }
