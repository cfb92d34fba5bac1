"""The rows that are left in a damaged database. It takes two passes, and a few bytes a page."""

import sqlite3
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from gateway.store.files import NOTHING_LEFT, REPAIR_LOST
from gateway.store.pages import INDEX_INTERIOR, INDEX_LEAF, TABLE_LEAF, Pages, read_log

Check = Callable[[list[Any]], object]
"""Is false, or raises, for a row that is not to be kept. It may also put the row right."""

_TYPES: dict[str, set[type]] = {
    "INTEGER": {int},
    "REAL": {int, float},
    "TEXT": {str},
    "BLOB": {bytes},
}


class Loss(NamedTuple):
    rows: int
    is_exact: bool
    kept: int
    doubt: str = "at least "


def in_words(**losses: Loss) -> str:
    """Each by the name of its rows."""
    if not any(each.is_exact or each.kept or each.rows for each in losses.values()):
        return NOTHING_LEFT
    counts = (
        f"{'' if loss.is_exact else loss.doubt}{loss.rows} {noun}{'s' * (loss.rows != 1)}"
        for noun, loss in losses.items()
    )
    return f"{REPAIR_LOST} {' and '.join(counts)}, and kept the rest"


_Rows = list[tuple[int | None, list[Any]]]


class Shape(NamedTuple):
    columns: list[str]
    types: list[set[type]]
    has_rowid: bool
    rowid_is_first: bool

    @classmethod
    def of(cls, db: sqlite3.Connection, table: str) -> Self:
        columns = db.execute(f"PRAGMA table_info({table})").fetchall()
        (sql,) = db.execute("SELECT sql FROM sqlite_master WHERE name = ?", (table,)).fetchone()
        has_rowid, rowid_is_first = "WITHOUT ROWID" not in sql, "INTEGER PRIMARY KEY" in sql
        nothing: set[type] = {type(None)}
        types = [_TYPES[each[2]] | (set() if each[3] else nothing) for each in columns]
        if rowid_is_first:
            types[0] = nothing
        return cls([each[1] for each in columns], types, has_rowid, rowid_is_first)

    def fits(self, rowid: int | None, values: list[Any]) -> bool:
        return (
            len(values) == len(self.types)
            and (rowid is not None) == self.has_rowid
            and all(map(set.__contains__, self.types, map(type, values)))
        )

    def rows(self, pages: Pages, number: int) -> tuple[_Rows, _Rows]:
        """A page's rows, and apart from them any whose key is next to no other, so may be wrong."""
        found = [each for each in pages.records(number) if self.fits(*each)]
        if not self.rowid_is_first:
            return found, []
        keys = {rowid for rowid, _ in found}
        rows: tuple[_Rows, _Rows] = [], []
        for rowid, values in found:
            key = values[0] = rowid or 0
            rows[len(keys) > 1 and key - 1 not in keys and key + 1 not in keys].append(
                (key, values)
            )
        return rows


@dataclass(slots=True)
class _Table:
    shape: Shape
    pages: "array[int]"
    is_whole: bool
    rows: int
    """How many it had. Where its own tree is damaged, an index knows."""
    is_counted: bool


