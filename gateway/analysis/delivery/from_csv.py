"""A delivery from a CSV of setpoint and power, made anywhere."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from gateway.analysis.delivery.doubts import Conventions, Peaks
from gateway.analysis.delivery.report import Report
from gateway.analysis.delivery.rules import family, members
from gateway.analysis.delivery.series import MAX_SIZE, Array, Block, Progress, known
from gateway.analysis.delivery.setpoints import delivery_of, requested_kw
from gateway.analysis.delivery.timeline import ALWAYS, FileHolds, windows
from gateway.analysis.recordings import (
    POWER_UNITS,
    Column,
    Heading,
    ReadOptions,
    RecordingError,
    require_units,
)
from gateway.analysis.recordings.frequency_column import in_hz, names_frequency, settle_unit
from gateway.analysis.recordings.opening import Opening, table_of
from gateway.analysis.recordings.options import FREQUENCY_UNITS
from gateway.analysis.recordings.table import Table
from gateway.control.products import PRODUCTS

_MIN_RISES = 20
_SPOOL_BYTES = 16_000_000
_REQUIRED = ("setpoint", "power")
_POWERS = (*_REQUIRED, "baseline", "available")
_TSO_NAMES = {"setpoint": "ContOutSig", "power": "InsAcPow", "baseline": "CalcBaseline"}
_FREQUENCY_OPTION = "--frequency-column"
_FREQUENCIES = ("frequency_hz", "GridFreq", "frequency_mhz", "frequency")


class Recording:
    def __init__(self, file: Opening, product: str, headings: Mapping[str, str | None]) -> None:
        require_units(file.options, (*POWER_UNITS, *FREQUENCY_UNITS))
        columns = [_column(name, headings.get(name)) for name in _POWERS]
        columns.append(Column("price_per_kwh", required=False))
        names = {heading.name for heading in file.others}
        unit = "MW" if _TSO_NAMES["power"] in names else "kW"
        columns.append(replace(_column("shortfall", None), option=None, usual_unit=lambda _: unit))
        sold = [name for name in PRODUCTS if f"{name}_kw" in names]
        if sold and not headings.get("setpoint"):
            if not {*sold} & {*members(product)}:
                raise RecordingError(
                    f"{file.layout.path}: has the activation of {', '.join(sold)}, and none of "
                    f"{product}; give one of those as --product, or name the request with "
                    "--setpoint-column"
                )
            powers = [f"{name}{end}" for name in PRODUCTS for end in ("_kw", "_shortfall_kw")]
            columns += [
                Column(name, choice=name, is_power=True) for name in powers if name in names
            ]
        if family(product) in ("fcr", "ffr"):
            columns.append(
                Column(
                    "trusted_hz",
                    _FREQUENCIES,
                    required=False,
                    could_be=_could_be_frequency,
                    choice=headings.get("frequency"),
                    option=_FREQUENCY_OPTION,
                )
            )
        self._table = table = table_of(file, columns).without_absent()
        self._path, self._product = file.layout.path, product
        _require_distinct(table, self._path)
        self._names = [name.removesuffix("_kw") for name in table.found]
        self._hz = 0.0, 1.0
        if "trusted_hz" in table.found:
            self._hz = _frequency_scale(table, file.options)
        self._may_be_counter = not (file.options.quantity or table.meterings)

    def judge(self, report: Report, capacity_kw: float | None, progress: Progress) -> None:
        rule, report.dated = report.tolerances.rule(self._product), self._table.dated
        due_s = rule.stages[0][0] if rule.stages else rule.full_s
        if report.period != ALWAYS and not report.dated:
            raise RecordingError(f"{self._path}: its times have no date; leave out --from and --to")
        holds, conventions = FileHolds(), Conventions()
        span_s = report.tolerances.memory_s([self._product, *PRODUCTS.keys() & self._names])
        with ExitStack() as stack:
            blocks = self._blocks()
            if capacity_kw is None:
                blocks = _shown(blocks, progress, 0.6)
                capacity_kw, blocks = self._maximum_request(blocks, stack, report.notes)
                blocks = _shown(blocks, progress, 0.4)
            else:
                blocks = _shown(blocks, progress, 1.0)
            for window in windows(blocks, holds, span_s, report.period):
                found = dict(zip(self._names, window.values, strict=True))
                delivery = delivery_of(self._product, window, found, capacity_kw, report.tolerances)
                report.add(window, [delivery])
                conventions.add(found)
                if "price_per_kwh" in found:
                    paid = (found["price_per_kwh"] * delivery.power_kw)[window.own]
                    earned = float((known(paid) * window.own_times()[1]).sum()) / 3600
                    report.earnings = (report.earnings or 0.0) + earned
        report.notes += self._table.notes + conventions.notes
        if (slowest_s := max(holds.usual_s or 0, holds.slowest_s)) > due_s:
            which = "The" if slowest_s == holds.usual_s else "Some"
            report.notes.append(
                f"{which} rows are {slowest_s:g} s apart, "
                f"so they cannot show whether the response came within {due_s:g} s."
            )
        report.finish()

    def _blocks(self) -> Iterator[Block]:
        """The columns that the file has, with powers in kW."""
        table, counter = self._table, _CounterTest()
        scales = np.array([[table.kw_per.get(name, 1.0)] for name in table.found])
        for time_s, values in table.blocks():
            values = np.clip(values * scales, -MAX_SIZE, MAX_SIZE).astype(np.float32)
            if "trusted_hz" in table.found:
                values[-1] = self._hz[0] + values[-1] / self._hz[1]
            if self._may_be_counter:
                counter.add(values[1], values[0])
            yield time_s, values
        if counter.is_counter:
            raise RecordingError(
                f"{self._path}: {table.found['power_kw']} only ever rises, like a running "
                "counter of energy; give --quantity counter, or if it is power after all, "
                "--quantity power"
            )

    def _maximum_request(
        self, blocks: Iterable[Block], stack: ExitStack, notes: list[str]
    ) -> tuple[float, Iterator[Block]]:
        """And the blocks again, by way of a temporary file: reading them twice takes longer."""
        path, peaks, count = self._path, Peaks(), 0
        if "available" in self._names and "baseline" not in self._names:
            raise RecordingError(f"{path}: has available power and no baseline; give --capacity-kw")
        # /tmp is often held in memory.
        is_usable = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
        folder = "/var/tmp" if is_usable else None
        spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=folder))  # noqa: SIM115
        try:
            for block in blocks:
                found = dict(zip(self._names, block[1], strict=True))
                baseline_kw = found.get("baseline", np.zeros(1, np.float32))
                peaks.add(
                    requested_kw(self._product, found, baseline_kw), found["power"] - baseline_kw
                )
                count += 1
                pickle.dump(block, spool, pickle.HIGHEST_PROTOCOL)
            spool.seek(0)
        except OSError as error:
            cause = f"keeping its rows in a temporary file failed: {error.strerror}"
            advice = "give --capacity-kw, or set TMPDIR to a folder with room"
            raise RecordingError(f"{path}: {cause}; {advice}") from None
        if not (max_kw := peaks.capacity_kw(notes)):
            raise RecordingError(f"{path}: nothing is ever requested; give --capacity-kw")
        return max_kw, (pickle.load(spool) for _ in range(count))


def _require_distinct(table: Table, path: Path) -> None:
    """A column that is compared with itself would score 100 %."""
    roles = {f"{name}_kw": name for name in _POWERS} | {"trusted_hz": "frequency"}
    found = [(roles.get(name, name), heading) for name, heading in table.found.items()]
    for (role, heading), (other, its) in combinations(found, 2):
        if heading == its and role in roles.values():
            raise RecordingError(
                f"{path}: {heading} is taken for both {role} and {other}; "
                f"give each its own column, as with --{role}-column"
            )


def _shown(blocks: Iterable[Block], progress: Progress, share: float) -> Iterator[Block]:
    """`share` is this pass's part of the work."""
    for block in blocks:
        progress(round(share * len(block[0])))
        yield block


