"""What `dergate prequalify` shows at a terminal."""

import math
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from gateway.analysis.prequal.conditions import REFUSED
from gateway.analysis.prequal.pack.contents import Pack
from gateway.analysis.prequal.pack.operation import Operation
from gateway.analysis.prequal.plan import TITLES, Subject, Trial, start_soc_pct
from gateway.analysis.prequal.report import headline, source_lines, why_not_reduced
from gateway.analysis.prequal.results import NOTICE, Outcome, Results
from gateway.analysis.prequal.runner import SETTLING_S
from gateway.analysis.prequal.sequences import SINE_HZ
from gateway.analysis.prequal.verdict import Requirement
from gateway.flexframe.records import Sample, rfc3339


def duration(span_s: float) -> str:
    hours, minutes = divmod(math.ceil(span_s / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def min_duration_s(trials: Sequence[Trial]) -> float:
    return sum(trial.min_duration_s + SETTLING_S for trial in trials)


def plan_lines(subject: Subject, trials: Sequence[Trial]) -> Iterator[str]:
    width = max([22, *(len(trial.name) for trial in trials)])
    for trial in trials:
        soc_pct = start_soc_pct(subject, trial)
        charge = "" if soc_pct is None else f"  from {soc_pct:.0f} % charge"
        waits = "; then as long as the charge takes to move" * (trial.kind == "energy")
        on = " + ".join(f"{kw:g}" for kw in trial.sold_kw.values())
        load = "" if trial.baseline_kw is None else f" on a baseline of {trial.baseline_kw:g} kW"
        span = duration(min_duration_s([trial]))
        yield f"  {trial.name:<{width}}{span:>11}  {on} kW{load}{charge}{waits}"
    yield f"In real time, at least {duration(min_duration_s(trials))}."


def failure_lines(requirements: Iterable[Requirement]) -> list[str]:
    """What several tests have in common is said once."""
    lines = (
        f"  {each.verdict_text} {each.id} {each.name}"
        + f": {each.figure_text}; limit {each.limit_text}" * (each.id != REFUSED)
        for each in requirements
        if not each.passed
    )
    return list(dict.fromkeys(lines))


def result_lines(results: Results) -> Iterator[str]:
    for product in results.products:
        tested_kw, found = results.subject.sold_kw[product], results.capacity(product)
        verdict = f"{found.qualified_kw:g} kW qualifies" if found else "incomplete"
        if found and 0 < found.qualified_kw < tested_kw:
            verdict += f", reduced by a factor of {min(found.k_steady, found.k_dynamic):g}"
        elif why := why_not_reduced(found):
            verdict += f", {why}"
        if (bids_kw := results.bids_kw(product)) and bids_kw[0] < bids_kw[1]:
            verdict += f", and any bid down to {bids_kw[0]:g} kW"
        yield f"{TITLES[product]}, tested at {tested_kw:g} kW: {verdict}"
        has_points = bool(product in results.subject.min_kw or results.subject.loads_kw)
        yield from failure_lines(
            replace(each, name=f"{each.name} ({test})") if has_points and "." in test else each
            for test, each in results.requirements(product)
        )
        for outcome in results.done(product):
            if outcome.unshown:
                yield f"  {outcome.log} lacks {outcome.unshown}"
        if results.done(product) and (missing := results.missing(product)):
            yield f"  Still to run: {', '.join(missing)}"
    yield f"{headline(results)}."
    yield " ".join([*source_lines(results), NOTICE])


def pack_lines(results: Results, pack: Pack) -> Iterator[str]:
    for product, hour in pack.hours.items():
        if isinstance(hour, Operation):
            start, verdict = rfc3339(hour.rows[0][0]), "pass" if hour.passed else "FAIL"
            yield f"{TITLES[product]}, the hour of operation from {start}: {verdict}"
    lacks = pack.lacks(results)
    yield f"The application is {'not complete. Still to add:' if lacks else 'complete.'}"
    yield from (f"  {lack.text}" for lack in lacks)


class Progress:
    """On standard error: one line that is rewritten on a terminal, and a line a minute off one."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self._count, self._left = len(trials), list(trials)
        self._redraws = sys.stderr.isatty()
        self._shown_s = -math.inf
        self._began_s: float | None = None

    def show(self, text: str) -> None:
        if (now_s := time.monotonic()) - self._shown_s >= (0.5 if self._redraws else 60):
            self._shown_s = now_s
            self._print(f"[{self._count - len(self._left) + 1}/{self._count}] {text}", "")

    def ask_for_signal(self, trial: Trial) -> None:
        lines = [f"For {trial.name}, wait {SETTLING_S} s, and then play this on the generator:"]
        for step in trial.steps:
            how = f"ramp at {step.rate_per_s:g} Hz/s to " if step.rate_per_s else ""
            if step.period_s:
                how = f"a sine of ±{SINE_HZ:g} Hz with a period of {step.period_s} s around "
            until = f", and until {step.until.value}" if step.until else ""
            lines.append(f"  for {step.hold_s:g} s{until}: {how}{step.level:g} Hz")
        self._print("\n".join(lines), "\n")

    def watch(self, time_s: float, signal: float, sample: Sample, _: float | None) -> None:
        if self._began_s is None:
            self._began_s, self._shown_s = time_s, -math.inf
        trial, run_s = self._left[0], time_s - self._began_s
        left_s = min_duration_s(self._left[1:]) + max(trial.min_duration_s - run_s, 0)
        applied = f"{signal:+.1f} kW requested" if trial.activated else f"{signal:.3f} Hz"
        power = "no power" if sample["power_kw"] is None else f"{sample['power_kw']:+.1f} kW"
        if trial.kind == "energy" and (states := sample["products"].get(trial.product)):
            power += ", NEM on" * states.get("nem", False) + ", AEM on" * states.get("aem", False)
        done = f"{run_s:.0f}/{trial.min_duration_s:.0f} s"
        self.show(f"{trial.name} {done}, {applied}, {power}; {duration(left_s)} to go")

    def finish(self, outcome: Outcome) -> None:
        self._left.remove(outcome.trial)
        self._began_s, self._shown_s = None, -math.inf
        verdicts = {each.verdict_text for each in (*outcome.requirements, *outcome.rate)}
        verdict = min(verdicts - {"pass"}, default="pass")  # FAIL comes before TOO NOISY.
        number = self._count - len(self._left)
        self._print(f"[{number}/{self._count}] {outcome.trial.name}: {verdict}", "\n")

    def close(self) -> None:
        if self._redraws:
            self._print("", "")

    def _print(self, text: str, end: str) -> None:
        line = f"\r\x1b[K{text}{end}" if self._redraws else f"{text}\n"
        print(line, end="", file=sys.stderr, flush=True)
