"""An order's delivery over the whole pool, as the gateway's own report judges it."""

import time
from collections import defaultdict
from functools import partial

import numpy as np

from aggregator.attribution import SiteSeconds
from aggregator.fleet import Key
from aggregator.jobs.gauge import OF_SHARE
from aggregator.jobs.record import Dispatch, Share, Terms
from aggregator.model import Market, Order
from aggregator.signal.due import Sale, due
from aggregator.store import signals
from aggregator.store.registry import RefusedError, Registry
from aggregator.store.series import MAX_ASSET_SECONDS, Values, sampled
from gateway.analysis.delivery.kpis import Figures
from gateway.analysis.delivery.report import Report
from gateway.analysis.delivery.rules import Tolerances, channel
from gateway.analysis.delivery.series import Delivery, Lookback
from gateway.analysis.delivery.sharing import Claim
from gateway.analysis.delivery.timeline import Window
from gateway.analysis.delivery.unknown_past import in_doubt
from gateway.control.products import PRODUCTS

SAMPLES_S = 6.0
"""The newest seconds are still on their way."""
BESIDE_S = -5.0, 0.0, 2.0
"""Around a step of another order on the same DER, that order's power may be anywhere between."""
RIDING_S = 30.0
"""A DER's part of its site's reserves is judged over this time."""
_AGAINST = {
    "order": "It is judged against the power that was ordered.",
    "signal": "It is judged against its part of the TSO's signal, as the pool stored it.",
    "activations": "It is judged against the sites' own activations, as no signal is stored for "
    "it. A request that never reached the sites does not show.",
}


class OrderReport(Report):
    def __init__(self, order: Order, product: str, against: str) -> None:
        # No grid code applies to power, so it has the accuracy with which an order is `met`.
        tolerances = Tolerances(meter=OF_SHARE) if product == "power" else Tolerances()
        super().__init__(f"order {order.ref}", tolerances)
        self.against = against
        if product == "power" or PRODUCTS[product].signal:
            self.notes.append(_AGAINST[against])

    def figures(self) -> Figures:
        return super().figures() | {"judged_against": self.against}


def given_kw(
    registry: Registry,
    share: Share,
    seconds: Values,
    requested_kw: Values | float | None,
    lag_kw: Values | None = None,
) -> Values:
    """A DER's change from its baseline, less what the site's reserves had it do meanwhile.

    Samples have activation only for the site. The DER's part is its request beyond its share.
    An error within that part of the site's `lag_kw` is the reserves'. Orders that share the DER
    share the rest.
    """
    read = partial(sampled, registry, share.site, seconds=seconds)
    change_kw = read(["ders", share.der or "", "power_kw"]) - share.baseline_kw
    if requested_kw is None:
        return change_kw
    changes = np.array([(-np.inf, 0.0), *share.beside])
    near_s = np.maximum(np.add.outer(BESIDE_S, seconds), share.start_s)
    near_kw = changes[np.searchsorted(changes[:, 0], near_s, "right") - 1, 1]
    beside_kw = np.clip(np.nan_to_num(change_kw) - requested_kw, near_kw.min(0), near_kw.max(0))
    change_kw -= beside_kw
    site_kw = read(["setpoint_kw"]) - read(["baseline_kw"])
    sent_kw, wanted_kw = (
        read(["ders", share.der or "", key]) for key in ("setpoint_kw", "request_kw")
    )
    beyond_kw = np.where(np.isnan(wanted_kw), sent_kw, wanted_kw) - share.baseline_kw - requested_kw
    own_kw = np.clip(beyond_kw - beside_kw, np.minimum(site_kw, 0), np.maximum(site_kw, 0))
    change_kw -= np.nan_to_num(own_kw)
    if lag_kw is not None and lag_kw.any():
        recent = Lookback(seconds, RIDING_S)
        own, site = (recent.pick(np.fmax, abs(np.nan_to_num(kw))) for kw in (own_kw, site_kw))
        low_kw, high_kw = lag_kw * own / np.maximum(site, 1e-9)
        change_kw -= np.clip(change_kw - requested_kw, low_kw, high_kw)
    theirs = abs(beside_kw) / np.maximum(abs(beside_kw) + np.abs(requested_kw), 1e-9)
    found: Values = change_kw - theirs * (change_kw - requested_kw)
    return found


