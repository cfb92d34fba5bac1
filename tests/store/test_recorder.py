import asyncio
import sqlite3
from contextlib import closing

import pytest

from gateway.config.store import StoreSettings
from gateway.store import pending
from gateway.store.database import Database
from gateway.store.files import FORMAT_VERSION, database_path
from gateway.store.recorder import Recorder
from tests.store.recording import (
    add_samples,
    codes,
    event,
    recording,
    sample,
    stored_seqs,
    unsent_seqs,
    until,
)


async def test_seq_and_stream_continue_across_restarts(tmp_path):
    async with recording(tmp_path) as first:
        assert add_samples(first, 1, 3) == [1, 2, 3]
        assert first.add("a", 4, "event", event(4)) == 1
    async with recording(tmp_path) as second:
        assert add_samples(second, 1, 2, run="b") == [4, 5]
        assert second.stored == 0
    assert second.stored == 2
    assert second.status()["stream"] == first.status()["stream"]
    assert stored_seqs(tmp_path) == [1, 2, 3, 4, 5]
    assert second.alarms == []


async def test_records_sent_again_after_a_restart_are_stored_once(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 3)
    async with recording(tmp_path) as recorder:
        assert add_samples(recorder, 2, 3) == [None, None]
        assert recorder.stored == 3
        assert add_samples(recorder, 4, 4) == [4]
    assert stored_seqs(tmp_path) == [1, 2, 3, 4]


async def test_gap_in_the_numbers_is_counted_and_alarmed(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 2)
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 10, 10)
        assert codes(recorder) == ["store_overflow"]
        assert recorder.status()["lost"] == 7
    async with recording(tmp_path) as recorder:
        assert recorder.status()["lost"] == 7
    assert stored_seqs(tmp_path) == [1, 2, 3]


@pytest.mark.parametrize("bad", [{}, {"time": "noon"}, sample(1) | {"x": float("nan")}])
async def test_unusable_record_is_a_loss_and_holds_up_nothing(tmp_path, bad):
    async with recording(tmp_path) as recorder:
        assert recorder.add("a", 1, "sample", bad) is None
        assert add_samples(recorder, 2, 2) == [1]
    assert (recorder.stored, recorder.status()["lost"]) == (2, 1)


async def test_waiting_records_are_bounded_and_keep_their_promised_seq(tmp_path, monkeypatch):
    monkeypatch.setattr(pending, "LIMIT_BYTES", 5000)
    async with recording(tmp_path) as recorder:
        promised = [seq for seq in add_samples(recorder, 1, 100) if seq]
        assert codes(recorder) == ["store_overflow"]
        await until(lambda: recorder.stored)
        promised += add_samples(recorder, 101, 101)
    assert 1 < len(promised) < 100
    assert stored_seqs(tmp_path) == promised
    assert recorder.status()["lost"] == 101 - len(promised)


async def test_only_committed_rows_are_offered(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 2)
    recorder = Recorder(tmp_path, StoreSettings(), outbox=True)
    await recorder.open()
    add_samples(recorder, 3, 4)
    assert await unsent_seqs(recorder) == [1, 2]
    await recorder.close()


async def test_rows_stay_in_the_outbox_until_acknowledged(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 3)
        assert await unsent_seqs(recorder) == [1, 2, 3]
        recorder.acknowledge(await recorder.unsent("sample", 1))
    async with recording(tmp_path) as recorder:
        assert recorder.status()["unsent_samples"] == 2
        assert await unsent_seqs(recorder) == [2, 3]


async def test_events_are_committed_early_but_only_six_times_a_minute(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.store.recorder.monotonic", lambda: 0.0)
    async with recording(tmp_path, commit_s=5) as recorder:
        for number in range(1, 7):
            recorder.add("a", number, "event", event(number))
            await until(lambda number=number: recorder.stored == number)
        recorder.add("a", 7, "event", event(7))
        assert not recorder._hurry.is_set()
    assert recorder.stored == 7


async def test_stopping_in_the_middle_of_a_commit_repeats_nothing(tmp_path, monkeypatch):
    begun, commit, loop = asyncio.Event(), Database.commit, asyncio.get_running_loop()

    def announced(database, entries, sent):
        if entries:
            loop.call_soon_threadsafe(begun.set)
        commit(database, entries, sent)

    monkeypatch.setattr(Database, "commit", announced)
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 6000)
        await begun.wait()
    assert stored_seqs(tmp_path) == list(range(1, 6001))


async def test_database_is_synced_logged_and_versioned(tmp_path):
    with closing(Database(database_path(tmp_path))) as database:
        assert database._connection.execute("PRAGMA synchronous").fetchone() == (2,)
    with closing(sqlite3.connect(database_path(tmp_path))) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        assert connection.execute("PRAGMA user_version").fetchone() == (FORMAT_VERSION,)
