"""report.html: every figure beside its limit, with the plots that show it."""

import cmath
import math
from collections.abc import Iterable, Iterator

from gateway.analysis import pages
from gateway.analysis.pages import Html, Number, badge, banner, join, table, tag
from gateway.analysis.prequal import figures, sines
from gateway.analysis.prequal.noise import CONFIDENCE_PCT
from gateway.analysis.prequal.pack import sections
from gateway.analysis.prequal.pack.contents import Pack
from gateway.analysis.prequal.pack.operation import Operation
from gateway.analysis.prequal.plan import TITLES, Trial, sines_stand_for
from gateway.analysis.prequal.results import NOTICE, Outcome, Results
from gateway.analysis.prequal.verdict import Capacity, Requirement

SOURCES = {
    "simulated": "Simulated: the controller ran against models of the DERs; no real power moved",
    "live": "Live: the running gateway followed the signals, and the DERs' power was measured",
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
    "The rules give no limits for the hour of operation, so those are dergate's own.",
)


def source_lines(results: Results) -> list[str]:
    power, source = results.power, SOURCES[results.source]
    if results.is_simulated and results.source == "logs":
        source += ", in a simulation; no real power moved"
    if fed := [name for name, each in results.outcomes.items() if each.trace.signal_late_s]:
        which = "each test" if len(fed) == len(results.outcomes) else ", ".join(fed)
        source += f". A signal generator fed the meter in {which}"
    if added_s := max((each.added_delay_s for each in results.outcomes.values()), default=0):
        source += (
            ". Where a log does not show that its signal went through the frequency meter, "
            f"the power is judged as later by that meter's delay of {added_s:g} s"
        )
    is_by_frequency = any(not each.trial.activated for each in results.outcomes.values())
    if (assumed_s := results.subject.assumed_refresh_s) and is_by_frequency:
        source += (
            ". The frequency meter's profile gives no refresh_s, so that counts as "
            f"{assumed_s:g} s unless its readings show another"
        )
    rate = ", and how often it had a new value could not be seen"
    if power.interval_s:
        rate = f", with a new value every {power.interval_s:g} s"
    checked = "No second meter confirms it"
    if results.is_cross_checked:
        checked = (
            "The DERs and the connection meter are compared in size, and in speed only as far as "
            "that meter's own delay allows"
        )
    elif any(each.is_meter_late for each in results.outcomes.values()):
        checked = (
            "The connection meter shows FFR's power too late, so it does not confirm the speed"
        )
    return [f"{source}.", f"The power is that of {power.label}{rate}. {checked}.{_noise(results)}"]


def _noise(results: Results) -> str:
    if not (pct := max((each.noise_pct for each in results.outcomes.values()), default=0)):
        return ""
    words = (
        f" Its noise at rest is up to {pct:.2g} % of the tested capacity, so figures and "
        f"capacities are proven, with {CONFIDENCE_PCT} % confidence, only for means: of 0.3 s for "
        "FFR's least power and overdelivery, and otherwise of at least 1.1 s and 11 rows. "
        "A briefer excursion counts where it stands out from the noise, and is not ruled out "
        "where it does not."
    )
    if any(each.is_too_noisy for o in results.outcomes.values() for each in o.requirements):
        words += (
            " Where the meter is too noisy to tell, the plant may well meet the requirement: "
            "test it again with a quieter meter or a wider margin."
        )
    return words


def headline(results: Results) -> str:
    judged = [each for product in results.products for _, each in results.requirements(product)]
    failed = sum(not each.passed for each in judged)
    missing = len({name for product in results.products for name in results.missing(product)})
    rest = f"; tests still to run: {missing}" if missing else ""
    if noisy := sum(each.is_too_noisy for each in judged):
        untold = f"the power meter is too noisy to tell whether {noisy}"
        if noisy == failed:
            return f"Not proven: {untold} of {len(judged)} requirements are met{rest}"
        rest = f", and {untold} more are{rest}"
    if failed:
        return f"Failed: {failed - noisy} of {len(judged)} requirements are not met{rest}"
    if not results.outcomes:
        return f"No test was finished{rest}"
    is_whole = results.passed and not missing
    return f"{'Passed' if is_whole else 'Incomplete'}: all {len(judged)} requirements are met{rest}"


def why_not_reduced(found: Capacity | None) -> str | None:
    if found and not found.qualified_kw and 0 < (k := min(found.k_steady, found.k_dynamic)) < 1:
        return f"as a reduction to {k * found.tested_kw:g} kW would not pass every limit either"
    return None