def report(registry: Registry, order: Order, now: float | None = None) -> Report:
    """A share with no data gave nothing. Power has FCR's times, the strictest."""
    product = registry.get(Market, order.market).product
    record, end_s = _record(registry, order)
    seconds = np.arange(order.start_s + 0.5, min(end_s, (now or time.time()) - SAMPLES_S))
    ordered_kw = _ordered_kw(order, record, seconds)
    if product == "power_factor" or not record.shares or not ordered_kw.any():
        raise RefusedError(409, "this order has delivered no active power that could be judged")
    if len(seconds) * len({share.key for share in record.shares}) > MAX_ASSET_SECONDS:
        raise RefusedError(422, f"it has over {MAX_ASSET_SECONDS:,} seconds of shares")
    own = slice(None)
    if product == "power":
        # Its start is a step like any other, so it needs the second before, when nothing was due.
        seconds, ordered_kw = np.append(seconds[0] - 1, seconds), np.append(0.0, ordered_kw)
        own = slice(1, len(seconds))
        found, against = _power(registry, record, seconds, ordered_kw), "order"
    else:
        found, against = _reserve(registry, record, product, seconds, ordered_kw), "activations"
        if PRODUCTS[product].signal and _apply_signal(registry, order, record, found):
            against = "signal"
    requested_kw, change_kw = found.requested_kw, found.given_kw
    judged = OrderReport(order, product, against)
    window = Window(seconds, np.ones(len(seconds)), own=own)
    if product != "power":
        edges_kw = channel(product, judged.tolerances.rule(product), window, requested_kw)
        claim = Claim(requested_kw, edges_kw, ordered_kw, np.zeros(len(seconds)))
        found.in_doubt = in_doubt(window, {product: claim}, change_kw, judged.tolerances)
    judged.add(window, [found])
    judged.finish()
    return judged


def _record(registry: Registry, order: Order) -> tuple[Dispatch, float]:
    """With the time at which the order ended."""
    record = Dispatch.model_validate(registry.dispatch(order.ref))
    record.anchor(order.start_s, order.step_s)
    end_s = order.end_s
    if record.state == "cancelled":
        end_s = min(end_s, max((share.end_s for share in record.shares), default=end_s))
    return record, end_s


def _apply_signal(registry: Registry, order: Order, record: Dispatch, found: Delivery) -> bool:
    """Whether one is stored. With or without, what was due while the pool was down is missing."""
    seconds, others = np.asarray(found.time_s, float), []
    for market in registry.all(Market, {"product": found.product}):
        for each in registry.all(Order, {"market": market.ref}):
            if each.ref != order.ref and each.start_s <= seconds[-1] and each.end_s > seconds[0]:
                theirs, end_s = _record(registry, each)
                if theirs.shares:
                    is_on = (seconds >= each.start_s) & (seconds < end_s)
                    kw = is_on * _ordered_kw(each, theirs, seconds)
                    others.append(Sale(each.control_area, kw, _told_kw(theirs, seconds)))
    own = Sale(order.control_area, _ordered_kw(order, record, seconds), _told_kw(record, seconds))
    is_known, kept_since_s = signals.uptime(registry, seconds)
    if stored := due(registry, found.product, seconds, own, others):
        found.requested_kw, found.given_kw = stored
        found.power_kw = found.baseline_kw + np.nan_to_num(found.given_kw)
    else:
        is_known |= seconds < kept_since_s
    found.requested_kw = np.where(is_known | (own.ordered_kw == 0), found.requested_kw, np.nan)
    return stored is not None


def _told_kw(record: Dispatch, seconds: Values) -> dict[str, Values]:
    """Each site's shares of a reserve."""
    found: dict[str, Values] = defaultdict(lambda: np.zeros(len(seconds)))
    for share in record.shares:
        is_on = (seconds >= share.start_s) & (seconds < share.last_s)
        found[share.site] += is_on * _steps_kw(share.amounts, share.origin_s, share.step_s, seconds)
    return dict(found)


def _ordered_kw(order: Order, record: Dispatch, seconds: Values) -> Values:
    """What was ordered at each second, whatever became of the order later."""
    found = np.zeros(len(seconds))
    first = Terms(from_s=order.start_s, steps_kw=order.steps_kw, period_s=order.period_s)
    for terms in record.terms or [first]:
        own, step_s = seconds >= terms.from_s, terms.period_s / len(terms.steps_kw)
        found[own] = _steps_kw(terms.steps_kw, order.start_s, step_s, seconds[own])
    return found


