"""What `dergate prequalify` is to test, from a site file and the command line."""

import math
from collections.abc import Iterator, Mapping, Sequence

from gateway.analysis.prequal.plan import NORDIC_FCR, TITLES, EnergyTest, Subject, Trial, plan
from gateway.analysis.prequal.verdict import Requirement
from gateway.cli.outcome import CommandError
from gateway.config.errors import suggestion
from gateway.config.site import Site
from gateway.control.dispatch import energy
from gateway.control.products import PRODUCTS
from gateway.control.products.fcr_d import FcrDRules
from gateway.control.products.ffr import FfrRules
from gateway.control.products.reservoir import ReservoirRules
from gateway.control.reporting.capability import overlap_kw
from gateway.control.spec import DerSpec, SiteSpec

_MIN_KW, _MAX_KW = 0.1, 1e6
_ENOUGH_LEVELS = 1000


def capacities_kw(site: Site, requested: Sequence[str]) -> dict[str, float]:
    """`--capacity` replaces the whole of `[reserves]`."""
    found = {} if requested else dict(site.standing_orders().sold_kw)
    for text in requested:
        name, _, number = (part.strip() for part in text.partition("="))
        if name not in TITLES:
            raise CommandError(f'--capacity: no product "{name}"; {suggestion(name, TITLES)}')
        try:
            kw = float(number)
        except ValueError:
            kw = math.nan
        if not _MIN_KW <= kw <= _MAX_KW or name in found:
            raise CommandError(
                f"--capacity {text}: give each product once, with {_MIN_KW:g} to "
                f"{_MAX_KW:,.0f} kW, as in --capacity {name}=50"
            )
        found[name] = kw
    if not found:
        raise CommandError(
            f"{site.path}: [reserves] sells nothing, so no test applies; "
            "name what to test, as in --capacity fcr_n=20"
        )
    return found


def chosen_trials(subject: Subject, names: Sequence[str]) -> list[Trial]:
    def meant(trial: Trial) -> set[str]:
        return {trial.name, trial.product, f"{trial.product}.{trial.kind}"}

    trials = plan(subject)
    known = set().union(*map(meant, trials))
    for name in names:
        if name not in known:
            raise CommandError(f'--test: "{name}" does not apply here; --list shows those that do')
    return [trial for trial in trials if not names or meant(trial).intersection(names)]


def subject_of(site: Site, sold_kw: Mapping[str, float]) -> Subject:
    if (nominal_hz := site.settings.frequency.nominal_hz) != 50:
        raise CommandError(f"{site.path}: the tests are for 50 Hz grids, not {nominal_hz:g} Hz")
    spec = site.spec()
    rules = {name: spec.rules.get(name) or PRODUCTS[name].Settings() for name in PRODUCTS}
    managed = {n: r for n, r in rules.items() if n in NORDIC_FCR and isinstance(r, ReservoirRules)}
    nordic_kw = {name: kw for name, kw in sold_kw.items() if name in NORDIC_FCR}
    limited = energy.is_limited(spec, nordic_kw)
    ffr = rules["ffr"]
    assert isinstance(ffr, FfrRules)
    return Subject(
        sold_kw=sold_kw,
        storage_kwh=sum(der.storage.capacity_kwh for der in spec.ders if der.storage),
        energy_tests=dict(_energy_tests(spec, nordic_kw, managed)) if limited else {},
        set_aside=_set_aside(spec, nordic_kw) if limited else (),
        nem_share={name: each.nem_share for name, each in managed.items()},
        static=frozenset(n for n, r in rules.items() if isinstance(r, FcrDRules) and r.static),
        stepwise=any(der.steps_kw for der in spec.ders),
        stages=_stages(spec.ders, nordic_kw) if all(der.steps_kw for der in spec.ders) else {},
        symmetric=sold_kw.get("fcr_d_up") == sold_kw.get("fcr_d_down")
        and rules["fcr_d_up"] == rules["fcr_d_down"]
        and all(der.storage and der.min_kw == -der.max_kw for der in spec.ders),
        measurement_lag_s=site.settings.tso.measurement_lag_s,
        ffr_trigger_hz=ffr.trigger_hz,
        ffr_full_s=ffr.full_s,
        ffr_support_s=ffr.support_s,
    )


