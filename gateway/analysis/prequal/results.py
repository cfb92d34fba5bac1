"""Judges logs, and gathers the verdicts of a whole prequalification."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from gateway.analysis.prequal import calls, energy, ffr, ramps, sines, steps
from gateway.analysis.prequal.evidence import (
    judge_evidence,
    judge_rate,
    judge_renewal,
    power_interval_s,
    uncounted_delay_s,
)
from gateway.analysis.prequal.noise import Noise, noise_of
from gateway.analysis.prequal.phases import left_unshown
from gateway.analysis.prequal.plan import TITLES, Subject, Trial, plan, sines_stand_for
from gateway.analysis.prequal.trace import PowerSource, Trace
from gateway.analysis.prequal.verdict import Capacity, Requirement, capacity

Source = Literal["simulated", "live", "logs"]
NOTICE = "This is dergate's own evaluation. It is not a TSO's approval."
SIMULATED = "-simulated"
"""Ends the resource in a simulated log's name, so that it is never taken for a measured one."""

_JUDGES = {
    "step": steps.judge_steps,
    "linearity": steps.judge_linearity,
    "ramp": ramps.judge_ramps,
    "call": calls.judge_call,
}
_FITTED = {"sine": sines.judge_sine, "energy": energy.judge_energy}
"""Their signals do not rest, and their figures are fits or long means."""


@dataclass(frozen=True, slots=True)
class Outcome:
    trial: Trial
    trace: Trace
    log: str
    requirements: list[Requirement]
    sine: sines.SinePoint | None
    unshown: str | None
    power_interval_s: float | None
    rate: list[Requirement]
    """These are of the log, and say nothing of the plant's response."""
    added_delay_s: float = 0.0
    """The frequency meter's, where the log does not show that its signal went through it."""
    is_meter_late: bool = False
    noise_pct: float = 0.0
    """The standard deviation of the power's noise at rest, in percent of the capacity."""

    @property
    def passed(self) -> bool:
        return all(each.passed for each in (*self.requirements, *self.rate))


def judge(subject: Subject, trial: Trial, trace: Trace, log: str = "") -> Outcome:
    """Raises LogError where the log is not one of this test, or has holes."""
    trace.require_unbroken()
    interval_s = power_interval_s(trace)
    logged, added_s = trace, uncounted_delay_s(subject, trial, trace)
    if (late_s := trace.signal_late_s + added_s) and trial.kind != "sine":
        trace = replace(trace, power_late_s=late_s)
    if trial.kind in _FITTED:
        noise, requirements = Noise(), _FITTED[trial.kind](subject, trial, trace)
    else:
        noise = noise_of(trace, trial.capacity_kw)
        requirements = _despite(noise, subject, trial, trace)
    requirements += judge_evidence(subject, trial, logged)
    requirements += energy.judge_unlimited(subject, trial, trace)
    point = sines.sine_point(subject, trial, trace) if trial.kind == "sine" else None
    is_ffr = trial.product == "ffr"
    unshown = ffr.left_unshown(subject, trace) if is_ffr else left_unshown(trace, trial)
    rate = [*judge_rate(subject, trial, trace), *judge_renewal(subject, trial, interval_s)]
    is_late = is_ffr and ffr.is_meter_late(subject, logged)
    facts = added_s, is_late, 100 * noise.share
    return Outcome(trial, trace, log, requirements, point, unshown, interval_s, rate, *facts)


def _despite(noise: Noise, subject: Subject, trial: Trial, trace: Trace) -> list[Requirement]:
    """Each figure is what the log proves. One that fails is marked if the noise may be why."""
    judged = ffr.judge_ffr if trial.product == "ffr" else _JUDGES[trial.kind]
    proven = judged(subject, trial, trace, noise)
    if not noise.share or all(each.passed for each in proven):
        return proven
    at_best = judged(subject, trial, trace, noise.lenient())
    return [
        replace(each, is_too_noisy=not each.passed and best.passed)
        for each, best in zip(proven, at_best, strict=True)
    ]


