"""The German double-hump call, for FCR, aFRR and mFRR. Percentages are of the tested capacity."""

import math

from gateway.analysis.prequal.noise import Noise
from gateway.analysis.prequal.phases import Phase, find_phases
from gateway.analysis.prequal.plan import Subject, Trial
from gateway.analysis.prequal.sequences import CALL_CHANGE_S
from gateway.analysis.prequal.trace import Series, Trace
from gateway.analysis.prequal.verdict import (
    Reduction,
    Requirement,
    ceiling,
    nearer_limit,
    no_less_than,
)

_FCR_TRANSIENT_S = 90
_FCR_BEGINS_S = 2
_PERMITTED_PCT = 10
# No under-delivery is allowed of FCR or mFRR, so theirs is the meter's accuracy.
_DELIVERED_PCT = {"fcr_ce": (99, 120), "afrr": (95, 110), "mfrr": (99, 120)}
_TOLERATED_PCT = {"fcr_ce": 20, "afrr": 10, "mfrr": 20}
_OVERSHOOT_PCT = {"fcr_ce": 30, "afrr": 10, "mfrr": 20}


def judge_call(_: Subject, trial: Trial, trace: Trace, noise: Noise) -> list[Requirement]:
    kind = trial.activated or "fcr_ce"
    rest, *phases = find_phases(trace, trial)
    rest_kw = trace.response.mean(rest.start_s, rest.end_s)
    pct = trace.response.scaled(rest_kw, trial.sign * trial.capacity_kw / 100)
    noise = noise.of(100, rest.end_s - rest.start_s)
    band = noise.band(pct, "any")
    change_s = CALL_CHANGE_S[kind]
    settled_s = _FCR_TRANSIENT_S if kind == "fcr_ce" else change_s
    means = {phase: pct.mean(phase.start_s + settled_s, phase.end_s) for phase in phases}
    calls = phases[::2]

    def deviations(from_s: float, to_s: float | None) -> list[float]:
        found = []
        for p, mean in means.items():
            part = band.between(p.start_s + from_s, p.start_s + to_s if to_s else p.end_s)
            pairs = zip(part.mid.values, part.margin.values, strict=True)
            found += [abs(value - mean) + margin for value, margin in pairs]
        return found

    def reached(name: str, level_pct: float | None, max_s: float) -> Requirement:
        times_s = [
            noise.time_to_pass(
                pct.between(call.start_s, call.end_s),
                level_pct or max(means[call] - _PERMITTED_PCT, _PERMITTED_PCT),
            )
            for call in calls
        ]
        known_s = [time_s for time_s in times_s if time_s is not None]
        slowest_s = max(known_s) if len(known_s) == len(calls) else None
        return Requirement("Call", name, slowest_s, "s", maximum=max_s)

    minimum, maximum = _DELIVERED_PCT[kind]
    found = []
    for number, (call, after) in enumerate(zip(calls, phases[1::2], strict=True), 1):
        given = means[call] - max(means[after], 0)
        span_s = min(each.end_s - each.start_s for each in (call, after)) - settled_s
        margin = noise.margin(span_s / 2)  # Of two means.
        reduction = Reduction("steady", 0, (given - margin) / 100, (given + margin) / maximum)
        name = f"Mean power in call {number}"
        if given < minimum <= means[call]:
            name += f", less the {means[after]:.0f} % that stayed on in the rest after it"
        given = nearer_limit(given, margin, minimum, maximum)
        found.append(Requirement("Call", name, given, "%", minimum, maximum, reduction))
        lowest = min(pct.between(call.start_s + settled_s, call.end_s).moving_means(60))
        lowest -= noise.margin(60)
        name, reduction = f"Lowest minute of call {number}", Reduction("steady", 0, lowest / 95)
        found.append(Requirement("Call", name, lowest, "%", 95, None, reduction))
    peak = max(
        max(band.between(p.start_s, p.start_s + change_s).high.values) - means[p] for p in calls
    )
    found += [
        reached("Within 10 % of the call's mean after", None, change_s),
        ceiling("Call", "Overshoot in the change", peak, _OVERSHOOT_PCT[kind]),
    ]
    if kind == "fcr_ce":
        low = noise.band(pct).low
        behind = max(_behind_pct(low, call, means[call]) for call in calls)
        found += [
            reached("First reaction (1 %) after", 1, _FCR_BEGINS_S),
            reached("Half the power after", 50, 15),
            ceiling("Call", "Furthest behind a linear rise", behind, 5),
        ]
        found += _band("Transient", deviations(change_s, settled_s), 20, 30)
    elif kind == "afrr":
        found.append(reached("First reaction (1 %) after", 1, 30))
    stationary = deviations(settled_s, None)
    return [*found, *_band("Stationary", stationary, _PERMITTED_PCT, _TOLERATED_PCT[kind])]


def _behind_pct(pct: Series, call: Phase, mean_pct: float) -> float:
    """Regulation 2017/1485, article 154(7): half by 15 s, and then linearly to all by 30 s."""
    full_pct = min(mean_pct, 100)
    line = Series([_FCR_BEGINS_S, 15, 30], [0, full_pct / 2, full_pct])
    rising = pct.between(call.start_s + _FCR_BEGINS_S, call.start_s + 30)
    pairs = zip(rising.time_s, rising.values, strict=True)
    return max(line.at(time_s - call.start_s) - value for time_s, value in pairs)


def _band(phase: str, deviations: list[float], permitted: int, tolerated: int) -> list[Requirement]:
    within = 100 * sum(each <= permitted for each in deviations) / len(deviations)
    usual = sorted(deviations)[math.ceil(0.95 * len(deviations)) - 1]
    name = f"{phase}: values within {permitted} %"
    return [
        Requirement("Call", name, within, "%", 95, None, no_less_than(usual / permitted)),
        ceiling("Call", f"{phase}: greatest deviation", max(deviations), tolerated),
    ]
