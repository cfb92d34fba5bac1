"""Energy management of a limited reservoir (R12, TR 3.5.3).

The log's NEM and AEM flags say when each was on, which is held against its state of charge. What
the power must then be is worked out here from the rule, and compared with the measured power.
"""

import math
from bisect import bisect_left
from collections import deque
from statistics import StatisticsError, linear_regression

from gateway.analysis.prequal.phases import Phase, find_phases
from gateway.analysis.prequal.plan import Subject, Trial, droop
from gateway.analysis.prequal.reservoir import LIMITS, judge_size, judge_switching
from gateway.analysis.prequal.sequences import Until
from gateway.analysis.prequal.trace import EnergyStates, LogError, Series, Trace
from gateway.analysis.prequal.verdict import Requirement

MEAN_S = 300
_SWITCHING_S = 3


def judge_energy(subject: Subject, trial: Trial, trace: Trace) -> list[Requirement]:
    phases = find_phases(trace, trial)
    if absent := [product for product in trial.sold_kw if product not in trace.states]:
        raise LogError(f"{trial.name} needs the NEM, AEM and NEM_MW columns of {absent[0]}")
    if not trace.soc_pct:
        raise LogError(f"{trial.name} needs the SOC column")
    assert subject.reservoir
    states = trace.states[trial.product]

    def rows(phase: Phase) -> slice:
        start = bisect_left(trace.time_s, phase.start_s + _SWITCHING_S)
        return slice(start, bisect_left(trace.time_s, phase.end_s))

    def ends_with(flags: list[bool], phase: Phase) -> bool:
        return any(flags[rows(phase)][-1:])

    pairs = list(zip(trial.steps, phases, strict=False))
    outside = [phase for phase in phases if abs(phase.level - 50) > 0.1]
    inside = [phase for phase in phases[1:] if phase not in outside]
    alerts = [phase for step, phase in pairs if step.until is Until.AEM_SETTLED]
    sides = sum(step.until is Until.AEM_SETTLED for step in trial.steps)
    nem_on = sum(any(states.nem[rows(phase)]) for phase in inside[: 6 if sides == 2 else 2])
    aem_on = sum(ends_with(states.aem, phase) for phase in alerts)
    wrong = sum(any(states.nem[rows(phase)]) for phase in outside)
    left_on = ends_with(states.nem, phases[-1]) + ends_with(states.aem, phases[-1])
    # Static FCR-D is slow to release, which the formulas do not describe.
    compared = outside if trial.product in subject.static else phases
    worst = _worst_error_pct(subject, trial, trace, phases[0], compared)
    return [
        Requirement("R12", "Steps run", len(phases), "", minimum=len(trial.steps)),
        Requirement("R12", "Normal-band steps with NEM on", nem_on, "", 6 if sides == 2 else 2),
        Requirement("R12", "Steps outside the band with NEM on", wrong, "", 0, 0),
        Requirement("R12", "Steps that end with AEM on", aem_on, "", minimum=sides),
        Requirement("R12", "NEM or AEM still on at the end", left_on, "", 0, 0),
        Requirement("R12", "Power: furthest from the NEM and AEM formulas", worst, "%", maximum=10),
        *judge_switching(subject.reservoir, trial.product, trial.sold_kw, trace),
        *_size(subject, trial, trace, phases),
    ]


def judge_unlimited(subject: Subject, trial: Trial, trace: Trace) -> list[Requirement]:
    """Whether storage that has no energy test is as large as that takes."""
    is_endurance = any(step.short_s for step in trial.steps)
    if subject.energy_tests or not is_endurance:
        return []
    return _size(subject, trial, trace, find_phases(trace, trial))


def _size(subject: Subject, trial: Trial, trace: Trace, phases: list[Phase]) -> list[Requirement]:
    if not subject.reservoir:
        return []
    others_kw = phases[0].steady(trace.response) - trial.steady_kw(phases[0].level)
    spans_s = [(phase.start_s, phase.end_s) for phase in phases]
    return [*judge_size(subject.reservoir, trace, spans_s, others_kw, trial.kind == "energy")]


def _worst_error_pct(
    subject: Subject, trial: Trial, trace: Trace, rest: Phase, phases: list[Phase]
) -> float | None:
    """Allows for the plant's gain and for its lag after each step, which other tests judge."""
    wanted, delivered = expected_kw(subject, trial, trace), delivered_kw(trace)
    measured_kw = [delivered.at(time_s) for time_s in wanted.time_s]
    try:
        gain = min(max(linear_regression(wanted.values, measured_kw).slope, 0.75), 1.2)
    except StatisticsError:
        return None
    pairs = zip(measured_kw, wanted.values, strict=True)
    errors = Series(wanted.time_s, [kw - gain * wanted_kw for kw, wanted_kw in pairs])
    errors = errors.scaled(rest.steady(errors), trial.capacity_kw / 100)
    settled = [
        errors.between(p.start_s + 30, p.end_s - 1) for p in phases if p.end_s > p.start_s + 60
    ]
    return max((abs(mean) for each in settled for mean in each.moving_means(20)), default=None)


def delivered_kw(trace: Trace) -> Series:
    """Measured power, less the baseline as it would be without NEM."""
    values = trace.response.values
    for states in trace.states.values() if trace.baseline_kw else ():
        values = [kw + nem_kw for kw, nem_kw in zip(values, states.nem_kw, strict=True)]
    return Series(trace.response.time_s, values)


def expected_kw(subject: Subject, trial: Trial, trace: Trace) -> Series:
    first_s = trace.time_s[0]
    times_s = [first_s + second for second in range(math.floor(trace.time_s[-1] - first_s))]
    rows = [bisect_left(trace.time_s, time_s - 1e-6) for time_s in times_s]
    total_kw = [0.0] * len(rows)
    for product, capacity_kw in trial.sold_kw.items():
        share = subject.nem_share.get(product, LIMITS[product].nem_share)
        shares = _shares(product, share, trace, trace.states[product], rows)
        total_kw = [kw + capacity_kw * each for kw, each in zip(total_kw, shares, strict=True)]
    return Series(times_s, total_kw)


def _shares(
    product: str, nem_share: float, trace: Trace, states: EnergyStates, rows: list[int]
) -> list[float]:
    window = deque([0.0] * MEAN_S)
    shift, shares = 0.0, []
    for second, row in enumerate(rows):
        hz = trace.signal[row]
        response, request = droop(product, hz), 0.0
        if states.nem[row] and 49.9 < hz < 50.1:
            later_kw = states.nem_kw[rows[min(second + 5, len(rows) - 1)]]
            way = {"fcr_d_up": -1, "fcr_d_down": 1}.get(product)
            request = way or math.copysign(1, later_kw)
        window.append(nem_share * request - response * states.aem[row])
        shift += (window[-1] - window.popleft()) / MEAN_S
        minimum, maximum = (
            -nem_share - (product != "fcr_d_up"),
            nem_share + (product != "fcr_d_down"),
        )
        shares.append(min(max(response + shift, minimum), maximum))
    return shares
