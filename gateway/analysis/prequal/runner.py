"""Plays a test's signal into a rig, simulated or live, and keeps what comes back."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

from gateway.analysis.prequal.energy import MEAN_S
from gateway.analysis.prequal.plan import Trial
from gateway.analysis.prequal.sequences import SINE_HZ, Until
from gateway.analysis.prequal.trace import EnergyStates, PowerSource, Trace
from gateway.flexframe.records import Sample

SETTLING_S = 15
"""Not logged: the DERs move to the baselines that the test's products need."""
_LOAD_S = 300
_REACHED_HZ = 0.006
_STALLED_S = 1800
_STALLED_PCT = 0.1


class Rig(Protocol):
    def tick(self, interval_s: float) -> float:
        """Waits for the next tick, and returns its time as Unix seconds that never jump."""

    def apply(self, trial: Trial, signal: float) -> tuple[float, Sample]:
        """The newest sample and its time, with the signal now in force."""


Watcher = Callable[[float, float, Sample, float | None], None]
"""Given each sample's time, its signal, the sample with the power that is judged, and the power
that cross-checks that."""


def run_trial(trial: Trial, rig: Rig, power: PowerSource, watch: Watcher) -> Trace:
    """Ends early where a step waits for a charge that has stopped moving."""
    log, interval_s, previous = _Log(trial, power, watch), trial.interval_s, trial.steps[0].level
    began_s = now_s = _settle(trial, rig)
    for step in trial.steps:
        wait = _Wait(step.until, trial.product, now_s) if step.until else None
        while now_s - began_s < step.hold_s - 1e-4 or (wait and not wait.is_over):
            signal = step.value(previous, max(now_s - began_s, 0.0))
            at_s, sample = rig.apply(trial, signal)
            log.add(at_s, signal if trial.activated else sample["applied_hz"], sample)
            if wait and not wait.goes_on(now_s, sample) and now_s - began_s > step.hold_s:
                return log.trace
            now_s = rig.tick(interval_s)
        previous, began_s = step.level, now_s if wait else began_s + step.hold_s
    return log.trace


def follow_trial(trial: Trial, rig: Rig, power: PowerSource, watch: Watcher) -> Trace:
    """A generator plays the signal. The log runs from its first level to its last hold's end."""
    log, first = _Log(trial, power, watch), trial.steps[0]

    def read(is_logged: bool = True) -> tuple[float, float, Sample]:
        now_s = rig.tick(trial.interval_s)
        at_s, sample = rig.apply(trial, first.level)
        sample["frequency_hz"] = hz = sample["applied_hz"] or 0.0
        if is_logged:
            log.add(at_s, hz, sample)
        return now_s, hz, sample

    _settle(trial, rig)
    now_s, hz, sample = read(is_logged=False)
    while abs(hz - first.level) > _REACHED_HZ:
        now_s, hz, sample = read(is_logged=False)
    for before, step in pairwise(trial.steps):
        level = step.level + 0.8 * SINE_HZ * bool(step.period_s)
        while math.copysign(1, level - before.level) * (level - hz) > _REACHED_HZ:
            now_s, hz, sample = read()
    last = trial.steps[-1]
    # A sine is seen up to 0.7 periods late, and the generator's next move must not be logged.
    end_s = now_s + last.hold_s - 0.75 * (last.period_s or 0)
    wait = _Wait(last.until, trial.product, now_s) if last.until else None
    while (wait and wait.goes_on(now_s, sample) and not wait.is_over) or now_s < end_s:
        now_s, hz, sample = read()
    return log.trace


def _settle(trial: Trial, rig: Rig) -> float:
    """A load that the test sets may take longer. Returns the time at the end."""
    began_s, is_there = rig.tick(trial.interval_s), True
    while (now_s := rig.tick(trial.interval_s)) < began_s + (SETTLING_S if is_there else _LOAD_S):
        sample = rig.apply(trial, trial.steps[0].level)[1]
        if trial.baseline_kw is not None:
            error_kw = (sample["power_kw"] or 0.0) - sample["setpoint_kw"]
            is_there = abs(error_kw) <= 0.03 * trial.capacity_kw
    return now_s


class _Log:
    def __init__(self, trial: Trial, source: PowerSource, watch: Watcher) -> None:
        self.trace = Trace()
        if trial.kind == "energy":
            self.trace.states = {product: EnergyStates() for product in trial.sold_kw}
        self._source, self._watch = source, watch
        self._counted: list[str] = []
        self._logged_s = 0.0

    def add(self, at_s: float, signal: float | None, sample: Sample) -> None:
        if at_s <= self._logged_s or signal is None:
            return
        self._logged_s = at_s
        power_kw, second_kw = self._powers_kw(sample)
        sample["power_kw"] = power_kw
        self._watch(at_s, signal, sample, second_kw)
        if power_kw is not None:
            self.trace.add(at_s, signal, power_kw, sample)
            self.trace.second_kw += [second_kw] * bool(self._source.connection_meter)

    def _powers_kw(self, sample: Sample) -> tuple[float | None, float | None]:
        """The power that is judged, and the one that cross-checks it.

        A sum that has lost a DER is no measurement: a load that fell silent would look shed.
        """
        heard = [name for name, der in sample["ders"].items() if der["power_kw"] is not None]
        self._counted = self._counted or heard
        ders_kw = sample["power_kw"] if heard == self._counted else None
        meter_kw = sample.get("connection_kw")
        return (meter_kw, ders_kw) if self._source.is_connection else (ders_kw, meter_kw)


class _Wait:
    def __init__(self, until: Until, product: str, now_s: float) -> None:
        self.is_over = False
        self._until, self._product = until, product
        self._armed = until is not Until.NEM_FULL_AGAIN
        self._off_s = self._moved_s = now_s
        self._soc_pct = -1.0

    def goes_on(self, now_s: float, sample: Sample) -> bool:
        """False once there is no hope of the condition being met."""
        product = sample["products"].get(self._product)
        nem, aem = (product.get("nem"), product.get("aem")) if product else (False, False)
        self._armed = self._armed or not (nem or aem)
        if self._until is Until.BOTH_OFF:
            on, for_s = not (nem or aem), 5
        elif self._until is Until.AEM_SETTLED:
            on, for_s = bool(aem), MEAN_S
        else:
            on, for_s = bool(nem) and self._armed, MEAN_S + 60
        if not on:
            self._off_s = now_s
        self.is_over = now_s - self._off_s >= for_s
        soc_pct = sample["soc_pct"]
        if on or (soc_pct is not None and abs(soc_pct - self._soc_pct) >= _STALLED_PCT):
            self._moved_s, self._soc_pct = now_s, soc_pct or 0.0
        return now_s - self._moved_s < _STALLED_S
