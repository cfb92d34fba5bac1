"""The Modbus server, with mbpoll as the PLC, and with frames packed from the protocol's text."""

import asyncio
import contextlib
import csv
import math
import signal
import socket
import struct
import subprocess
import sys
import time

import pytest
from pytest import approx

from gateway.config.errors import ConfigError
from gateway.config.modbus_server import REGISTERS, ModbusServerSettings
from gateway.config.site import load_site
from gateway.control.products import PRODUCTS
from gateway.flexframe.commands import Ack
from gateway.local_api.requests import Lockout, RequestError
from gateway.uplink.local import ask
from gateway.uplink.modbus import connection, leases, server, snapshot
from tests.cli.in_process import dergate
from tests.control.mixed import BATTERY
from tests.peers import HOST, free_port, require, wait_for
from tests.sites import write_site

READER, STRANGER = "127.0.0.2", "127.0.0.3"


def table(port, more=""):
    return f'[modbus_server]\nlisten = "{HOST}:{port}"\nallow = ["{HOST}"]\n{more}\n'


def write(address, *values):
    data = struct.pack(f">{len(values)}f", *values)
    return struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data


def read(address, count, function=4):
    return struct.pack(">BHH", function, address, count)


def framed(pdu, transaction=7):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, 255) + pdu


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def reply(self, transaction=7):
        head = struct.unpack(">HHHB", await self.reader.readexactly(7))
        assert (head[0], head[1], head[3]) == (transaction, 0, 255)
        return await self.reader.readexactly(head[2] - 1)

    async def ask(self, pdu):
        self.writer.write(framed(pdu))
        return await self.reply()

    async def floats(self, address, count):
        return struct.unpack(f">{count}f", (await self.ask(read(address, 2 * count)))[2:])

    async def is_closed(self):
        with contextlib.suppress(ConnectionError):
            await asyncio.wait_for(self.reader.read(), 10)
        return True


class Bench:
    """The server, with the order handler and control played here."""

    def __init__(self, **keys):
        self.port, self.leased, self.ended, self.clients = free_port(), [], [], []
        self.asked, self.is_silent, self.refusal, self.queue_s = 0, False, None, 0
        listen = f"{HOST}:{self.port}"
        settings = ModbusServerSettings(listen=listen, allow=[READER], allow_write=[HOST], **keys)
        self.server = server.ModbusServer(settings, self, self.status)

    async def lease(self, fields, lease_s, peer, source, deadline):
        await asyncio.sleep(self.queue_s)
        if time.monotonic() > deadline:
            return Ack(id="x", status="rejected", reason="late", code="expired")
        self.leased.append(fields)
        if self.refusal and fields["type"] == "setpoint":
            return Ack(id="x", status="rejected", reason="no", code=self.refusal)
        return Ack(id="x", status="accepted")

    async def end_lease(self, fields, source, deadline):
        self.ended.append(fields)
        return Ack(id="x", status="accepted")

    async def status(self):
        if self.is_silent:
            raise RequestError("the control process does not answer")
        self.asked += 1
        numbers = dict.fromkeys(("power_kw", "baseline_kw", "setpoint_kw"), self.asked + 0.1)
        return numbers | {"frequency_hz": None, "products": {}, "ders": {}, "orders": []}

    async def connect(self, source=HOST):
        while not self.server.status()["up"]:
            await asyncio.sleep(0.001)
        ends = await asyncio.open_connection(HOST, self.port, local_addr=(source, 0))
        self.clients.append(Client(*ends))
        return self.clients[-1]


@contextlib.asynccontextmanager
async def serving(**keys):
    bench = Bench(**keys)
    task = asyncio.create_task(bench.server.run())
    try:
        yield bench
    finally:
        task.cancel()
        for client in bench.clients:
            client.writer.close()
        await asyncio.sleep(0.01)


