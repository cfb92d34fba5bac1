"""`seq` rises by one, so a row is missing only where a repair has noted a gap. Any other is damage.

SQLite does not notice a changed count of cells or a changed pointer, and just returns fewer rows.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any

from gateway.store.files import CorruptError
from gateway.store.ledger import Ledger
from gateway.store.rows import KINDS, Kind

Run = tuple[int, int]

TABLE = "CREATE TABLE gaps (kind TEXT NOT NULL, from_seq INTEGER NOT NULL, to_seq INTEGER NOT NULL)"
"""Only a repaired database has it. No two of a kind overlap."""


def noted(db: sqlite3.Connection, kind: Kind, from_seq: int, to_seq: int) -> int:
    """How many of these `seq` a repair has found to be lost."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'gaps'").fetchone():
        return 0
    query = "SELECT total(max(0, min(to_seq, ?) - max(from_seq, ?) + 1)) FROM gaps WHERE kind = ?"
    return int(db.execute(query, (to_seq, from_seq, kind)).fetchone()[0])


def check_between(db: sqlite3.Connection, kind: Kind, before: int, after: int) -> None:
    """For two `seq` that were read one after the other."""
    first, last = max(1, before + 1), after - 1
    if after <= before or (first <= last and noted(db, kind, first, last) <= last - first):
        raise CorruptError(f"{kind} {before} is followed by {after}")


def without_gaps(
    db: sqlite3.Connection, kind: Kind, rows: Iterable[Any], after_seq: int, to_seq: int
) -> Iterator[Any]:
    """Passes on the rows of that range, and raises at the first that is missing."""
    for row in rows:
        check_between(db, kind, after_seq, after_seq := row[0])
        yield row
    check_between(db, kind, after_seq, to_seq + 1)


def check_ends(db: sqlite3.Connection, ledger: Ledger) -> None:
    """A ledger that is behind its rows would give a `seq` twice."""
    for kind in KINDS:
        (newest,) = db.execute(f"SELECT ifnull(max(seq), 0) FROM {kind}s").fetchone()
        if newest > ledger.last[kind]:
            raise CorruptError(f"the ledger ends before {kind} {newest}")


def first_seq(db: sqlite3.Connection, kind: Kind) -> int | None:
    """The oldest row, which no gap before it can vouch for, so the index has to."""
    (first,) = db.execute(f"SELECT min(seq) FROM {kind}s").fetchone()
    indexed = db.execute(f"SELECT seq FROM {kind}s ORDER BY time_ms LIMIT 1").fetchone()
    if indexed and (first is None or indexed[0] < first):
        raise CorruptError(f"the oldest {kind}s are missing")
    return None if first is None else int(first)


def runs_of(db: sqlite3.Connection, kind: Kind, first_ms: int, end_ms: int) -> list[Run]:
    """The rows that the index has for a period. Call within one transaction.

    They are runs of `seq`, several if the clock was set. The table must have no further row of
    the period next to a run, next to the index's entries on either side, or at its own ends.
    """
    within, period = f"FROM {kind}s WHERE time_ms >= ? AND time_ms < ?", (first_ms, end_ms)
    query = f"SELECT count(*), min(seq), max(seq), total(seq), min(time_ms) {within}"
    count, low, high, total, low_ms = db.execute(query, period).fetchone()
    if count and low_ms < first_ms:
        raise CorruptError("the index is out of order")
    runs = [(low, high)] if count else []
    if count and (count != high - low + 1 or 2 * total != count * (low + high)):
        runs = _runs(seq for (seq,) in db.execute(f"SELECT seq {within} ORDER BY +seq", period))
    beside = [
        seq
        for test, at_ms in (("< ? ORDER BY time_ms DESC", first_ms), (">= ? ORDER BY 2", end_ms))
        for seq, _ in db.execute(
            f"SELECT seq, time_ms FROM {kind}s WHERE time_ms {test} LIMIT 1", (at_ms,)
        ).fetchall()
    ]
    end_seq, table = Ledger.load(db).last[kind] + 1, f"SELECT seq, time_ms FROM {kind}s"
    nearby = db.execute(f"{table} ORDER BY seq LIMIT 1").fetchall()
    for seq in beside:
        nearby += db.execute(f"{table} WHERE seq BETWEEN ?1 - 1 AND ?1 + 1", (seq,))
    for low, high in runs:
        before = db.execute(f"{table} WHERE seq < ? ORDER BY seq DESC LIMIT 1", (low,)).fetchall()
        after = db.execute(f"{table} WHERE seq > ? ORDER BY seq LIMIT 1", (high,)).fetchall()
        check_between(db, kind, before[0][0] if before else low - 1, low)
        check_between(db, kind, high, after[0][0] if after else end_seq)
        nearby += before + after
    for seq, time_ms in nearby:
        if first_ms <= time_ms < end_ms and not any(low <= seq <= high for low, high in runs):
            raise CorruptError(f"the index lacks {kind} {seq}")
    return runs


def check_times(db: sqlite3.Connection, kind: Kind, period: Run, runs: list[Run]) -> None:
    """A read by time takes its times from the index, so the rows themselves must agree."""
    total = f"SELECT total(time_ms % 1000003) FROM {kind}s WHERE"
    own = sum(db.execute(f"{total} seq BETWEEN ? AND ?", run).fetchone()[0] for run in runs)
    if own != db.execute(f"{total} time_ms >= ? AND time_ms < ?", period).fetchone()[0]:
        raise CorruptError("the index differs from its table")


def _runs(seqs: Iterable[int]) -> list[Run]:
    runs: list[Run] = []
    for seq in seqs:
        if runs and seq <= runs[-1][1]:
            raise CorruptError("the index has a row twice")
        runs.append((runs.pop()[0] if runs and seq == runs[-1][1] + 1 else seq, seq))
    return runs
