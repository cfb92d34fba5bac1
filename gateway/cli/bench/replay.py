import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gateway.analysis.recordings import Counts, ReadOptions, advising, read_frequency, respelt
from gateway.cli.outcome import JsonOption, SiteArgument, written_whole
from gateway.cli.recording_options import reads_recordings, tell
from gateway.config.site import load_site
from hil.simulation import replay as bench
from hil.simulation.inputs import Scripted
from hil.simulation.site import Simulation

_WHY_UNTRUSTED = {
    "frozen": "the value stood still; frozen_after_s = 0 under [frequency] allows that",
    "implausible": "the value is missing, or over 5 Hz from nominal_hz",
    "stale": "the value kept jumping",
}


@reads_recordings
def replay(
    site: SiteArgument,
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="A frequency recording.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    inputs: Annotated[
        Path | None,
        typer.Option(
            help="A CSV of volumes, aFRR and mFRR activations, and available power. "
            "Its reading options are --inputs-timezone and so on."
        ),
    ] = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
    inputs_options: ReadOptions,
) -> None:
    """Run the controller and simulated DERs on a frequency recording."""
    loaded = load_site(site)
    nominal_hz = loaded.settings.frequency.nominal_hz
    recording = read_frequency(trace, options, nominal_hz=nominal_hz)
    with written_whole(out, trace, inputs or trace, *loaded.files) as file:
        bench.check(trace, recording)
        tell(recording.notes)
        simulation = Simulation(loaded)
        if inputs:
            start_unix_s = next(iter(recording)).time_s if recording.dated else None
            inputs_options = inputs_options.over(options, "timezone", "date_order")
            with advising("inputs_"):
                simulation = Scripted(loaded, inputs, inputs_options, start_unix_s)
            tell(respelt(note, "inputs_") for note in simulation.notes)
        summary = bench.replay(simulation, recording, recording.dated, file)
    if as_json:
        print(json.dumps(asdict(recording.counts) | _figures(summary)))
    else:
        print(*_lines(summary, recording.counts, out), sep="\n")


def _figures(summary: bench.Summary) -> dict[str, object]:
    return {name: getattr(summary, name) for name in summary.__slots__}


def _lines(summary: bench.Summary, counts: Counts, out: Path) -> list[str]:
    lines = [
        f"{out}: {summary.rows} rows over {summary.span_s:g} s",
        f"  setpoint from {summary.least_kw:+.1f} to {summary.greatest_kw:+.1f} kW; "
        f"{summary.injected_kwh:.2f} kWh injected, {summary.absorbed_kwh:.2f} kWh absorbed",
    ]
    if found := [
        f"{name} {n}" for name, n in asdict(counts).items() if n and name not in ("rows", "notes")
    ]:
        lines.append(f"  in the recording: {', '.join(found)}")
    if summary.cut_rows:
        lines.append(f"  {summary.cut_rows} rows got less than the rule asks: a limit was reached")
    for quality, rows in summary.untrusted_rows.items():
        lines.append(f"  {rows} rows got no response: {_WHY_UNTRUSTED.get(quality, quality)}")
    return lines
