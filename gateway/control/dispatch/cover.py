"""Quicker DERs make up for what the others do not give: their errors, and their power in flight.

Power in flight is covered for only as far as its DER takes part in an activation, or in an order
for the whole site. Beyond that its power is its own affair, and no battery is run to make its
baseline come true. But whichever DER is early or late, the sum stays within the grid limit.
"""

import math
from collections.abc import Sequence

from gateway.control.ders.der import Der
from gateway.control.ders.limits import Range
from gateway.control.dispatch.baselines import Baselines
from gateway.control.dispatch.handover import Tiers
from gateway.control.dispatch.merit_order import MeritOrder, Powers
from gateway.control.dispatch.switching import NOTHING_KW
from gateway.control.products.product import clamp

EXACT = 0.3
"""A DER whose error is under this share of the largest may make up for the others."""
_NO_PART = 0.0, -math.inf


class Cover:
    def __init__(self, merit: MeritOrder, baselines: Baselines) -> None:
        self._merit, self._baselines = merit, baselines
        self._parts: dict[Der, tuple[float, float]] = {}

    def part_kw(self, der: Der, now: float) -> float:
        """The most that it has lately been asked to give beyond its baseline."""
        most_kw, until = self._parts.get(der, _NO_PART)
        return math.inf if self._baselines.site_kw is not None else most_kw * (now < until)

    def command(
        self, now: float, tiers: Tiers, requests: Powers, asks: Powers, room: Range
    ) -> float:
        """Commands the slowest DERs first. Returns the power that was added for errors.

        `room` is how far the sum of the requests may fall and rise within the grid limit.
        """
        placed = dict(requests) if asks else requests
        added_kw = self._cover_errors(now, tiers, requests)
        _command(now, tiers.direct, requests, placed, asks)
        (lowest_kw, highest_kw), in_flight_kw, given_kw = room, 0.0, 0.0
        is_limited = lowest_kw > -math.inf or highest_kw < math.inf
        for rank in range(len(tiers.by_cover) - 1, 0, -1):
            _command(now, tiers.by_cover[rank], requests, placed, asks)
            for der in tiers.by_cover[rank]:
                part_kw = self._note_part(der, now, abs(requests[der] - self._baselines.kw[der]))
                power_kw = der.expected.power_kw(now + tiers.lead_s)
                gap_kw = power_kw - (final_kw := requests[der] + der.error_kw)
                if is_limited:
                    early_kw = gap_kw * der.expected.surely_left(tiers.lead_s)
                    # A late charger or generator stands still for many seconds.
                    late_kw = der.expected.if_late_kw(power_kw) if der.gaps_kw else power_kw
                    lowest_kw -= min(gap_kw, early_kw, late_kw - final_kw)
                    highest_kw -= max(gap_kw, early_kw, late_kw - final_kw)
                if der in tiers.covered:
                    in_flight_kw += clamp(gap_kw, -part_kw, part_kw)
            needed_kw = clamp(-in_flight_kw, *sorted((lowest_kw, highest_kw))) - given_kw
            if rank == 1:
                self._merit.fill(needed_kw, requests, tiers.fast)
            elif needed_kw:
                given_kw += self._beyond_the_fast(needed_kw, requests, tiers, rank)
        _command(now, tiers.fast, requests, placed, asks)
        return added_kw

    def _note_part(self, der: Der, now: float, part_kw: float) -> float:
        if part_kw > NOTHING_KW and part_kw >= self.part_kw(der, now):
            self._parts[der] = part_kw, now + 3 * der.spec.response_s
        return self.part_kw(der, now)

    def _cover_errors(self, now: float, tiers: Tiers, requests: Powers) -> float:
        errors_kw = [der.error_kw for der in tiers.movers]
        wanted_kw = left_kw = -sum(errors_kw)
        if abs(wanted_kw) <= 1e-6:
            return 0.0
        small_kw = EXACT * max(map(abs, errors_kw))
        for rank, tier in enumerate(tiers.by_speed):
            exact = [der for der in tier if not der.gaps_kw and abs(der.error_kw) <= small_kw]
            exact = [der for der in exact if _first_miss_kw(der, requests[der]) < abs(left_kw)]
            if rank:
                exact = [der for der in exact if self.part_kw(der, now)]
            left_kw = self._merit.fill(left_kw, requests, exact)
        return wanted_kw - left_kw

    def _beyond_the_fast(
        self, needed_kw: float, requests: Powers, tiers: Tiers, rank: int
    ) -> float:
        """What the fast DERs have no room for goes to those before `rank`."""
        beyond_kw = left_kw = self._merit.fill(needed_kw, dict(requests), tiers.fast)
        for tier in tiers.by_cover[1:rank]:
            left_kw = self._merit.fill(left_kw, requests, [der for der in tier if not der.gaps_kw])
        return beyond_kw - left_kw


def _first_miss_kw(der: Der, request_kw: float) -> float:
    """A DER that runs free hides its gain, and may miss by more than it is moved."""
    return der.expected.trim.doubt_kw(request_kw) if der.runs_free(request_kw, True) else 0.0


def _command(
    now: float, ders: Sequence[Der], requests: Powers, placed: Powers, asks: Powers
) -> None:
    """A DER that is held back from where it was `placed`, to cover for another, is not opened."""
    for der in ders:
        if (ask_kw := asks.get(der)) is not None:
            covered_kw = requests[der] - placed[der]
            is_held_back = covered_kw * (ask_kw - placed[der]) <= 0
            if is_held_back and abs(covered_kw) > der.expected.caps.tolerance_kw / 2:
                ask_kw = None
        der.command(now, requests[der], ask_kw)
