"""Light sites on mosquitto against the installed commands, each of which is killed in turn."""

import shutil
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import httpx
import psutil

from aggregator.store.database import Database
from benchmarks.cabinet.rig import HOST
from benchmarks.cabinet.stage import DERGATE, family, free_port, process, pss_mb
from benchmarks.pool_fleet.sites import Body, Sites
from benchmarks.pool_fleet.size import ask, bytes_a_sample, stored
from benchmarks.postgresql import Server

BROKER = "allow_anonymous true\nmax_queued_messages 0\nmax_inflight_messages 1000\n"
PATIENCE_S = 60


def run(
    folder: Path, server: Server | None, samples: list[Body], count: int, seconds: int, ingest: int
) -> None:
    port, web, url = free_port(), free_port(), server.new_database() if server else None
    (folder / "broker.conf").write_text(f"listener {port} {HOST}\n{BROKER}")
    (file := folder / "pool.toml").write_text(
        f'mqtt.url = "mqtt://{HOST}:{port}"\nweb.listen = "{HOST}:{web}"\n'
        + "pool.ingest = false\n" * bool(ingest)
        + f'pool.database = "{url}"\n' * bool(url)
    )
    commands = {f"ingest {n}": ["ingest", file, "--name", n] for n in range(ingest)}
    commands["pool"] = ["run", file]
    with ExitStack() as stack:
        database = stack.enter_context(Database(folder / "pool-state", url))
        program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        running = {"broker": stack.enter_context(process(program, "-c", folder / "broker.conf"))}
        running |= {"database": server.process} if server else {}

        def start(name: str) -> None:
            command = [str(each) for each in (DERGATE, "pool", *commands[name])]
            with (folder / f"{name}.log").open("w") as log:
                child = stack.enter_context(subprocess.Popen(command, stderr=log))
            stack.callback(child.terminate)
            running[name] = psutil.Process(child.pid)

        def is_connected(name: str) -> bool:
            text = (folder / f"{name}.log").read_text()
            if running[name].status() == psutil.STATUS_ZOMBIE:
                raise ChildProcessError(f"{name} has ended: {text[-2000:]}")
            return '"connected"' in text

        for name in commands:
            start(name)
        _wait(lambda: all(map(is_connected, commands)))
        sites = stack.enter_context(closing(Sites(count, port, samples, seconds)))
        _wait(lambda: _online(web) == count)
        sites.start()
        time.sleep(seconds / 10)
        _steady(running, seconds * 0.4, lambda: (sites.sent - stored(database)) / count)
        victims = [*commands, *["database"] * bool(server)]
        for name in victims:
            killed_by = sites.sent // count
            next_at = time.monotonic() + seconds * 0.5 / len(victims)
            if server and name == "database":
                server.kill()
                server.start()
            else:
                running[name].kill()
                running[name].wait()
                start(name)
                _wait(partial(is_connected, name))
            time.sleep(max(0.0, next_at - time.monotonic()))
        sites.join()
        waited_s = _drain(database, sites.sent)
        unlike = ask(database, "SELECT count(*) FROM (SELECT DISTINCT stream, seq FROM samples) d")
        print(f"  with a SIGKILL of each, by second {killed_by}: {', '.join(victims)}")
        print(f"  {sites.sent} sent, {stored(database)} stored, {unlike} distinct")
        print(f"  the last was stored after {waited_s:.0f} s; {_online(web)} sites are online")
        print(f"  {bytes_a_sample(database)}")
        print(f"  the {count} sites ran at most {sites.late_s:.1f} s late")


def _steady(
    running: dict[str, psutil.Process], seconds: float, behind_s: Callable[[], float]
) -> None:
    def cpu_s(parent: psutil.Process) -> float:
        return float(sum(sum(each.cpu_times()[:4]) for each in family(parent)))

    before, started = {name: cpu_s(each) for name, each in running.items()}, time.monotonic()
    waiting_s = []
    while time.monotonic() - started < seconds:
        time.sleep(2)
        waiting_s.append(behind_s())
    print(f"  before the kills, at most {max(waiting_s):.1f} s of samples wait")
    for name, each in running.items():
        share = (cpu_s(each) - before[name]) / (time.monotonic() - started)
        print(f"  {name}: {100 * share:.0f} % of a core, {pss_mb(each):.0f} MB", flush=True)


def _drain(database: Database, sent: int) -> float:
    """Waits for as long as samples are still being stored."""
    started = moved_at = time.monotonic()
    before = 0
    while (now := stored(database)) < sent and time.monotonic() - moved_at < PATIENCE_S / 3:
        before, moved_at = now, time.monotonic() if now > before else moved_at
        time.sleep(1)
    return time.monotonic() - started


def _online(port: int) -> int | None:
    with suppress(httpx.TransportError):
        return int(
            httpx.get(f"http://{HOST}:{port}/status", trust_env=False).json()["sites_online"]
        )
    return None


def _wait(condition: Callable[[], bool]) -> None:
    started = time.monotonic()
    while not condition():
        if time.monotonic() - started > PATIENCE_S:
            raise TimeoutError("a process has not connected, or the pool has not found the sites")
        time.sleep(0.5)
