"""The newest events that match a filter, read from any process, with or without a daemon."""

import sqlite3
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import tzinfo
from itertools import count, islice
from pathlib import Path
from typing import Any

from typing_extensions import TypedDict

from gateway.store import files, gaps, repair, spare
from gateway.store.files import CorruptError, StoreError
from gateway.store.ledger import Ledger
from gateway.store.query import QueryError, moment_s, named_once, one_of
from gateway.store.rows import Unpacker, select
from gateway.store.salvage import salvage_history

KINDS = ("raised", "cleared", "info")
USUAL_EVENTS, MAX_EVENTS = 100, 10_000
MAX_NAMES = 50
_WINDOW = 2000
"""Rows to a read. One that is left open for longer would keep the writer's log growing."""
_ONE_PAGE_ROWS = 30
"""More unreadable rows mean damage to a page that leads to others, which salvage can reach."""
_GAPS = "SELECT ifnull(max(seq) - min(seq) + 1 - count(*), 0) FROM events"
_FOR_EVER_S = 1e15


@dataclass(frozen=True, slots=True)
class EventFilter:
    """An event must match each part that is given, and any one name of a part."""

    start_s: float = -_FOR_EVER_S
    end_s: float = _FOR_EVER_S
    kinds: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    """Each may have `*` in it."""
    subjects: tuple[str, ...] = ()
    last: int = USUAL_EVENTS


class EventLog(TypedDict):
    events: list[dict[str, Any]]
    """In the order in which they happened, whatever the clock said."""
    more: bool
    """Whether earlier ones match too."""
    unreadable: int


def parse_filter(
    parameters: Iterable[tuple[str, str]], now_s: float, zone: tzinfo, prefix: str = ""
) -> EventFilter:
    """From a URL's parameters, or from options whose names have `prefix`. Raises QueryError."""
    given = named_once(parameters, ("from", "to", "kind", "code", "subject", "last"))
    start_s, end_s = (
        moment_s(prefix + name, given[name], now_s, zone) if name in given else sign * _FOR_EVER_S
        for name, sign in (("from", -1), ("to", 1))
    )
    if start_s >= end_s:
        raise QueryError(
            f"{prefix}to: must be after {prefix}from; a date alone is that day's first moment"
        )
    last = given.get("last", str(MAX_EVENTS if "from" in given else USUAL_EVENTS))
    if not (last.isdecimal() and len(last) < 9 and 1 <= int(last) <= MAX_EVENTS):
        raise QueryError(f"{prefix}last: must be a whole number from 1 to {MAX_EVENTS}")

    def names(name: str) -> tuple[str, ...]:
        found = tuple(filter(None, map(str.strip, given.get(name, "").split(","))))
        if len(found) > MAX_NAMES or not all(n.isprintable() and len(n) < 300 for n in found):
            raise QueryError(f"{prefix}{name}: must be at most {MAX_NAMES} short, printable names")
        return found

    kinds = tuple(one_of(f"{prefix}kind", each, KINDS) for each in names("kind"))
    # An order's id, or a device's own alarm, may itself have a comma in it.
    subjects = (*names("subject"), given["subject"]) if names("subject") else ()
    return EventFilter(start_s, end_s, kinds, names("code"), subjects, int(last))


def read_events(
    state_dir: Path, wanted: EventFilter, is_abandoned: Callable[[], bool] = lambda: False
) -> EventLog:
    """It blocks. Damage costs only the rows that it has hit. Raises StoreError."""
    path = files.database_path(state_dir)
    attempts = count()

    def read(connection: sqlite3.Connection) -> EventLog:
        is_salvaged = next(attempts) > 0
        spare.check(path, connection)
        scan = _Scan(connection, wanted, is_salvaged)
        found = list(islice(scan.newest_first(is_abandoned), wanted.last + 1))
        if scan.unreadable:
            repair.ask_for(path)
        lost = connection.execute(_GAPS).fetchone()[0] if is_salvaged else scan.unreadable
        events, more = found[: wanted.last][::-1], len(found) > wanted.last
        return {"events": events, "more": more, "unreadable": lost}

    try:
        with closing(repair.Reader(path, salvage_history)) as reader:
            return reader.read(read)
    except FileNotFoundError:
        raise StoreError(f"{path} does not exist; the daemon has recorded nothing here") from None
    except OSError as error:
        raise StoreError(f"cannot read {path}: {error.strerror}") from None


class _Scan:
    """It steps round a damaged page of events, since to salvage every sample takes long."""

    def __init__(self, connection: sqlite3.Connection, wanted: EventFilter, is_copy: bool) -> None:
        self.unreadable, self._is_copy = 0, is_copy
        self._connection, self._unpacker = connection, Unpacker(connection)
        parts: list[tuple[str, Iterable[object]]] = [
            ("time_ms >= ?", [round(wanted.start_s * 1000)]),
            ("time_ms < ?", [round(wanted.end_s * 1000)]),
            ("kind = ?", wanted.kinds),
            ("code GLOB ?", wanted.codes),
            # The subject of a device's own alarm is its name, a slash, and the alarm's.
            ("instr(subject || '/', ? || '/') = 1", wanted.subjects),
        ]
        tests = [" OR ".join(test for _ in values) for test, values in parts]
        self._test = " AND ".join(f"({each})" for each in tests if each)
        self._values = [value for _, values in parts for value in values]

    def newest_first(self, is_abandoned: Callable[[], bool]) -> Iterator[dict[str, Any]]:
        last = Ledger.load(self._connection).last["event"]
        while last > 0 and not is_abandoned():
            before = self.unreadable
            rows = self._rows(first := max(1, last - _WINDOW + 1), last)
            if self.unreadable == before and not self._is_copy:
                self._check(first, last)
            for row in rows:
                self._unpacker.layout(row[-2])  # Its loss is for salvage, which has a copy.
                try:
                    yield self._unpacker.record(row)
                except (CorruptError, sqlite3.DatabaseError):
                    self._lose_one()
            last -= _WINDOW

    def _check(self, first: int, last: int) -> None:
        """Rows can also be missing with no error from SQLite."""
        db, query = self._connection, "SELECT seq FROM events NOT INDEXED WHERE seq BETWEEN ? AND ?"
        try:
            with files.snapshot(db):
                if (first := max(first, gaps.first_seq(db, "event") or last + 1)) <= last:
                    seqs = db.execute(query, (first, last)).fetchall()
                    deque(gaps.without_gaps(db, "event", seqs, first - 1, last), 0)
        except sqlite3.DatabaseError as error:  # The damage is beside this window, not in it.
            if not files.is_corruption(error):
                raise

    def _lose_one(self) -> None:
        self.unreadable += 1
        if self.unreadable > _ONE_PAGE_ROWS:
            raise CorruptError("its events are damaged")

    def _rows(self, first: int, last: int) -> list[tuple[Any, ...]]:
        # A range looks at the row beyond its end, which may lie on a damaged page.
        within = f"seq = {last:d}" if first == last else f"seq BETWEEN {first:d} AND {last:d}"
        query = f"{select('event')} NOT INDEXED WHERE {within} AND {self._test} ORDER BY seq DESC"
        try:
            return self._connection.execute(query, self._values).fetchall()
        except sqlite3.DatabaseError as error:
            if not files.is_corruption(error):
                raise
        if first == last:
            self._lose_one()
            return []
        middle = (first + last) // 2
        return self._rows(middle + 1, last) + self._rows(first, middle)