async def test_a_reply_is_of_one_sample_and_what_is_missing_or_stale_is_nan(monkeypatch):
    monkeypatch.setattr(snapshot, "FRESH_S", 0)
    async with serving() as bench:
        plc = await bench.connect(READER)
        for n in (1.1, 2.1):
            assert await plc.floats(0, 4) == approx([math.nan, n, n, n], nan_ok=True)
        bench.is_silent = True
        assert await plc.floats(2, 1) == approx([2.1])
        monkeypatch.setattr(snapshot, "STALE_S", 0)
        values = await plc.floats(0, 14) + await plc.floats(100, 27) + await plc.floats(1000, 3)
        assert all(map(math.isnan, values))


async def test_polling_asks_control_seldom(monkeypatch):
    monkeypatch.setattr(snapshot, "FRESH_S", 60)
    monkeypatch.setattr(snapshot, "STALE_S", 60)
    async with serving() as bench:
        plc = await bench.connect()
        assert [await plc.floats(2, 1) for _ in range(5)] == [approx([1.1])] * 5
        await plc.ask(write(1000, 5))
        assert await plc.floats(2, 1) == approx([2.1])


async def test_a_bad_request_gets_its_exception_and_orders_nothing():
    setpoint = write(1000, 20)[1:]
    cases = {
        1: [b"\x01\x00\x00\x00\x01", b"\x05\x03\xe8\xff\x00", b"\x16\x03\xe8\x00\x00\x41\xa0"],
        2: [
            *(read(1, 2), read(0, 3), read(28, 4), read(65535, 2), write(2, 1), write(1001, 1)),
            *(b"\x06\x03\xe8\x41\xa0", b"\x10\x03\xe8\x00\x01\x02\x41\xa0", write(1004, 1, 1)),
            b"\x17\x00\x01\x00\x02" + setpoint,
        ],
        3: [
            *(write(1000, math.nan), write(1002, math.inf), write(1004, -1), read(0, 2)[:3]),
            *(write(1000, math.nan, 10, 10), write(1000, 20)[:-2], b"\x06\x04\x4c\x00\x08"),
            write(1000, 20)[:-4] + b"\x00\x00\x41\xa0",
            write(1000, 20)[:-4] + struct.pack(">i", 20),
            read(0, 0),
            read(0, 126),
        ],
    }
    async with serving() as bench:
        plc, display = await bench.connect(), await bench.connect(READER)
        for code, requests in cases.items():
            for pdu in requests:
                assert await plc.ask(pdu) == bytes([pdu[0] | 0x80, code]), pdu.hex()
        assert await display.ask(write(1000, 20)) == b"\x90\x01"
        assert "127.0.0.2: it is not in allow_write" in bench.server.status()["last_refusal"]
        assert bench.leased == bench.ended == []


async def test_a_plc_that_writes_in_every_cycle_seldom_reaches_the_handler(monkeypatch):
    monkeypatch.setattr(leases, "REPEAT_S", 60)
    async with serving(lease_s=600.0) as bench:
        plc = await bench.connect()
        for _ in range(10):
            assert await plc.ask(write(1000, 0.1, 30, 40)) == b"\x10\x03\xe8\x00\x06"
        assert bench.leased == [
            {"type": "limit", "export_kw": 40},
            {"type": "limit", "import_kw": 30},
            {"type": "setpoint", "power_kw": 0.1},
        ]
        assert await plc.ask(b"\x06\x04\x4c\x00\x01") == b"\x06\x04\x4c\x00\x01"
        assert [fields["type"] for fields in bench.ended] == ["setpoint"]
        await plc.ask(write(1000, 0.1, 30, 40))
        assert len(bench.leased) == 4


async def test_a_refused_setpoint_tells_whether_another_would_do_and_its_limit_stands():
    async with serving() as bench:
        plc = await bench.connect()
        for kw, (bench.refusal, code) in enumerate({"infeasible": 3, "locked_out": 4}.items()):
            assert await plc.ask(write(1000, kw, kw)) == bytes([0x90, code])
            assert bench.leased[-2] == {"type": "limit", "import_kw": kw}


