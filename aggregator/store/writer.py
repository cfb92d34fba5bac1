"""Adds samples to the database, each once, however many processes are given the same one.

A stream's row lists the runs of `seq` that are stored. It is locked, and changed in the
transaction that stores the samples, so the list and the samples never disagree.
"""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, select

from aggregator.store import packing
from aggregator.store.dialects.dialect import Dialect
from aggregator.store.reader import REACH_US, pack_ids
from aggregator.store.tables import DAY_US, arrivals, samples, sites, streams, templates

ROWS_A_COMMIT = 10_000
MAX_RUNS = 1000
"""Of older runs, a repeat is still known by the table's key, since it has the same time."""
MAX_TEMPLATES = 50_000
_MINUTE_US = 60_000_000


class Sample(NamedTuple):
    site: str
    stream: str
    seq: int
    time_us: int
    fields: packing.Fields


class Writer:
    """For one thread."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._days: set[int] = set()
        self._streams: dict[tuple[str, str], tuple[int, int]] = {}
        """The numbers of each stream and of its site."""
        self._templates: dict[tuple[int, int, object], tuple[int, list[packing.Value]]] = {}

    def store(self, given: Sequence[Sample]) -> int:
        """Returns how many were new. All are on disk by then."""
        new = 0
        try:
            days = {each.time_us // DAY_US for each in given}
            self._dialect.prepare_days(days - self._days)
            self._days |= days
            for first in range(0, len(given), ROWS_A_COMMIT):
                with self._dialect.transaction("append") as db:
                    new += self.add(db, given[first : first + ROWS_A_COMMIT])
        except BaseException:
            for remembered in (self._days, self._streams, self._templates):
                remembered.clear()  # Some of it was rolled back.
            raise
        return new

    def add(self, db: Connection, given: Sequence[Sample]) -> int:
        """Within the caller's transaction. If that fails, this writer must not be used again."""
        if unknown := {each[:2] for each in given} - self._streams.keys():
            self._register(db, unknown)
        if not (new := self._unseen(db, given)):
            return 0
        keys = [
            (self._streams[each[:2]][0], each.time_us // DAY_US, each.fields.shape) for each in new
        ]
        self._add_templates(db, keys, new)
        rows, minutes = [], dict[int, set[int]]()
        for key, each in zip(keys, new, strict=True):
            template, usual = self._templates[key]
            changes = packing.changes(each.fields.values, usual)
            rows.append((key[0], template, each.time_us, each.seq, changes))
            for edge_us in (each.time_us - REACH_US, each.time_us + REACH_US):
                minutes.setdefault(edge_us // _MINUTE_US, set()).add(self._streams[each[:2]][1])
        arrived = [(minute, pack_ids(ids)) for minute, ids in minutes.items()]
        self._dialect.insert(db, arrivals, arrived, first=1)
        return self._dialect.insert(db, samples, rows)

    def _register(self, db: Connection, names: Collection[tuple[str, str]]) -> None:
        """Rows are written and locked in order, so that two processes cannot deadlock."""
        site_names = sorted({site for site, _ in names})
        self._dialect.insert(db, sites, [(name,) for name in site_names], first=1)
        found = db.execute(select(sites).where(sites.c.name.in_(site_names)))
        ids = {name: number for number, name in found}
        rows = sorted((ids[site], stream, b"") for site, stream in names)
        self._dialect.insert(db, streams, rows, first=1)
        query = select(sites.c.name, streams.c.name, streams.c.id, sites.c.id).where(
            streams.c.site == sites.c.id, sites.c.id.in_(ids.values())
        )
        self._streams |= {(row[0], row[1]): (row[2], row[3]) for row in db.execute(query)}

    def _unseen(self, db: Connection, given: Sequence[Sample]) -> list[Sample]:
        ids = [self._streams[each[:2]][0] for each in given]
        query = select(streams).where(streams.c.id.in_(set(ids))).order_by(streams.c.id)
        rows = db.execute(query.with_for_update()).all()
        runs = {row[0]: np.frombuffer(row[3], "<u8").tolist() for row in rows}
        new = [each for id_, each in zip(ids, given, strict=True) if _note(runs[id_], each.seq)]
        if new:
            seen = [
                (*row[:3], np.array(runs[row[0]][-2 * MAX_RUNS :], "<u8").tobytes()) for row in rows
            ]
            self._dialect.insert(db, streams, seen, key=["id"])
        return new

    def _add_templates(
        self, db: Connection, keys: Sequence[tuple[int, int, object]], new: Sequence[Sample]
    ) -> None:
        """A template serves one day, so that it can be dropped with that day's samples."""
        if len(self._templates) > MAX_TEMPLATES:
            self._templates.clear()
        missing = {
            key: each.fields
            for key, each in zip(keys, new, strict=True)
            if key not in self._templates
        }
        if missing:
            rows = [{"day": key[1], "body": each.as_template()} for key, each in missing.items()]
            statement = templates.insert().returning(templates.c.id, sort_by_parameter_order=True)
            for key, number in zip(missing, db.scalars(statement, rows), strict=True):
                self._templates[key] = number, missing[key].values


def _note(runs: list[int], seq: int) -> bool:
    """Adds it, if it is new. `runs` holds each run's first `seq`, and the one after its last."""
    place = bisect_right(runs, seq)
    if place % 2:
        return False
    runs[place:place] = seq, seq + 1
    for gap in (place + 1, place - 1):
        if 0 < gap < len(runs) - 1 and runs[gap] == runs[gap + 1]:
            del runs[gap : gap + 2]
    return True
