from contextlib import closing

import pytest

from gateway.config.store import StoreSettings
from gateway.store.database import Database
from gateway.store.files import database_path
from gateway.store.history import History
from tests.store.recording import add_samples, codes, event, recording, sample, stored_seqs, until

DAY_S = 86_400
TEN_YEARS_S = 3650 * DAY_S


async def record_times(folder, seconds):
    async with recording(folder) as recorder:
        for number, second in enumerate(seconds, 1):
            recorder.add("a", number, "sample", sample(second))


def prune(folder, **settings):
    with closing(Database(database_path(folder))) as database:
        while database.prune(StoreSettings(**settings), outbox=True):
            pass
        return database.ledger


async def test_old_samples_go_with_their_events(tmp_path):
    async with recording(tmp_path) as recorder:
        recorder.add("a", 1, "event", event(1))
        add_samples(recorder, 2, 150)
        recorder.add("a", 151, "event", event(150))
        add_samples(recorder, 152, 202)
    prune(tmp_path, retention_days=60 / DAY_S)
    assert stored_seqs(tmp_path) == list(range(141, 201))
    with History(tmp_path) as history:
        assert [record["seq"] for record in history.events()] == [2]


@pytest.mark.parametrize("jump_s", [TEN_YEARS_S, -TEN_YEARS_S])
async def test_clock_jump_takes_no_history_early(tmp_path, jump_s):
    await record_times(tmp_path, [*range(100), *range(jump_s, jump_s + 20)])
    prune(tmp_path)
    assert len(stored_seqs(tmp_path)) == 120
    prune(tmp_path, retention_days=60 / DAY_S)
    assert stored_seqs(tmp_path) == list(range(61, 121))


async def test_samples_within_the_period_stay_however_many(tmp_path):
    await record_times(tmp_path, [n / 10 for n in range(500)])
    prune(tmp_path, retention_days=60 / DAY_S)
    assert len(stored_seqs(tmp_path)) == 500


async def test_size_limit_takes_the_oldest_and_counts_the_unsent(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 10)
        recorder.acknowledge(await recorder.unsent("sample", 10**6))
        add_samples(recorder, 11, 15_000)
    assert recorder.status()["size_mb"] > 1
    async with recording(tmp_path, max_size_mb=1) as recorder:
        await until(lambda: recorder.status()["size_mb"] <= 1)
    kept = stored_seqs(tmp_path)
    assert kept == list(range(kept[0], 15_001))
    assert recorder.status()["size_mb"] > 0.9
    assert recorder.status()["dropped"] == 15_000 - len(kept) - 10
    assert recorder.status()["unsent_samples"] == len(kept)
    assert codes(recorder) == ["store_dropped"]


async def test_site_without_an_outbox_loses_nothing_by_retention(tmp_path):
    async with recording(tmp_path, outbox=False, retention_days=10 / DAY_S) as recorder:
        add_samples(recorder, 1, 15)
        await until(lambda: stored_seqs(tmp_path) == list(range(6, 16)))
    assert (recorder.alarms, recorder.status()["dropped"]) == ([], 0)


async def test_seq_is_not_reused_after_the_table_was_emptied(tmp_path):
    async with recording(tmp_path) as recorder:
        recorder.add("a", 1, "sample", sample(1))
        recorder.add("a", 2, "event", event(1) | {"message": "x" * 2_000_000})
    prune(tmp_path, max_size_mb=1)
    assert stored_seqs(tmp_path) == []
    async with recording(tmp_path) as recorder:
        recorder.add("b", 1, "sample", sample(2))
        assert recorder.add("b", 2, "event", event(2)) == 2
    assert stored_seqs(tmp_path) == [2]