def report(results: Results, pack: Pack) -> Html:
    failures = [
        _row(each, test if "." in test else TITLES[product])
        for product in results.products
        for test, each in results.requirements(product)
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
        *(
            tag("p", f"{TITLES[product]}: 0 kW qualifies, {why}.")
            for product in results.products
            if (why := why_not_reduced(results.capacity(product)))
        ),
        *_bids(results),
        _still_to_add(results, pack),
        pages.facts(about),
        tag("p", tag("a", "The application data and the block diagram", href="#data")),
        pages.section("Not passed", table(_HEADINGS, failures)) if failures else "",
        *(
            pages.section(
                TITLES[product], *_product(results, product), *_hour(pack, product), anchor=product
            )
            for product in results.products
        ),
        pages.section("Application data", *sections.application(pack, results), anchor="data"),
        pages.section("Method", tag("ul", *(tag("li", line) for line in _METHOD))),
    )


_HEADINGS = ("Requirement", Number("Figure"), Number("Limit"), Number("Verdict"))


def _wrapping(*parts: str) -> Html:
    """So that a table fits a phone, with its verdicts in sight."""
    return tag("span", *parts, style="white-space:normal")


def _row(each: Requirement, of: str = "") -> list[str]:
    name = tag("span", tag("b", each.id), f" {each.name}", style="overflow-wrap:anywhere")
    name = join(name, " ", tag("small", of, style="overflow-wrap:anywhere")) if of else name
    verdict = badge(
        each.verdict_text, "good" if each.passed else "note" if each.is_too_noisy else "bad"
    )
    return [name, _wrapping(each.figure_text), _wrapping(each.limit_text), verdict]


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
            elif all(each.passed or each.is_too_noisy for _, each in results.requirements(product)):
                verdict = badge("TOO NOISY", "note")
            qualified = tag("b", f"{found.qualified_kw:g} kW")
            factors = f"steady\xa0{found.k_steady:g}, dynamic\xa0{found.k_dynamic:g}"
            row += [_wrapping(tag("small", factors)), join(qualified, Html("<br>"), verdict)]
        else:
            row += ["", badge("incomplete", "note")]
        rows.append(row)
    figures = ("Tested", "Factors", "Qualifies")
    return table(["Product", *map(Number, figures)], rows)


def _bids(results: Results) -> Iterator[Html]:
    lines = []
    for product in results.products:
        if bids_kw := results.bids_kw(product):
            span = "any bid from {:g} to {:g} kW qualifies".format(*bids_kw)
            if bids_kw[0] == bids_kw[1]:
                why = "failed" if product in results.subject.min_kw else "were not run"
                span = f"only a bid of {bids_kw[1]:g} kW qualifies, as tests at high droop {why}"
            lines.append(f"{TITLES[product]}: {span}.")
    if lines and (loads_kw := sorted(results.subject.loads_kw)):
        lines.append("That holds on baselines from {:g} to {:g} kW.".format(*loads_kw))
    if lines:
        yield tag("p", " ".join(lines))


def _still_to_add(results: Results, pack: Pack) -> Html:
    if not (lacks := pack.lacks(results)):
        return banner("The application is complete", "", "good")
    items = tag("ul", *(tag("li", lack.text) for lack in lacks))
    return banner("The application is not complete. Still to add:", items, "note")


def _hour(pack: Pack, product: str) -> Iterator[Html]:
    if isinstance(hour := pack.hours[product], Operation):
        yield tag("h3", "An hour of real operation")
        yield from sections.hour_figures(product, hour, pack.operation_logs[product])
        yield _requirements(hour.requirements)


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
            title = f"{static}{_KINDS[trial.kind]} {trial.variant}".strip()
            yield tag("h3", title + _point(results, trial))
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


def _point(results: Results, trial: Trial) -> str:
    words = ""
    if trial.product in results.subject.min_kw:
        words += f", at {'high' if trial.is_high_droop else 'low'} droop ({trial.capacity_kw:g} kW)"
    if trial.baseline_kw is not None:
        words += f", at {'low' if trial.is_low_load else 'high'} load ({trial.baseline_kw:g} kW)"
    return words


def _sines(
    results: Results, product: str, swung: list[tuple[Outcome, sines.SinePoint]]
) -> Iterator[Html]:
    yield tag("h3", "Sine tests" + _point(results, swung[0][0].trial))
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
    headings = ("Gain", "Phase", "R10", "Limit", "Verdict")
    rows = [
        [
            f"{outcome.trial.variant} s",
            f"{abs(point.transfer):.3f}",
            f"{math.degrees(cmath.phase(point.transfer)):.1f}°",
            *_row(outcome.requirements[0])[1:],
        ]
        for outcome, point in swung
    ]
    yield tag("small", "The gain and the phase are those of F. R10 is the departure from a sine.")
    yield table(["Period", *map(Number, headings)], rows)
    logged = [
        _row(each, outcome.trial.name) for outcome, _ in swung for each in outcome.requirements[1:]
    ]
    if logged:
        yield table(_HEADINGS, logged)
    yield pages.columns(*(figures.sine_figure(outcome, point) for outcome, point in swung))