def _steps_kw(steps_kw: list[float], origin_s: float, step_s: float, seconds: Values) -> Values:
    steps = ((seconds - origin_s) // step_s).astype(int)
    found: Values = np.array(steps_kw)[np.clip(steps, 0, len(steps_kw) - 1)]
    return found


def _power(registry: Registry, record: Dispatch, seconds: Values, ordered_kw: Values) -> Delivery:
    """A DER counts for as long as it may have acted on a share, and once at each second."""
    change_kw, baseline_kw = np.zeros((2, len(seconds)))
    is_heard = ordered_kw == 0
    newer_s: dict[Key, float] = {}
    lags_kw = {
        site: SiteSeconds(registry, site, seconds).lag_kw()
        for site in {share.site for share in record.shares}
    }
    for share in reversed(record.shares):
        last_s = min(share.last_s, newer_s.get(share.key, np.inf))
        own = np.flatnonzero((seconds >= share.start_s) & (seconds < last_s))
        newer_s[share.key], amounts_kw = share.start_s, None
        if share.amounts:
            amounts_kw = _steps_kw(share.amounts, share.origin_s, share.step_s, seconds[own])
        kw = given_kw(registry, share, seconds[own], amounts_kw, lags_kw[share.site][:, own])
        heard = own[~np.isnan(kw)]
        change_kw[heard] += kw[~np.isnan(kw)]
        baseline_kw[heard] += share.baseline_kw
        is_heard[heard] = True
    ones, power_kw = np.ones(len(seconds)), baseline_kw + change_kw
    capacity_kw = np.where(ordered_kw, abs(ordered_kw), abs(ordered_kw).max())
    change_kw = np.where(is_heard, change_kw, np.nan)
    return Delivery(
        "power", seconds, ones, ordered_kw, change_kw, capacity_kw, baseline_kw, power_kw
    )


def _reserve(
    registry: Registry, record: Dispatch, product: str, seconds: Values, ordered_kw: Values
) -> Delivery:
    """The sites that were heard show how far the product was activated, and so what was due.

    Of a site that has sold more than this order's share, the order gets its proportion.
    """
    activated_kw, weight_kw, shared_kw, power_kw, baseline_kw, held_kw = np.zeros((6, len(seconds)))
    is_heard, is_called = ordered_kw == 0, PRODUCTS[product].signal is not None
    for site, told_kw in _told_kw(record, seconds).items():
        own = np.flatnonzero(told_kw)
        samples = SiteSeconds(registry, site, seconds)
        sold_kw, maintained_kw, activation_kw = samples.products[product][:, own]
        kw = samples.power_kw[own]
        base_kw = kw - samples.given_kw(product)[own]
        is_known = ~np.isnan(kw + base_kw)
        part = is_known * told_kw[own] / np.maximum(sold_kw, told_kw[own])
        power_kw[own] += part * np.nan_to_num(kw)
        baseline_kw[own] += part * np.nan_to_num(base_kw)
        # A site that holds nothing may not see the frequency, so it counts only if all are so.
        weight = part * (sold_kw if is_called else maintained_kw + 1e-9 * sold_kw)
        activated_kw[own] += weight * activation_kw / np.maximum(sold_kw, 1e-9)
        weight_kw[own] += weight
        shared_kw += told_kw
        held_kw[own] += part * maintained_kw
        is_heard[own] |= is_known
    # The signal is shared over what the sites hold, and the frequency knows only what was sold.
    due_kw = shared_kw if is_called else ordered_kw
    level = activated_kw / np.where(weight_kw > 0, weight_kw, np.nan)
    requested_kw = np.where(ordered_kw > 0, level * due_kw, 0.0)
    change_kw = np.where(is_heard, power_kw - baseline_kw, np.nan)
    is_there = held_kw >= ordered_kw * (1 - 1e-3)
    found = Delivery(
        product,
        seconds,
        np.ones(len(seconds)),
        requested_kw,
        change_kw,
        ordered_kw,
        baseline_kw,
        power_kw,
        is_there,
        is_there,
    )
    found.is_sampled = True
    return found
