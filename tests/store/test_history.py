import json
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.store.database import Database
from gateway.store.files import StoreError, database_path
from gateway.store.history import History
from gateway.store.pending import Entry
from gateway.store.rows import COLUMNS, KINDS, pack
from tests.store.recording import START_S, add_samples, recording, sample, until

leaves = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.sampled_from([-0.0, 5.0, 2**70, "007", "\ud800", "a\0b"])
    | st.text('a1."ä', max_size=4)
)
names = st.sampled_from(["", "a.b", "seq", "power_kw", "sähkö"])
values = st.recursive(
    leaves, lambda inner: st.lists(inner) | st.dictionaries(names, inner), max_leaves=8
)
keys = st.sampled_from([*COLUMNS["sample"], *COLUMNS["event"], "ders", "new"])
times = st.sampled_from(["2026-06-01T12:00:00.123Z", "2026-06-01T14:00:00.123456+02:00"])


def moment(second):
    return datetime.fromtimestamp(START_S + second, UTC)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.sampled_from(KINDS), times, st.dictionaries(keys, leaves | values))
def test_any_record_comes_back_exactly_as_it_went_in(kind, time, fields):
    record = {"seq": None, "time": time, **fields}
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Database(database_path(Path(folder)))) as database,
    ):
        database.commit([Entry("a", 1, kind, pack(kind, record))], {})
        (text,) = database.read(kind, 0, 1).records
    assert text == json.dumps(record | {"seq": 1}, separators=(",", ":"))


async def test_period_is_read_while_the_recorder_writes(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 5000)
        await until(lambda: recorder.stored == 5000)
        with History(tmp_path) as history:
            period = history.samples(moment(10), moment(4500))
            assert next(period) == sample(10) | {"seq": 10}
            add_samples(recorder, 5001, 5001)
            await until(lambda: recorder.stored == 5001)
            assert [record["seq"] for record in period] == list(range(11, 4500))


async def test_series_gives_none_for_a_field_that_came_later(tmp_path):
    async with recording(tmp_path) as recorder:
        recorder.add("a", 1, "sample", sample(1))
        recorder.add("a", 2, "sample", sample(2) | {"ders": {"pv": {"power_kw": 3.5}}})
    with History(tmp_path) as history:
        rows = list(history.series([("frequency_hz",), ("ders", "pv", "power_kw")]))
    assert rows == [(START_S + 1, 49.95, None), (START_S + 2, 49.95, 3.5)]


def test_missing_or_damaged_database_is_explained(tmp_path):
    with pytest.raises(StoreError, match="recorded nothing"):
        History(tmp_path)
    database_path(tmp_path).write_text("no database" * 100)
    with pytest.raises(StoreError, match=r"cannot read .*history\.db"):
        History(tmp_path)
