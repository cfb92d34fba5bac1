import asyncio
import contextlib
import math
import shlex
import shutil
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live

from gateway.analysis.recordings import ReadOptions, read_frequency
from gateway.cli.bench.demo_view import REFRESH_S, DemoView
from gateway.cli.operate.status_view import one_line
from gateway.cli.outcome import FAILED, CommandError
from gateway.cli.recording_options import reads_recordings, tell
from gateway.config.site import load_site
from gateway.uplink.local import DaemonError
from hil.demos.practice import HOSTS, NAMEPLATES, practice_devices
from hil.demos.site import Demo, running_demo
from hil.grid import Grid, alternating_trips
from hil.playback import Playback


@reads_recordings
def demo(
    seconds: Annotated[
        float | None, typer.Option(min=0, help="Stop after this long. Default: at Ctrl-C.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(help="Play this frequency recording, in real time.")
    ] = None,
    practice: Annotated[
        bool, typer.Option("--practice", help="Only serve devices, to scan and set up yourself.")
    ] = False,
    *,
    options: ReadOptions,
) -> None:
    """Watch the real daemon answer a grid disturbance with an emulated battery."""
    if practice and trace:
        raise CommandError("--practice runs no daemon, so it takes no --trace")
    if practice:
        asyncio.run(_practise(seconds))
        return
    playback = None
    if trace:
        recording = read_frequency(trace, options)
        recording.check()
        tell(recording.notes)
        playback = Playback(recording)
    try:
        asyncio.run(_run(math.inf if seconds is None else seconds, playback))
        if playback and playback.error:
            raise playback.error
    except DaemonError as error:
        raise CommandError(error, FAILED) from None


def _set_by_a_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def _practise(seconds: float | None) -> None:
    stop = _set_by_a_signal()
    async with practice_devices():
        print(f"Three emulated devices wait to be set up: {NAMEPLATES}.")
        print(f"In another terminal: {_own_command()} scan {HOSTS}", flush=True)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), seconds)


async def _run(seconds: float, playback: Playback | None) -> None:
    stop = _set_by_a_signal()
    signal_source = playback or Grid(alternating_trips, noise_mw=60)
    async with running_demo(signal_source.frequency_hz, imperfect=True) as site:
        _introduce(site, playback)
        await _show(site, seconds, stop, playback)
    print("Stopped: the battery is released, and the demo's files are removed.")


def _introduce(site: Demo, playback: Playback | None) -> None:
    story = "Your recording plays." if playback else "A 1450 MW generator trips in 3 s."
    broker = "no broker, as the extra [bench] is not installed"
    if site.broker_port:
        broker = f"mosquitto_sub -h 127.0.0.1 -p {site.broker_port} -t 'dergate/#' -v"
    status = shlex.join([_own_command(), "status", str(site.site)])
    print("An emulated 100 kW battery sells FCR-N and FCR-D.")
    print(f"It gives 3 % too little, and its readings are late and noisy.\n{story}")
    frame = shlex.join([_own_command(), "frame", str(site.site)])
    places = sorted({str(each.address.endpoint) for each in load_site(site.site).devices.values()})
    print(f"  scan:   {shlex.join([_own_command(), 'scan', *places, '--units', '1'])}")
    print(f"  page:   {site.page_url}")
    print(f"  status: {status}\n  offer:  {frame}\n  MQTT:   {broker}", flush=True)


def _own_command() -> str:
    """After `make demo`, the command is in an environment that is not on the user's PATH."""
    beside = Path(sys.executable).with_name("dergate")
    return "dergate" if shutil.which("dergate") or not beside.exists() else str(beside)


async def _show(site: Demo, seconds: float, stop: asyncio.Event, playback: Playback | None) -> None:
    loop, console, view = asyncio.get_running_loop(), Console(), DemoView()
    draws = console.is_terminal and not console.is_dumb_terminal and "utf" in console.encoding
    period_s = REFRESH_S if draws else 1.0
    with Live(console=console, auto_refresh=False) if draws else contextlib.nullcontext() as live:
        answered = loop.time()
        while not stop.is_set():
            try:
                status, answered = await site.status(), loop.time()
            except DaemonError:
                if loop.time() - answered > 5:
                    raise
            else:
                if live:
                    view.add(status)
                    live.update(view.screen(console.width, console.height), refresh=True)
                else:
                    print(one_line(status), flush=True)
            elapsed_s = site.elapsed_s(loop.time())
            if elapsed_s >= seconds or (playback and playback.finished):
                return
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), min(-elapsed_s % period_s, seconds - elapsed_s))
