"""A window of a plain file's columns, as one product's delivery.

The columns go by their headings less `_kw`. A replay's file has one for each product.
"""

from collections.abc import Mapping

import numpy as np

from gateway.analysis.delivery import sharing
from gateway.analysis.delivery.rules import Tolerances, channel, members
from gateway.analysis.delivery.series import Array, Delivery, is_untrusted, known
from gateway.analysis.delivery.timeline import Window
from gateway.analysis.delivery.unknown_past import in_doubt
from gateway.control.products import PRODUCTS


def requested_kw(product: str, found: Mapping[str, Array], baseline_kw: Array) -> Array:
    """What a limit cut from an activation was requested all the same."""
    if own := [name for name in members(product) if name in found]:
        cuts = [known(found[cut]) for name in own if (cut := f"{name}_shortfall") in found]
        total_kw: Array = np.sum([found[name] for name in own] + cuts, axis=0)
        return total_kw
    change_kw = found["setpoint"] - baseline_kw
    # Subtracting in single precision leaves crumbs, and those are no activation.
    change_kw[abs(change_kw) <= 1e-6 * abs(baseline_kw)] = 0
    return change_kw + known(found["shortfall"]) if "shortfall" in found else change_kw


def _share(
    delivery: Delivery, window: Window, found: Mapping[str, Array], tolerances: Tolerances
) -> None:
    """Leaves the delivery its own part of the power, where the file has other products too."""
    moved_kw, baseline_kw, own = delivery.given_kw, delivery.baseline_kw, members(delivery.product)
    requests = {name: found[name] for name in PRODUCTS if name in found}
    if is_alone := {*requests} <= {*own}:
        requests = {delivery.product: delivery.requested_kw}
    claims = {
        name: sharing.Claim(
            kw,
            channel(name, tolerances.rule(name), window, kw),
            delivery.capacity_kw
            if is_alone or name in own
            else np.full_like(kw, abs(known(kw)).max()),
            np.zeros_like(kw),
        )
        for name, kw in requests.items()
    }
    delivery.in_doubt = in_doubt(window, claims, moved_kw, tolerances)
    if not is_alone:
        shares = sharing.given_kw(claims, moved_kw, sharing.baseline_room_kw(window, baseline_kw))
        delivery.given_kw = np.sum([shares[name] for name in own if name in shares], axis=0)
        delivery.uncertain_kw = sharing.uncertain_kw(claims, own)


def delivery_of(
    product: str,
    window: Window,
    found: Mapping[str, Array],
    capacity_kw: float,
    tolerances: Tolerances,
) -> Delivery:
    power_kw, available_kw = found["power"], found.get("available")
    up, down = not product.endswith("_down"), not product.endswith(("_up", "ffr"))
    baseline_kw = found.get("baseline", np.zeros_like(power_kw))
    if available_kw is not None and "baseline" not in found:
        baseline_kw = available_kw - capacity_kw * up
    delivery = Delivery(
        product,
        window.time_s,
        window.lasts_s,
        requested_kw(product, found, baseline_kw),
        power_kw - baseline_kw,
        np.full_like(power_kw, capacity_kw),
        baseline_kw,
        power_kw,
    )
    _share(delivery, window, found, tolerances)
    if "trusted_hz" in found:
        delivery.is_blind = is_untrusted(found["trusted_hz"])
        delivery.is_blind[window.gaps] = False
    if available_kw is not None:
        min_kw = capacity_kw * (1 - 1e-4)
        delivery.can_up = (available_kw - baseline_kw >= min_kw) | (not up)
        delivery.can_down = (baseline_kw >= min_kw) | (not down)
        delivery.available_kw, delivery.lost_kw = available_kw, available_kw - power_kw
        delivery.min_lost_kw = np.maximum(available_kw - found["setpoint"], 0)
    return delivery
