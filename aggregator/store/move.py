"""Moves a `pool.db` to PostgreSQL. What is there already is skipped, so it can be run again."""

import time
from itertools import islice
from pathlib import Path

import structlog
from sqlalchemy import Connection, select

from aggregator.store.database import FILE_NAME, Database, DatabaseError
from aggregator.store.packing import Fields
from aggregator.store.reader import everything
from aggregator.store.tables import records, signals, uptimes
from aggregator.store.writer import ROWS_A_COMMIT, Sample, Writer

MOVED_NAME = f"{FILE_NAME}.moved"
PROGRESS_S = 10.0

log = structlog.get_logger()


def check_moved(state_dir: Path) -> None:
    """A pool that started without its orders would leave what they hold at the sites."""
    if (state_dir / FILE_NAME).exists():
        raise DatabaseError(
            f"pool.database is set, but {state_dir / FILE_NAME} has not been moved to it; "
            "run dergate pool move, or rename the file to start empty"
        )


def move(state_dir: Path, url: str) -> dict[str, int]:
    """Returns how many records and samples the file held. The file is renamed last."""
    path = state_dir / FILE_NAME
    if not path.exists():
        raise DatabaseError(f"there is no {path}; is pool.state_dir right, or is it moved already?")
    if (state_dir / MOVED_NAME).exists():
        raise DatabaseError(f"{state_dir / MOVED_NAME} is in the way; rename or delete it")
    with (
        Database(state_dir, url) as target,
        target.dialect.claimed(),
        Database(state_dir) as source,
        source.dialect.transaction("read") as db,
    ):
        counts = {"records": _copy_records(db, target), "samples": _copy_samples(db, target)}
        _copy_signals(db, target)
    path.rename(state_dir / MOVED_NAME)
    return counts


def _copy_records(source: Connection, target: Database) -> int:
    query = select(records.c.kind, records.c.ref, records.c.body).order_by(records.c.id)
    rows = [tuple(row) for row in source.execute(query)]
    with target.dialect.transaction("write") as db:
        # Those of an earlier try may be out of date, if the pool has run on the file since.
        if foreign := {row[:2] for row in db.execute(query)} - {row[:2] for row in rows}:
            kind, ref = min(foreign)
            raise DatabaseError(
                f'the database holds another pool\'s records, such as "{ref}" in {kind}; '
                "name an empty one"
            )
        if rows:
            target.dialect.insert(db, records, rows, key=["kind", "ref"], first=1)
    return len(rows)


def _copy_signals(source: Connection, target: Database) -> None:
    for table, key in ((signals, []), (uptimes, ["from_us"])):
        found = source.execute(select(table), execution_options={"yield_per": ROWS_A_COMMIT})
        for rows in found.partitions():
            with target.dialect.transaction("append") as db:
                target.dialect.insert(db, table, [tuple(row) for row in rows], key)


def _copy_samples(source: Connection, target: Database) -> int:
    writer, count, told_at = Writer(target.dialect), 0, time.monotonic()
    samples = (Sample(*each[:4], Fields.of(each[4])) for each in everything(source))
    while some := list(islice(samples, ROWS_A_COMMIT)):
        writer.store(some)
        count += len(some)
        if time.monotonic() - told_at >= PROGRESS_S:
            log.info("moving the samples", moved=count)
            told_at = time.monotonic()
    return count
