"""Reading the database from any process, also while the daemon writes to it."""

import math
import sqlite3
from bisect import bisect
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

from pydantic_core import from_json

from gateway.store import gaps, leftovers, spare
from gateway.store.files import CorruptError, StoreError, database_path
from gateway.store.ledger import Ledger
from gateway.store.repair import Reader
from gateway.store.rows import COLUMNS, Kind, Layout, Unpacker, select
from gateway.store.salvage import salvage_history
from gateway.store.sieve import PLAIN_LAYOUTS

_PAGE_ROWS = 1000
_PACKED_ROWS = 6000
_FIRST_OF_REST = 2 + len(COLUMNS["sample"])
_FOR_EVER_MS = 2**62
_LEFT_BLOCKS = 8
_WITHIN = "WHERE time_ms >= ? AND time_ms < ?"

T = TypeVar("T")
_Span = tuple[int, int]
_Page = list[tuple[Any, ...]]


class Packed(NamedTuple):
    """A page of samples by column, each as text with a line for each sample."""

    times_ms: bytes
    layouts: bytes
    rests: bytes
    """JSON arrays."""
    millionths: dict[int, bytes]
    """Named columns, by their place. A missing value is an empty line."""


class History:
    """A period includes `start` and excludes `end`; None leaves that side open. Rows come in
    order of time, then of `seq`. Damaged rows are passed over, with a warning.
    Any failure is a `StoreError`."""

    def __init__(self, state_dir: Path) -> None:
        self.path = database_path(state_dir)
        if not self.path.exists():
            raise StoreError(f"{self.path} does not exist; the daemon has recorded nothing here")
        self._reader = Reader(self.path, salvage_history)
        self._unpackers: dict[sqlite3.Connection, Unpacker] = {}
        try:
            self._reader.read(partial(spare.check, self.path))
            self.stream = self._reader.read(Ledger.load).stream
            self._left = leftovers.readable(self.path, self.stream)
        except BaseException:
            self.close()
            raise

    def samples(
        self, start: datetime | None = None, end: datetime | None = None
    ) -> Iterator[dict[str, Any]]:
        return self._pages("sample", start, end, _records)

    def events(
        self, start: datetime | None = None, end: datetime | None = None
    ) -> Iterator[dict[str, Any]]:
        return self._pages("event", start, end, _records)

    def series(
        self,
        fields: Sequence[tuple[str, ...]],
        start: datetime | None = None,
        end: datetime | None = None,
        every: int = 1,
    ) -> Iterator[tuple[Any, ...]]:
        """`(unix_s, *values)` for each sample.

        A field is a path of keys, such as `("ders", "bess", "soc_pct")`; None where it is absent.
        """
        for columns in self.columns(fields, start, end, every):
            yield from zip(*columns, strict=True)

    def columns(
        self,
        fields: Sequence[tuple[str, ...]],
        start: datetime | None = None,
        end: datetime | None = None,
        every: int = 1,
    ) -> Iterator[list[Sequence[Any]]]:
        """The same, some rows at a time and by column."""

        def by_column(unpacker: Unpacker, page: _Page) -> Iterator[list[Sequence[Any]]]:
            for layout, rows in groupby(page, itemgetter(-2)):
                seqs, times_ms, *named, _, rests = zip(*rows, strict=True)
                places = [_position(unpacker.layout(layout), path) for path in fields]
                found: list[Sequence[Any]] = [seqs, [ms / 1000 for ms in times_ms], *named]
                if any(place >= _FIRST_OF_REST for place in places):
                    found += zip(*from_json(f"[{','.join(rests)}]"), strict=True)
                found.append([None] * len(seqs))
                yield [found[1], *(found[place] for place in places)]

        return self._pages("sample", start, end, by_column, every)

    def packed(
        self,
        fields: Sequence[tuple[str, ...]],
        start: datetime | None,
        end: datetime | None,
        unpack: Callable[[Packed], T],
    ) -> Iterator[T]:
        """The fast way through a long period, as it makes no object for a row.

        The pages come in order of time, and `places` is the key to them. Where `unpack` raises
        CorruptError, it gets that page again without its damaged rows.
        """
        named = {n: name for n, name in enumerate(COLUMNS["sample"]) if (name,) in fields}
        scaled = [f"ifnull(CAST(round({name} * 1e6) AS INT), '')" for name in named.values()]
        parts = ", ".join(
            f"CAST(group_concat({each}, char(10)) || char(10) AS BLOB)"
            for each in ("time_ms", "layout", "rest", *scaled)
        )

        def unpacked(_: Unpacker, db: sqlite3.Connection, span: _Span) -> list[T]:
            page = db.execute(f"SELECT {parts} FROM samples {_WITHIN}", span)
            times_ms, layouts, rests, *columns = page.fetchall()[0]
            packed = Packed(times_ms, layouts, rests, dict(zip(named, columns, strict=True)))
            return [unpack(packed)] if times_ms else []

        return self._steps("sample", _span(start, end), _PACKED_ROWS, unpacked)

    def places(
        self, layout: int, fields: Sequence[tuple[str, ...]]
    ) -> tuple[dict[int, int], dict[int, int], int]:
        """By a field's index, its place in `millionths` or else in a rest; and a rest's length."""
        keys = self._reader.read(lambda db: self._unpacker(db).layout(layout))
        places = list(enumerate(_position(keys, path) for path in fields))
        return (
            {index: place - 2 for index, place in places if 2 <= place < _FIRST_OF_REST},
            {index: place - _FIRST_OF_REST for index, place in places if place >= _FIRST_OF_REST},
            sum(_position(keys, path) >= _FIRST_OF_REST for path in _paths(keys)),
        )

    def sample_before(self, moment: datetime) -> dict[str, Any] | None:
        end_ms = _ms(moment)

        def newest_ms(db: sqlite3.Connection) -> int | None:
            query = "SELECT max(time_ms) FROM samples WHERE time_ms < ?"
            found = [ms for (ms,) in db.execute(query, (end_ms,)) if ms is not None]
            for each in self._left:
                if each.note.first_ms < end_ms and max(found, default=0) < each.note.last_ms:
                    found += [ms for ms in each.times_ms() if ms < end_ms]
            return max(found, default=None)

        span = self._reader.read(newest_ms) or -_FOR_EVER_MS, end_ms
        found = deque(
            self._steps("sample", span, _PAGE_ROWS, partial(_page, "sample", _records, 1)), 1
        )
        return found[0] if found else None

    def fields(self) -> list[tuple[str, ...]]:
        """The path of every value that any record has had."""
        query = "SELECT keys FROM layouts"
        layouts = self._reader.read(lambda db: [from_json(keys) for (keys,) in db.execute(query)])
        return list(dict.fromkeys(path for layout in layouts for path in _paths(layout)))

    def count(self, start: datetime | None = None, end: datetime | None = None) -> int:
        """Rough where a repair has left samples behind."""
        span = _span(start, end)
        runs = self._reader.read(lambda db: gaps.runs_of(db, "sample", *span), at_once=True)
        count = sum(high - low + 1 for low, high in runs)
        for _, from_seq, to_seq, first_ms, last_ms in (each.note for each in self._left):
            overlap_ms = max(0, min(span[1], last_ms + 1) - max(span[0], first_ms))
            count += (to_seq - from_seq + 1) * overlap_ms // (last_ms + 1 - first_ms)
        return count

    def lost_layout(self, start: datetime | None, end: datetime | None) -> str | None:
        """In words, if damage has taken the products and DERs from samples of the period."""
        self._reader.join_others()
        query, keys = "SELECT id FROM layouts WHERE keys = ?", (PLAIN_LAYOUTS["sample"],)
        if not (plain := self._reader.read(lambda db: db.execute(query, keys).fetchone())):
            return None
        query = f"SELECT count(*) FROM samples {_WITHIN} AND layout = ?"

        def counted(_: Unpacker, db: sqlite3.Connection, span: _Span) -> list[int]:
            return [db.execute(query, (*span, *plain)).fetchone()[0]]

        count = sum(self._steps("sample", _span(start, end), _PACKED_ROWS, counted))
        text = (
            f"damage to {self.path.name} took the layout of {count} samples of that period, "
            "so what was sold and delivered in them is not known"
        )
        return text if count else None

    def close(self) -> None:
        self._reader.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _pages(
        self,
        kind: Kind,
        start: datetime | None,
        end: datetime | None,
        unpack: Callable[[Unpacker, _Page], Iterable[T]],
        every: int = 1,
    ) -> Iterator[T]:
        read = partial(_page, kind, unpack, every)
        return self._steps(kind, _span(start, end), _PAGE_ROWS * every, read)

    def _steps(
        self,
        kind: Kind,
        period: _Span,
        rows: int,
        read: Callable[[Unpacker, sqlite3.Connection, _Span], list[T]],
    ) -> Iterator[T]:
        """About `rows` at a time: a read left open would keep the writer's log growing."""
        first_ms, end_ms = period
        query = f"SELECT time_ms + 1 FROM {kind}s {_WITHIN} ORDER BY time_ms LIMIT 1 OFFSET {rows}"
        left = [each for each in self._left if kind == "sample" and _touches(each, period)]
        marks_ms = sorted(ms for each in left for ms in each.times_ms())[::_LEFT_BLOCKS]

        def step(db: sqlite3.Connection) -> tuple[int, list[T]]:
            (stop_ms,) = db.execute(query, (first_ms, end_ms)).fetchone() or [end_ms]
            if not first_ms < stop_ms <= end_ms:
                raise CorruptError("the index is out of order")
            span = first_ms, min([stop_ms, *marks_ms[bisect(marks_ms, first_ms) :][:1]])
            gaps.check_times(db, kind, span, gaps.runs_of(db, kind, *span))
            if not (sources := [each for each in left if _touches(each, span)]):
                return span[1], read(self._unpacker(db), db, span)
            with leftovers.scratch() as both:
                own = db.execute(f"{select(kind)} {_WITHIN}", span)
                for source in (own, *(each.during(db, *span) for each in sources)):
                    both.executemany(f"INSERT OR IGNORE INTO samples VALUES (?{', ?' * 7})", source)
                return span[1], read(self._unpacker(db), both, span)

        while first_ms < end_ms:
            first_ms, found = self._reader.read(step, at_once=True)
            yield from found

    def _unpacker(self, db: sqlite3.Connection) -> Unpacker:
        return self._unpackers.setdefault(db, Unpacker(db))