@dataclass(slots=True)
class Results:
    site: str
    source: Source
    subject: Subject
    time: str
    version: str
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    stopped: str | None = None
    """Why the tests that were asked for did not all run."""
    asked: Sequence[Trial] = ()
    """The tests that were asked for. By default, all that apply."""

    @property
    def products(self) -> list[str]:
        return [product for product in TITLES if self.subject.sold_kw.get(product)]

    @property
    def tests_passed(self) -> bool:
        """Each test that was asked for is shown whole, and nothing that was judged has failed."""
        missing = {name for product in self.products for name in self.missing(product)}
        is_shown = missing.isdisjoint(trial.name for trial in self.asked or plan(self.subject))
        is_met = all(each.passed for p in self._in_scope for _, each in self.requirements(p))
        return is_shown and is_met and not self.stopped

    @property
    def passed(self) -> bool:
        """As well, each product that those tests belong to has had all of its tests."""
        products = {trial.product for trial in self.asked} or self.products
        return self.tests_passed and not any(map(self.missing, products))

    @property
    def _in_scope(self) -> list[str]:
        named = {trial.product for trial in self.asked}
        return [p for p in self.products if not named or p in named or self.done(p)]

    @property
    def is_simulated(self) -> bool:
        marks = (o.trace.is_simulated or f"{SIMULATED}_" in o.log for o in self.outcomes.values())
        return self.source == "simulated" or any(marks)

    @property
    def power(self) -> PowerSource:
        """Where the judged power came from, and how often it truly had a new value."""
        stated = self.subject.power
        if self.source == "logs":
            stated = PowerSource(connection_meter=stated.connection_meter)
        seen_s = min(filter(None, (o.power_interval_s for o in self.outcomes.values())), default=0)
        # Relays change seldom, however often they are read.
        is_stepped = self.subject.is_all_stepped
        interval_s = max(stated.interval_s or 0, 0 if is_stepped else seen_s)
        return replace(stated, interval_s=round(interval_s, 2) or None)

    @property
    def is_cross_checked(self) -> bool:
        outcomes = self.outcomes.values()
        return bool(outcomes) and all(o.trace.second_kw and not o.is_meter_late for o in outcomes)

    def trials(self, product: str) -> list[Trial]:
        lender = sines_stand_for(self.subject, product)
        trials = plan(self.subject)
        own = [trial for trial in trials if trial.product == product]
        lent = [trial for trial in trials if trial.product == lender and trial.kind == "sine"]
        return own if lender == product else own + lent

    def done(self, product: str) -> list[Outcome]:
        return [self.outcomes[t.name] for t in self.trials(product) if t.name in self.outcomes]

    def missing(self, product: str) -> list[str]:
        whole = {name for name, outcome in self.outcomes.items() if not outcome.unshown}
        return [trial.name for trial in self.trials(product) if trial.name not in whole]

    def transfer(self, product: str) -> sines.Transfer:
        """Empty until every period has been run."""
        points = {int(o.trial.variant): o.sine.transfer for o in self.done(product) if o.sine}
        return points if len(points) == sum(t.kind == "sine" for t in self.trials(product)) else {}

    def requirements(self, product: str) -> Iterator[tuple[str, Requirement]]:
        """Each with the name of its test, or with `site` or `logs`."""
        if product in self._in_scope:
            yield from (("site", each) for each in self.subject.conditions.get(product, ()))
        for outcome in self.done(product):
            yield from ((outcome.trial.name, each) for each in outcome.requirements)
            yield from (("logs", each) for each in outcome.rate)
        if transfer := self.transfer(product):
            name = f"{sines_stand_for(self.subject, product)}.sine"
            yield from ((name, each) for each in sines.judge_transfer(product, transfer))

    def capacity(self, product: str) -> Capacity | None:
        """The largest bid. None until every test of the product has been run."""
        return None if self.missing(product) else self._at_droop(product, is_high=False)

    def bids_kw(self, product: str) -> tuple[float, float] | None:
        """The smallest and the largest bid that qualify. One tested volume qualifies no range."""
        if not ((largest := self.capacity(product)) and largest.qualified_kw):
            return None
        smallest = self._at_droop(product, True) if product in self.subject.min_kw else largest
        both_kw = smallest.qualified_kw or largest.qualified_kw, largest.qualified_kw
        return min(both_kw), largest.qualified_kw

    def _at_droop(self, product: str, is_high: bool) -> Capacity:
        """The site, the logs' rates, the sines, the energy test and R1b count at both droops."""
        others = {
            trial.name
            for trial in self.trials(product)
            if trial.is_high_droop != is_high and trial.kind not in ("sine", "energy")
        }
        requirements = [
            each
            for test, each in self.requirements(product)
            if test not in others or each.id == "R1b"
        ]
        tested_kw = self.subject.min_kw if is_high else self.subject.sold_kw
        return capacity(tested_kw[product], requirements)

    def failed_tests(self) -> set[str]:
        failed = {n for p in self.products for n, each in self.requirements(p) if not each.passed}
        return {
            name
            for name, outcome in self.outcomes.items()
            if not outcome.passed or (outcome.sine and f"{outcome.trial.product}.sine" in failed)
        }

    def as_json(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "tests_passed": self.tests_passed,
            "tests_complete": not any(map(self.missing, self.products)),
            "stopped": self.stopped,
            "source": self.source,
            "simulated": self.is_simulated,
            "power": {
                "source": self.power.label,
                "interval_s": self.power.interval_s,
                "cross_checked": self.is_cross_checked,
            },
            "loads_kw": self.subject.loads_kw,
            "notice": NOTICE,
            "site": self.site,
            "time": self.time,
            "version": self.version,
            "products": {product: self._product_json(product) for product in self.products},
            "requirements": [
                requirement_json(product, test, each)
                for product in self.products
                for test, each in self.requirements(product)
            ],
            "logs": {name: outcome.log for name, outcome in self.outcomes.items()},
        }

    def _product_json(self, product: str) -> dict[str, Any]:
        found = self.capacity(product)
        figures = asdict(found) if found else dict.fromkeys(Capacity.__slots__)
        tested_kw = self.subject.sold_kw[product]
        return figures | {
            "passed": bool(found) and all(each.passed for _, each in self.requirements(product)),
            "tested_kw": tested_kw,
            "min_tested_kw": self.subject.min_kw.get(product),
            "bids_kw": self.bids_kw(product),
            "missing_tests": self.missing(product),
            "fingerprint": self.subject.fingerprints.get(product),
        }


def requirement_json(product: str, test: str, requirement: Requirement) -> dict[str, Any]:
    return {
        "id": requirement.id,
        "product": product,
        "test": test,
        "name": requirement.name,
        "figure": requirement.rounded,
        "unit": requirement.unit,
        "limit": {"min": requirement.minimum, "max": requirement.maximum},
        "verdict": "pass" if requirement.passed else "fail",
        "too_noisy": requirement.is_too_noisy,
    }
