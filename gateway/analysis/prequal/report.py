"""report.html: every figure beside its limit, with the plots that show it."""

import cmath
import math
from collections.abc import Iterable, Iterator

from gateway.analysis import pages
from gateway.analysis.pages import Html, Number, badge, banner, table, tag
from gateway.analysis.prequal import figures, sines
from gateway.analysis.prequal.plan import TITLES, sines_stand_for
from gateway.analysis.prequal.results import NOTICE, Outcome, Results
from gateway.analysis.prequal.verdict import Requirement

SOURCES = {
    "simulated": "Simulated: the controller ran against models of the DERs; no real power moved",
    "live": "Live: the running gateway injected the signals, and the DERs' power was measured",
    "logs": "From logs: judged from recordings that were made beforehand",
}
_KINDS = {
    "step": "Step test",
    "ramp": "Ramp test",
    "linearity": "Linearity steps",
    "energy": "Energy management",
    "call": "Double-hump call",
}
_METHOD = (
    "The response is the measured power less the logged baseline. Positive power is injection.",
    "Percentages are of the tested capacity, and verdicts are for that capacity, unreduced. "
    "The capacity that qualifies is the tested one times the smaller reduction factor.",
    "A steady state is the mean of a step's last 60 s. Each hold is judged over its whole length.",
    "R1 to R12 are numbered as in the Nordic TSOs' Technical Requirements for Frequency "
    "Containment Reserve Provision, v1.1. Limits for FFR and the German calls come from "
    "secondary sources. Each TSO may be stricter.",
    "One operating point was tested. A TSO may ask for more, and for an hour's log of operation "
    "on the real frequency.",
)


def source_lines(results: Results) -> list[str]:
    power, source = results.power, SOURCES[results.source]
    if results.is_simulated and results.source == "logs":
        source += ", in a simulation; no real power moved"
    rate = f", with a new value every {power.interval_s:g} s" if power.interval_s else ""
    checked = "No second meter confirms it"
    if results.is_cross_checked:
        checked = "The DERs and the connection meter are compared"
    return [f"{source}.", f"The power is that of {power.label}{rate}. {checked}."]


def headline(results: Results) -> str:
    judged = [each for product in results.products for _, each in results.requirements(product)]
    failed = sum(not each.passed for each in judged)
    missing = len({name for product in results.products for name in results.missing(product)})
    rest = f"; tests still to run: {missing}" if missing else ""
    if failed:
        return f"Failed: {failed} of {len(judged)} requirements are not met{rest}"
    if not results.outcomes:
        return f"No test was finished{rest}"
    is_whole = results.passed and not missing
    return f"{'Passed' if is_whole else 'Incomplete'}: all {len(judged)} requirements are met{rest}"


def report(results: Results) -> Html:
    failures = [
        [TITLES[product], *_row(each)]
        for product in results.products
        for _, each in results.requirements(product)
        if not each.passed
    ]
    complete = not any(map(results.missing, results.products))
    tone: pages.Tone = "bad" if failures else "good" if complete and results.passed else "note"
    about = {"Evaluated": results.time, "Evaluator": f"dergate {results.version}"}
    if results.subject.storage_kwh:
        about["Storage"] = f"{results.subject.storage_kwh:g} kWh"
    source, power = source_lines(results)
    return pages.page(
        f"Prequalification of {results.site}",
        banner(headline(results), results.stopped or "", tone),
        banner(source, f"{power} {NOTICE}", "note"),
        _capacities(results),
        pages.facts(about),
        pages.section("Not met", table(["Product", *_HEADINGS], failures)) if failures else "",
        *(
            pages.section(TITLES[product], *_product(results, product), anchor=product)
            for product in results.products
        ),
        pages.section("Method", tag("ul", *(tag("li", line) for line in _METHOD))),
    )


_HEADINGS = ("Rule", "Requirement", Number("Figure"), Number("Limit"), Number("Verdict"))


