"""Which rows go next. Always the oldest by `seq`, and few at a time.

A sample is too old only when two witnesses agree: its time is further than the retention period
from the newest sample's, and that period's worth of samples has been recorded since. A wall
clock that jumps can fool only the first. An event goes with the samples around it.
"""

import sqlite3
import sys

from gateway.config.store import StoreSettings
from gateway.store.files import PAGE_BYTES
from gateway.store.ledger import Ledger
from gateway.store.rows import KINDS, Kind

STEP_ROWS = 600
_SAMPLES_A_DAY = 86_400


def used_bytes(connection: sqlite3.Connection) -> int:
    pages, free, size = (
        int(connection.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def free_bytes(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA freelist_count").fetchone()[0]) * PAGE_BYTES


def oldest(
    connection: sqlite3.Connection, rows: int, limit: dict[Kind, int]
) -> tuple[Kind, int] | None:
    """The next step where the disk is full, whatever the rows' age. None passes its `limit`."""
    first, event = (
        connection.execute(f"SELECT min(seq) FROM {kind}s").fetchone()[0] or sys.maxsize
        for kind in KINDS
    )
    if event <= (through := min(_events_before(connection, first - 1), limit["event"])):
        return "event", through
    return ("sample", min(first + rows - 1, limit["sample"])) if first <= limit["sample"] else None


def next_step(
    connection: sqlite3.Connection, ledger: Ledger, settings: StoreSettings, left_from: int | None
) -> tuple[Kind, int] | None:
    """A table, and the `seq` up to which its rows are to go.

    `left_from` is the oldest sample that is read from a file which was set aside.
    """
    last = ledger.last["sample"]
    first = connection.execute("SELECT min(seq) FROM samples").fetchone()[0] or last + 1
    too_large = used_bytes(connection) > settings.max_size_mb * 1e6
    # Events outlive the sample before them, until there is nothing else to take.
    before = first if too_large and first > last else first - 1
    before = before if too_large or left_from is None else min(before, left_from - 1)
    # Samples that damage took were not deleted for their age, so their events stay.
    if through := _events_before(connection, min(before, ledger.sent["sample"] + too_large)):
        return "event", through
    if first > last:
        return None
    if too_large:
        return "sample", first + min(STEP_ROWS - 1, (last - first) // 50)
    keep = max(1, round(settings.retention_days * _SAMPLES_A_DAY))
    # Waiting for a whole step spares the disk a deletion at every commit.
    through = first + min(STEP_ROWS - 1, keep // 100)
    if through > last - keep:
        return None
    (age_ms,) = connection.execute(
        "SELECT min(abs(time_ms - (SELECT time_ms FROM samples WHERE seq = ?)))"
        " FROM samples WHERE seq <= ?",
        (last, through),
    ).fetchone()
    return ("sample", through) if (age_ms or 0) >= keep * 1000 else None


def _events_before(connection: sqlite3.Connection, sample_seq: int) -> int:
    through = 0
    query = "SELECT seq, after_sample FROM events ORDER BY seq LIMIT ?"
    for seq, after_sample in connection.execute(query, (STEP_ROWS,)).fetchall():
        if after_sample < sample_seq:
            through = seq
    return through
