"""Opening, upgrading and moving a database."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from aggregator.model import Market, Order
from aggregator.settings import PoolTable
from aggregator.store import move, tables
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry
from tests.aggregator.store.stored import everything

FORMAT_1 = """
CREATE TABLE samples (site TEXT NOT NULL, stream TEXT NOT NULL, seq INTEGER NOT NULL,
    time_s REAL NOT NULL, body TEXT NOT NULL, UNIQUE (site, stream, seq));
CREATE INDEX samples_by_time ON samples (site, time_s);
CREATE TABLE records (kind TEXT NOT NULL, ref TEXT NOT NULL, body TEXT NOT NULL,
    PRIMARY KEY (kind, ref));
PRAGMA user_version = 1;
"""
SAMPLES = [
    (site, "s", seq, 1.8e9 + seq * 40_000.125, {"power_kw": seq / 3, "test": None})
    for site in "ab"
    for seq in range(1, 6)
]
TRADE = {"market": "m", "quantity_kw": 5.0, "start": "2090-01-01T00:00:00Z", "period_s": 60.0}
ORDERS = [Order.model_validate(TRADE | {"ref": ref, "status": "accepted"}) for ref in "zay"]
# Kills a child after each number of statements in turn, each on its own copy of the file.
KILLED_EVERYWHERE = """
import os, shutil, signal, sys
from itertools import count
from pathlib import Path
from sqlalchemy import Engine, event
from aggregator.store import format_1
from aggregator.store.database import Database

format_1.ROWS_A_COMMIT, state = 4, Path(sys.argv[1])
Database(state.with_name("warm")).close()
for last in count(3, 11):
    copy = shutil.copytree(state, state.with_name(f"killed-{last}"))
    if not os.fork():
        steps = count()
        kill = lambda *_: next(steps) == last and os.kill(os.getpid(), signal.SIGKILL)
        event.listen(Engine, "after_cursor_execute", kill)
        Database(copy)
        os._exit(0)
    if os.waitstatus_to_exitcode(os.wait()[1]) != -signal.SIGKILL:
        break
"""


@pytest.fixture
def released(tmp_path):
    (state := tmp_path / "released").mkdir()
    with closing(sqlite3.connect(state / "pool.db")) as db, db:
        db.executescript(FORMAT_1)
        rows = [(*each[:4], json.dumps(each[4])) for each in SAMPLES]
        db.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?)", rows)
        rows = [(e.kind, e.ref, e.model_dump_json()) for e in (Market(ref="m"), *ORDERS)]
        db.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
    return state


def assert_whole(state, url=None):
    with Database(state, url) as database, Registry.opened(database) as registry:
        assert everything(database) == SAMPLES
        assert registry.open_orders() == ORDERS


def test_a_released_file_opens_whole_wherever_its_upgrade_was_killed(released):
    subprocess.run([sys.executable, "-c", KILLED_EVERYWHERE, released], check=True)
    copies = list(released.parent.glob("killed-*"))
    assert len(copies) > 3
    for each in copies:
        assert_whole(each)


def test_the_migrations_make_the_tables_that_the_code_uses(database):
    with database.dialect.transaction("read") as db:
        assert compare_metadata(MigrationContext.configure(db), tables.metadata) == []


def test_a_newer_format_is_refused(database, tmp_path, url):
    with database.dialect.transaction("write") as db:
        db.exec_driver_sql("UPDATE alembic_version SET version_num = '99'")
    with pytest.raises(DatabaseError, match="upgrade dergate"):
        Database(tmp_path / "pool", url)


def test_records_are_found_and_ordered_alike_in_both_databases(database):
    with Registry.opened(database, writes=True) as registry:
        for ref in ("m", "Z", "ä", "a.b"):
            assert registry.suggest(Market(ref=ref, name="\0\\u0000"))
        assert not registry.suggest(Market(ref="m"))
        for each in ORDERS:
            registry.put(each.model_copy(update={"name": "\0"}))
        registry.note_dispatch("z", '{"is_over": false}')
        registry.note_dispatch("a", '{"is_over": true}')
    with Registry.opened(database) as registry:
        assert [each.ref for each in registry.all(Market, limit=3, offset=1)] == ["a.b", "m", "ä"]
        assert len(registry.all(Market, {"product": "power"})) == 4
        assert [each.ref for each in registry.open_orders()] == ["z", "y"]
        assert (registry.get(Market, "m").name, registry.find(Market, "\0")) == ("\0\\u0000", None)


def test_a_move_that_was_interrupted_ends_with_everything_once(released, server, monkeypatch):
    def interrupted(self, some):
        real(self, some)
        raise KeyboardInterrupt

    url, real = server.new_database(), move.Writer.store
    with monkeypatch.context() as patch:
        patch.setattr(move, "ROWS_A_COMMIT", 3)
        patch.setattr(move.Writer, "store", interrupted)
        with pytest.raises(KeyboardInterrupt):
            move.move(released, url)
    with pytest.raises(DatabaseError, match="dergate pool move"):
        move.check_moved(released)
    assert move.move(released, url) == {"records": 4, "samples": 10}
    assert [each.name for each in released.iterdir()] == ["pool.db.moved"]
    assert_whole(released, url)


def test_another_pools_database_is_neither_moved_into_nor_shared(released, server):
    with Database(released, url := server.new_database()) as other:
        with Registry.opened(other, writes=True) as registry:
            registry.put(Market(ref="theirs"))
        with pytest.raises(DatabaseError, match="theirs"):
            move.move(released, url)
        with other.dialect.claimed(), pytest.raises(DatabaseError, match="another pool is running"):
            move.move(released, url)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://pool:hunter2@{at}/postgres",
        "postgresql://pool:hunter2%zz@{at}/postgres",
        "postgresql://pool:x@hunter2@{at}/postgres",
        "postgresql://pool:1/hunter2@{at}/postgres",
        "postgresql://pool:hunter2/postgres",
        "postgresql://pool@{at}/postgres?password=x&hunter2",
        "mysql://pool:hunter2@{at}/postgres",
    ],
)
def test_no_error_shows_the_password(tmp_path, server, url):
    def opened():
        table = PoolTable(database=url.format(at=f"127.0.0.1:{server.port}"))
        assert "hunter2" not in repr(table)
        Database(tmp_path, table.database_url)

    with pytest.raises((ValueError, DatabaseError), match="password") as caught:
        opened()
    assert "hunter2" not in str(caught.value)


def test_a_process_joins_while_the_pool_is_in_a_long_write(database, tmp_path, url):
    with Registry.opened(database, writes=True), Database(tmp_path / "pool", url) as joined:
        assert everything(joined) == []
