"""Reads stored samples back: whole, or some of their fields at given seconds."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from aggregator.store.packing import Template
from aggregator.store.tables import samples, sites, streams, templates

REACH_US = 1_000_000
"""A site's seconds are not the pool's, so a sample stands for the time this near to it."""
ROWS_A_READ = 6000

Values = NDArray[np.float64]


def pack_ids(ids: Iterable[int]) -> bytes:
    return np.array(sorted(ids), "<i4").tobytes()


def unpack_ids(packed: bytes) -> NDArray[np.int32]:
    return np.frombuffer(packed, "<i4")


def site_ids(db: Connection) -> dict[str, int]:
    return {name: number for number, name in db.execute(select(sites))}


def aligned(
    db: Connection, ids: Sequence[int], paths: Sequence[Sequence[str]], seconds: Values
) -> Iterator[tuple[int, Values]]:
    """Each of the sites that has samples then, with a row for each path; NaN where it has none."""
    margin_us = 2 * REACH_US
    period = int(seconds[0] * 1e6) - margin_us, int(seconds[-1] * 1e6) + margin_us
    at_once = max(1, ROWS_A_READ // max(len(seconds), 10))
    for first in range(0, len(ids), at_once):
        own = select(streams.c.id, streams.c.site).where(
            streams.c.site.in_(ids[first : first + at_once])
        )
        site_of = {row[0]: row[1] for row in db.execute(own)}
        query = select(samples).where(
            samples.c.stream.in_(site_of), samples.c.time_us.between(*period)
        )
        rows = db.execute(query.order_by(*samples.primary_key)).all()
        known = _templates(db, {row[1] for row in rows})
        parts: dict[int, list[Values]] = {}
        for (stream, template), group in groupby(rows, itemgetter(0, 1)):
            _, _, times_us, _, changes = zip(*group, strict=True)
            numbers = known[template].numbers(paths, changes)
            parts.setdefault(site_of[stream], []).append(np.array([times_us, *numbers], float))
        for site, each in parts.items():
            table = np.concatenate(each, axis=1)
            table = table[:, np.argsort(table[0], kind="stable")]
            yield site, np.array([_nearest(table[0] / 1e6, row, seconds) for row in table[1:]])


def _nearest(times_s: Values, values: Values, seconds: Values) -> Values:
    """The sample before would make the whole pool look half a second late."""
    is_known = np.isfinite(values)
    times_s, values = times_s[is_known], values[is_known]
    if not len(values):
        return np.full(len(seconds), np.nan)
    nearest = np.searchsorted((times_s[1:] + times_s[:-1]) / 2, seconds)
    return np.where(abs(times_s[nearest] - seconds) <= REACH_US / 1e6, values[nearest], np.nan)


def everything(db: Connection) -> Iterator[tuple[str, str, int, int, dict[str, Any]]]:
    """Each sample's site, stream, `seq`, time in microseconds, and other fields."""
    query = select(streams.c.id, sites.c.name, streams.c.name).where(streams.c.site == sites.c.id)
    for number, site, stream in db.execute(query.order_by(streams.c.id)).all():
        own = select(samples).where(samples.c.stream == number).order_by(*samples.primary_key)
        for rows in db.execute(own, execution_options={"yield_per": ROWS_A_READ}).partitions():
            known = _templates(db, {row[1] for row in rows})
            for _, template, time_us, seq, changes in rows:
                yield site, stream, seq, time_us, known[template].restore(changes)


def _templates(db: Connection, ids: Collection[int]) -> dict[int, Template]:
    found, listed = dict[int, Template](), list(ids)
    for first in range(0, len(listed), ROWS_A_READ):
        query = select(templates).where(templates.c.id.in_(listed[first : first + ROWS_A_READ]))
        found |= {number: Template(body) for number, _, body in db.execute(query)}
    return found
