"""The station in this process, against raw frames."""

import asyncio
import contextlib
import math
import random
import ssl
import struct
import time

import pytest
import trustme

from gateway.config.iec104 import Iec104Settings
from gateway.flexframe.commands import Ack
from gateway.flexframe.records import rfc3339
from gateway.iec104 import commands, connection
from gateway.local_api.requests import RequestError
from gateway.uplink.iec104 import SiteStation
from tests.peers import HOST, free_port

POWER, AFRR, DIRECT, SELECTED, TIMED = 1002, 1009, 2001, 2003, 2004
STARTDT, STARTED, STOPDT, STOPPED, TESTFR, TESTED = 0x07, 0x0B, 0x13, 0x23, 0x43, 0x83
CONFIRMED, REFUSED, CANCELLED, NOT_CANCELLED = 7, 0x40 | 7, 9, 0x40 | 9


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


class Master:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.sent = self.received = 0
        self.shown, self.causes, self.functions, self.acknowledges = {}, [], [], True
        self.reading = asyncio.create_task(self.read())

    async def read(self):
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while True:
                frame = await self.reader.readexactly((await self.reader.readexactly(2))[1])
                if frame[0] & 1:
                    self.functions.append(frame[0])
                    continue
                self.received += 1
                if self.acknowledges:
                    self.acknowledge()
                if width := {13: 8, 36: 15}.get(frame[4]):
                    for at in range(10, len(frame), width):
                        address = int.from_bytes(frame[at : at + 3], "little")
                        self.shown[address] = struct.unpack_from("<fB", frame, at + 3)
                elif frame[4] not in (1, 30):
                    self.causes.append(frame[6])

    def write(self, first, second=0, asdu=b""):
        self.writer.write(struct.pack("<BBHH", 0x68, 4 + len(asdu), first, second) + asdu)

    def acknowledge(self):
        self.write(1, 2 * self.received)

    async def control(self, function, answer):
        self.functions.clear()
        self.write(function)
        await until(lambda: answer in self.functions)

    def send(self, kind, address, element, cause=6, station=1, originator=0):
        self.causes.clear()
        header = struct.pack("<BBBBH", kind, 1, cause, originator, station)
        asdu = header + address.to_bytes(3, "little") + element
        self.write(2 * self.sent, 2 * self.received, asdu)
        self.sent += 1

    async def answers(self):
        await until(lambda: self.causes)
        await self.control(TESTFR, TESTED)
        return self.causes

    async def command(self, address, value, qualifier=0, **header):
        self.send(50, address, struct.pack("<fB", value, qualifier), **header)
        return (await self.answers())[0]

    async def select(self, value, **header):
        return await self.command(SELECTED, value, 0x80, **header)

    async def interrogate(self):
        self.send(100, 0, b"\x14")
        await until(lambda: 10 in self.causes)


class Rig:
    def __init__(self, **table):
        points = {"set_afrr_kw": {"select": True}, "set_mfrr_kw": {"timed": True}}
        self.table = {"listen": f"{HOST}:{free_port()}", "allow": [HOST], "points": points} | table
        self.settings = Iec104Settings.model_validate(self.table)
        self.station = SiteStation(self.settings, 100, self.lease, self.fresh)
        self.power_kw, self.acted, self.masters, self.control_answers = 0.0, [], [], True
        self.is_asked = False

    def sample(self, age_s=0.0):
        product = {"sold_kw": 20.0, "maintained_kw": 20.0, "activation_kw": self.power_kw}
        facts = {"power_kw": self.power_kw, "products": {"afrr_up": product}, "ders": {}}
        return {"time": rfc3339(time.time() - age_s), "test": None, **facts}

    def show(self, power_kw, age_s=0.0):
        self.power_kw = power_kw
        self.station.note(self.sample(age_s))

    async def fresh(self):
        if not self.control_answers:
            raise RequestError("the control process does not answer")
        return self.sample()

    async def lease(self, fields, lease_s, peer, *, deadline, is_wanted):
        self.is_asked = True
        await until(lambda: self.control_answers or time.monotonic() > deadline or not is_wanted())
        if is_accepted := time.monotonic() < deadline and is_wanted():
            self.acted.append(fields["power_kw"])
        return Ack(id="a", status="accepted" if is_accepted else "rejected")

    async def connect(self, starts=True, **options):
        master = Master(*await asyncio.open_connection(HOST, self.settings.port, **options))
        self.masters.append(master)
        if starts:
            await master.control(STARTDT, STARTED)
        return master


@contextlib.asynccontextmanager
async def running(**table):
    rig = Rig(**table)
    task = asyncio.create_task(rig.station.run())
    try:
        await until(lambda: rig.station.status()["up"])
        yield rig
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        for master in rig.masters:
            master.writer.transport.abort()
            await master.reading


@pytest.fixture
async def rig():
    async with running() as made:
        yield made


