"""Plants for the evaluator's tests, written from the rules and sharing no code with control."""

import math
from collections import deque
from dataclasses import replace

from gateway.analysis.prequal.plan import plan
from gateway.analysis.prequal.results import Results, judge
from gateway.analysis.prequal.trace import EnergyStates, Trace


def clip(value, low, high):
    return min(max(value, low), high)


def droop_kw(sold_kw, hz):
    return (
        sold_kw.get("fcr_n", 0) * clip((50 - hz) / 0.1, -1, 1)
        + sold_kw.get("fcr_d_up", 0) * clip((49.9 - hz) / 0.4, 0, 1)
        - sold_kw.get("fcr_d_down", 0) * clip((hz - 50.1) / 0.4, 0, 1)
        + sold_kw.get("fcr_ce", 0) * clip((50 - hz) / 0.2, -1, 1)
    )


def signal_of(trial, step_s):
    time_s, start_s, previous, count = 0.0, 0.0, trial.steps[0].level, 0
    for step in trial.steps:
        while (time_s := count * step_s) < start_s + step.hold_s - 1e-6:
            yield time_s, step.value(previous, max(time_s - start_s, 0))
            count += 1
        start_s, previous = start_s + step.hold_s, step.level


def record(trial, step_s=0.1, gain=1.0, lag_s=0.0, dead_s=0.0, ramp_kw_s=math.inf, law=None):
    """`law(time_s, signal)` replaces the droop."""
    trace, power_kw = Trace(), 0.0
    on_the_way = deque([0.0] * round(dead_s / step_s))
    for time_s, signal in signal_of(trial, step_s):
        if law:
            on_the_way.append(law(time_s, signal))
        else:
            on_the_way.append(signal if trial.activated else droop_kw(trial.sold_kw, signal))
        move_kw = (gain * on_the_way.popleft() - power_kw) * step_s / (lag_s + step_s)
        power_kw += clip(move_kw, -ramp_kw_s * step_s, ramp_kw_s * step_s)
        trace.time_s.append(1000 + time_s)
        trace.signal.append(signal)
        trace.power_kw.append(power_kw - 7)
    return trace


def reservoir(trial, soc_pct, kwh, nem=None, aem=(5, 10), share=None, true_kwh=None):
    """TR 3.5, a second at a time. `nem` and `aem` are the minutes at which each is on and off."""
    product, kw, is_n = trial.product, trial.capacity_kw, trial.product == "fcr_n"
    nem, share = nem or ((30, 57.5) if is_n else (20, 20)), share or (0.34 if is_n else 0.2)
    states, window = EnergyStates(), deque([(0.0, 0.0)] * 300)
    trace, short, alert, shift, reference = Trace(states={product: states}), False, False, 0, 0
    for time_s, hz in signal_of(trial, 1):
        is_low = soc_pct < 50 or not is_n
        left_min = (soc_pct if is_low else 100 - soc_pct) / 100 * kwh / kw * 60
        short, alert = left_min < nem[short], left_min < aem[alert]
        level, asks = droop_kw(trial.sold_kw, hz), short and 49.9 < hz < 50.1
        window.append((asks * share * kw * (-1 if is_low else 1), level * alert))
        gone = window.popleft()
        shift += (window[-1][0] - gone[0]) / 300
        reference += (window[-1][1] - gone[1]) / 300
        power_kw = clip(level - reference + shift, -(is_n + share) * kw, (1 + share) * kw)
        soc_pct -= power_kw / 36 / (true_kwh or kwh)
        columns = trace.time_s, trace.signal, trace.power_kw, trace.baseline_kw, trace.soc_pct
        columns += states.nem, states.aem, states.nem_kw
        row = time_s, hz, power_kw, shift, soc_pct, asks, alert, shift
        for column, value in zip(columns, row, strict=True):
            column.append(value)
    return trace


def trial_named(subject, name):
    return next(trial for trial in plan(subject) if trial.name == name)


def judged(subject, name, **plant):
    trial = trial_named(subject, name)
    return judge(subject, trial, record(trial, **plant)).requirements


def failed(requirements):
    return [(each.id, each.name) for each in requirements if not each.passed]


def suite(subject, site="site", **plant):
    results = Results(site, "logs", subject, "2026-01-01T00:00:00.000Z", "0")
    for trial in plan(subject):
        trace = record(trial, {"ramp": 0.2, "sine": 1}.get(trial.kind, 2), **plant)
        outcome = judge(subject, trial, trace)
        results.outcomes[trial.name] = replace(outcome, rate=[])  # Coarse logs are quick.
    return results
