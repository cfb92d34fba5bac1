"""The sine tests: stability (R8), performance (R9) and linearity (R10). TR 3.2 to 3.4.1."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from operator import mul

from gateway.analysis.prequal.evidence import is_through_meter
from gateway.analysis.prequal.phases import OtherTestError
from gateway.analysis.prequal.plan import Subject, Trial
from gateway.analysis.prequal.sequences import SINE_HZ, STATIONARY_PERIODS
from gateway.analysis.prequal.trace import LogError, Series, Trace
from gateway.analysis.prequal.verdict import Reduction, Requirement

MARGIN, ACCEPTED_MARGIN = 0.43, 0.4085
Transfer = Mapping[int, complex]
"""F, by period in seconds. An ideal unit has F = 1."""


@dataclass(frozen=True, slots=True)
class Fit:
    phasor: complex
    offset: float
    misfit: float
    """RMS of what the sine leaves unexplained, over the sine's own."""


@dataclass(frozen=True, slots=True)
class SinePoint:
    transfer: complex
    power: Fit
    start_s: float
    end_s: float


def fit_sine(series: Series, period_s: float) -> Fit:
    """Least squares for a cos + b sin + c."""
    angles = [math.tau * time_s / period_s for time_s in series.time_s]
    columns = [[*map(math.cos, angles)], [*map(math.sin, angles)], series.values]
    means = [math.fsum(column) / len(column) for column in columns]
    cos, sin, y = ([x - mean for x in column] for column, mean in zip(columns, means, strict=True))
    cc, ss, cs, cy, sy = (
        sum(map(mul, *pair)) for pair in ((cos, cos), (sin, sin), (cos, sin), (cos, y), (sin, y))
    )
    a, b = (cy * ss - sy * cs) / (cc * ss - cs * cs), (sy * cc - cy * cs) / (cc * ss - cs * cs)
    explained = a * cy + b * sy
    left = max(sum(map(mul, y, y)) - explained, 0.0)
    misfit = math.sqrt(left / explained) if explained > 1e-12 else math.inf
    return Fit(complex(a, -b), means[2] - a * means[0] - b * means[1], misfit)


def sine_point(subject: Subject, trial: Trial, trace: Trace) -> SinePoint:
    centre_hz, period_s = trial.steps[-1].level, int(trial.variant)
    swinging = [
        time_s
        for time_s, hz in zip(trace.time_s, trace.signal, strict=True)
        if abs(abs(hz - centre_hz) - SINE_HZ) < SINE_HZ / 2
    ]
    count = STATIONARY_PERIODS[period_s]
    other = OtherTestError(f"it has no {count} periods of {period_s} s around {centre_hz:g} Hz")
    if not swinging or swinging[-1] - swinging[0] < (count - 0.25) * period_s:
        raise other
    start_s, end_s = max(swinging[-1] - count * period_s, swinging[0]), swinging[-1]
    hz = fit_sine(Series(trace.time_s, trace.signal).between(start_s, end_s), period_s)
    if hz.misfit > 0.15 or max(abs(abs(hz.phasor) - SINE_HZ), abs(hz.offset - centre_hz)) > 0.02:
        raise other
    is_own_reading = bool(trace.signal_late_s) or trace.grid_hz == trace.signal
    if not subject.measurement_lag_s and (is_own_reading or not is_through_meter(trace)):
        raise LogError(
            "tso.measurement_lag_s is 0, but the log does not show that the signal went through "
            "the meter, for which GridFreq must follow ApplFreqSig, and be no copy of it; "
            "give the meter's lag"
        )
    power = fit_sine(trace.response.between(start_s, end_s), period_s)
    measured = power.phasor / -hz.phasor * _band_hz(trial.product) / trial.capacity_kw
    # A signal injected in software skips the meter, whose lag is put back here.
    return SinePoint(
        measured / (subject.measurement_lag_s * _s(period_s) + 1), power, start_s, end_s
    )


def judge_sine(subject: Subject, trial: Trial, trace: Trace) -> list[Requirement]:
    misfit = sine_point(subject, trial, trace).power.misfit
    name = f"Departure from a sine of {trial.variant} s"
    return [Requirement("R10", name, misfit, "", maximum=0.999)]


def nyquist(product: str, transfer: Transfer) -> list[complex]:
    """The open loop on the low-inertia grid, from the longest period to the shortest."""
    periods = sorted(transfer, reverse=True)
    return [transfer[period] * _grid(product, period, 23_000, 120_000) for period in periods]


def distance(curve: list[complex]) -> float:
    """The minimum distance from -1 to the straight lines between the points."""

    def nearest(a: complex, b: complex) -> complex:
        return a if a == b else a + (b - a) * min(max(((-1 - a) / (b - a)).real, 0), 1)

    return min(abs(1 + nearest(a, b)) for a, b in pairwise(curve))


def performance(product: str, transfer: Transfer, factor: float = 1.0) -> dict[int, float]:
    """By period, the closed loop's gain over what the disturbance profile allows."""
    ratios = {}
    for period, f in transfer.items():
        grid = _grid(product, period, 42_000, 190_000)
        ratios[period] = 0.95 * abs(grid / (1 + f / factor * grid)) / abs(70 * _s(period) + 1)
    return ratios


def judge_transfer(product: str, transfer: Transfer) -> list[Requirement]:
    # Beyond the shortest period the curve runs on to the origin, and that stretch counts too.
    curve = [*nyquist(product, transfer), 0j]
    turned = sum(cmath.phase((1 + b) * (1 + a).conjugate()) for a, b in pairwise(curve))
    turns = abs(round((cmath.phase(1 + curve[0]) + turned) / math.tau))

    def worst(factor: float) -> float:
        return max(performance(product, transfer, factor).values())

    factor = next((k / 1000 for k in range(1000, 500, -1) if worst(k / 1000) < 0.999), 0.0)
    reduction = Reduction("dynamic", 0.9 if product == "fcr_n" else 0.75, factor)
    return [
        Requirement("R8", "Stability: distance from (-1, 0)", distance(curve), "", ACCEPTED_MARGIN),
        Requirement("R8", "Stability: turns around (-1, 0)", turns, "", 0, 0),
        Requirement("R9", "Performance: gain over its limit", worst(1), "", None, 0.999, reduction),
    ]


def _s(period_s: float) -> complex:
    return 1j * math.tau / period_s


def _band_hz(product: str) -> float:
    return 0.1 if product == "fcr_n" else 0.4


def _grid(product: str, period_s: float, size_mw: float, kinetic_mws: float) -> complex:
    strength_mw_per_hz = (600 if product == "fcr_n" else 1450) / _band_hz(product)
    return strength_mw_per_hz * 50 / size_mw / (2 * kinetic_mws / size_mw * _s(period_s) + 0.5)