@pytest.mark.parametrize("interrogates", [True, False])
@pytest.mark.parametrize("was_active", [True, False])
async def test_a_master_that_takes_over_is_left_with_the_true_values(rig, was_active, interrogates):
    standby = await rig.connect(starts=was_active)
    rig.show(15.0)
    if was_active:
        await until(lambda: standby.shown.get(AFRR) == (15, 0))
        await standby.control(STOPDT, STOPPED)
    for power_kw in (*range(1, 200), 0):
        rig.show(float(power_kw))
    await standby.control(STARTDT, STARTED)
    if interrogates:
        await standby.interrogate()
    rig.show(0.0)
    await standby.control(TESTFR, TESTED)
    assert (standby.shown[POWER], standby.shown[AFRR]) == ((0, 0), (0, 0))


async def test_a_slow_master_holds_up_no_other_and_is_never_sent_an_old_value(rig):
    slow, quick, chance = await rig.connect(), await rig.connect(), random.Random(104)
    slow.acknowledges = False
    for _ in range(10):
        for _ in range(chance.randrange(1, 30)):
            rig.show(10.0 * chance.randrange(-3, 4))
        await until(lambda: quick.shown.get(POWER) == (rig.power_kw, 0))
        await slow.control(TESTFR, TESTED)
        slow.send(100, 0, b"\x14")
        rig.show(10.0 * chance.randrange(-3, 4))
        while 10 not in slow.causes or slow.shown[POWER] != (rig.power_kw, 0):
            await slow.control(TESTFR, TESTED)
            slow.acknowledge()
        await slow.control(TESTFR, TESTED)
        assert slow.shown[POWER] == slow.shown[AFRR] == (rig.power_kw, 0)


async def test_the_dead_band_counts_from_what_an_interrogation_gave(rig):
    master = await rig.connect()
    rig.show(10.0)
    rig.show(10.375)
    await master.interrogate()
    rig.show(9.625)
    await master.control(TESTFR, TESTED)
    assert master.shown[POWER] == (9.625, 0)


async def test_a_sample_that_comes_late_is_not_shown(rig):
    master = await rig.connect()
    rig.show(5.0)
    rig.show(7.0, age_s=1)
    rig.show(9.0, age_s=600)
    await master.interrogate()
    assert master.shown[POWER] == (5, 0)


async def test_a_select_allows_one_execute_of_its_own_value_by_its_own_master(rig, monkeypatch):
    master, other = await rig.connect(), await rig.connect()
    assert await master.select(1) == CONFIRMED
    assert await master.select(1, cause=8) == CANCELLED
    assert await master.command(SELECTED, 1) == REFUSED
    assert await master.select(1, cause=8) == NOT_CANCELLED
    assert await master.select(math.nan) == REFUSED
    for value, qualifier in ((3, 0), (2, 1)):
        assert await master.select(2) == CONFIRMED
        assert await master.command(SELECTED, value, qualifier) == REFUSED
        assert await master.command(SELECTED, 2) == REFUSED
    assert await master.select(4) == CONFIRMED
    await master.control(STOPDT, STOPPED)
    await master.control(STARTDT, STARTED)
    assert await master.command(SELECTED, 4) == REFUSED
    assert await master.select(5) == CONFIRMED
    assert await other.command(SELECTED, 5) == REFUSED
    assert await other.select(6) == REFUSED
    assert await other.select(5, cause=8) == NOT_CANCELLED
    assert await master.command(SELECTED, 5, originator=2) == REFUSED
    assert await master.command(SELECTED, 5) == CONFIRMED
    assert master.causes == [CONFIRMED, 10]
    assert await master.command(SELECTED, 5) == REFUSED
    assert await master.select(7) == CONFIRMED
    master.writer.close()
    await until(lambda: rig.station.status()["connections"] == 1)
    assert await other.command(SELECTED, 7) == REFUSED
    monkeypatch.setattr(commands, "SELECT_S", 0.0)
    assert await other.select(8) == CONFIRMED
    assert await other.command(SELECTED, 8) == REFUSED
    assert rig.acted == [5]


async def test_every_refusal_has_the_negative_bit_and_names_what_is_unknown(rig):
    master, value = await rig.connect(), struct.pack("<fB", 1, 0)
    for request, causes in (
        ((45, DIRECT, b"\1"), [7, 44]),
        ((200, DIRECT, b""), [7, 44]),
        ((50, POWER, value), [7, 44]),
        ((50, TIMED, value), [7, 44]),
        ((50, DIRECT, value, 3), [45]),
        ((50, DIRECT, value, 6, 2), [7, 46]),
        ((50, DIRECT, value, 6, 0xFFFF), [7, 46]),
        ((50, 9999, value), [7, 47]),
        ((102, 9999, b"", 5), [47]),
        ((50, DIRECT, value, 0x40 | 6), [7]),
        ((50, DIRECT, value, 0x80 | 6), [0x80 | 7]),
        ((50, DIRECT, value[:3]), [7]),
        ((63, TIMED, value + bytes(7)), [7]),
        ((100, 0, b"\x15"), [7]),
        ((100, 0, b"\x14", 8), [9]),
        ((100, 0, b"\x14", 0x80 | 6), [0x80 | 7]),
        ((102, POWER, b"", 0x80 | 5), [0x80 | 45]),
        ((101, 0, b"\0"), [7]),
        ((101, 0, b"\6"), [7]),
        ((103, 0, bytes(7)), [7]),
    ):
        master.send(*request)
        assert await master.answers() == [0x40 | cause for cause in causes], request
    assert rig.acted == []


