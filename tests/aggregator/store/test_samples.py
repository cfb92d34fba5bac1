import json
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator.store import packing, writer
from aggregator.store.database import DatabaseError
from aggregator.store.upkeep import Upkeep
from tests.aggregator.store.stored import everything, store

DAY_S = 86400
VALUES = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False)
)


@settings(max_examples=40)
@given(st.lists(VALUES, min_size=6, max_size=6))
def test_any_value_comes_back_with_its_type_whatever_the_template_had(values):
    first, second = (
        {"a": a, "text": 'ä":5', "in": {"b": b, "list": [1.5, None], "none": {}}, "c": c}
        for a, b, c in (values[:3], values[3:])
    )
    usual, fields = packing.Fields.of(first), packing.Fields.of(second)
    changes = packing.changes(fields.values, usual.values)
    found = packing.Template(usual.as_template()).restore(changes)
    assert found == second
    assert list(map(type, (found["a"], found["in"]["b"], found["c"]))) == list(
        map(type, values[3:])
    )


def test_samples_of_changing_shape_come_back_whole(database):
    bodies = [
        {"power_kw": 1.25, "test": None, "ders": {"a": {"soc_pct": 50}}},
        {"power_kw": -1e-07, "test": None, "ders": {"a": {"soc_pct": None}}},
        {"power_kw": 0.1 + 0.2, "test": "sine\0", "ders": {"a": {"soc_pct": True}}},
        {"power_kw": 3e22, "test": "[]", "ders": {"a": {}, "soc_pct": 10**30}},
        {"power_kw": 3e22, "test": [], "ders": {"a": {}, "soc_pct": 1}},
        {},
    ]
    sent = [("Sää", "s", n + 1, DAY_S - 2.000001 + n, body) for n, body in enumerate(bodies)]
    assert store(database, sent) == 6
    assert json.dumps([each[4] for each in everything(database)]) == json.dumps(bodies)
    assert [each[3] for each in everything(database)] == pytest.approx(
        [each[3] for each in sent], abs=1e-7
    )


def test_writers_that_race_with_the_same_samples_store_each_once(database):
    def write(seed):
        # The times differ, so only the seq can tell a repeat.
        sent = [(site, "s", seq, seq % 1000 + seed / 8, {"n": seq}) for site, seq in keys]
        random.Random(seed).shuffle(sent)
        own = writer.Writer(database.dialect)
        return sum(store(database, sent[n : n + 12] * 2, own) for n in range(0, len(sent), 12))

    keys = [(site, seq) for site in "abcdef" for seq in (*range(1, 20), 2**63 - 1)]
    with ThreadPoolExecutor(3) as threads:
        assert sum(threads.map(write, range(3))) == len(keys)
    assert [(each[0], each[2]) for each in everything(database)] == keys


def test_a_repeat_is_known_among_more_gaps_than_are_listed(database, monkeypatch):
    monkeypatch.setattr(writer, "MAX_RUNS", 3)
    sent = [("a", "s", seq, seq, {}) for seq in range(1, 20, 2)]
    assert (store(database, sent), store(database, sent)) == (10, 0)


def test_a_commit_that_fails_leaves_nothing_and_can_be_tried_again(database, monkeypatch):
    def insert(db, table, *rest, **options):
        if table.name == "samples":
            db.exec_driver_sql("SELECT the_disk_is_full")
        return real(db, table, *rest, **options)

    own, real = writer.Writer(database.dialect), database.dialect.insert
    sent = [("a", "s", 1, 1, {"power_kw": 5})]
    with monkeypatch.context() as patch:
        patch.setattr(database.dialect, "insert", insert)
        with pytest.raises(DatabaseError, match="the_disk_is_full"):
            store(database, sent, own)
    assert everything(database) == []
    assert (store(database, sent, own), everything(database)) == (1, sent)


def test_days_beyond_the_retention_go_only_while_new_samples_come(database):
    sent = [("a", "s", day, (day + 0.5) * DAY_S, {"power_kw": day}) for day in (1, 7, 8, 10, 900)]
    store(database, sent)
    list(Upkeep(database, 2).steps(500 * DAY_S))
    assert everything(database) == sent
    list(Upkeep(database, 2).steps(10.6 * DAY_S))
    assert everything(database) == sent[2:4]
