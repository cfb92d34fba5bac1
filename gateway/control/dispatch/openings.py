"""What to ask of DERs that could never show more than they were last seen to have.

PV, wind and consumers that run free are opened as far as the grid limit has room, beside what
the reserves may yet need. A DER that has shown a limit is probed just beyond it.
"""

import math
from typing import NamedTuple

from gateway.control.ders.der import Der
from gateway.control.ders.limits import Range
from gateway.control.dispatch.eligibility import DOWN, UP
from gateway.control.dispatch.merit_order import Powers
from gateway.control.dispatch.switching import NOTHING_KW
from gateway.control.products.product import clamp

NOT_WORTH_CLOSING = 0.003
"""Of the activation: PV is left open for a smaller part than this."""
HELD_S = 15.0
TURN_S = 30.0
"""Idle consumers take turns of this length where there is not room to start them all."""
UNDER_SITE_ORDER = 0.1
"""Of its rating: under an order for the whole site, how far PV may run past its request."""


class Room(NamedTuple):
    spare_kw: Range
    """How much further the site's power may fall and rise, both without a sign."""
    reserved_kw: Range
    """How much of that the reserves may yet need."""
    has_site_order: bool


class FreeRunning:
    """Which DERs are to be opened.

    PV that an activation has just held back stays so for a while. Each closing shows its gain
    error anew, so PV that is barely needed would otherwise swing by far more than it is asked.
    """

    def __init__(self) -> None:
        self._held_at: dict[Der, float] = {}

    def ders(
        self, now: float, requests: Powers, merited: Powers, activation_kw: float
    ) -> list[Der]:
        held_at, free = self._held_at, []
        for der, kw in requests.items():
            if kw == der.limits.ordered_kw:
                continue
            slack_kw = NOT_WORTH_CLOSING * max(-activation_kw, 0.0) * der.is_weather_driven
            if der.runs_free(kw + slack_kw, der.runs_free(merited[der])):
                if now - held_at.get(der, -math.inf) > HELD_S:
                    free.append(der)
            elif der.is_weather_driven:
                held_at[der] = now
        if activation_kw > -NOTHING_KW:
            held_at.clear()
        return free


def opened(now: float, free: list[Der], requests: Powers, room: Room) -> Powers:
    asks: Powers = {}
    for sign in (UP, DOWN) if free else ():
        ders = [der for der in free if der.is_consumer == (sign == DOWN)]
        left_kw, margins_kw = room.spare_kw[sign > 0], {}
        if ders and left_kw < math.inf:
            taken_kw = max(room.reserved_kw[sign > 0], _on_the_way_kw(sign, requests))
            left_kw, turn = max(left_kw - taken_kw, 0.0), int(now / TURN_S) % len(ders)
            ders = ders[turn:] + ders[:turn]
            margins_kw = _margins_kw(ders, requests, left_kw)
            left_kw = max(left_kw - sum(margins_kw.values()), 0.0)
        for place, der in enumerate(ders):
            margin_kw = margins_kw.get(der, 0.0)
            most_kw = margin_kw + left_kw / (len(ders) - place)
            if (start_kw := _start_kw(der, requests[der])) > most_kw:
                # Only the first is told of too little room, which then keeps it from chattering.
                most_kw = start_kw if start_kw <= left_kw else 0.0 if place else left_kw
            if der.is_weather_driven and room.has_site_order:
                most_kw = min(most_kw, UNDER_SITE_ORDER * der.spec.rated_kw)
            more_kw = clamp(sign * (der.limits.ordered_kw - requests[der]), 0.0, most_kw)
            asks[der] = requests[der] + sign * more_kw
            left_kw -= more_kw - margin_kw if more_kw >= start_kw else 0.0
    return asks


def _margins_kw(ders: list[Der], requests: Powers, room_kw: float) -> Powers:
    """The room that goes first to PV which shows its sun only through its power.

    A limit within its gain error of that power would bite, and pass for less sun. The limit would
    then follow the power down, again and again. So where room is short, each first keeps the limit
    that it has.
    """
    needs_kw = {
        der: 2 * (der.expected.trim.doubt_kw(requests[der]) + der.expected.caps.tolerance_kw)
        for der in ders
        if der.expected.is_guessed
    }
    if sum(needs_kw.values()) <= room_kw:
        return needs_kw
    had_kw = {
        der: clamp(der.expected.trim.power_kw(der.setpoint_kw or 0.0) - requests[der], 0.0, kw)
        for der, kw in needs_kw.items()
    }
    kept_kw = _scaled_to(room_kw, had_kw)
    lacks_kw = {der: kw - kept_kw[der] for der, kw in needs_kw.items()}
    more_kw = _scaled_to(max(room_kw - sum(kept_kw.values()), 0.0), lacks_kw)
    return {der: kw + more_kw[der] for der, kw in kept_kw.items()}


def _scaled_to(room_kw: float, wanted_kw: Powers) -> Powers:
    if (total_kw := sum(wanted_kw.values())) <= room_kw:
        return wanted_kw
    return {der: kw * room_kw / total_kw for der, kw in wanted_kw.items()}


def _start_kw(der: Der, request_kw: float) -> float:
    """What an idle consumer needs to be allowed, before it can draw anything."""
    if not der.gaps_kw or request_kw < -der.expected.caps.tolerance_kw:
        return 0.0
    return request_kw - der.gaps_kw[-1][0]


def probe(
    now: float, asks: Powers, requests: Powers, merited: Powers, missing_kw: float, is_needed: bool
) -> None:
    """Adds to `asks`. The site lacks `missing_kw`; `is_needed` says that capacity matters."""
    capped = [der for der in requests if der.expected.caps.is_capped]
    smooth = sum([not der.gaps_kw for der in capped])
    for der in capped:
        request_kw, share_kw = requests[der], merited[der]
        if der.gaps_kw:
            ask_kw = request_kw if share_kw == clamp(share_kw, *der.limits.usable) else share_kw
        else:
            part_kw = missing_kw / smooth if abs(missing_kw) > 1e-6 else 0.0
            ask_kw = der.expected.caps.probe_kw(now, request_kw, share_kw, part_kw, is_needed)
        more_kw, opened_kw = ask_kw - request_kw, asks.get(der, request_kw) - request_kw
        if abs(more_kw) > abs(opened_kw) or more_kw * opened_kw < 0:
            asks[der] = ask_kw


def _on_the_way_kw(sign: int, requests: Powers) -> float:
    """What the other kinds of DER may still give beyond their requests, from earlier setpoints."""
    total_kw = 0.0
    for der, kw in requests.items():
        if not (der.is_weather_driven if sign > 0 else der.is_consumer):
            recent = der.expected.bracket.recent
            over_kw = recent.high - kw if sign > 0 else kw - recent.low
            total_kw += max(over_kw - der.expected.caps.tolerance_kw, 0.0)
    return total_kw
