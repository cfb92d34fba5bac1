"""From the site's target to each DER's request.

1. `shares` says who is to give what in the end, and `handover` who is requested what now.
2. The fast DERs cover for the power that slower ones still have in flight.
3. Whichever of those is early or late, the sum stays within the grid limit.

A DER is covered for only as far as it takes part in an activation, or in an order for the whole
site. Beyond that its power is its own affair, and no battery is run to make its baseline
come true.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from gateway.control.ders.der import Der
from gateway.control.ders.limits import Range
from gateway.control.dispatch import shares
from gateway.control.dispatch.baselines import Baselines
from gateway.control.dispatch.eligibility import DOWN, UP, SpeedClass
from gateway.control.dispatch.handover import Handover, Tiers
from gateway.control.dispatch.merit_order import MeritOrder, Powers
from gateway.control.dispatch.openings import Room, opened, probe
from gateway.control.dispatch.switching import NOTHING_KW
from gateway.control.products.product import clamp

EXACT = 0.3
"""A DER whose error is under this share of the largest may make up for the others."""
_NO_PART = 0.0, -math.inf


class Dispatch:
    def __init__(self, ders: Sequence[Der], merit: MeritOrder, baselines: Baselines) -> None:
        self.counted_kw: Powers = {}
        """Each DER that is not controllable, at what it adds to the target."""
        self.unaccounted_kw = self.error_kw = 0.0
        """Beyond the target: what DERs give that are out of control, and what no trim removes."""
        self._ders, self._merit, self._baselines = ders, merit, baselines
        self._handover, self._tiers = Handover(merit), Tiers(ders)
        self._classes: Sequence[SpeedClass] = ()
        self._parts: dict[Der, tuple[float, float]] = {}
        self._is_needed = False
        self._alone: Der | None = None

    def carry_on(self, last: "Dispatch") -> None:
        """New settings do not cut a hand-over short."""
        offsets_kw = {der.name: kw for der, kw in last._handover.offsets_kw.items()}
        self._handover.offsets_kw = {der: offsets_kw.get(der.name, 0.0) for der in self._ders}

    def plan(self, classes: Sequence[SpeedClass], is_limited: bool) -> None:
        """Call whenever the baselines, or a DER's ranges or speed, have changed."""
        self._classes, self._tiers = classes, Tiers(self._ders)
        is_sold = any(speed.held_kw(UP) or speed.held_kw(DOWN) for speed in classes)
        self._is_needed = is_sold or is_limited or self._baselines.site_kw is not None
        first, *others = self._ders
        is_plain = first.is_battery and first.is_controllable and not first.expected.caps.is_capped
        self._alone = first if is_plain and not others else None

    @property
    def range_kw(self) -> Range:
        """What the DERs can be asked for, with what silent ones still hold."""
        low_kw = high_kw = 0.0
        for der in self._ders:
            held_kw = der.silence.held_activation_kw if der.silence else 0.0
            low_kw += der.limits.rated[0] + min(held_kw, 0.0)
            high_kw += der.limits.rated[1] + max(held_kw, 0.0)
        return low_kw, high_kw

    def part_kw(self, der: Der, now: float) -> float:
        """The most that it has lately been asked to give beyond its baseline."""
        most_kw, until = self._parts.get(der, _NO_PART)
        return math.inf if self._baselines.site_kw is not None else most_kw * (now < until)

    def _note_part(self, der: Der, now: float, part_kw: float) -> float:
        if part_kw > NOTHING_KW and part_kw >= self.part_kw(der, now):
            self._parts[der] = part_kw, now + 3 * der.spec.response_s
        return self.part_kw(der, now)

    def run(
        self, now: float, activations_kw: Mapping[str, float], target_kw: float, limit: Range
    ) -> None:
        if der := self._alone:
            der.command(now, target_kw)
            self.unaccounted_kw, self.error_kw, self.counted_kw = 0.0, der.error_kw, {}
            return
        bases, tiers = self._baselines.kw, self._tiers
        self.counted_kw, self.unaccounted_kw, self.error_kw = {}, 0.0, 0.0
        if len(tiers.movers) < len(self._ders):
            self._count_the_rest(now, bases, target_kw, limit)
        merited = shares.by_merit(
            self._merit, bases, self._classes, activations_kw, self.counted_kw
        )
        at = merited | self.counted_kw
        goal_kw = clamp(target_kw, *limit)
        activation_kw = target_kw - sum(bases.values())
        shares.make_up(self._merit, at, tiers, goal_kw, activation_kw, limit)
        total_kw = sum(at.values())
        requests = self._handover.requests(
            now, tiers, bases, at, partial(self._kept_kw, activations_kw)
        )
        asks = opened(now, requests, merited, self._room(activations_kw, total_kw, limit))
        probe(now, asks, requests, merited, goal_kw - total_kw, self._is_needed)
        placed = dict(requests) if asks else requests
        self._cover_errors(requests)
        _command(now, (*tiers.direct, *tiers.slow), requests, placed, asks)
        if tiers.slow:
            self._cover_in_flight(now, requests, total_kw, limit)
        _command(now, tiers.fast, requests, placed, asks)
        self.error_kw += sum([der.error_kw + der.overdraw_kw for der in tiers.movers])

    def _count_the_rest(self, now: float, bases: Powers, target_kw: float, limit: Range) -> None:
        for der in self._ders:
            if der.is_controllable:
                continue
            if der.fault or der.is_locked:
                if not der.is_locked:
                    der.hold(now, der.idle_kw)
                counted_kw = power_kw = der.expected.power_kw(now + self._tiers.lead_s)
                if der.silence and self._baselines.site_kw is None:
                    counted_kw = der.silence.activation_kw(power_kw)
                self.unaccounted_kw += power_kw - counted_kw
            else:
                counted_kw, more_kw = bases[der], der.limits.ordered_kw - bases[der]
                if counted_kw != der.limits.requested_kw:
                    more_kw = 0.0
                down_kw, up_kw = max(target_kw - limit[0], 0.0), max(limit[1] - target_kw, 0.0)
                der.command(now, counted_kw, counted_kw + clamp(more_kw, -down_kw, up_kw))
                self.error_kw += der.error_kw + der.overdraw_kw
            self.counted_kw[der] = counted_kw
            self._handover.offsets_kw[der] = counted_kw - bases[der]

    def _kept_kw(
        self, activations_kw: Mapping[str, float], sign: int, slower: Sequence[Der]
    ) -> float:
        kept_kw = needed_kw = 0.0
        for speed in self._classes:
            needed_kw += speed.unused_kw(sign, activations_kw)
            slow_kw = sum(speed.reach_kw[der] for der in slower)
            kept_kw = max(kept_kw, needed_kw - slow_kw)
        return kept_kw

    def _room(self, activations_kw: Mapping[str, float], total_kw: float, limit: Range) -> Room:
        spare_kw = total_kw - limit[0], limit[1] - total_kw
        down_kw = up_kw = 0.0
        for speed in self._classes if min(spare_kw) < math.inf else ():
            down_kw += speed.unused_kw(DOWN, activations_kw)
            up_kw += speed.unused_kw(UP, activations_kw)
        return Room(spare_kw, (down_kw, up_kw), self._baselines.site_kw is not None)

    def _cover_errors(self, requests: Powers) -> None:
        """The quickest DERs that give what they are asked make up for those that do not."""
        errors_kw = [der.error_kw for der in self._tiers.movers]
        if abs(left_kw := -sum(errors_kw)) <= 1e-6:
            return
        small_kw = EXACT * max(map(abs, errors_kw))
        self.error_kw += left_kw
        for rank, tier in enumerate(self._tiers.by_speed):
            exact = [der for der in tier if not der.gaps_kw and abs(der.error_kw) <= small_kw]
            if rank:
                exact = [der for der in exact if self.part_kw(der, der.commanded_at)]
            left_kw = self._merit.fill(left_kw, requests, exact)
        self.error_kw -= left_kw

    def _cover_in_flight(self, now: float, requests: Powers, total_kw: float, limit: Range) -> None:
        tiers, bases = self._tiers, self._baselines.kw
        low_kw = high_kw = total_kw
        in_flight_kw = 0.0
        for der in tiers.slow:
            part_kw = self._note_part(der, now, abs(requests[der] - bases[der]))
            gap_kw = der.expected.power_kw(now + tiers.lead_s) - requests[der] - der.error_kw
            early_kw = gap_kw * der.expected.surely_left(tiers.lead_s)
            low_kw, high_kw = low_kw + min(gap_kw, early_kw), high_kw + max(gap_kw, early_kw)
            if der in tiers.covered:
                in_flight_kw += clamp(gap_kw, -part_kw, part_kw)
        lowest_kw, highest_kw = limit[0] - low_kw, limit[1] - high_kw
        change_kw = clamp(-in_flight_kw, min(lowest_kw, highest_kw), max(lowest_kw, highest_kw))
        self._merit.fill(change_kw, requests, tiers.fast)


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
