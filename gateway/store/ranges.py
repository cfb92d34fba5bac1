"""Stored samples by `seq`, for a `resend`. It only reads, so it never holds up a commit."""

import sqlite3
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from gateway.store import files, gaps, leftovers, repair, spare
from gateway.store.database import Batch
from gateway.store.files import CorruptError, StoreError
from gateway.store.ledger import Ledger
from gateway.store.rows import Unpacker, select


class Span(NamedTuple):
    """The samples of a stream from one `seq` to another, both included."""

    stream: str
    from_seq: int
    to_seq: int

    @property
    def length(self) -> int:
        return max(0, self.to_seq - self.from_seq + 1)


def stored(state_dir: Path) -> Span:
    with _reading(state_dir) as db:
        ledger = Ledger.load(db)
        left = leftovers.readable(files.database_path(state_dir), ledger.stream)
        first = left[0].note.from_seq if left else gaps.first_seq(db, "sample")
        return Span(ledger.stream, first or ledger.last["sample"] + 1, ledger.last["sample"])


def count(state_dir: Path, span: Span) -> int:
    """Damage that has not been found yet is not allowed for."""
    with _reading(state_dir) as db:
        parts = [part for part, _ in _parts(state_dir, db, span)]
        return sum(part.length - gaps.noted(db, "sample", *part[1:]) for part in parts)


def read(state_dir: Path, span: Span, max_bytes: int) -> Batch:
    """The first samples of the span that are stored. At damage it fails until the repair."""
    with _reading(state_dir) as db, closing(_rows(state_dir, db, span)) as rows:
        records, last_seq = Unpacker(db).texts(rows, max_bytes)
    return Batch(span.stream, "sample", last_seq or span.to_seq, records)


def _parts(
    state_dir: Path, db: sqlite3.Connection, span: Span
) -> list[tuple[Span, leftovers.Leftover | None]]:
    """What each file has of the span. None is the database itself."""
    ledger = Ledger.load(db)
    if ledger.stream != span.stream:
        return []
    left = leftovers.readable(files.database_path(state_dir), ledger.stream)
    last = ledger.last["sample"]
    held: list[tuple[int, int, leftovers.Leftover | None]] = [
        *((each.note.from_seq, each.note.to_seq, each) for each in left),
        (gaps.first_seq(db, "sample") or last + 1, last, None),
    ]
    parts = [
        (Span(span.stream, max(low, span.from_seq), min(high, span.to_seq)), source)
        for low, high, source in held
    ]
    return [part for part in parts if part[0].length]


def _rows(
    state_dir: Path, db: sqlite3.Connection, span: Span
) -> Generator[Sequence[Any], None, None]:
    query = f"{select('sample')} WHERE seq BETWEEN ? AND ? ORDER BY seq"
    for (_, from_seq, to_seq), leftover in _parts(state_dir, db, span):
        if leftover:
            for row in leftover.after(db, from_seq - 1):
                if row[0] > to_seq:
                    break
                yield row
        else:
            rows = db.execute(query, (from_seq, to_seq))
            yield from gaps.without_gaps(db, "sample", rows, from_seq - 1, to_seq)


@contextmanager
def _reading(state_dir: Path) -> Iterator[sqlite3.Connection]:
    path, inode = files.database_path(state_dir), None
    try:
        inode = path.stat().st_ino
        with closing(files.connect_read_only(path)) as db:
            db.text_factory = lambda raw: raw.decode(errors="replace")
            files.check_format(db, path)
            spare.check(path, db)
            with files.snapshot(db):
                yield db
    except (sqlite3.Error, OSError, CorruptError, ValueError, TypeError) as error:
        with suppress(OSError):
            if files.is_corruption(error) and path.stat().st_ino == inode:
                repair.ask_for(path)
        raise StoreError(f"cannot read {path}: {error}") from error