async def test_writes_act_in_their_order_and_not_once_they_are_late(monkeypatch):
    async with serving() as bench:
        plc = await bench.connect()
        plc.writer.write(b"".join(framed(write(1000, n), n) for n in range(3)))
        assert [(await plc.reply(n))[0] for n in range(3)] == [16] * 3
        assert [fields["power_kw"] for fields in bench.leased] == [0, 1, 2]
        monkeypatch.setattr(leases, "LATE_S", 0.1)
        plc.writer.write(framed(write(1000, 9)))
        # The service is held up, with the write in its socket.
        time.sleep(0.25)
        assert await plc.reply() == b"\x90\x06"
        monkeypatch.setattr(leases, "LATE_S", 0.3)
        bench.queue_s = 0.35
        assert await plc.ask(write(1000, 9)) == b"\x90\x06"
        assert len(bench.leased) == 3
        monkeypatch.setattr(leases, "LATE_S", 60)
        bench.queue_s = 0
        assert (await plc.ask(write(1000, 9)))[0] == 16


async def test_the_low_word_can_come_first():
    async with serving(word_order="little") as bench:
        plc = await bench.connect()
        reply = await plc.ask(b"\x17\x00\x1c\x00\x02\x03\xe8\x00\x02\x04\x00\x00\x41\xa0")
        assert reply == b"\x17\x04\x52\x25\x44\x9a"
        assert bench.leased == [{"type": "setpoint", "power_kw": 20}]


async def test_strangers_and_broken_clients_are_closed(monkeypatch):
    monkeypatch.setattr(connection, "FRAME_S", 0.05)
    async with serving() as bench:
        for source, data, reason in (
            (STRANGER, framed(write(1000, 1)), "not in allow"),
            (HOST, b"GET / HTTP/1.1\r\n\r\n", "does not speak"),
            (HOST, framed(write(1000, 1))[:-2], "only part"),
            (HOST, framed(write(1000, 1)) * 40, "unanswered"),
        ):
            client = await bench.connect(source)
            client.writer.write(data)
            assert await client.is_closed()
            await asyncio.sleep(0.01)
            assert reason in bench.server.status()["last_refusal"]
        assert bench.leased == []


async def test_old_connections_make_room_but_no_reader_displaces_a_writer():
    async with serving() as bench:
        clients = []
        for source in [HOST] + [READER] * 8 + [HOST] * 8:
            clients.append(await bench.connect(source))
            await clients[-1].floats(2, 1)
            if len(clients) == 9:
                assert await clients[1].is_closed()
                assert await clients[0].floats(2, 1)
        assert await (await bench.connect(READER)).is_closed()
        assert all([await client.floats(2, 1) for client in clients[-8:]])
        assert bench.server.status()["connections"] == 8


async def test_a_taken_port_is_an_alarm_until_it_is_free(monkeypatch):
    monkeypatch.setattr("gateway.listener.RETRY_S", 0.01)
    async with serving() as bench:
        with socket.create_server((HOST, bench.port)):
            await asyncio.sleep(0.02)
            assert [alarm.code for alarm in bench.server.alarms] == ["modbus_server_down"]
        await bench.connect()
        assert bench.server.alarms == []


def test_a_plc_outranks_mqtt_yields_to_a_control_centre_and_is_not_stored(site):
    gateway = site(bess=BATTERY)

    def baseline_kw(after_s=1):
        gateway.run(after_s)
        return gateway.decision.baseline_kw

    assert gateway.lease(5, "iec104", power_kw=30).status == "accepted"
    assert gateway.lease(60, "modbus", power_kw=20).status == "accepted"
    gateway.accept("setpoint", power_kw=10, end=600)
    assert (baseline_kw(), baseline_kw(5)) == (30, 20)
    gateway.restart_service()
    assert baseline_kw() == 20
    gateway.wait(gateway.handler.leases.end_lease({"type": "setpoint", "power_kw": 0}, "modbus"))
    assert baseline_kw() == 10
    gateway.lease(60, "modbus", power_kw=20)
    gateway.restart()
    assert baseline_kw() == 10


