import asyncio
import contextlib
import math
import shutil
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from gateway.analysis.recordings import ReadOptions
from gateway.cli.outcome import CommandError, SiteArgument
from gateway.cli.recording_options import reads_recordings
from gateway.cli.recording_options import tell as tell_user
from gateway.config.site import Site, load_site
from hil.bench import Bench
from hil.faults import Fault
from hil.rig import RigAddress, RigError, RigServer
from hil.scenario import Scenario, load_scenario

_TICK_S = 0.2
_WIPE = "\r\x1b[K"


@reads_recordings
def emulate(
    site: SiteArgument,
    scenario: Annotated[
        Path | None, typer.Option(help="A file that scripts frequency, load, weather and faults.")
    ] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Leave out a device, for a real one. May be repeated."),
    ] = None,
    seconds: Annotated[float | None, typer.Option(help="End after this long.")] = None,
    rig: Annotated[
        str | None,
        typer.Option(
            metavar="[IP:]PORT", help="Let a rig drive frequency and load on this socket."
        ),
    ] = None,
    rig_allow: Annotated[
        list[str] | None,
        typer.Option(metavar="IP", help="The rig's address, if not on loopback. May be repeated."),
    ] = None,
    *,
    options: ReadOptions,
) -> None:
    """Serve a site's devices at their addresses, with plant physics behind them."""
    if seconds is not None and not seconds > 0:
        raise CommandError("--seconds must be more than 0")
    if rig_allow and rig is None:
        raise CommandError("--rig-allow needs --rig")
    loaded, left_out = load_site(site), frozenset(without or ())
    script = (
        load_scenario(scenario, loaded, left_out, options, tell_user) if scenario else Scenario()
    )
    try:
        address = None if rig is None else RigAddress.parse(rig, rig_allow or ())
        asyncio.run(_serve(loaded, script, left_out, seconds or math.inf, address))
    except RigError as error:
        raise CommandError(error) from None
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


async def _serve(
    site: Site, script: Scenario, left_out: frozenset[str], seconds: float, rig: RigAddress | None
) -> None:
    stop, wipe = asyncio.Event(), _WIPE * sys.stdout.isatty()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    def tell(change: str) -> None:
        print(f"{wipe}{bench.elapsed_s:7.1f} s  {change}", flush=True)

    def tell_of(fault: Fault, begins: bool) -> None:
        tell(f"{fault.device}: {fault.kind} {'begins' if begins else 'ends'}")

    bench = Bench(site, script, left_out, tell_of)
    listening = RigServer(bench, rig, tell).running() if rig else contextlib.nullcontext()
    async with listening as rig, bench.running():
        print(*_opening(site, script, left_out, rig), sep="\n", flush=True)
        while not stop.is_set() and (left_s := seconds - bench.elapsed_s) > 0:
            state = _state(bench)
            if wipe:
                print(wipe + state[: shutil.get_terminal_size().columns - 1], end="", flush=True)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), min(_TICK_S, left_s))
        print(wipe + _state(bench))


def _opening(
    site: Site, script: Scenario, left_out: frozenset[str], rig: RigAddress | None
) -> list[str]:
    width = max(map(len, site.devices))
    lines = [
        f"{name:<{width}}  {'left out' if name in left_out else 'emulated'}  {device.address}"
        for name, device in site.devices.items()
    ]
    if rig:
        lines.append(f"A rig can connect to {rig}.")
    if (script.frequency or rig) and (after_s := site.settings.frequency.frozen_after_s):
        lines.append(
            f"A frequency held for {after_s:g} s counts as frozen; "
            "frozen_after_s = 0 in [frequency] turns that off."
        )
    return [*lines, f"Ready. In another terminal: dergate run {site.path}"]


def _state(bench: Bench) -> str:
    hz = bench.frequency_hz()
    parts = [f"{bench.elapsed_s:7.1f} s", "no frequency" if hz is None else f"{hz:.3f} Hz"]
    return "  ".join(parts + [f"{name} {kw:+.1f} kW" for name, kw in bench.power_kw().items()])
