"""Each DER's share of the site's power, once everything has settled.

Each activation goes to the cheapest DERs that are fast enough for it. What a DER has shown that
it cannot give goes to the others.
"""

from collections.abc import Mapping, Sequence

from gateway.control.ders.der import Der
from gateway.control.ders.limits import Range
from gateway.control.dispatch.eligibility import SpeedClass
from gateway.control.dispatch.handover import Tiers
from gateway.control.dispatch.merit_order import MeritOrder, Powers
from gateway.control.dispatch.switching import NOTHING_KW
from gateway.control.products.product import clamp

WORTH_A_STEP = 0.015
"""Of the activation: a lack for which a step is made, if the fast DERs can offset its excess."""


def by_merit(
    merit: MeritOrder,
    bases: Powers,
    classes: Sequence[SpeedClass],
    activations_kw: Mapping[str, float],
    counted_kw: Powers,
) -> Powers:
    """As if every DER gave what it is asked, but for those that are counted at a power."""
    at = {der: clamp(base_kw, *der.limits.available) for der, base_kw in bases.items()}
    silent_kw = sum([kw - at[der] for der, kw in counted_kw.items() if der.silence])
    changes = [sum([activations_kw[name] for name in speed.products]) for speed in classes]
    # A DER that its timer or its silence holds off its baseline gives part of an activation.
    held_kw = sum(at.values()) - sum(bases.values()) + silent_kw
    for rank, change_kw in enumerate(changes):
        given_kw = clamp(held_kw, min(change_kw, 0.0), max(change_kw, 0.0))
        changes[rank], held_kw = change_kw - given_kw, held_kw - given_kw
    left_kw = -held_kw
    for rank in reversed(range(len(classes))):
        if abs(changes[rank]) > NOTHING_KW:
            left_kw += _place(merit, changes[rank], at, bases, classes[:rank], classes[rank])
    if abs(left_kw) > NOTHING_KW:
        is_rounding = left_kw * (sum(changes) - held_kw) <= 0
        side = left_kw > 0
        merit.share(
            left_kw, at, lambda d: at[d] if is_rounding and d.gaps_kw else d.limits.available[side]
        )
    return at


def _place(
    merit: MeritOrder,
    change_kw: float,
    at: Powers,
    bases: Powers,
    faster: Sequence[SpeedClass],
    speed: SpeedClass,
) -> float:
    """Leaves room on the fast DERs for the faster products."""
    sign = 1 if change_kw > 0 else -1
    rooms = {der: max(0.0, sign * (der.limits.available[sign > 0] - bases[der])) for der in at}
    for each in faster:
        usable = {der: min(room_kw, each.reach_kw[der]) for der, room_kw in rooms.items()}
        if total_kw := sum(usable.values()):
            kept = min(1.0, each.held_kw(sign) / total_kw)
            rooms = {der: room_kw - kept * usable[der] for der, room_kw in rooms.items()}

    def edge(der: Der) -> float:
        return sign * min(sign * bases[der] + rooms[der], sign * at[der] + speed.reach_kw[der])

    return merit.share(change_kw, at, edge)


def make_up(
    merit: MeritOrder,
    at: Powers,
    tiers: Tiers,
    target_kw: float,
    activation_kw: float,
    connection: Range,
) -> None:
    """Brings the sum of `at` to the target, within what the movers have confirmed."""
    movers = tiers.movers
    is_short = _confine(at, movers) or len(movers) < len(at)
    smooth = [der for der in movers if not der.gaps_kw]
    missing_kw = merit.fill(target_kw - sum(at.values()), at, smooth)
    if len(smooth) == len(movers):
        return
    if is_short and abs(missing_kw) > NOTHING_KW:
        merit.fill(missing_kw, at, movers)
        _confine(at, movers)
        missing_kw = merit.fill(target_kw - sum(at.values()), at, smooth)
    if smooth and abs(missing_kw) > 1e-6:
        stepped = dict(at)
        merit.fill(missing_kw, stepped, movers, whole=True)
        _confine(stepped, movers)
        is_made = any(d.gaps_kw and at[d] != stepped[d] == d.setpoint_kw for d in movers)
        # Under a limit, fast DERs make room for a slow step long before it arrives.
        is_slow = any(stepped[der] != at[der] for der in tiers.slow)
        over_kw = abs((total_kw := sum(stepped.values())) - clamp(total_kw, *connection)) * is_slow
        is_worth_it = is_made or abs(missing_kw) > max(WORTH_A_STEP * abs(activation_kw), over_kw)
        excess_kw = merit.fill(target_kw - sum(stepped.values()), stepped, tiers.fast)
        if is_worth_it and abs(excess_kw) < WORTH_A_STEP * abs(activation_kw):
            at |= stepped
    # A step may overshoot the target, but not the grid limit.
    total_kw = sum(at.values())
    if abs(back_kw := clamp(total_kw, *connection) - total_kw) > 1e-6:
        merit.fill(back_kw, at, movers, whole=True)
        _confine(at, movers)
        merit.fill(clamp(target_kw, *connection) - sum(at.values()), at, smooth)


def _confine(at: Powers, movers: Sequence[Der]) -> bool:
    was_outside = False
    for der in movers:
        low_kw, high_kw = der.limits.usable
        if not low_kw <= at[der] <= high_kw:
            at[der], was_outside = clamp(at[der], low_kw, high_kw), True
    return was_outside
