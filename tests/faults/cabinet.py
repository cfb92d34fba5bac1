"""The real daemon among peers that can be broken, and what must hold whatever is broken."""

import contextlib
import fcntl
import itertools
import json
import os
import sqlite3
import ssl
import struct
import subprocess
import threading
import time
from pathlib import Path

import psutil
import trustme

from gateway.flexframe.records import rfc3339
from gateway.local_api.requests import GetStatus, ReloadSite
from gateway.uplink.local import DaemonError, ask
from tests.faults.books import Books
from tests.faults.judge import RESERVE_KW, SITE_LIMIT, JudgedBattery
from tests.faults.line import Line
from tests.modbus_peer import Meter
from tests.peers import HOST, Mosquitto, Subscriber, free_port
from tests.sites import DERGATE, ROOT, write_site

PATIENCE_S = 90
LOGINS = {"site": "first", "aggregator": "second"}
LASTING_ALARMS = {"order_unmet", "care_reverted"}
"""The first stays while a limit binds, and the second for a day."""
OFTEN = "commit_s = 0.5"
"""More commits meet each fault, and less time is spent waiting for one."""
TABLES = """
[connection]
import_kw = {import_kw}
export_kw = {export_kw}

[care]
allow = ["site_file"]
trial_s = 10

[store]
{commit}

[iec104]
listen = "{host}:{iec104}"
allow = ["{host}"]
lease_s = 1
ca_file = "ca.pem"
cert_file = "station.pem"
key_file = "station.pem"

[modbus_server]
listen = "{host}:{modbus}"
allow = ["{host}"]
allow_write = ["{host}"]
lease_s = 1

[mqtt]
url = "mqtt://{host}:{mqtt}"
username = "site"
password_file = "password"
keepalive_s = 2
"""


