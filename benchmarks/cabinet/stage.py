"""A site around the rig, with mosquitto, an IEC 104 master and the database, and what it costs."""

import contextlib
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks.cabinet.rig import HOST, SOLD_KW, Rig
from gateway.config.site import load_site
from gateway.flexframe.records import rfc3339
from gateway.local_api.replies import Status
from gateway.local_api.requests import GetStatus
from gateway.store import spare
from gateway.store.database import Database
from gateway.store.files import database_path
from gateway.store.pending import Entry
from gateway.store.rows import pack
from gateway.uplink.local import ask
from hil.grid import Grid
from hil.simulation.site import Simulation

PROFILES = Path(__file__).parents[2] / "hil" / "profiles"
DERGATE = Path(sys.executable).with_name("dergate")
HOUR_S = 3600


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def process(*command: object) -> Iterator[psutil.Process]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) as child:
        try:
            yield psutil.Process(child.pid)
        finally:
            child.terminate()


def module(name: str, *arguments: object) -> contextlib.AbstractContextManager[psutil.Process]:
    return process(sys.executable, "-m", f"benchmarks.cabinet.{name}", *arguments)


def family(parent: psutil.Process) -> list[psutil.Process]:
    return [parent, *parent.children()]


def cpu_s(parent: psutil.Process) -> float:
    """From the scheduler's own count, which is finer than the tick that `times` uses."""
    tasks = (task for each in family(parent) for task in Path(f"/proc/{each.pid}/task").iterdir())
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def pss_mb(parent: psutil.Process) -> float:
    return float(sum(each.memory_full_info().pss for each in family(parent)) / 1e6)


class Stage:
    def __init__(self, folder: Path, rig: Rig, mqtt: str, poll_hz: int) -> None:
        self.rig, self.site, self.state_dir = rig, folder / "site.toml", folder / "state"
        self.broker_port, self.station_port = free_port(), free_port()
        count = len(rig.ports) - 1
        text = f"""
            site.id = "bench"
            frequency.sources = ["main"]
            reserves = {{ fcr_n_kw = {SOLD_KW}, fcr_d_up_kw = 40, fcr_d_down_kw = 40 }}
            iec104 = {{ listen = "{HOST}:{self.station_port}", allow = ["{HOST}"] }}
            [mqtt]
            url = "mqtt://{HOST}:{self.broker_port}"
            {mqtt}
            [meters.main]
            profile = "{PROFILES}/meter.toml"
            address = "modbus-tcp://{HOST}:{rig.ports[0]}"
            poll_hz = {poll_hz}
        """
        for number, port in enumerate(rig.ports[1:]):
            text += f"""
                [ders.bess{number}]
                kind = "battery"
                profile = "{PROFILES}/battery.toml"
                address = "modbus-tcp://{HOST}:{port}"
                min_kw = {-100 / count}
                max_kw = {100 / count}
                capacity_kwh = {100 / count}
            """
        self.site.write_text(text)

    @contextlib.contextmanager
    def daemon(self) -> Iterator[psutil.Process]:
        with process(DERGATE, "run", self.site) as daemon:
            try:
                yield daemon
            finally:
                daemon.terminate()
                self.rig.serve(10, until=lambda: daemon.status() == psutil.STATUS_ZOMBIE)

    def status(self) -> Status:
        return ask(self.state_dir, GetStatus())

    def uplink_bytes(self) -> int:
        """Both ways on the daemon's connection to the broker, with 52 bytes for each segment."""
        command = ["ss", "-Htin", "state", "established", f"dport = :{self.broker_port}"]
        listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        counts = re.findall(r"\b(bytes_acked|bytes_received|segs_out|segs_in):(\d+)", listed)
        return sum(int(count) * (52 if name.startswith("segs") else 1) for name, count in counts)

    def entries(self) -> Iterator[Entry]:
        """Samples of this site on a wandering grid, for ever."""
        simulation, grid = Simulation(load_site(self.site)), Grid(lambda _: 0.0, noise_mw=250)
        start_s = time.time() - 80 * 86400
        for second in range(10**9):
            simulation.advance(second)
            simulation.step(grid.frequency_hz(second % 600) + second % 997 * 1e-5)
            sample = simulation.sample(rfc3339(start_s + second))
            yield Entry("old", second + 1, "sample", pack("sample", dict(sample)))

    def fill(self, days: int) -> None:
        """An hour of samples, copied over and over."""
        path, entries = database_path(self.state_dir), self.entries()
        with closing(Database(path)) as database:
            database.commit([next(entries) for _ in range(HOUR_S)], {})
        spare.discard(path)  # It would contradict the ledger that is set below.
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA journal_mode = OFF")  # A log of gigabytes would be very slow.
            for shift in range(HOUR_S, days * 86400, HOUR_S):
                db.execute(
                    "INSERT INTO samples SELECT seq + ?1, time_ms + 1000 * ?1, frequency_hz,"
                    " power_kw, setpoint_kw, baseline_kw, layout, rest"
                    " FROM samples WHERE seq <= ?2",
                    (shift, HOUR_S),
                )
            db.execute("UPDATE ledger SET last_sample = ?", (days * 86400,))
            db.commit()
            db.execute("PRAGMA journal_mode = WAL")


@contextlib.contextmanager
def staged(batteries: int = 1, mqtt: str = "", poll_hz: int = 50) -> Iterator[Stage]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stage = Stage(folder, stack.enter_context(closing(Rig(batteries))), mqtt, poll_hz)
        settings = folder / "mosquitto.conf"
        settings.write_text(f"listener {stage.broker_port} {HOST}\nallow_anonymous true\n")
        broker = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        stack.enter_context(process(broker, "-c", settings))
        stack.enter_context(module("peers", "master", stage.station_port))
        yield stage
