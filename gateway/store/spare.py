"""A copy, in a file of its own, of the two small tables on which every row depends."""

import json
import sqlite3
import zlib
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from gateway.state import atomic
from gateway.store.files import CorruptError
from gateway.store.ledger import Ledger
from gateway.store.rows import KINDS

LAG_ROWS = 600
"""How far its counters may fall behind, which spares the disk. So many may be sent twice."""


class Spare(NamedTuple):
    ledger: Ledger
    layout_ids: dict[str, int]
    is_final: bool = False
    """Saved as the database was closed, so its counters are exact."""

    def contradicts(self, ledger: Ledger) -> bool:
        """Whether a changed byte in the stored ledger would have rows passed over."""
        own = self.ledger
        if not (self.is_final and own.run and (own.run, own.number) == (ledger.run, ledger.number)):
            return False
        is_ahead = any(ledger.sent[kind] > own.sent[kind] for kind in KINDS)
        return is_ahead or (own.stream, own.last) != (ledger.stream, ledger.last)

    def check(self, db: sqlite3.Connection) -> None:
        """Load it before the database is read, which is then at least as new."""
        own, ledger = self.ledger, Ledger.load(db)
        if self.contradicts(ledger):
            raise CorruptError("the ledger differs from its copy")
        if own.stream == ledger.stream and all(own.last[k] <= ledger.last[k] for k in KINDS):
            stored = dict(db.execute("SELECT id, keys FROM layouts").fetchall())
            if any(stored.get(number) != keys for keys, number in self.layout_ids.items()):
                raise CorruptError("a layout differs from its copy")

    def stands_for(self, now: "Spare") -> bool:
        old, new = self.ledger, now.ledger
        if self.is_final != now.is_final:
            return False
        return (old.stream, self.layout_ids) == (new.stream, now.layout_ids) and all(
            new.last[kind] - old.last[kind] < LAG_ROWS
            and new.sent[kind] - old.sent[kind] < LAG_ROWS
            for kind in KINDS
        )


def _path(database: Path) -> Path:
    return database.with_suffix(".spare")


def load(database: Path) -> Spare | None:
    try:
        ledger, *others = json.loads(zlib.decompress(_path(database).read_bytes()))
        return Spare(Ledger(**ledger), *others)
    except (OSError, ValueError, TypeError, zlib.error):
        return None


def check(database: Path, db: sqlite3.Connection) -> None:
    """Raises where the ledger or a layout differs from its copy. Call outside a transaction."""
    if copy := load(database):
        copy.check(db)


def save(database: Path, spare: Spare) -> bool:
    with suppress(OSError):
        text = json.dumps([asdict(spare.ledger), spare.layout_ids, spare.is_final])
        atomic.replace(_path(database), zlib.compress(text.encode()))
        return True
    return False


def discard(database: Path) -> None:
    with suppress(OSError):
        _path(database).unlink()
