"""Runs one test and writes its log: the Nordic TSOs' CSV, or a plain one for a German call."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TextIO

from gateway.analysis import tso_log
from gateway.analysis.prequal.plan import Trial
from gateway.analysis.prequal.results import SIMULATED
from gateway.analysis.prequal.runner import Rig, Watcher, follow_trial, run_trial
from gateway.analysis.prequal.trace import METER_DELAY, SIMULATED_MARK, LogError, PowerSource, Trace
from gateway.flexframe.records import Sample, rfc3339


@dataclass(frozen=True, slots=True)
class Recorder:
    folder: Path
    resource: str
    area: str | None
    timezone: Literal["UTC", "CET"]
    keeps_unfinished: bool = False
    power: PowerSource = field(default_factory=PowerSource)
    meter_age_s: float | None = None
    """With a signal generator, how old the reading of the meter that it feeds can be."""

    def draft(self, trial: Trial) -> Path:
        return self.folder / f".{trial.name}.draft"

    def record(self, trial: Trial, rig: Rig, watch: Watcher | None = None) -> tuple[Trace, str]:
        """Also gives the log's name, which only a finished test's log gets."""
        draft = self.draft(trial)
        try:
            with draft.open("w", newline="", encoding="ascii") as file:
                write = self._writer(trial, file)

                def both(time_s: float, signal: float, sample: Sample, kw: float | None) -> None:
                    write(time_s, signal, sample, kw)
                    if watch:
                        watch(time_s, signal, sample, kw)

                late_s = self._late_s(trial)
                trace = (follow_trial if late_s else run_trial)(trial, rig, self.power, both)
                trace.signal_late_s = late_s
            if not trace.time_s:
                raise LogError("no DER gave its power")
            name = self._name(trial, trace)
            draft.replace(self.folder / name)
        finally:
            if self.keeps_unfinished and draft.exists() and draft.stat().st_size:
                draft.replace(self.folder / f"{trial.name}.unfinished")
            draft.unlink(missing_ok=True)
        return trace, name

    def _late_s(self, trial: Trial) -> float:
        if self.meter_age_s is None or trial.activated:
            return 0.0
        return round(self.meter_age_s + trial.interval_s, 3)

    def _name(self, trial: Trial, trace: Trace) -> str:
        span_s = trace.time_s[0], trace.time_s[-1]
        return tso_log.file_name(
            self.resource,
            trial.product,
            trial.test_type,
            self.area,
            self.timezone,
            *span_s,
            trial.interval_s,
        )

    def _writer(self, trial: Trial, file: TextIO) -> Watcher:
        second = "ders" if self.power.is_connection else "station"
        count = int(bool(self.power.connection_meter))
        constants = {} if trial.activated else {METER_DELAY: self._late_s(trial)}
        constants |= {SIMULATED_MARK: 1} if self.resource.endswith(SIMULATED) else {}
        if trial.kind == "call":
            signal = "activation_kw" if trial.activated else "applied_hz"
            headings = "time", signal, "power_kw", "baseline_kw", *[f"{second}_kw"] * count
            file.write(",".join([*headings, *constants]) + "\r\n")

            def write(time_s: float, signal: float, sample: Sample, kw: float | None) -> None:
                cells = rfc3339(time_s), signal, sample["power_kw"], sample["baseline_kw"], kw
                row = *cells[: 4 + count], *constants.values()
                file.write(",".join("" if cell is None else str(cell) for cell in row) + "\r\n")

            return write
        writer = tso_log.LogWriter(
            file,
            list(trial.sold_kw),
            test=True,
            timezone=self.timezone,
            suffix=trial.variant if trial.kind == "sine" else "",
            more_powers=[f"InsAcPow_{second}"] * count,
            constants=constants,
        )
        return lambda time_s, _, sample, kw: writer.write(time_s, sample, *[kw] * count)
