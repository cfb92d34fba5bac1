"""`resend`, from the order handler to the batches that the uplink is given."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest

from gateway.config.site import load_site
from gateway.orders.handler import OrderHandler
from gateway.store import ranges, repair
from gateway.store.files import StoreError
from gateway.uplink.mqtt.resender import Resender
from tests.control.mixed import BATTERY, write_mixed
from tests.store.recording import add_samples, codes, recording, sample, until


class Rig:
    def __init__(self, site, recorder):
        self.site, self.recorder, self.handler = site, recorder, None
        self.path = site.settings.site.state_dir / "history.db"

    async def start(self):
        if self.handler:
            await self.handler.close()
        self.handler = OrderHandler(self.site, lambda _: None)
        await self.handler.open([], [])
        self.resender = Resender(self.handler.resends, self.recorder)

    async def record(self, first, last, is_sent=True):
        add_samples(self.recorder, first, last)
        await until(lambda: self.recorder.stored == last)
        if is_sent:
            self.recorder.acknowledge(await self.recorder.unsent("sample", 10**7))

    async def send(self, command_id, kind="resend", **fields):
        fields |= {"id": command_id, "type": kind, "expires_at": "2099-01-01T00:00:00Z"}
        return await self.handler.submit(json.dumps(fields).encode())

    async def resent(self, max_bytes=2000):
        """All that comes, until nothing more does."""
        found = []

        async def drain():
            while True:
                batch = await self.resender.unsent("sample", max_bytes)
                assert len(",".join(batch.records)) <= max_bytes
                found.extend(map(json.loads, batch.records))
                self.resender.acknowledge(batch)

        task = asyncio.create_task(drain())
        await until(lambda: task.done() or not self.handler.resends.open)
        assert task.cancel(), task.exception()
        return found

    def execute(self, statement):
        with closing(sqlite3.connect(self.path)) as db, db:
            db.execute(statement)


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.uplink.mqtt.resender.PAUSE_S", 0)
    monkeypatch.setattr("gateway.uplink.mqtt.resender.LOOK_S", 0.01)
    site = load_site(write_mixed(tmp_path, "", {"bess": BATTERY}))
    async with recording(site.settings.site.state_dir) as recorder:
        rig = Rig(site, recorder)
        await rig.start()
        await rig.record(1, 100)
        yield rig
        await rig.handler.close()


def seqs(samples):
    return [each["seq"] for each in samples]


async def test_the_range_comes_once_and_unchanged_also_after_a_restart(rig):
    ack = await rig.send("a", from_seq=10, to_seq=40)
    assert (ack.status, ack.code) == ("accepted", None)
    await rig.start()
    assert await rig.resent() == [sample(n) | {"seq": n} for n in range(10, 41)]
    await rig.start()
    assert await rig.send("a", from_seq=10, to_seq=40) == ack
    assert (await rig.send("a", from_seq=10, to_seq=41)).code == "id_reused"
    assert (rig.handler.resends.open, rig.resender.alarms) == ({}, [])


async def test_the_answer_says_what_is_not_stored(rig):
    rig.execute("DELETE FROM samples WHERE seq <= 90 OR seq = 95")
    repair.ask_for(rig.path)
    await until(
        lambda: repair.set_aside(rig.path) and not rig.path.with_suffix(".db.whole").exists()
    )
    for n, fields in enumerate(
        [
            {"from_seq": 1, "to_seq": 90},
            {"from_seq": 95, "to_seq": 95},
            {"from_seq": 101, "to_seq": 2**63 - 1},
            {"from_seq": 91, "to_seq": 92, "stream": "another"},
        ]
    ):
        ack = await rig.send(str(n), **fields)
        assert (ack.status, ack.code) == ("rejected", "not_stored")
        assert "seq 91 to 100" in ack.reason
    ack = await rig.send("a", from_seq=0, to_seq=10**12)
    assert (ack.status, ack.code, "only 9 " in ack.reason) == ("accepted", "partly_stored", True)
    assert seqs(await rig.resent()) == [91, 92, 93, 94, 96, 97, 98, 99, 100]


async def test_samples_that_go_before_their_turn_raise_an_alarm(rig):
    await rig.send("a", from_seq=1, to_seq=8)
    rig.execute("DELETE FROM samples WHERE seq <= 3")
    rig.execute("UPDATE samples SET rest = 'junk' WHERE seq IN (5, 8)")
    assert seqs(await rig.resent()) == [4, 6, 7]
    assert codes(rig.resender) == ["resend_incomplete"]
    assert rig.resender.alarms[0].message.startswith("5 samples")


async def test_it_waits_for_a_backlog_and_never_overtakes_the_outbox(rig):
    async def comes():
        task = asyncio.create_task(rig.resender.unsent("sample", 10**6))
        await asyncio.wait([task], timeout=0.15)
        return not task.cancel()

    await rig.record(101, 110, is_sent=False)
    await rig.send("a", from_seq=99, to_seq=105)
    batch = await rig.resender.unsent("sample", 10**6)
    rig.resender.acknowledge(batch)
    assert (batch.last_seq, await comes()) == (100, False)
    await rig.record(111, 111)
    await rig.record(112, 400, is_sent=False)
    assert not await comes()
    await rig.record(401, 401)
    assert seqs(await rig.resent()) == [101, 102, 103, 104, 105]


async def test_resends_are_bounded_and_can_be_cancelled(rig, monkeypatch):
    monkeypatch.setattr("gateway.orders.resends.MAX_SAMPLES", 50)
    assert (await rig.send("large", from_seq=1, to_seq=51)).code == "oversized"
    for n, fields in enumerate([{"to_seq": 4}, {"to_seq": 6.5}, {"to_seq": 6, "der": "bess"}]):
        assert (await rig.send(f"bad{n}", from_seq=5, **fields)).code == "malformed"
    acks = [await rig.send(str(n), from_seq=n, to_seq=n) for n in range(1, 22)]
    assert [ack.code for ack in acks] == [None] * 20 + ["busy"]
    assert (await rig.send("c", "cancel", order="1")).status == "accepted"
    assert (await rig.send("21", from_seq=21, to_seq=21)).status == "accepted"
    await rig.start()
    assert seqs(await rig.resent()) == list(range(2, 22))


async def test_a_damaged_page_costs_a_resend_only_its_own_rows(tmp_path):
    async with recording(tmp_path) as recorder:
        add_samples(recorder, 1, 100)
    path = tmp_path / "history.db"
    data = bytearray(path.read_bytes())
    places = [n for n in range(0, len(data), 1024) if b"50.125" in data[n : n + 1024]]
    places = [n for n in places if data[n] == 13]  # A leaf of a table.
    lost = int.from_bytes(data[places[2] + 3 : places[2] + 5])
    data[places[2] : places[2] + 1024] = b"\xff" * 1024
    path.write_bytes(data)
    span = ranges.stored(tmp_path)
    with pytest.raises(StoreError):
        ranges.read(tmp_path, span, 10**6)
    async with recording(tmp_path) as recorder:
        await until(lambda: "the repair lost" in str(recorder.alarms))
    assert len(ranges.read(tmp_path, span, 10**6).records) == 100 - lost
    assert ranges.count(tmp_path, span) == 100 - lost
