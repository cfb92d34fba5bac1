"""Settles a power column's unit, and whether it holds power, energy or a counter."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from gateway.analysis.recordings.energy import Course, Metering
from gateway.analysis.recordings.errors import refusal
from gateway.analysis.recordings.headings import Column, Heading, unit_in, words
from gateway.analysis.recordings.options import POWER_UNITS, unit_among
from gateway.read_options import ReadOptions

_KW_PER = {"w": 0.001, "kw": 1.0, "mw": 1000.0, "gw": 1e6}
_ENERGY = re.compile(
    r".*(?:energ[yi][ae]?|yield|ertrag|z[äa]e?hler|arbeit|opbrengst)(?:stand)?|énergie"
    r"|counter|cumulative|cumul|lifetime|e(?:total|today|day)"
)
_TITLE_UNIT = re.compile(r"\b(?:units?|einheit|unité|enhet|in|en)\W{1,4}([kmg]?wh?)(?![\w/])", re.I)
_POWER = re.compile(r"power|.*leistung|puissance|poten[cz]i?a|vermogen|effekt|teho")


def is_power_or_energy(unit: str) -> bool:
    return unit.lower().removesuffix("h") in _KW_PER


def require_a_power(path: Path, numbers: Sequence[Heading]) -> None:
    """Where every column states some other unit, there is none to choose."""
    if numbers and all(h.unit and not is_power_or_energy(h.unit) for h in numbers):
        cause = f"{numbers[0]} is in {numbers[0].unit}, which is no power, and no column holds one"
        advice = "export the power in kW or the energy in kWh"
        if "kwp" in numbers[0].unit.lower():
            advice += ", or multiply the values by the plant's kWp and correct the heading"
        raise refusal(path, None, f"{cause}; {advice}")


def settle_power(
    path: Path,
    column: Column,
    heading: Heading,
    options: ReadOptions,
    survey: Callable[[float], Course],
    notes: list[str],
) -> tuple[float, Metering | None]:
    """The kW in one of the column's units, and for energy how it becomes power."""
    given, sign = unit_among(options, POWER_UNITS), -1.0 if options.negate else 1.0
    quantity = options.quantity if column.main else None
    if heading.unit and not is_power_or_energy(heading.unit):
        cause = f"{heading} is in {heading.unit}, which is no power"
        raise refusal(path, None, f"{cause}; {column.advice}")
    unit = heading.unit.lower() or given or ""
    is_energy = unit.endswith("h") or quantity in ("energy", "counter")
    if is_energy and quantity == "power":
        cause = f"{heading} is in {heading.unit or options.unit}, which is energy"
        raise refusal(path, None, f"{cause}; leave out --quantity")
    if is_energy and heading.unit and not unit.endswith("h"):
        # Only values that move like a counter show that the heading is wrong.
        is_counter = quantity == "counter" and _is_suspect(survey(sign), heading)
        if not is_counter:
            cause = f"{heading} states a unit of power"
            advice = "leave out --quantity, or if it is energy, head the column Wh, kWh or MWh"
            raise refusal(path, None, f"{cause}; {advice}")
    if not (heading.unit or is_energy or quantity) and _names_energy(heading):
        cause = f"{heading} is named like energy, and states no unit"
        advice = "give --unit Wh, kWh or MWh, or if it is power after all, --quantity power"
        raise refusal(path, None, f"{cause}; {advice}")
    metering = None
    if is_energy:
        metering = _metering(path, heading, quantity, survey, sign)
        what = "a running counter" if metering.is_counter else "the energy of each interval"
        notes.append(f"{path}: {heading} is read as {what}, and converted to power")
    elif column.daily and not quantity and _is_suspect(survey(sign), heading):
        cause = f"{heading} moves like a running counter of energy"
        advice = "give --quantity counter, or if it is power after all, --quantity power"
        raise refusal(path, None, f"{cause}; {advice}")
    if not unit:
        unit = "" if is_energy else column.usual_unit(heading)
        if not unit:
            units = "Wh, kWh or MWh" if is_energy else "W, kW or MW"
            raise refusal(path, None, f"{heading} does not say its unit; give --unit {units}")
        if column.main and unit == "kW":
            notes.append(f"{path}: {heading} names no unit, and is taken as kW; see --unit")
    # Only this spelling is milliwatts: `power_mw` is megawatts.
    kw_per = 1e-6 if heading.unit[:2] == "mW" else _KW_PER[unit.lower().removesuffix("h")]
    return sign * kw_per, metering


def _is_suspect(course: Course, heading: Heading) -> bool:
    return course.is_counter or (course.stays_high and course.rises > 0 and not heading.unit)


def described(heading: Heading, titles: Sequence[str], labels: Sequence[str]) -> Heading:
    """With the unit that a title gives, or a row's label such as `sensor.pv_energy_kwh`."""
    if heading.unit:
        return heading
    is_power = any(map(_POWER.fullmatch, words(heading.name)))
    stated = [match[1] for title in titles if (match := _TITLE_UNIT.search(title))]
    units = {*stated, *filter(is_power_or_energy, map(unit_in, labels))}
    units = {unit for unit in units if not (is_power and unit.lower().endswith("h"))}
    return replace(heading, unit=units.pop() if len(units) == 1 else "", labels=tuple(labels))


def _names_energy(heading: Heading) -> bool:
    found = words(" ".join([heading.name, *heading.labels]))
    is_named = any(map(_ENERGY.fullmatch, [*found, "".join(found)]))
    return is_named and not any(map(_POWER.fullmatch, found))


def _metering(
    path: Path,
    heading: Heading,
    quantity: str | None,
    survey: Callable[[float], Course],
    sign: float,
) -> Metering:
    if quantity == "energy":
        return Metering(is_counter=False)
    courses: dict[float, Course] = {}
    for way in (sign, -sign):
        courses[way] = course = survey(way)
        # One morning's energy rises from 0 just as a new counter does.
        if course.is_counter and (quantity or course.stays_high or course.span_s > 86400):
            return Metering(True, way, course.high_per_h)
    if quantity == "counter":
        return Metering(True, 1.0, courses[1.0].high_per_h)
    if not courses[sign].span_s or all(course.is_level for course in courses.values()):
        return Metering(is_counter=False)
    cause = f"{heading} could be the energy of each interval or a running counter"
    raise refusal(path, None, f"{cause}; give --quantity energy or --quantity counter")