class Cabinet(contextlib.ExitStack):
    """It has a setpoint and a limit from MQTT at all times, and they are new before each fault."""

    def __init__(self, folder, random, is_thorough):
        """A thorough one also takes the turns of a fault that wait out a long timer."""
        super().__init__()
        self.folder, self.state, self.random = folder, folder / "state", random
        self.is_thorough, self.max_lost_s, self.open_orders = is_thorough, 0.0, {}
        self.shift_s, self._shift, self._ids = 0.0, folder / "shift", itertools.count()
        self.daemon, self.log_flows, self.log = None, threading.Event(), bytearray()

    def open(self):
        self.meter, self.battery = self.enter_context(Meter()), self.enter_context(JudgedBattery())
        self.broker = self.enter_context(Mosquitto(self.folder, passwords=LOGINS))
        self.aggregator = self.enter_context(self.subscriber(self.broker))
        self.books = Books([self.aggregator])
        self.line = self.enter_context(contextlib.closing(Line(self.broker.port)))
        self.ports = {"iec104": free_port(), "modbus": free_port(), "mqtt": self.line.port}
        self._write_files()
        self.log_flows.set()
        self._log_out, self._log_in = os.pipe()
        fcntl.fcntl(self._log_in, fcntl.F_SETPIPE_SZ, 4096)
        threading.Thread(target=self._drain_log, daemon=True).start()
        self.callback(os.close, self._log_in)
        self.start()
        self.callback(lambda: self.daemon.kill() or self.daemon.wait())
        self.reaches()

    def _write_files(self):
        authority, self.master_tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        station = authority.issue_cert(HOST).private_key_and_cert_chain_pem
        station.write_to_path(self.folder / "station.pem")
        authority.configure_trust(self.master_tls)
        authority.issue_cert("master.example").configure_cert(self.master_tls)
        (self.folder / "password").write_text(LOGINS["site"])
        self._shift.write_bytes(bytes(8))
        limits = {"import_kw": -SITE_LIMIT[0], "export_kw": SITE_LIMIT[1]}
        tables = TABLES.format(host=HOST, commit=OFTEN, **self.ports, **limits)
        slower = {"poll_hz = 50": "poll_hz = 20"}
        self.site = write_site(
            self.folder, self.meter.address, self.battery.address, tables, slower
        )
        self.site_text = self.site.read_text()

    def subscriber(self, broker):
        return Subscriber(broker.port, username="aggregator", password=LOGINS["aggregator"])

    def start(self):
        shifted = {
            "PYTHONPATH": f"{Path(__file__).with_name('shifted')}{os.pathsep}{ROOT}",
            "CLOCK_SHIFT_FILE": self._shift,
        }
        self.daemon = subprocess.Popen(
            [DERGATE, "run", self.site],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self._log_in,
            env=os.environ | shifted,
        )

    def _drain_log(self):
        with open(self._log_out, "rb", buffering=0) as pipe:  # noqa: PTH123
            while self.log_flows.wait() and (data := pipe.read(4096)):
                self.log += data

    def fill_log(self):
        self.log_flows.clear()
        with open(f"/proc/self/fd/{self._log_in}", "wb", 0, opener=_without_waiting) as pipe:
            while pipe.write(b"\n" * 512) or pipe.write(b"\n"):
                pass

    def shift_clock(self, seconds):
        self.shift_s += seconds
        with self._shift.open("r+b") as file:
            file.write(struct.pack("d", self.shift_s))

    def service(self):
        self.wait_status(bool, "the service")
        return psutil.Process(self.daemon.pid).children()[0]

    def kill(self):
        """Both processes at once, as a power cut would. Returns the last sample's age on disk."""
        service = self.service()
        self.note_committed()
        with contextlib.suppress(psutil.NoSuchProcess):
            service.suspend()  # Or it would commit when control ends.
        self.daemon.kill()
        killed_s = time.time() + self.shift_s
        with contextlib.suppress(psutil.NoSuchProcess):
            service.kill()
        self.daemon.wait()
        self.wait(lambda: has_ended(service), "the service to end")
        return killed_s - self.note_committed()

    def reload(self, text):
        before = self.wait_status(bool, "an answer")["reloads"]
        self.site.write_text(text)
        ask(self.state, ReloadSite(), PATIENCE_S)
        self.wait_status(lambda status: status["reloads"] > before, "the reload")

    def wait(self, condition, what, every_s=0.02):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            assert not self.battery.wrongs, self.battery.wrongs[0]
            assert time.monotonic() < deadline, f"waited {PATIENCE_S} s in vain for {what}"
            time.sleep(every_s)
        return result

    def status(self):
        with contextlib.suppress(DaemonError):
            return ask(self.state, GetStatus())
        return None

    def wait_status(self, condition, what):
        return self.wait(lambda: (s := self.status()) and condition(s) and s, what, 0.1)

    def wait_alarm(self, code):
        return self.wait_status(lambda status: code in alarms(status), code)

    def reaches(self, **changes):
        self.battery.expect(**changes)
        self.wait(self.battery.is_there, f"{self.battery.due.kw:.2f} kW, of {self.battery.due}")
        self.battery.settle()

    def show(self, hz):
        self.battery.allow(hz=hz)
        self.meter.show(hz)
        self.reaches(hz=hz)

    def answers(self):
        """Control goes on: the battery leaves the grid limit, and returns to exactly it."""
        at_the_limit_hz = self.battery.due.hz
        self.show(round(50 + (at_the_limit_hz - 50) * self.random.uniform(0.6, 0.9), 3))
        self.show(at_the_limit_hz)

    def command(self, kind, **fields):
        """Returns its id once it is accepted. It is sent again, as an aggregator would."""
        end = rfc3339(time.time() + self.shift_s + 7200)
        fields |= {"type": kind, "expires_at": end}
        fields |= {"end": end} if kind in ("setpoint", "limit") else {}
        for _ in range(20):
            ack = self._answer_to(fields | {"id": f"{kind} {next(self._ids)}"})
            # The order handler hears of a corrected clock with the next state, each second.
            if ack.get("code") != "clock_wrong":
                break
            time.sleep(0.2)
        assert ack["status"] == "accepted", ack
        return ack["id"]

    def _answer_to(self, command):
        send_at = 0.0

        def answer():
            nonlocal send_at
            if time.monotonic() > send_at:
                self.aggregator.publish("dergate/mall-1/commands", json.dumps(command))
                send_at = time.monotonic() + 1
            return self.books.read().acks.get(command["id"])

        return self.wait(answer, f"an answer to {command['id']}", 0.01)

    def order(self):
        """A new setpoint, and a new limit that cuts it. Losing either changes the power."""
        sign = self.random.choice([-1, 1])
        baseline_kw = sign * self.random.randint(150, 300) / 10
        limit_kw = RESERVE_KW + self.random.randint(20, 120) / 10
        if "limit" in self.open_orders:
            self.battery.allow(limit_kw=SITE_LIMIT)
            self.command("cancel", order=self.open_orders["limit"])
            self.reaches(limit_kw=SITE_LIMIT)
        self.battery.allow(baseline_kw=baseline_kw)
        self.open_orders["setpoint"] = self.command("setpoint", power_kw=baseline_kw)
        self.reaches(baseline_kw=baseline_kw)
        limits = (SITE_LIMIT[0], limit_kw) if sign > 0 else (-limit_kw, SITE_LIMIT[1])
        self.battery.allow(limit_kw=limits)
        side = "export_kw" if sign > 0 else "import_kw"
        self.open_orders["limit"] = self.command("limit", **{side: limit_kw})
        self.reaches(limit_kw=limits)
        # With the reserves fully activated, only the limit holds the battery back.
        self.show(round(50 - sign * self.random.uniform(0.5, 0.54), 3))

    def query(self, statement):
        uri = f"file:{self.state}/history.db?mode=ro"
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
            return db.execute(statement).fetchall()

    def note_committed(self):
        """Returns the time of the last sample on disk."""
        ((stream, last, last_ms),) = self.query(
            "SELECT stream, last_sample, time_ms FROM ledger LEFT JOIN samples ON seq = last_sample"
        )
        self.books.note_committed(stream, last)
        return (last_ms or 0) / 1000

    def has_delivered(self):
        self.note_committed()
        self.wait(lambda: not self.books.missing(), "every committed sample", 0.1)

    def is_whole(self):
        """It has recovered, passed no limit, and lost no accepted order or committed sample."""
        self.answers()
        status = self.wait_status(
            lambda s: s["mqtt"]["connected"] and alarms(s) <= LASTING_ALARMS, "the alarms to clear"
        )
        running = {order["id"] for order in status["orders"] if order["source"] == "mqtt"}
        assert running == {*self.open_orders.values()}, f"{running}, not {self.open_orders}"
        self.has_delivered()
        assert not self.battery.wrongs, self.battery.wrongs[0]
        assert b"Traceback" not in self.log, "the daemon has logged a traceback"
        del self.log[:-20_000]

    def memory_mb(self):
        both = psutil.Process(self.daemon.pid), self.service()
        return sum(each.memory_full_info().pss for each in both) / 1e6


def alarms(status):
    return {alarm["code"] for alarm in status["alarms"]}


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        # Its files stay open until its last thread has gone.
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    return True


def _without_waiting(path, flags):
    return os.open(path, os.O_WRONLY | os.O_NONBLOCK)
