"""Plays a test's signal into a rig, simulated or live, and keeps what comes back."""

from collections.abc import Callable
from typing import Protocol

from gateway.analysis.prequal.energy import MEAN_S
from gateway.analysis.prequal.plan import Trial
from gateway.analysis.prequal.sequences import Until
from gateway.analysis.prequal.trace import EnergyStates, PowerSource, Trace
from gateway.flexframe.records import Sample

SETTLING_S = 15
"""Not logged: the DERs move to the baselines that the test's products need."""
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
    trace = Trace()
    if trial.kind == "energy":
        trace.states = {product: EnergyStates() for product in trial.sold_kw}
    interval_s, by_frequency = trial.interval_s, not trial.activated
    previous, logged_s = trial.steps[0].level, 0.0
    settled_s = rig.tick(interval_s) + SETTLING_S
    while (now_s := rig.tick(interval_s)) < settled_s:
        rig.apply(trial, previous)
    began_s, reading = now_s, _PowerReading(power)
    for step in trial.steps:
        wait = _Wait(step.until, trial.product, now_s) if step.until else None
        while now_s - began_s < step.hold_s - 1e-4 or (wait and not wait.is_over):
            signal = step.value(previous, max(now_s - began_s, 0.0))
            at_s, sample = rig.apply(trial, signal)
            applied = sample["applied_hz"] if by_frequency else signal
            if at_s > logged_s and applied is not None:
                logged_s = at_s
                power_kw, second_kw = reading.of(sample)
                sample["power_kw"] = power_kw
                watch(at_s, applied, sample, second_kw)
                if power_kw is not None:
                    trace.add(at_s, applied, power_kw, sample)
                    trace.second_kw += [second_kw] * bool(power.connection_meter)
            if wait and not wait.goes_on(now_s, sample) and now_s - began_s > step.hold_s:
                return trace
            now_s = rig.tick(interval_s)
        previous, began_s = step.level, now_s if wait else began_s + step.hold_s
    return trace


class _PowerReading:
    """A sum that has lost a DER is no measurement: a load that fell silent would look shed."""

    def __init__(self, source: PowerSource) -> None:
        self._source = source
        self._counted: list[str] = []

    def of(self, sample: Sample) -> tuple[float | None, float | None]:
        """The power that is judged, and the one that cross-checks it."""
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