def _column(name: str, choice: str | None) -> Column:
    aliases = (f"{name}_mw", f"{name}_w", name, *filter(None, [_TSO_NAMES.get(name)]))
    return Column(
        f"{name}_kw",
        aliases,
        required=name in _REQUIRED,
        choice=choice,
        option=f"--{name}-column",
        main=name == "power",
        is_power=True,
        usual_unit=_usual_unit,
    )


def _usual_unit(heading: Heading) -> str:
    return "MW" if heading.name.startswith(tuple(_TSO_NAMES.values())) else "kW"


def _could_be_frequency(heading: Heading) -> bool:
    is_hz = heading.unit.lower() in ("", "hz", "mhz")
    return heading.kind == "number" and is_hz and names_frequency(heading)


def _frequency_scale(table: Table, options: ReadOptions) -> tuple[float, float]:
    """Only its plausibility is judged, so it may be that of either kind of grid."""
    try:
        return in_hz(settle_unit(table, "trusted_hz", options, 50.0, _FREQUENCY_OPTION), 50.0)
    except RecordingError as error:
        with suppress(RecordingError):
            return in_hz(settle_unit(table, "trusted_hz", options, 60.0), 60.0)
        raise error from None


class _CounterTest:
    """A power that only rises is a true one if it follows a setpoint that does the same."""

    def __init__(self) -> None:
        self._last: Array = np.full((2, 1), np.nan, np.float32)
        self._has_fallen, self._rises, self._setpoint_falls = False, 0, 0
        self._max_kw = np.zeros(2)

    def add(self, power_kw: Array, setpoint_kw: Array) -> None:
        if not self._has_fallen:
            both = np.array([power_kw, setpoint_kw])
            steps, self._last = np.diff(both, prepend=self._last), both[:, -1:]
            self._has_fallen = bool((steps[0] < 0).any())
            self._rises += int((steps[0] > 0).sum())
            self._setpoint_falls += int((steps[1] < 0).sum())
            peaks_kw = known(power_kw).max(), abs(known(setpoint_kw)).max()
            self._max_kw = np.maximum(self._max_kw, peaks_kw)

    @property
    def is_counter(self) -> bool:
        is_astray = self._max_kw[0] > 2 * self._max_kw[1] or self._setpoint_falls >= _MIN_RISES
        return bool(is_astray and self._rises >= _MIN_RISES and not self._has_fallen)
