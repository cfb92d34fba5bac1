"""Converts the samples of a `pool.db` of format 1, which were JSON.

Each transaction stores some anew and deletes the same ones, so after a kill it just carries on.
"""

import contextlib
import json
import time

import structlog
from sqlalchemy import column, inspect, select, table

from aggregator.store.dialects.dialect import DatabaseError, Dialect, worded
from aggregator.store.packing import Fields
from aggregator.store.writer import Sample, Writer

ROWS_A_COMMIT = 5000
PROGRESS_S = 10.0

log = structlog.get_logger()
_old = table("samples_1", *map(column, ("rowid", "site", "stream", "seq", "time_s", "body")))


def convert(dialect: Dialect) -> None:
    with dialect.transaction("read") as db:
        if not inspect(db).has_table(_old.name):
            return
    writer, count, told_at = Writer(dialect), 0, -PROGRESS_S
    while True:
        with dialect.transaction("write") as db:
            if not inspect(db).has_table(_old.name):  # Another process has finished it.
                return
            rows = db.execute(select(_old).order_by(_old.c.rowid).limit(ROWS_A_COMMIT)).all()
            if not rows:
                db.exec_driver_sql(f"DROP TABLE {_old.name}")
                break
            if time.monotonic() - told_at >= PROGRESS_S:
                log.info("converting the samples to the new format", converted=count)
                told_at = time.monotonic()
            found = [
                Sample(site, stream, seq, round(time_s * 1e6), Fields.of(json.loads(body)))
                for _, site, stream, seq, time_s, body in rows
            ]
            count += writer.add(db, found)
            db.execute(_old.delete().where(_old.c.rowid <= rows[-1].rowid))
    # Without the room to shrink the file, its free pages are simply used again.
    with contextlib.suppress(DatabaseError), worded(), dialect.engine.connect() as db:
        db.exec_driver_sql("VACUUM")
    log.info("the samples are converted", converted=count)