async def test_a_command_that_waits_too_long_is_refused_and_never_acts(rig, monkeypatch):
    master = await rig.connect()
    monkeypatch.setattr(connection, "TICK_S", 0.01)
    with monkeypatch.context() as patch:
        patch.setattr(commands, "WAIT_S", 0.8)
        rig.control_answers = False
        assert await master.command(DIRECT, 1) == REFUSED
        rig.control_answers = True
        master.send(50, DIRECT, struct.pack("<fB", 2, 0))
        time.sleep(0.8)
        assert await master.answers() == [REFUSED]
    assert await master.command(DIRECT, 4) == CONFIRMED
    assert rig.acted == [4]


async def test_any_refused_request_to_a_point_ends_its_select(rig):
    master, value = await rig.connect(), struct.pack("<fB", 1, 0)
    for request in (
        (50, SELECTED, value, 0x80 | 6),
        (50, SELECTED, value, 0x40 | 6),
        (63, SELECTED, value + bytes(7)),
        (45, SELECTED, b"\1"),
        (50, SELECTED, value[:3]),
    ):
        assert await master.select(1) == CONFIRMED
        master.send(*request)
        await master.answers()
        assert await master.command(SELECTED, 1) == REFUSED, request
    assert rig.acted == []


@pytest.mark.parametrize("drops", [True, False])
async def test_commands_that_wait_are_withdrawn_when_their_master_leaves(rig, drops):
    master, other = await rig.connect(), await rig.connect()
    rig.control_answers = False
    for value in (1, 2):
        master.send(50, DIRECT, struct.pack("<fB", value, 0))
    await until(lambda: rig.is_asked)
    master.writer.close() if drops else master.write(STOPDT)
    await until(lambda: rig.station.status()["connections"] == 1)
    rig.control_answers = True
    assert await other.command(DIRECT, 3) == CONFIRMED
    assert rig.acted == [3]


async def test_an_order_from_elsewhere_is_shown_before_the_next_sample(rig):
    master = await rig.connect()
    rig.power_kw = 40.0
    rig.station.refresh_soon()
    await until(lambda: master.shown.get(POWER) == (40, 0))


async def test_sums_that_rest_on_a_silent_der_are_invalid(rig):
    master = await rig.connect()
    sums = dict.fromkeys(("power_kw", "baseline_kw", "setpoint_kw", "reactive_kvar"), 0.0)
    for power_kw, quality in ((None, 0x80), (0.0, 0)):
        ders = {"bess": {"power_kw": power_kw, "reactive_kvar": power_kw}}
        rig.station.note(rig.sample() | sums | {"ders": ders})
        await master.interrogate()
        assert [master.shown[address][1] for address in range(1002, 1006)] == [quality] * 4


async def test_stalled_handshakes_keep_no_master_out_and_are_dropped(tmp_path, monkeypatch):
    authority, client = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    own = authority.issue_cert(HOST, key_type=trustme.KeyType.RSA)
    own.private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "own.pem")
    authority.configure_trust(client)
    authority.issue_cert("master.example").configure_cert(client)
    client.set_ciphers("AES128-SHA256")
    async with running(ca_file=ca, cert_file=pem, key_file=pem) as rig:
        stalled = [await rig.connect(starts=False) for _ in range(20)]
        stalled[-1].writer.write(b"\x16\x03\x01")
        assert await (await rig.connect(ssl=client)).command(DIRECT, 1) == CONFIRMED
        await until(lambda: all(each.reading.done() for each in stalled[:4]))
        monkeypatch.setattr(connection, "T0_S", 0.0)
        await until((await rig.connect(starts=False)).reading.done)
        monkeypatch.setattr(connection, "T0_S", 0.1)
        await until((await rig.connect(starts=False)).reading.done)


async def test_eight_masters_get_in_past_silent_connections_and_a_ninth_does_not(rig):
    for _ in range(20):
        await rig.connect(starts=False)
    masters = [await rig.connect() for _ in range(8)]
    await until((await rig.connect(starts=False)).reading.done)
    assert [await each.command(DIRECT, 1) for each in masters] == [CONFIRMED] * 8


async def test_a_master_that_is_struck_from_allow_is_dropped(rig):
    master = await rig.connect()
    rig.station.change_to(Iec104Settings.model_validate(rig.table | {"allow": ["192.0.2.1"]}), 100)
    await until(master.reading.done)
    assert rig.station.status()["connections"] == 0
