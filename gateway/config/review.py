"""What a valid site may still get wrong: it would run, but not deliver what it sells."""

from collections.abc import Iterator
from dataclasses import dataclass

from gateway.config import fitness, wire_time
from gateway.config.errors import Problem
from gateway.config.proof import Proofs
from gateway.config.site import Site
from gateway.config.unused import unused
from gateway.control.dispatch import energy
from gateway.control.reporting.capability import in_full_sun, overlap_kw, planned
from gateway.control.reporting.speeds import Measured, on_default_model, too_slow, with_speeds


@dataclass(frozen=True, slots=True)
class Review:
    failures: list[Problem]
    warnings: list[Problem]


def review(site: Site, measured: Measured | None = None, proofs: Proofs | None = None) -> Review:
    """What the DERs have shown changes only the warnings, so a file is valid or not by itself."""
    failures = [*fitness.unfit(site, site.standing_orders().sold_kw), *_oversold(site)]
    failures += wire_time.overloads(site)
    if mqtt := site.settings.mqtt:
        failures += [(f"mqtt.{key}", cause) for key, cause in mqtt.problems()]
    if station := site.settings.iec104:
        failures += station.problems()
    if web := site.settings.web:
        failures += web.problems()
    return Review(
        [Problem(site.path, *each) for each in failures],
        [Problem(site.path, *each) for each in _doubts(site, measured or {}, proofs or {})]
        + unused(site),
    )


def _oversold(site: Site) -> Iterator[tuple[str, str]]:
    orders = site.standing_orders()
    controller = planned(site.spec(), orders)
    maintained = controller.maintained_kw(planned=True)
    for name, sold_kw in orders.sold_kw.items():
        if maintained[name] < sold_kw - 1e-6:
            product = controller.products[name]
            delay = f", of which the meter takes {product.delay_s:g} s" if product.delay_s else ""
            cause = (
                f"{sold_kw:g} kW is sold, but the DERs can hold only {maintained[name]:g} kW "
                f"within {product.full_s:g} s{delay}, beside the other products; sell less"
            )
            yield f"reserves.{name}_kw", cause


def _too_small(site: Site) -> Iterator[tuple[str, str]]:
    spec, sold_kw = site.spec(), site.standing_orders().sold_kw
    if not energy.is_limited(spec, sold_kw):
        return
    up_kw, down_kw, energy_kwh = energy.set_aside(spec, sold_kw)
    above_kw, below_kw = overlap_kw(spec)
    has_down_kw = -sum(der.range_kw[0] - der.baseline_kw for der in spec.ders) - below_kw
    has = [
        (up_kw, sum(der.range_kw[1] for der in spec.ders) - above_kw, "kW upwards"),
        (down_kw, has_down_kw, "kW downwards"),
        (energy_kwh, sum(der.storage.usable_kwh for der in spec.ders if der.storage), "kWh"),
    ]
    for needed, there, unit in has:
        if needed > there + 1e-6:
            cause = (
                f"a limited energy reservoir must set aside {needed:.4g} {unit} for this FCR, "
                f"and the site has {there:.4g}; it will drop out early, so sell less"
            )
            yield "reserves", cause


def _unproven(site: Site, measured: Measured) -> Iterator[tuple[str, str]]:
    spec, sold_kw = site.spec(), site.standing_orders().sold_kw
    guessed = {product: on_default_model(spec, measured, product) for product in sold_kw}
    for name in site.settings.ders:
        if products := [product for product, names in guessed.items() if name in names]:
            cause = (
                f"{name} counts for {', '.join(products)} on the default model of its speed, which "
                "is a guess; measure it with `dergate commission`, or give dead_time_s "
                "and lag_s"
            )
            yield f"ders.{name}.model", cause


def slowed(site: Site, measured: Measured) -> Iterator[tuple[str, str]]:
    spec, orders = site.spec(), site.standing_orders()
    slow = {name: why for name in orders.sold_kw if (why := too_slow(spec, measured, name))}
    if not slow:
        return
    maintained = planned(with_speeds(spec, measured), orders).maintained_kw(planned=True)
    for name, why in slow.items():
        if maintained[name] < orders.sold_kw[name] - 1e-6:
            cause = (
                f"{orders.sold_kw[name]:g} kW is sold, but {', '.join(why)}, which leaves "
                f"{maintained[name]:.4g} kW; sell less, or run `dergate forget` after a repair"
            )
            yield f"reserves.{name}_kw", cause


def _crowded_out(site: Site) -> Iterator[tuple[str, str]]:
    spec, orders = site.spec(), site.standing_orders()
    if not (pvs := [der for der in spec.ders if der.hybrid_with]):
        return
    best, sunny = (f(spec, orders).maintained_kw(planned=True) for f in (planned, in_full_sun))
    outputs = ", ".join(f"{pv.output_kw:g} kW for {pv.name} and {pv.hybrid_with}" for pv in pvs)
    for name, sold_kw in orders.sold_kw.items():
        if sunny[name] < best[name] - 1e-6:
            cause = (
                f"{sold_kw:g} kW is sold, but full sun leaves {sunny[name]:.4g} kW of a hybrid "
                f"inverter's output ({outputs}); sell less, or check its hybrid_max_kw"
            )
            yield f"reserves.{name}_kw", cause


def _doubts(site: Site, measured: Measured, proofs: Proofs) -> Iterator[tuple[str, str]]:
    yield from _too_small(site)
    yield from _crowded_out(site)
    yield from slowed(site, measured)
    yield from _unproven(site, measured)
    yield from fitness.doubts(site, proofs)
    yield from wire_time.doubts(site)
