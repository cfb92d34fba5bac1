import random
import sqlite3
from datetime import datetime
from statistics import fmean
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from gateway.store.files import StoreError
from gateway.store.query import QueryError, parse_query
from gateway.store.resampling import AbandonedError, resample
from tests.store.recording import START_S, recording, sample

FIELDS = {
    "frequency_hz": ("frequency_hz",),
    "power_kw": ("power_kw",),
    "soc_pct": ("ders", "bess", "soc_pct"),
    "sun_kw": ("ders", "pv.1", "power_kw"),
}
ALL = {"fields": ",".join(FIELDS), "stats": "mean,least,greatest"}


def unix_ms(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


def parsed(parameters, now="2030-07-01T12:07:30Z"):
    return parse_query(
        parameters.items() if isinstance(parameters, dict) else parameters,
        fields=FIELDS,
        usual_fields=["power_kw"],
        now_s=unix_ms(now) / 1000,
        zone=ZoneInfo("Europe/Helsinki"),
    )


def between(first_s, last_s, step):
    period = {"from": sample(first_s)["time"], "to": sample(last_s)["time"]}
    return parsed({**period, "step": str(step), **ALL})


@pytest.mark.parametrize("step_s", [1, 7, 900, 2500, 86400])
async def test_each_row_has_the_statistics_of_its_own_samples(tmp_path, step_s):
    chance, written = random.Random(1), []
    seconds = [*range(0, 2000, 5), *range(4000, 6000, 5), *range(1500, 1900, 3)]
    async with recording(tmp_path) as recorder:
        for number, second in enumerate(seconds, 1):
            hz, kw = chance.uniform(49, 51), chance.choice([None, 5, -0.0, chance.uniform(-9, 9)])
            soc, sun = chance.choice([None, chance.uniform(0, 100)]), chance.choice([None, 3.5, -1])
            ders = ({"pv.1": {"power_kw": sun}} if sun else {}) | {"bess": {"soc_pct": soc}}
            record = sample(second) | {"frequency_hz": hz, "power_kw": kw, "ders": ders}
            recorder.add("a", number, "sample", record)
            written.append((second, hz, kw, soc, sun))
    rows = list(resample(tmp_path, between(10, 5500, step_s), list(FIELDS.values())))
    for first, row in zip(range(10, 5500, step_s), rows, strict=True):
        last = min(first + step_s, 5500)
        within = [each for each in written if first <= each[0] < last]
        expected = []
        for place in range(1, 5):
            values = [each[place] for each in within if each[place] is not None]
            expected += [fmean(values), min(values), max(values)] if values else [None] * 3
        assert (unix_ms(row[0]), row[1]) == ((START_S + first) * 1000, len(within))
        assert row[2:] == (approx(expected, abs=1e-6) if within else expected)


async def test_an_abandoned_query_stops_and_a_damaged_store_is_named(tmp_path):
    query, paths = between(0, 86400, 1800), list(FIELDS.values())
    with pytest.raises(StoreError, match=r"history\.db"):
        list(resample(tmp_path, query, paths))
    async with recording(tmp_path) as recorder:
        recorder.add("a", 1, "sample", sample(1))
    rows = resample(tmp_path, query, paths, iter([False, True]).__next__)
    assert next(rows)[1] == 1
    with pytest.raises(AbandonedError):
        next(rows)
    with sqlite3.connect(tmp_path / "history.db") as connection:
        connection.execute("UPDATE samples SET rest = '[1,'")
    with pytest.raises(StoreError, match="malformed"):
        list(resample(tmp_path, query, paths))


@pytest.mark.parametrize(
    ("parameters", "start", "step_s", "rows"),
    [
        ({}, "2030-07-01T11:07:30Z", 10, 360),
        ({"from": "2h", "step": "15m"}, "2030-07-01T10:00Z", 900, 9),
        ({"from": "2030-06-01", "to": "2030-06-03", "step": "1d"}, "2030-05-31T21:00Z", 86400, 2),
        ({"from": "2030-07-01T13:00:01+01:00", "step": "60"}, "2030-07-01T12:00:01Z", 60, 8),
        ({"from": "32d"}, "2030-05-30T12:00Z", 3600, 769),
    ],
)
def test_rows_begin_at_a_given_time_or_else_at_a_round_one(parameters, start, step_s, rows):
    query = parsed(parameters)
    assert (query.start_ms, query.step_s, query.rows) == (unix_ms(start), step_s, rows)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"from": "33d"}, "at most 32 days"),
        ({"from": "1d", "step": "1"}, "86400 rows.*10000"),
        ({"from": "9000s", "step": "1", **ALL}, "9000 rows.*8333"),
        ({"from": "1h", "to": "2h"}, "to: must be after"),
        *[({"from": t}, "from: must be") for t in ("", "soon", "999999999d", "0001-01-01", "nan")],
        *[({"step": t}, "step: must be") for t in ("0", "1.5", "-1", "inf", "9" * 5000, "33d")],
        ({"fields": "power_kW"}, 'did you mean "power_kw"'),
        ({"fields": "power_kw) FROM ledger --"}, "fields: there is no"),
        ({"stats": "median"}, "stats: there is no"),
        ({"format": "xml"}, "format: there is no"),
        ({"form": "1h"}, 'there is no "form"'),
        ([("step", "1"), ("step", "2")], "twice"),
    ],
)
def test_a_bad_or_oversized_query_is_refused_by_name(parameters, cause):
    with pytest.raises(QueryError, match=cause):
        parsed(parameters)