def test_mbpoll_reads_and_commands_the_daemon(tmp_path, meter, battery, start_daemon):
    port = free_port()

    def mbpoll(address, *values, count=1, kind="4:float"):
        command = [require("mbpoll"), "-01qB", "-o", "10", "-p", port, "-t", kind, "-r", address]
        command += [HOST, "--", *values] if values else ["-c", count, HOST]
        done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
        rows = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("[")]
        return done.stderr if done.returncode else [float(each) for each in rows]

    def reaches(kw):
        wait_for(lambda: battery.setpoint_kw == approx(kw, abs=0.01), 20, f"{kw} kW")

    meter.show(49.95)
    more = table(port, f'allow_write = ["{HOST}"]')
    daemon = start_daemon(write_site(tmp_path, meter.address, battery.address, more))
    daemon.wait_status(lambda s: s["modbus_server"]["up"] and s["power_kw"] == 10, "the server")
    expected = [49.95, 10, 0, 10, math.nan, 50, -100, 100]
    assert mbpoll(0, count=8, kind="3:float") == approx(expected, abs=1e-3, nan_ok=True)
    assert (mbpoll(28), mbpoll(100, count=3)) == ([approx(1234.567, abs=0.01)], [20, 20, 10])
    assert mbpoll(1000, -25.5) == []
    reaches(-15.5)
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        assert "busy" in mbpoll(1000, 20)
    finally:
        daemon.process.send_signal(signal.SIGCONT)
    daemon.wait_status(lambda s: s["baseline_kw"] == -25.5 and s["setpoint_kw"] == -15.5, "control")
    assert "Illegal data value" in mbpoll(1000, 500)
    assert "Illegal data address" in mbpoll(1000, 16800, kind="4")
    assert mbpoll(1002, 5) == []
    wait_for(lambda: battery.setpoint_kw > -5.01, 20, "the limit")
    assert mbpoll(1000, count=3) == approx([-25.5, 5, math.nan], nan_ok=True)
    assert daemon.status()["import_limit_by"] == "modbus"
    assert mbpoll(1100, 3, kind="4") == []
    reaches(10)
    ask(tmp_path / "state", Lockout(ders=["bess"]))
    assert "server failure" in mbpoll(1000, 5)
    assert "locked out" in daemon.status()["modbus_server"]["last_refusal"]
    assert battery.setpoint_kw == 0


def test_the_server_is_not_loaded_unless_it_is_on():
    code = "import sys, gateway.daemon.service.process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "gateway.daemon.service.process" in loaded
    assert not [name for name in loaded if name.startswith(("pymodbus", "gateway.uplink.modbus"))]


def test_points_prints_the_map_and_keeps_iec_104_first(tmp_path):
    path = write_site(tmp_path, extra=table(1502))
    rows = {row["name"]: row for row in csv.DictReader(dergate("points", path).stdout.splitlines())}
    assert [*rows["set_baseline_kw"].values()][:4] == ["1000", "2", "set_baseline_kw", "float32"]
    assert {f"{product}_maintained_kw" for product in PRODUCTS} <= rows.keys()
    assert len(rows) == len({register.address for register in REGISTERS})
    assert dergate("points", path, "--protocol", "iec104").returncode == 2
    write_site(tmp_path, extra=table(1502) + table(2404).replace("modbus_server", "iec104"))
    assert dergate("points", path).stdout.startswith("common_address,")
    assert dergate("points", path, "--protocol", "modbus").stdout.startswith("address,")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({":1502": ""}, "an IPv4 address and a port"),
        ({f'["{HOST}"]': "[]"}, "allow"),
        ({f'["{HOST}"]': '["plc"]'}, '"plc" is no IPv4 address'),
    ],
)
def test_a_bad_table_is_explained(tmp_path, change, cause):
    with pytest.raises(ConfigError, match=cause):
        load_site(write_site(tmp_path, extra=table(1502), change=change))
