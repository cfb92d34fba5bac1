"""Damage that SQLite takes no notice of, and a repair on a disk without room for the copy."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import pytest

from gateway.config.store import StoreSettings
from gateway.store import ranges, repair, spare
from gateway.store.database import Database
from gateway.store.event_log import EventFilter, read_events
from gateway.store.files import StoreError
from gateway.store.history import History
from gateway.store.pending import Entry
from gateway.store.rows import pack
from gateway.store.salvage import salvage_history
from tests.cli.in_process import dergate
from tests.sites import write_site
from tests.store.recording import START_S, event, recording, sample, unsent_seqs, until
from tests.store.test_damage import fill, pages_of

ALL = [*range(1, 301)]


@pytest.fixture
def path(tmp_path):
    with closing(Database(path := tmp_path / "state/history.db")) as database:
        database.commit([Entry("z", n, "event", pack("event", event(n))) for n in range(1, 60)], {})
        fill(database, 1, 300)
    return path


def drop_a_cell(path, table, kind):
    """From the count in the header of that table's first such page."""
    pages_of(path)  # It skips the test where there is no dbstat.
    with closing(sqlite3.connect(path)) as db:
        query = "SELECT pageno, ncell FROM dbstat WHERE name = ? AND pagetype = ?"
        number, cells = db.execute(query, (table, kind)).fetchone()
    with path.open("r+b") as file:
        file.seek(1024 * (number - 1) + 3)
        file.write((cells - 1).to_bytes(2))
    return cells


def seqs(path, *seconds):
    with History(path.parent) as history:
        period = (datetime.fromtimestamp(START_S + each, UTC) for each in seconds)
        return [each["seq"] for each in history.samples(*period)]


@pytest.mark.parametrize("kind", ["leaf", "internal"])
def test_rows_that_the_index_has_dropped_are_read_and_the_damage_is_told(path, caplog, kind):
    drop_a_cell(path, "samples_by_time", kind)
    assert (seqs(path), "skipped 0 samples" in caplog.text) == (ALL, True)


def test_so_is_a_period_of_which_the_index_has_nothing_left(path):
    dropped = drop_a_cell(path, "samples_by_time", "leaf")
    assert seqs(path, dropped, dropped + 1) == [dropped]


@pytest.mark.parametrize("kind", ["leaf", "internal"])
async def test_a_row_missing_from_the_outbox_leads_to_one_repair(path, kind):
    cells = drop_a_cell(path, "samples", kind)
    left = [seq for seq in ALL if (kind, seq) != ("leaf", cells)]
    with pytest.raises(StoreError):
        ranges.read(path.parent, ranges.stored(path.parent), 10**6)
    path.with_suffix(".db.damaged").unlink()
    async with recording(path.parent) as recorder:
        assert await unsent_seqs(recorder) == left
        assert f"lost {300 - len(left)} sample" in recorder.alarms[0].message
    assert (seqs(path), repair.is_asked_for(path), len(repair.set_aside(path))) == (left, False, 1)
    repair.replace(path, salvage_history)
    assert "lost 0 samples" in repair.alarms(path, "x")[0].message


def test_a_missing_event_is_counted(path):
    drop_a_cell(path, "events", "leaf")
    found = read_events(path.parent, EventFilter())
    assert (len(found["events"]), found["unreadable"]) == (58, 1)


@pytest.mark.parametrize(
    "change",
    [
        "ledger SET sent_sample = 44",
        "ledger SET last_sample = 44",
        "layouts SET keys = replace(keys, 'fcr_n', 'fcr_o')",
    ],
)
async def test_a_changed_ledger_or_layout_is_taken_from_its_copy(path, change):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(f"UPDATE {change}")
    async with recording(path.parent) as recorder:
        batch = await recorder.unsent("sample", 10**6)
        assert [*map(json.loads, batch.records)] == [sample(n) | {"seq": n} for n in ALL]
        assert "lost 0 samples" in recorder.alarms[0].message


@pytest.mark.parametrize(
    ("in_ledger", "in_copy", "is_final"),
    [(300, 44, True), (44, 40, False), (44, 300, False), (44, 44, True), (900, 300, True)],
)
async def test_no_row_is_dropped_and_no_seq_reused_whichever_count_is_wrong(
    path, in_ledger, in_copy, is_final
):
    copy = spare.load(path)
    ledger = replace(copy.ledger, last=copy.ledger.last | {"sample": in_copy})
    spare.save(path, copy._replace(ledger=ledger, is_final=is_final))
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE ledger SET last_sample = ?", (in_ledger,))
    async with recording(path.parent) as recorder:
        assert await unsent_seqs(recorder) == ALL
        assert recorder.add("next", 1, "sample", sample(301)) == 301
        assert recorder.status()["stream"] == ledger.stream
        assert "lost 0 samples" in recorder.alarms[0].message
    assert len(repair.set_aside(path)) == 1


def test_a_lost_layout_is_not_taken_for_a_time_without_sales(path, tmp_path):
    site = write_site(tmp_path)
    path.with_suffix(".spare").unlink()
    drop_a_cell(path, "layouts", "leaf")
    for command in (["report"], ["export", "--format", "tso"]):
        done = dergate(*command, site, "--out", tmp_path / "out")
        said = done.stdout + done.stderr
        assert "the layout of 300 samples" in said
        assert "no product was sold" not in said
    assert "No product was sold" not in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("room_bytes", [0, 20_000])
async def test_samples_that_a_repair_has_no_room_for_are_still_sent_and_read(path, room_bytes):
    lost = drop_a_cell(path, "samples", "leaf")
    kept = [seq for seq in ALL if seq != lost]
    repair.replace(path, partial(salvage_history, room_bytes=room_bytes))
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT count(*) < 250 FROM samples").fetchone()[0]
    assert (seqs(path), seqs(path, 20, 290)) == (kept, [*range(20, 290)])
    span = ranges.stored(path.parent)
    assert ranges.count(path.parent, span) == 299
    resent = ranges.read(path.parent, span, 10**6).records
    assert [*map(json.loads, resent)] == [sample(n) | {"seq": n} for n in kept]
    async with recording(path.parent) as recorder:
        sent = []
        while recorder.status()["unsent_samples"]:
            recorder.acknowledge(batch := await recorder.unsent("sample", 9000))
            sent += [json.loads(each)["seq"] for each in batch.records]
        assert (sent, recorder.status()["dropped"]) == (kept, 0)
        (alarm,) = recorder.alarms
        assert "lost 1 sample and" in alarm.message
    with closing(Database(path)) as database:
        assert not database.prune(StoreSettings(), outbox=True)


def test_export_reaches_them_after_a_second_such_repair(path, tmp_path):
    repair.replace(path, partial(salvage_history, room_bytes=30_000))
    repair.replace(path, partial(salvage_history, room_bytes=15_000))
    assert "lost 0 samples" in repair.alarms(path, "x")[0].message
    dergate("export", write_site(tmp_path), "--out", out := tmp_path / "a.csv")
    assert [int(row["seq"]) for row in csv.DictReader(out.read_text().splitlines())] == ALL


async def test_unsent_samples_that_are_moved_away_with_their_file_count_as_dropped(path, tmp_path):
    with closing(Database(path)) as database:
        database.commit([], {"event": 59})
    repair.replace(path, partial(salvage_history, room_bytes=20_000))
    shutil.move(repair.set_aside(path)[0], tmp_path)
    async with recording(path.parent) as recorder:
        rest = await unsent_seqs(recorder)
        await until(lambda: "store_dropped" in str(recorder.alarms))
        assert (rest, len(rest) < 250) == (ALL[recorder.status()["dropped"] :], True)