def _page(
    kind: Kind,
    unpack: Callable[[Unpacker, _Page], Iterable[T]],
    every: int,
    unpacker: Unpacker,
    db: sqlite3.Connection,
    span: _Span,
) -> list[T]:
    query = f"{select(kind)} {_WITHIN} AND seq % {every:d} = 0 ORDER BY time_ms, seq"
    page = db.execute(query, span).fetchall()
    if (times_ms := [row[1] for row in page]) != sorted(times_ms):
        raise CorruptError("the index is out of order")
    return [*unpack(unpacker, page)]


def _touches(leftover: leftovers.Leftover, span: _Span) -> bool:
    return leftover.note.first_ms < span[1] and leftover.note.last_ms >= span[0]


def _span(start: datetime | None, end: datetime | None) -> _Span:
    return _ms(start) if start else -_FOR_EVER_MS, _ms(end) if end else _FOR_EVER_MS


def _records(unpacker: Unpacker, page: _Page) -> Iterator[dict[str, Any]]:
    return map(unpacker.record, page)


def _ms(moment: datetime) -> int:
    return math.ceil(round(moment.timestamp() * 1000, 3))


def _paths(layout: Layout) -> Iterator[tuple[str, ...]]:
    for key, place in layout.items():
        yield from [(key,)] if isinstance(place, int) else ((key, *rest) for rest in _paths(place))


def _position(layout: Layout, path: tuple[str, ...]) -> int:
    """Where the field's value is, or -1."""
    place: int | Layout = layout
    for key in path:
        place = place.get(key, -1) if isinstance(place, dict) else -1
    return place if isinstance(place, int) else -1
