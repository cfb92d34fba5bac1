"""An order's delivery over the whole pool, as the gateway's own report judges it."""

import time
from functools import partial

import numpy as np

from aggregator.jobs.job import Dispatch, Share
from aggregator.model import Market, Order
from aggregator.store.registry import RefusedError, Registry
from aggregator.store.series import MAX_ASSET_SECONDS, Values, sampled
from gateway.analysis.delivery.report import Report
from gateway.analysis.delivery.rules import Tolerances, channel
from gateway.analysis.delivery.series import Delivery
from gateway.analysis.delivery.sharing import Claim
from gateway.analysis.delivery.timeline import Window
from gateway.analysis.delivery.unknown_past import in_doubt

SAMPLES_S = 6.0
"""The newest seconds are still on their way."""


def given_kw(
    registry: Registry, share: Share, seconds: Values, requested_kw: Values | float | None
) -> Values:
    """A DER's change from its baseline, less what the site's reserves had it do meanwhile.

    Samples have activation only for the site. The DER's part is its request beyond its share.
    """
    read = partial(sampled, registry, share.site, seconds=seconds)
    change_kw = read(["ders", share.der or "", "power_kw"]) - share.baseline_kw
    if requested_kw is None:
        return change_kw
    site_kw = read(["setpoint_kw"]) - read(["baseline_kw"])
    sent_kw, wanted_kw = (
        read(["ders", share.der or "", key]) for key in ("setpoint_kw", "request_kw")
    )
    beyond_kw = np.where(np.isnan(wanted_kw), sent_kw, wanted_kw) - share.baseline_kw - requested_kw
    own_kw = np.clip(beyond_kw, np.minimum(site_kw, 0), np.maximum(site_kw, 0))
    return change_kw - np.nan_to_num(own_kw)


def report(registry: Registry, order: Order) -> Report:
    """A share with no data gave nothing. Power is judged by FCR's corridor, the strictest."""
    product = registry.get(Market, order.market).product
    record = Dispatch.model_validate(registry.dispatch(order.ref))
    end_s = order.end_s
    if record.state == "cancelled":
        end_s = max((share.end_s for share in record.shares), default=end_s)
    seconds = np.arange(order.start_s + 0.5, min(end_s, time.time() - SAMPLES_S))
    if (
        product == "power_factor"
        or not record.shares
        or not len(seconds)
        or not any(order.steps_kw)
    ):
        raise RefusedError(409, "this order has delivered no active power that could be judged")
    if len(seconds) * len(record.shares) > MAX_ASSET_SECONDS:
        raise RefusedError(422, f"it has over {MAX_ASSET_SECONDS:,} seconds of shares")
    steps = ((seconds - order.start_s) // order.step_s).astype(int)
    ordered_kw = np.array(order.steps_kw)[steps]
    requested_kw, power_kw, baseline_kw, held_kw = np.zeros((4, len(seconds)))
    is_heard = np.zeros(len(seconds), bool)
    for share in record.shares:
        own = (seconds >= share.start_s) & (seconds < share.end_s)
        read = partial(sampled, registry, share.site, seconds=seconds[own])
        if share.der:
            amounts_kw = np.array(share.amounts)[steps[own]] if share.amounts else None
            kw = given_kw(registry, share, seconds[own], amounts_kw) + share.baseline_kw
            base_kw = np.full(len(kw), share.baseline_kw)
        else:
            kw, activation_kw = (
                read(["power_kw"]),
                np.nan_to_num(read(["products", product, "activation_kw"])),
            )
            base_kw = read(["setpoint_kw"]) - activation_kw
            requested_kw[own] += activation_kw
            held_kw[own] += np.nan_to_num(read(["products", product, "maintained_kw"]))
        is_known = ~np.isnan(kw + base_kw)
        power_kw[own] += np.where(is_known, kw, 0)
        baseline_kw[own] += np.where(is_known, base_kw, 0)
        is_heard[own] |= is_known
    change_kw = np.where(is_heard | (ordered_kw == 0), power_kw - baseline_kw, np.nan)
    times = seconds, np.ones(len(seconds))
    if product == "power":
        capacity_kw = np.full(len(seconds), max(map(abs, order.steps_kw)))
        found = Delivery("power", *times, ordered_kw, change_kw, capacity_kw, baseline_kw, power_kw)
    else:
        is_there = held_kw >= ordered_kw * (1 - 1e-3)
        found = Delivery(
            product,
            *times,
            requested_kw,
            change_kw,
            ordered_kw,
            baseline_kw,
            power_kw,
            is_there,
            is_there,
        )
        found.is_sampled = True
    judged, window = Report(f"order {order.ref}", Tolerances()), Window(*times)
    if product != "power":
        edges_kw = channel(product, judged.tolerances.rule(product), window, requested_kw)
        claim = Claim(requested_kw, edges_kw, ordered_kw, np.zeros(len(seconds)))
        found.in_doubt = in_doubt(window, {product: claim}, change_kw, judged.tolerances)
    judged.add(window, [found])
    judged.finish()
    return judged
