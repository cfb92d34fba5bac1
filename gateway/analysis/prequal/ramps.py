"""FCR-D's ramp tests: dynamic (R1 to R4, TR 3.1.2) and static (R5 to R7, TR 3.1.3)."""

from gateway.analysis.prequal.holds import FCR_D, FCR_N, judge_hold, judge_swing
from gateway.analysis.prequal.noise import Noise
from gateway.analysis.prequal.phases import Phase, find_phases
from gateway.analysis.prequal.plan import Subject, Trial
from gateway.analysis.prequal.trace import Series, Trace
from gateway.analysis.prequal.verdict import Reduction, Requirement, ceiling, steady_state

FAST_S, FAST_SHARE, FAST_ENERGY_S = 7.5, 0.86, 3.2
# TR puts no number on "small" swings, nor on when a response has begun or ended.
_NOTICED = 0.05


def judge_ramps(subject: Subject, trial: Trial, trace: Trace, noise: Noise) -> list[Requirement]:
    phases = find_phases(trace, trial)
    judge = _static if trial.product in subject.static else _dynamic
    return judge(trial, trace, phases, noise)


def fast_ramp(subject: Subject, trial: Trial, trace: Trace) -> tuple[Phase, Series]:
    """The ramp on which R2 and R3 are judged, and the response as a share of capacity."""
    phases = find_phases(trace, trial)
    index = 1 if trial.product in subject.static else 5
    return phases[index], _since(phases[index - 1], trial, trace)


def _since(rest: Phase, trial: Trial, trace: Trace) -> Series:
    return trace.response.scaled(rest.steady(trace.response), trial.sign * trial.capacity_kw)


def _dynamic(trial: Trial, trace: Trace, phases: list[Phase], noise: Noise) -> list[Requirement]:
    share, noise = _since(phases[4], trial, trace), noise.of(1, phases[4].steady_s)
    held, margin = phases[3].steady(share), noise.margin(phases[3].steady_s)
    found = [steady_state("R1", "Steady-state error", held, margin, 0.2, 0.75)]
    found += judge_hold("R1", share, noise, phases[3], FCR_D, 0.2, 0.75)
    for phase in phases[7:]:
        wanted_kw = trial.steady_kw(phase.level)
        both = trace.response.scaled(phases[6].steady(trace.response), wanted_kw)
        its_noise = noise.of(trial.capacity_kw / wanted_kw, phases[6].steady_s)
        name = f"Steady-state error with FCR-N, at {phase.level:g} Hz"
        margin = its_noise.margin(phase.steady_s)
        found.append(steady_state("R1b", name, phase.steady(both), margin, 0.2, None))
        found += judge_hold("R1b", both, its_noise, phase, FCR_N, 0.2, None)
    first, nadir_s = _since(phases[0], trial, trace), phases[1].start_s + 4.4
    overshoot_s = _overshoot_s(first, nadir_s, noise.of(1, phases[0].steady_s))
    return [
        *found,
        judge_swing("R1", trial, trace, phases[3:5]),
        *_speed(share, phases[5], 0.75, noise),
        Requirement("R4", "Energy overshoot after the nadir", overshoot_s, "s", maximum=2.5),
    ]


def _speed(share: Series, ramp: Phase, floor: float, noise: Noise) -> list[Requirement]:
    due_s = ramp.start_s + FAST_S
    band = noise.band(share.between(ramp.start_s, ramp.end_s))
    reached = band.low.at(due_s)
    energy_s = share.integral(ramp.start_s, due_s) - FAST_S * noise.margin(FAST_S)
    sag = max(0, *(band.fall(due_s, t) for t in band.between(due_s, ramp.end_s).mid.time_s))
    by_power = Reduction("dynamic", floor, reached / FAST_SHARE)
    by_energy = Reduction("dynamic", floor, energy_s / FAST_ENERGY_S)
    return [
        Requirement("R2", "Power after 7.5 s", 100 * reached, "%", 86, None, by_power),
        ceiling("R2", "Fall below that power while held", 100 * sag, 5),
        Requirement("R3", "Energy in the first 7.5 s", energy_s, "s", 3.2, None, by_energy),
    ]


def _overshoot_s(share: Series, nadir_s: float, noise: Noise) -> float:
    at_nadir = noise.band(share.between(nadir_s - 4, nadir_s + 4)).between(nadir_s, nadir_s)
    reference = min(abs(at_nadir.mid.values[0]) - at_nadir.margin.values[0], 0.5)
    excess = share.between(nadir_s, nadir_s + 40).scaled(reference, 1).running_integral()
    energy_s, until_s = max(zip(excess.values, excess.time_s, strict=True))
    return energy_s + (until_s - nadir_s) * noise.margin(until_s - nadir_s)


def _static(trial: Trial, trace: Trace, phases: list[Phase], noise: Noise) -> list[Requirement]:
    rest, ramp, back = phases
    share = _since(rest, trial, trace)
    held, noise = ramp.steady(share), noise.of(1, rest.steady_s)
    rising = share.between(ramp.start_s, ramp.end_s)
    begins_s = noise.time_to_pass(rising, _NOTICED)
    normal_s = back.start_s + abs(back.level - ramp.level) / (trial.steps[2].rate_per_s or 1)
    release = noise.band(share.between(back.start_s, back.end_s))
    begun_s, after = release.low.scaled(held, -1).time_to_reach(_NOTICED), release.high
    peak = max(noise.band(rising, "any").high.values)
    active = [t for t, value in zip(after.time_s, after.values, strict=True) if value > _NOTICED]
    ended_s = None if after.values[-1] > _NOTICED else max(active, default=normal_s) - normal_s
    if begun_s is not None:
        begun_s -= normal_s - back.start_s
    return [
        steady_state("R1", "Steady-state error", held, noise.margin(ramp.steady_s), 0.1, None),
        *judge_hold("R1", share, noise, ramp, FCR_D, 0.1, None),
        judge_swing("R1", trial, trace, [ramp]),
        *_speed(share, ramp, 0.84, noise),
        Requirement("R5", "Peak", 100 * peak, "%", maximum=120),
        Requirement("R5", "Response begins after", begins_s, "s", maximum=2.5),
        Requirement(
            "R6", "Release begins, after the frequency is back", begun_s, "s", minimum=59.5
        ),
        Requirement("R6", "Release is complete after", ended_s, "s", maximum=960),
        Requirement(
            "R7", "Fastest release in 10 s", 100 * release.steepest_fall(10), "%", None, 25
        ),
        Requirement("R7", "Fastest release in 1 s", 100 * release.steepest_fall(1), "%", None, 20),
    ]
