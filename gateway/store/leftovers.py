"""Samples for which a repair had no room. They are read where they are, in the damaged file.

Nothing is copied to the disk, which is full. A note beside that file says which samples they are.
"""

import json
import sqlite3
from array import array
from bisect import bisect
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from gateway.state import atomic
from gateway.store import repair, schema, wreck
from gateway.store.pages import Pages, read_log
from gateway.store.sieve import Sieve

_BLOCK_PAGES = 64


class Note(NamedTuple):
    stream: str
    from_seq: int
    to_seq: int
    first_ms: int
    last_ms: int

    def save(self, database: Path) -> None:
        atomic.replace(repair.beside(database, repair.LEFT), json.dumps(self).encode())


class _Block(NamedTuple):
    from_seq: int
    first_ms: int
    last_ms: int
    pages: "array[int]"


class Leftover(NamedTuple):
    path: Path
    note: Note

    def after(self, db: sqlite3.Connection, seq: int) -> Iterator[list[Any]]:
        """In order of `seq`. `db` is the repaired database, which has their layouts."""
        blocks = _blocks(self)
        start = max(0, bisect(blocks, seq, key=lambda each: each.from_seq) - 1)
        return (row for row in self._rows(db, blocks[start:]) if row[0] > seq)

    def during(self, db: sqlite3.Connection, first_ms: int, end_ms: int) -> Iterator[list[Any]]:
        blocks = [b for b in _blocks(self) if b.first_ms < end_ms and b.last_ms >= first_ms]
        return (row for row in self._rows(db, blocks) if first_ms <= row[1] < end_ms)

    def times_ms(self) -> list[int]:
        """Where each block of up to a few hundred rows begins."""
        return [block.first_ms for block in _blocks(self)]

    def _rows(self, db: sqlite3.Connection, blocks: list[_Block]) -> Iterator[list[Any]]:
        sieve = Sieve(dict(db.execute("SELECT id, keys FROM layouts").fetchall()))
        stored, sieve.may_lack_layouts, last = set(sieve.layouts), True, self.note.from_seq - 1
        with self.path.open("rb") as file:
            pages = Pages(file.fileno(), _log(self))
            for number in (number for block in blocks for number in block.pages):
                for row in _samples(pages, number):
                    is_next = last < row[0] <= self.note.to_seq
                    if is_next and sieve.passes("sample", row) and row[6] in stored:
                        last = row[0]
                        yield row


def find(database: Path, stream: str) -> list[Leftover]:
    """The oldest samples first. A note outlasts its file, so that their loss can be counted."""
    found = []
    for note in database.parent.glob(f"{database.stem}.corrupt-*.db{repair.LEFT}"):
        with suppress(OSError, ValueError, TypeError):
            found.append(Leftover(note.with_suffix(""), Note(*json.loads(note.read_text()))))
    return sorted((each for each in found if each.note.stream == stream), key=lambda e: e.note)


def readable(database: Path, stream: str) -> list[Leftover]:
    return [each for each in find(database, stream) if each.path.exists()]


@contextmanager
def scratch() -> Iterator[sqlite3.Connection]:
    """An empty history in memory."""
    with closing(sqlite3.connect(":memory:")) as db:
        _tables().backup(db)
        yield db


@lru_cache(1)
def _tables() -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", check_same_thread=False)
    schema.migrate(db)
    return db


@lru_cache(1)
def _shape() -> wreck.Shape:
    return wreck.Shape.of(_tables(), "samples")


@lru_cache(4)
def _log(leftover: Leftover) -> dict[int, bytes]:
    return read_log(leftover.path)[0]


def _samples(pages: Pages, number: int) -> list[list[Any]]:
    rows, _ = _shape().rows(pages, number)
    return [values for _, values in rows]


@lru_cache(4)
def _blocks(leftover: Leftover) -> list[_Block]:
    """It reads the whole file, once in a process."""
    note, blocks = leftover.note, []
    with scratch() as db, wreck.opened(leftover.path, db, rows_change=False) as old:
        keys = array("Q")  # Eight bytes a page: its first `seq`, and then its number.
        for number in old.pages_of("samples"):
            seqs = [row[0] for row in _samples(old.pages, number)]
            if seqs and seqs[0] <= note.to_seq and seqs[-1] >= note.from_seq:
                keys.append(max(0, seqs[0] - note.from_seq) << 32 | number)
        keys = array("Q", sorted(keys))
        for start in range(0, len(keys), _BLOCK_PAGES):
            numbers = array("I", (key % 2**32 for key in keys[start : start + _BLOCK_PAGES]))
            times_ms = [row[1] for number in numbers for row in _samples(old.pages, number)]
            from_seq = note.from_seq + (keys[start] >> 32)
            blocks.append(_Block(from_seq, min(times_ms), max(times_ms), numbers))
    return blocks