def _row(each: Requirement) -> list[str]:
    verdict = badge("pass", "good") if each.passed else badge("FAIL", "bad")
    return [each.id, each.name, each.figure_text, each.limit_text, verdict]


def _requirements(requirements: Iterable[Requirement]) -> Html:
    return table(_HEADINGS, map(_row, requirements))


def _capacities(results: Results) -> Html:
    rows = []
    for product in results.products:
        row: list[str] = [tag("a", TITLES[product], href=f"#{product}")]
        row.append(f"{results.subject.sold_kw[product]:g} kW")
        if found := results.capacity(product):
            verdict = badge("FAIL", "bad")
            if all(each.passed for _, each in results.requirements(product)):
                verdict = badge("pass", "good")
            elif found.qualified_kw:
                verdict = badge("only if reduced", "note")
            qualified = tag("b", f"{found.qualified_kw:g} kW")
            row += [f"{found.k_steady:.3f}", f"{found.k_dynamic:.3f}", qualified, verdict]
        else:
            row += ["", "", "", badge("incomplete", "note")]
        rows.append(row)
    figures = ("Tested", "Steady-state factor", "Dynamic factor", "Qualifies", "Verdict")
    return table(["Product", *map(Number, figures)], rows)


def _product(results: Results, product: str) -> Iterator[Html]:
    if missing := results.missing(product):
        yield tag("p", f"Still to run: {', '.join(missing)}.")
    if conditions := [each for test, each in results.requirements(product) if test == "site"]:
        yield tag("h3", "The site")
        yield _requirements(conditions)
    done = results.done(product)
    for outcome in done:
        trial = outcome.trial
        if not outcome.sine:
            on = ", ".join(f"{TITLES[name]} {kw:g} kW" for name, kw in trial.sold_kw.items())
            static = "Static FCR-D: " * (product in results.subject.static)
            yield tag("h3", f"{static}{_KINDS[trial.kind]} {trial.variant}")
            yield tag("small", f"{trial.name}, with {on}. Log: {outcome.log}")
            if outcome.unshown:
                yield tag("p", badge("incomplete", "note"), f" The log lacks {outcome.unshown}.")
            yield _requirements(outcome.requirements)
            yield from figures.trial_figures(results.subject, outcome)
    if swung := [(outcome, outcome.sine) for outcome in done if outcome.sine]:
        yield from _sines(results, product, swung)
    if done:
        yield tag("h3", "The logs")
        yield _requirements(each for outcome in done for each in outcome.rate)


def _sines(
    results: Results, product: str, swung: list[tuple[Outcome, sines.SinePoint]]
) -> Iterator[Html]:
    yield tag("h3", "Sine tests")
    lent = sines_stand_for(results.subject, product) != product
    lag_s = results.subject.measurement_lag_s
    note = f"F includes a lag of {lag_s:g} s for the frequency measurement."
    yield tag("small", "FCR-D up's tests count, as its parameters are the same." if lent else note)
    if transfer := results.transfer(product):
        yield _requirements(sines.judge_transfer(product, transfer))
        if not lent:
            yield figures.transfer_figures(product, transfer)
    if lent:
        return
    headings = ("Gain of F", "Phase of F", "R10: departure from a sine", "Limit", "Verdict")
    rows = [
        [
            f"{outcome.trial.variant} s",
            f"{abs(point.transfer):.3f}",
            f"{math.degrees(cmath.phase(point.transfer)):.1f}°",
            *_row(outcome.requirements[0])[2:],
        ]
        for outcome, point in swung
    ]
    yield table(["Period", *map(Number, headings)], rows)
    logged = [
        [f"{outcome.trial.variant} s", *_row(each)]
        for outcome, _ in swung
        for each in outcome.requirements[1:]
    ]
    if logged:
        yield table(["Period", *_HEADINGS], logged)
    yield pages.columns(*(figures.sine_figure(outcome, point) for outcome, point in swung))
