"""report.html: for each product a page with its course and three figures, then the rest."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

from gateway.analysis import pages
from gateway.analysis.delivery.course import Course
from gateway.analysis.delivery.kpis import Figures
from gateway.analysis.pages import Html, Number, badge, facts, table, tag
from gateway.flexframe.records import rfc3339

MAX_PERIODS = 48
_END_OF_9999_S = 253_402_300_799.0
_METHOD = (
    "Positive power is injection. The activation given is the measured power less the baseline.",
    "The corridor spans any response at the product's speed, widened by the tolerances. "
    "Missing data, test mode and time with no trusted frequency count as not delivered.",
    "The overall figure weighs the quality by the time in activation, and the availability by the "
    "time sold. An assumed availability counts only as far as the plant delivered when tested. "
    "This is the gateway's own evaluation, not a TSO's settlement.",
)


def figure(value: float | None, unit: str, digits: int = 1) -> Number:
    """A share is rounded down, so that 100 % means all."""
    if value is not None and unit == "%":
        value = math.floor(value * 10**digits + 1e-6) / 10**digits
    return Number("n/a" if value is None else f"{value:z,.{digits}f} {unit}".strip())


def stamp(unix_s: float) -> str:
    return rfc3339(min(unix_s, _END_OF_9999_S))


def unjudged(found: Figures) -> str:
    return (
        f"{found['unjudged_s']:,.0f} s of {found['provision_s']:,.0f} s count neither as delivered "
        "nor as missed: the power was outside the corridor, but may have been answering a request "
        "from before the data began or resumed."
    )


def while_activated(found: Figures) -> str | None:
    """Said where time that asked little or nothing of the plant lifts the other figures."""
    active_pct, overall_pct = found["activation_quality_active_pct"], found["overall_pct"]
    if active_pct is None and found["untested_s"]:
        return (
            "No request was long or large enough to test the plant, and it gave none in full. "
            "The quality therefore does not show that it delivers."
        )
    if active_pct is None and not found["availability_is_known"]:
        return (
            "Nothing tested the plant and its availability is assumed, so it has no overall figure."
        )
    if active_pct is None or overall_pct is None:
        return None
    if active_pct >= min(max(overall_pct, found["activation_quality_pct"]), 95):
        return None
    share, tested_s = figure(active_pct, "%"), found["tested_s"]
    text = f"The plant delivered {share} of the {tested_s:,.0f} s that tested it"
    if found["missing_s"]:
        text += ", after the charge for missing data"
    kinds = "tested_s", "untested_s", "missing_s", "unjudged_s"
    others = {
        "in which too little of the request was due to test it": found["untested_s"],
        "with nothing requested": found["provision_s"] - sum(found[kind] for kind in kinds),
    }
    reasons = [f"{time_s:,.0f} s {words}" for words, time_s in others.items() if time_s >= 1]
    if reasons:
        text += f". The quality also counts {', and '.join(reasons)}"
    if overall_pct > found["activation_quality_pct"]:
        text += ". The overall figure also counts availability"
    return f"{text}."


def page(
    title: str, about: Mapping[str, str], notes: list[str], products: list[Html], ders: Figures
) -> Html:
    method = pages.section("Method", *(tag("p", each) for each in (*_METHOD, *notes)))
    return pages.page(title, facts(about), *products, *_ders(ders), method)


def product_pages(product: str, course: Course, found: Figures, dated: bool) -> Html:
    cards = pages.cards(
        (
            name,
            figure(value, "%"),
            "good" if value and value >= 99.95 else "note" if value and value >= 95 else "bad",
        )
        for name, value in (
            ("Activation quality", found["activation_quality_pct"]),
            ("Provision availability", found["availability_pct"]),
            ("Overall", found["overall_pct"]),
        )
    )
    notes = []
    if text := while_activated(found):
        notes.append(pages.banner("Delivery is not proven", text, "bad"))
    if found["missing_s"]:
        text = (
            f"{found['missing_s']:,.0f} s of {found['provision_s']:,.0f} s count as not delivered."
        )
        if found["blind_s"]:
            text += f" In {found['blind_s']:,.0f} s of them, the site was in test mode"
            text += " or had no trusted frequency."
        notes.append(pages.banner("Data is missing", text, "bad"))
    if found["unjudged_s"]:
        notes.append(pages.banner("Some time is not judged", unjudged(found), "note"))
    if not found["availability_is_known"]:
        text = "The file shows no headroom, so all capacity counts wherever there is data."
        notes.append(pages.banner("Availability is assumed", text, "note"))
    name = f"{product}, {found['capacity_kw']:g} kW"
    first = pages.section(f"{name}: delivery", cards, *notes, *course.plots(product, dated))
    second = pages.section(f"{name}: details", *_details(found, dated))
    return pages.join(tag("div", first, class_="sheet"), tag("div", second, class_="sheet"))


def _pairs(title: str, rows: Mapping[str, str]) -> Html:
    return pages.join(tag("h3", title), table(["", Number("")], rows.items()))


def _details(found: Figures, dated: bool) -> Iterator[Html]:
    times, deviation, full_s = (
        found["activation_times"],
        found["deviation"],
        found["full_activation_s"],
    )
    quality = {
        f"Quality, {words}": figure(found[f"activation_quality_{side}_pct"], "%")
        for side, words in (
            ("up", "requested upwards"),
            ("down", "requested downwards"),
            ("zero", "nothing requested"),
        )
    }
    quality |= {
        f"Availability, {s}wards": figure(found[f"availability_{s}_pct"], "%")
        for s in ("up", "down")
    }
    speed = {
        "Single changes": figure(times["changes"], "", 0),
        "Minimum time": figure(times["least_s"], "s"),
        "Maximum time": figure(times["greatest_s"], "s"),
        f"Within {full_s:g} s, and inside the corridor": figure(times["within_time_pct"], "%"),
        "Never reached": figure(times["never_reached"], "", 0),
    }
    steady = {
        f"Time with a request steady for {full_s:g} s": figure(deviation["steady_s"], "s", 0),
        "Maximum deviation": figure(deviation["greatest_kw"], "kW", 2),
        "Maximum, of the request": figure(deviation["greatest_pct"], "%"),
    }
    energy = {
        "Lost from PV and wind": figure(found["lost_energy_kwh"], "kWh", 2),
        "Minimum loss with exact delivery": figure(found["least_lost_energy_kwh"], "kWh", 2),
    }
    for key, kwh in found.get("afrr_energy", {}).items():
        energy[key.removesuffix("_kwh").replace("_", ", ").capitalize() + "wards"] = figure(
            kwh, "kWh", 2
        )
    tables = pages.join(_pairs("Deviation", steady), _pairs("Energy", energy))
    yield pages.columns(
        _pairs("By direction", quality),
        _pairs("Activation time", speed),
        tables,
        _histogram(deviation),
    )
    if check := found.get("mfrr_settlement"):
        yield from _settlement(check, dated)


def _histogram(deviation: Figures) -> Html:
    edges, total_s = deviation["histogram_edges_pct"], deviation["steady_s"] or 1
    names = [f"below {edges[0]}", *(f"{a} to {b}" for a, b in pairwise(edges)), f"from {edges[-1]}"]
    shares = [100 * each / total_s for each in deviation["histogram_s"]]
    bars = pages.bars(
        (name, share, figure(share, "%")) for name, share in zip(names, shares, strict=True)
    )
    return pages.join(tag("h3", "Deviation in percent of capacity: share of the steady time"), bars)


def _settlement(check: Figures, dated: bool) -> Iterator[Html]:
    def row(name: str, values: Figures, unit: str) -> list[str]:
        cells = [
            figure(values[f"{key}_{unit.lower()}"], unit, 2)
            for key in ("requested", "realised", "error")
        ]
        return [
            name,
            *cells,
            badge("success", "good") if values["success"] else badge("failed", "bad"),
        ]

    if periods := check["periods"]:
        shown = sorted(periods, key=lambda each: each["success"])[:MAX_PERIODS]
        rows = [
            row(stamp(each["start_s"])[:16] if dated else f"{each['start_s']:g} s", each, "kW")
            for each in sorted(shown, key=lambda each: each["start_s"])
        ]
        yield tag(
            "h3", f"mFRR settlement on ten-minute means: {len(shown)} of {len(periods)} periods"
        )
        headings = ["From", *map(Number, ("Requested", "Realised", "Error")), "Result"]
        yield table(headings, [*rows, row("All", check, "kWh")])


def _ders(ders: Figures) -> Iterator[Html]:
    if ders:
        headings = [
            "DER",
            *map(Number, ("Operational reliability", "Minimum", "Periods forecast", "Earnings")),
        ]
        rows = [
            [
                name,
                figure(each["reliability_pct"], "%"),
                figure(each["least_reliability_pct"], "%"),
                figure(each["forecast_periods"], "", 0),
                figure(each["earnings"], "", 2),
            ]
            for name, each in ders.items()
        ]
        yield pages.section("DERs", table(headings, rows))
