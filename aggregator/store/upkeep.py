"""Keeps the roll-ups up to date, and drops the days that are beyond the retention."""

import threading
import time
from collections.abc import Iterator

import structlog
from sqlalchemy import func, select

from aggregator.store import signals
from aggregator.store.database import Database, DatabaseError
from aggregator.store.reader import pack_ids, site_ids
from aggregator.store.rollups import roll_up
from aggregator.store.tables import arrivals, rollups, templates

TICK_S = 2.0
REST_S = 0.02
"""Between two steps, so that SQLite's other writers get their turn."""
CLOCKS_DIFFER_S = 600.0
"""A day is dropped only when no ingest process can still be storing samples of it."""

log = structlog.get_logger()


class Upkeep:
    def __init__(self, database: Database, retention_days: float) -> None:
        self._database, self._keep_s = database, min(retention_days, 1e7) * 86400
        self._kept = range(0)

    def run(self, stop: threading.Event) -> None:
        fault, is_busy = None, False
        while not stop.wait(0 if is_busy else TICK_S):
            is_busy = False
            try:
                for _ in self.steps(time.time()):
                    is_busy = True
                    if stop.wait(REST_S):
                        return
                fault = None
            except DatabaseError as error:
                if fault is None:
                    log.warning("roll-ups and retention must wait", cause=str(error))
                fault, is_busy = error, False

    def steps(self, now_s: float) -> Iterator[object]:
        yield from roll_up(self._database, now_s)
        reach_s = self._keep_s + CLOCKS_DIFFER_S
        kept = range(int((now_s - reach_s) // 86400), int((now_s + reach_s) // 86400) + 1)
        if kept != self._kept and self._is_current(now_s):
            yield from self._drop(kept)
            self._kept = kept

    def _is_current(self, now_s: float) -> bool:
        """Only new samples push old ones out, so a wrong clock or an old copy loses nothing."""
        today = int(now_s // 86400)
        with self._database.dialect.transaction("read") as db:
            query = select(templates.c.id).where(templates.c.day.between(today - 1, today)).limit(1)
            return db.scalar(query) is not None

    def _drop(self, kept: range) -> Iterator[None]:
        dialect, is_beyond = self._database.dialect, ~templates.c.day.between(kept[0], kept[-1])
        with dialect.transaction("append") as db:
            signals.drop_days(db, kept)
        with dialect.transaction("read") as db:
            if not db.scalar(select(func.count()).where(is_beyond)):
                return
        yield from dialect.drop_days(kept)
        first, last = 1440 * kept.start, 1440 * kept.stop - 1
        with dialect.transaction("append") as db:
            for table in (rollups, arrivals):
                db.execute(table.delete().where(~table.c.minute.between(first, last)))
            db.execute(templates.delete().where(is_beyond))
            # The first second that is kept may have had its value from a sample that is not.
            dialect.insert(db, arrivals, [(first, pack_ids(site_ids(db).values()))], first=1)
