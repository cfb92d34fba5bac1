"""What `dergate prequalify` shows at a terminal."""

import math
import sys
import time
from collections.abc import Iterable, Iterator, Sequence

from gateway.analysis.prequal.conditions import REFUSED
from gateway.analysis.prequal.plan import TITLES, Subject, Trial, start_soc_pct
from gateway.analysis.prequal.report import headline, source_lines
from gateway.analysis.prequal.results import NOTICE, Outcome, Results
from gateway.analysis.prequal.runner import SETTLING_S
from gateway.analysis.prequal.verdict import Requirement
from gateway.flexframe.records import Sample


def duration(span_s: float) -> str:
    hours, minutes = divmod(math.ceil(span_s / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def min_duration_s(trials: Sequence[Trial]) -> float:
    return sum(trial.min_duration_s + SETTLING_S for trial in trials)


def plan_lines(subject: Subject, trials: Sequence[Trial]) -> Iterator[str]:
    for trial in trials:
        soc_pct = start_soc_pct(subject, trial)
        charge = "" if soc_pct is None else f"  from {soc_pct:.0f} % charge"
        waits = "; then as long as the charge takes to move" * (trial.kind == "energy")
        on = " + ".join(f"{kw:g}" for kw in trial.sold_kw.values())
        yield f"  {trial.name:<22}{duration(min_duration_s([trial])):>11}  {on} kW{charge}{waits}"
    yield f"In real time, at least {duration(min_duration_s(trials))}."


def failure_lines(requirements: Iterable[Requirement]) -> list[str]:
    """What several tests have in common is said once."""
    lines = (
        f"  FAIL {each.id} {each.name}"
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
        yield f"{TITLES[product]}, tested at {tested_kw:g} kW: {verdict}"
        yield from failure_lines(each for _, each in results.requirements(product))
        for outcome in results.done(product):
            if outcome.unshown:
                yield f"  {outcome.log} lacks {outcome.unshown}"
        if results.done(product) and (missing := results.missing(product)):
            yield f"  Still to run: {', '.join(missing)}"
    yield f"{headline(results)}."
    yield " ".join([*source_lines(results), NOTICE])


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

    def watch(self, time_s: float, signal: float, sample: Sample, _: float | None) -> None:
        if self._began_s is None:
            self._began_s, self._shown_s = time_s, -math.inf
        trial, run_s = self._left[0], time_s - self._began_s
        left_s = min_duration_s(self._left[1:]) + max(trial.min_duration_s - run_s, 0)
        applied = f"{signal:+.1f} kW requested" if trial.activated else f"{signal:.3f} Hz"
        power = "no power" if sample["power_kw"] is None else f"{sample['power_kw']:+.1f} kW"
        done = f"{run_s:.0f}/{trial.min_duration_s:.0f} s"
        self.show(f"{trial.name} {done}, {applied}, {power}; {duration(left_s)} to go")

    def finish(self, outcome: Outcome) -> None:
        self._left.remove(outcome.trial)
        self._began_s, self._shown_s = None, -math.inf
        verdict = "pass" if outcome.passed else "FAIL"
        number = self._count - len(self._left)
        self._print(f"[{number}/{self._count}] {outcome.trial.name}: {verdict}", "\n")

    def close(self) -> None:
        if self._redraws:
            self._print("", "")

    def _print(self, text: str, end: str) -> None:
        line = f"\r\x1b[K{text}{end}" if self._redraws else f"{text}\n"
        print(line, end="", file=sys.stderr, flush=True)