def _unstored_kw(spec: SiteSpec) -> float:
    return sum(der.range_kw[1] - der.range_kw[0] for der in spec.ders if not der.storage)


def _energy_tests(
    spec: SiteSpec, sold_kw: Mapping[str, float], rules: Mapping[str, ReservoirRules]
) -> Iterator[tuple[str, EnergyTest]]:
    """Each starts a little short of its NEM threshold, as the rule allows."""
    stores = [der.storage for der in spec.ders if der.storage]
    whole_kwh = sum(store.capacity_kwh for store in stores)
    empty_pct = sum(store.capacity_kwh * store.min_soc_pct for store in stores) / whole_kwh
    full_pct = sum(store.capacity_kwh * store.max_soc_pct for store in stores) / whole_kwh

    def pct(product: str, minutes: float) -> float:
        return 100 * sold_kw.get(product, 0) * minutes / 60 / whole_kwh

    if "fcr_n" in sold_kw:
        # FCR-D stays on, since its energy at the two ends moves FCR-N's thresholds.
        low = empty_pct + pct("fcr_d_up", rules["fcr_d_up"].energy_min)
        high = full_pct - pct("fcr_d_down", rules["fcr_d_down"].energy_min)
        start_pct = max(high - pct("fcr_n", rules["fcr_n"].nem_on_min + 15), (low + high) / 2)
        yield "fcr_n", EnergyTest(sold_kw, min(max(start_pct, empty_pct), full_pct))
    for product in ("fcr_d_up", "fcr_d_down"):
        if sold_kw.get(product, 0) > _unstored_kw(spec):
            room_pct = min(pct(product, rules[product].nem_on_min + 5), full_pct - empty_pct)
            start_pct = empty_pct + room_pct if product == "fcr_d_up" else full_pct - room_pct
            yield product, EnergyTest({product: sold_kw[product]}, start_pct)


def _set_aside(spec: SiteSpec, sold_kw: Mapping[str, float]) -> tuple[Requirement, ...]:
    up_kw, down_kw, energy_kwh = (round(each, 3) for each in energy.set_aside(spec, sold_kw))
    others_kw, (above_kw, below_kw) = _unstored_kw(spec), overlap_kw(spec)
    has_up_kw = others_kw + sum(der.max_kw for der in spec.ders if der.storage) - above_kw
    has_down_kw = others_kw - sum(der.min_kw for der in spec.ders if der.storage) - below_kw
    has_kwh = sum(der.storage.usable_kwh for der in spec.ders if der.storage)
    found = (
        Requirement("LER", "Power upwards, from the site file", has_up_kw, "kW", up_kw),
        Requirement("LER", "Power downwards, from the site file", has_down_kw, "kW", down_kw),
        Requirement("LER", "Usable energy, from the site file", has_kwh, "kWh", energy_kwh),
    )
    # The rule has no figure for storage that shares its duty with other DERs.
    return found[:2] if others_kw else found


def _stages(ders: Sequence[DerSpec], sold_kw: Mapping[str, float]) -> dict[str, int]:
    found = {}
    for product, kw in sold_kw.items():
        max_kw = 1.1 * kw * (2 if product == "fcr_n" else 1)
        levels = {0.0}
        for der in ders:
            rises = {step - der.range_kw[0] for step in (*der.steps_kw, *der.range_kw)}
            sums = {round(level + rise, 3) for level in levels for rise in rises}
            levels = set(sorted(level for level in sums if level <= max_kw)[:_ENOUGH_LEVELS])
        found[product] = len(levels) - 1
    return found
