"""One test's log, and the measures that the judges take of it."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, takewhile
from operator import sub

from gateway.flexframe.records import Sample

MAX_GAP_S = 2.0
METER_DELAY = "MeterDelay"
"""The heading of `Trace.signal_late_s`. It is 0 where the signal went through the meter's path."""
SIMULATED_MARK = "Simulated"
"""The heading of a column that only a simulated log has."""
STILL_HZ = 0.05


class LogError(Exception):
    """The log cannot be judged. That is neither a pass nor a fail."""


@dataclass(frozen=True, slots=True)
class PowerSource:
    label: str = "the log's power column"
    interval_s: float | None = None
    """How often it has a new value, as far as the site file tells."""
    connection_meter: str | None = None
    is_connection: bool = False
    """The connection meter's power is the one judged, and the DERs' is the cross-check."""
    meter_late_s: float = 5.0
    """How long the connection meter can take to show a change."""


@dataclass(slots=True)
class EnergyStates:
    nem: list[bool] = field(default_factory=list)
    aem: list[bool] = field(default_factory=list)
    nem_kw: list[float] = field(default_factory=list)


@dataclass
class Trace:
    """Columns of equal length. `baseline_kw` and `soc_pct` are empty where the log has none."""

    time_s: list[float] = field(default_factory=list)
    signal: list[float] = field(default_factory=list)
    """The applied frequency in Hz or, for aFRR and mFRR, the activation requested in kW."""
    power_kw: list[float] = field(default_factory=list)
    baseline_kw: list[float] = field(default_factory=list)
    soc_pct: list[float] = field(default_factory=list)
    states: dict[str, EnergyStates] = field(default_factory=dict)
    grid_hz: list[float] = field(default_factory=list)
    """The meter's own reading, where the log has it beside the applied frequency."""
    second_kw: list[float | None] = field(default_factory=list)
    """The connection meter's power; or the DERs', where the meter's is the one judged."""
    signal_late_s: float = 0.0
    """Where the signal is the site's meter's reading of a generator, how late that can be."""
    power_late_s: float = 0.0
    """`power` and `response` count as this much later. Resampling them would smooth them."""
    may_skip_meter: bool = False
    """Someone's log, which does not state what the frequency meter's delay adds."""
    is_simulated: bool = False
    has_tso_headings: bool = True

    def add(self, time_s: float, signal: float, power_kw: float, sample: Sample) -> None:
        self.time_s.append(time_s)
        self.signal.append(signal)
        self.power_kw.append(power_kw)
        self.baseline_kw.append(sample["baseline_kw"])
        for column, value in (
            (self.grid_hz, sample["frequency_hz"]),
            (self.soc_pct, sample["soc_pct"]),
        ):
            # The last value stands in for a missing one, and the first for those before it.
            if value is not None or column:
                missing = len(self.time_s) - len(column)
                column += [column[-1] if value is None else value] * missing
        for name, states in self.states.items():
            product = sample["products"].get(name)
            states.nem.append(bool(product and product.get("nem")))
            states.aem.append(bool(product and product.get("aem")))
            states.nem_kw.append(product.get("nem_kw", 0.0) if product else 0.0)

    @cached_property
    def power(self) -> "Series":
        return Series([time_s + self.power_late_s for time_s in self.time_s], self.power_kw)

    @cached_property
    def response(self) -> "Series":
        moved_kw = map(sub, self.power_kw, self.baseline_kw) if self.baseline_kw else self.power_kw
        return Series(self.power.time_s, list(moved_kw))

    @cached_property
    def rest_end_s(self) -> float:
        """Of the log's first 10 s, or of the part of them before the signal moves."""
        rows = zip(
            self.time_s[: bisect_right(self.time_s, self.time_s[0] + 10)], self.signal, strict=False
        )
        still = takewhile(lambda row: abs(row[1] - self.signal[0]) <= STILL_HZ, rows)
        return max(time_s for time_s, _ in still)

    def require_unbroken(self, longest_s: float = MAX_GAP_S) -> None:
        gaps_s = list(map(sub, self.time_s[1:], self.time_s))
        if not gaps_s:
            raise LogError("it has fewer than two rows with both a signal and a measured power")
        if min(gaps_s) < 0:
            raise LogError("its time runs backwards")
        columns = self.time_s, self.signal, self.power_kw, self.baseline_kw, self.soc_pct
        if not math.isfinite(sum(map(sum, columns))):
            raise LogError("it holds a value that is not a finite number")
        if (gap_s := max(gaps_s)) > longest_s + 1e-3:
            at_s = self.time_s[gaps_s.index(gap_s)] - self.time_s[0]
            raise LogError(
                f"it has no measured power for {gap_s:.1f} s, from {at_s:.1f} s into the log; "
                f"this test needs a value at least every {longest_s:g} s"
            )


@dataclass
class Series:
    """Values over time, joined by straight lines and constant beyond both ends."""

    time_s: list[float]
    values: list[float]

    def scaled(self, zero: float, full: float) -> "Series":
        return Series(self.time_s, [(value - zero) / full for value in self.values])

    def at(self, time_s: float) -> float:
        index = bisect_right(self.time_s, time_s)
        if not 0 < index < len(self.values):
            return self.values[-1 if index else 0]
        share = (time_s - self.time_s[index - 1]) / (self.time_s[index] - self.time_s[index - 1])
        return self.values[index - 1] + share * (self.values[index] - self.values[index - 1])

    def between(self, start_s: float, end_s: float) -> "Series":
        """With a value at exactly each end."""
        inside = slice(bisect_right(self.time_s, start_s), bisect_left(self.time_s, end_s))
        return Series(
            [start_s, *self.time_s[inside], end_s],
            [self.at(start_s), *self.values[inside], self.at(end_s)],
        )

    def running_integral(self) -> "Series":
        times, values = self.time_s, self.values
        pairs = zip(times, times[1:], values, values[1:], strict=False)
        areas = ((t1 - t0) * (v0 + v1) / 2 for t0, t1, v0, v1 in pairs)
        return Series(times, list(accumulate(areas, initial=0.0)))

    def integral(self, start_s: float, end_s: float) -> float:
        return self.between(start_s, end_s).running_integral().values[-1]

    def mean(self, start_s: float, end_s: float) -> float:
        return self.integral(start_s, end_s) / (end_s - start_s)

    def changes(self, span_s: float) -> list[float]:
        """The change over each stretch of `span_s` that ends at a sample."""
        whole = bisect_left(self.time_s, self.time_s[0] + span_s - 1e-6)
        pairs = zip(self.time_s[whole:], self.values[whole:], strict=True)
        return [value - self.at(time_s - span_s) for time_s, value in pairs]

    def moving_means(self, span_s: float) -> list[float]:
        return [area / span_s for area in self.running_integral().changes(span_s)]

    def swing(self, span_s: float) -> float:
        """The greatest RMS about its own mean that any of its stretches of `span_s` has."""
        found, first = 0.0, 0
        while first < len(self.values):
            end = bisect_left(self.time_s, self.time_s[first] + span_s)
            values, first = self.values[first:end], end
            mean = sum(values) / len(values)
            found = max(found, sum((value - mean) ** 2 for value in values) / len(values))
        return math.sqrt(found)

    def time_to_reach(self, level: float) -> float | None:
        pairs = zip(self.time_s, self.values, strict=True)
        return next((time_s - self.time_s[0] for time_s, value in pairs if value >= level), None)
