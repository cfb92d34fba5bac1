"""Samples as tuples of site, stream, seq, Unix time and the other fields."""

from aggregator.store import reader
from aggregator.store.packing import Fields
from aggregator.store.writer import Sample, Writer


def store(database, samples, writer=None):
    """Returns how many were new."""
    given = [Sample(*key, round(time_s * 1e6), Fields.of(body)) for *key, time_s, body in samples]
    return (writer or Writer(database.dialect)).store(given)


def everything(database):
    with database.dialect.transaction("read") as db:
        found = [(*key, time_us / 1e6, body) for *key, time_us, body in reader.everything(db)]
    return sorted(found, key=lambda each: each[:3])
