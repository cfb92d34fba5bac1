"""A frequency recording through the simulation: one row for each reading.

A reading is shown to the controller again and again for as long as it holds, as a polled meter
would show it. Its row has the controller's answer once the spike gate has had its say, and the
mean power while it held.
"""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

from gateway.analysis.recordings import FrequencyReading, RecordingError
from gateway.control.controller import Decision
from gateway.flexframe.records import rfc3339
from gateway.frequency.source import GATE_S
from hil.simulation.site import Simulation

POLL_S = 0.5
LONGEST_HOLD_S = 86400.0
LONGEST_GAP_S = 3600.0
"""After this much of a gap nothing moves any more, and the rest is skipped."""


@dataclass(slots=True)
class Summary:
    rows: int = 0
    span_s: float = 0.0
    injected_kwh: float = 0.0
    absorbed_kwh: float = 0.0
    least_kw: float = float("inf")
    greatest_kw: float = float("-inf")
    cut_rows: int = 0
    untrusted_rows: Counter[str] = field(default_factory=Counter)


def check(path: Path, readings: Iterable[FrequencyReading]) -> None:
    """Reads to the end, so that a fault deep in the file does not cost a long replay."""
    if any(reading.hold_s > LONGEST_HOLD_S for reading in readings):
        raise RecordingError(f"{path}: the readings are over a day apart; is --time-column right?")


def replay(
    simulation: Simulation, readings: Iterable[FrequencyReading], dated: bool, out: TextIO
) -> Summary:
    sold = simulation.products
    ders = list(simulation.plants) if len(simulation.plants) > 1 else []
    plants = [name for name, plant in simulation.plants.items() if plant.soc_pct is not None]
    csv.writer(out, lineterminator="\n").writerow(
        [
            *("time", "frequency_hz", "setpoint_kw", "power_kw", "baseline_kw", "trusted_hz"),
            *(f"{name}_kw" for name in sold),
            *(f"{name}_soc_pct" for name in plants),
            *(f"{name}_power_kw" for name in ders),
            *(f"{name}_shortfall_kw" for name in sold),
        ]
    )
    summary = Summary()
    figures = ",%.3f" * (2 * len(sold) + len(plants) + len(ders))
    for reading, decision, energy, states in _played(simulation, readings):
        time_s, hz, hold_s = reading
        trusted, setpoint_kw = decision.frequency, decision.setpoint_kw
        activations_kw = [decision.activations_kw.get(name, 0.0) for name in sold]
        cuts_kw = [decision.cuts_kw.get(name, 0.0) for name in sold]
        row = (
            f"{rfc3339(time_s) if dated else round(time_s, 6)},"
            f"{'' if hz is None else round(hz, 6)},"
            f"{setpoint_kw:.3f},{energy / hold_s:.3f},{decision.baseline_kw:.3f},"
            f"{round(trusted.hz, 6) if trusted else ''}"
            f"{figures % (*activations_kw, *states, *cuts_kw)}\n"
        )
        out.write(row.replace("-0.000,", "0.000,"))
        summary.rows += 1
        summary.injected_kwh += max(energy, 0.0) / 3600
        summary.absorbed_kwh -= min(energy, 0.0) / 3600
        summary.least_kw = min(summary.least_kw, setpoint_kw)
        summary.greatest_kw = max(summary.greatest_kw, setpoint_kw)
        summary.cut_rows += abs(decision.shortfall_kw) > 1e-3
        if trusted is None:
            source = simulation.controller.selector.sources[0]
            summary.untrusted_rows[source.quality(simulation.now - hold_s)] += 1
    summary.span_s = simulation.now
    return summary


def _played(
    simulation: Simulation, readings: Iterable[FrequencyReading]
) -> Iterator[tuple[FrequencyReading, Decision, float, list[float]]]:
    first_s, plants = None, list(simulation.plants.values())
    for reading in readings:
        if first_s is None:
            first_s = reading.time_s
        # Unix times are too coarse in binary for a test such as "has lasted 250 ms".
        start = round(reading.time_s - first_s, 6)
        end = round(start + reading.hold_s, 6)
        if start > simulation.now + 1e-3:
            _hold(simulation, None, min(start, simulation.now + LONGEST_GAP_S))
            simulation.advance(start)
        states = [plant.soc_pct for plant in plants if plant.soc_pct is not None]
        if len(plants) > 1:
            states += [plant.power_kw for plant in plants]
        decision, energy = simulation.step(reading.hz), 0.0
        if end - start > GATE_S:
            for after_s in (GATE_S / 2, GATE_S):
                energy += simulation.advance(start + after_s)
                decision = simulation.step(reading.hz)
        yield reading, decision, energy + _hold(simulation, reading.hz, end), states


def _hold(simulation: Simulation, hz: float | None, until: float) -> float:
    energy = 0.0
    while simulation.now + POLL_S < until:
        energy += simulation.advance(simulation.now + POLL_S)
        simulation.step(hz)
    return energy + simulation.advance(until)