class Wreck:
    def __init__(self, pages: Pages, target: sqlite3.Connection, *, rows_change: bool) -> None:
        """`target` has the same tables, empty. Where `rows_change`, no old copy may return."""
        self.pages, self._target = pages, target
        self._reached = bytearray(pages.count + 1)
        self._roots = self._find_roots()
        names = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB '_*'"
        self._tables = {name: self._survey(name) for (name,) in target.execute(names).fetchall()}
        free = pages.free()
        if free or not (rows_change or all(each.is_whole for each in self._tables.values())):
            self._adopt_orphans(free or ())

    def is_whole(self, table: str) -> bool:
        return self._tables[table].is_whole

    def has(self, table: str) -> bool:
        return bool(self._roots[table])

    def size(self, table: str) -> tuple[int, int]:
        """Its rows and their bytes, roughly."""
        return self._tables[table].rows, len(self._tables[table].pages) * self.pages.size

    def pages_of(self, table: str) -> "array[int]":
        return self._tables[table].pages

    def rows(self, table: str) -> Iterator[tuple[int | None, list[Any]]]:
        """Those with a doubtful key come last, so that they displace no row of another page."""
        doubtful: _Rows = []
        for number in self._tables[table].pages:
            rows, strays = self._tables[table].shape.rows(self.pages, number)
            doubtful += strays
            yield from rows
        yield from doubtful

    def indexed(self, index: str, column: int = 0) -> Iterator[Any]:
        """A column of what is left of an index, which may outlast the rows themselves."""
        reached = bytearray(self.pages.count + 1)
        for number in self.pages.tree(self._roots[index], INDEX_LEAF, reached).pages:
            yield from (values[column] for _, values in self.pages.records(number) if values)

    def copy(self, table: str, check: Check = lambda _: True) -> Loss:
        found = self._tables[table]
        shape = found.shape
        adds_rowid = shape.has_rowid and not shape.rowid_is_first

        def sound() -> Iterator[list[Any]]:
            for rowid, values in self.rows(table):
                try:
                    is_sound = check(values)
                except Exception:  # Damage can take any form.
                    continue
                if is_sound:
                    yield [rowid, *values] if adds_rowid else values

        columns = ["rowid"] * adds_rowid + shape.columns
        marks = ", ".join("?" * len(columns))
        query = f"INSERT OR IGNORE INTO {table} ({', '.join(columns)}) VALUES ({marks})"
        kept = max(0, self._target.executemany(query, sound()).rowcount)
        return Loss(max(0, found.rows - kept), found.is_counted, kept)

    def _find_roots(self) -> dict[str, int]:
        """Where the schema is damaged, a root is where a new database has it. 0 is for none."""
        pages = self.pages
        usual = dict(
            self._target.execute("SELECT name, rootpage FROM sqlite_master WHERE rootpage")
        )
        tree = pages.tree(1, TABLE_LEAF, self._reached)

        def named_in(numbers: Iterator[int]) -> dict[str, int]:
            rows = (values for number in numbers for _, values in pages.records(number))
            return {
                row[1]: row[3]
                for row in rows
                if len(row) == 5 and row[0] in ("table", "index") and type(row[3]) is int
            }

        roots = named_in(iter(tree.pages))
        if not tree.is_whole:
            every = range(2, pages.count + 1)
            roots = named_in(each for each in every if b"CREATE " in pages.read(each)) | roots
            return usual | roots
        return dict.fromkeys(usual, 0) | roots

    def _survey(self, name: str) -> _Table:
        execute = self._target.execute
        shape = Shape.of(self._target, name)
        has_rowid = shape.has_rowid
        kind = TABLE_LEAF if has_rowid else INDEX_LEAF
        own = self.pages.tree(self._roots[name], kind, self._reached)
        trees = [own]
        for _, index, _, _, is_partial in (
            execute(f"PRAGMA index_list({name})") if has_rowid else ()
        ):
            tree = self.pages.tree(self._roots[index], INDEX_LEAF, self._reached)
            trees += [] if is_partial else [tree]
        rows = max(each.records for each in [t for t in trees if t.is_whole] or trees)
        is_counted = any(each.is_whole for each in trees)
        is_whole = own.is_whole and own.records == rows
        if not self._roots[name]:
            is_counted = True
        return _Table(shape, own.pages, is_whole, rows, is_counted)

    def _adopt_orphans(self, free: tuple[bytearray, ...]) -> None:
        """Pages below a damaged one. The shape of their rows tells whose they are."""
        for number in range(2, self.pages.count + 1):
            if self._reached[number] or any(each[number] for each in free):
                continue
            if self.pages.kind(number) in (TABLE_LEAF, INDEX_LEAF, INDEX_INTERIOR):
                first = next(self.pages.records(number), (None, []))
                for table in self._tables.values():
                    if table.shape.fits(*first):
                        table.pages.append(number)


@contextmanager
def opened(path: Path, target: sqlite3.Connection, *, rows_change: bool) -> Iterator[Wreck]:
    with path.open("rb") as file, target:
        yield Wreck(Pages(file.fileno(), read_log(path)[0]), target, rows_change=rows_change)
