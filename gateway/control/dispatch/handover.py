"""From each DER's share by merit to what it is requested now.

A change of the site's power goes to the fastest DERs that have room. The way from there to the
shares is a slow drift, because no two DERs' moves cancel out unless their models are exact. So a
model that is wrong by a factor of three costs about 1 % of the move, and not most of it.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from gateway.control.ders.der import Der
from gateway.control.dispatch.merit_order import MeritOrder, Powers
from gateway.control.dispatch.switching import NOTHING_KW
from gateway.control.products.product import clamp

SLOWER = 2.0
"""A DER that takes over this many times as long as another is in a slower tier."""
QUICK_S = 2.0
"""A DER that takes no longer than this is never worth covering for."""
PROMPT_S = 2.2, 4.0
"""A DER that takes no longer settles in time by itself: before it is measured, and after."""
DELAYS = 200.0, 100.0
"""A hand-over takes this many of a DER's mean delays: before they are measured, and after."""
DURATIONS_S = 10.0, 180.0
COVERED_S = 30.0
"""It takes this long, or two mean delays, for a measured DER that the fast ones cover for."""
NEGLIGIBLE = 0.05
"""A DER with less than this share of the longest way does not set the pace."""
DRIFT_EVERY_S = 0.5
GAP_WAIT_S = 10.0
"""A DER cannot drift through a gap in its range. It waits this long, and then jumps."""
WEATHER_PENALTY = 2.5
"""PV and wind count as this much slower, since a limit that is wide open is slow to bite."""

Kept = Callable[[int, Sequence[Der]], float]
"""By sign, the room that sold products still need and that these slower DERs cannot give."""


class Tiers:
    """The controllable DERs by speed. Only those with a continuous range can be `fast`."""

    def __init__(self, ders: Sequence[Der]) -> None:
        response_s = {
            der: der.spec.response_s * (WEATHER_PENALTY if der.is_weather_driven else 1.0)
            for der in ders
            if der.is_controllable
        }
        self.movers = ranked = sorted(response_s, key=response_s.__getitem__)
        smooth = [d for d in ranked if not d.gaps_kw and d.limits.usable[0] < d.limits.usable[1]]
        slow_s = max(SLOWER * response_s[smooth[0]], QUICK_S) if smooth else math.inf
        near = [der for der in smooth if response_s[der] <= slow_s]
        self.fast = [der for der in near if der.spec.response_s <= PROMPT_S[1]] or near
        stepped_s = QUICK_S if smooth else math.inf
        self.slow = [
            der
            for der in ranked
            if response_s[der] > (stepped_s if der.gaps_kw else slow_s)
            or (der in near and der not in self.fast)
        ]
        tiered = {*self.fast, *self.slow}
        self.direct = [der for der in ranked if der not in tiered]
        """Quick DERs with steps, and those with no room: they take their shares at once."""
        self.by_speed, slow_s = [self.fast], 0.0
        for der in self.slow:
            if response_s[der] > slow_s:
                self.by_speed.append([])
                slow_s = SLOWER * response_s[der]
            self.by_speed[-1].append(der)
        self.by_cover = [self.fast, *_stepped_apart(self.by_speed[1:])]
        """Each of these groups can cover for those after it."""
        self.ranks = {
            der: rank
            for rank, tier in enumerate(self.by_speed)
            for der in tier
            if rank and not der.is_battery
        }
        """A hand-over at the same cost gains nothing, unless it evens out batteries' charge."""
        alike: dict[tuple[float, float, int], list[Der]] = {}
        for der in smooth:
            if not der.is_battery:
                costs = der.spec.up_cost_per_kwh, der.spec.down_cost_per_kwh
                alike.setdefault((*costs, self.ranks.get(der, 0)), []).append(der)
        self.alike = [group for group in alike.values() if len(group) > 1]
        """DERs of one tier among which, for that reason, nothing is handed over."""
        self.prompt = {der for der in self.slow if _is_prompt(der)}
        """Slow DERs that need no cover, and that go straight back when an activation ends."""
        self.covered = set(self.slow) - self.prompt
        delays_s = [der.spec.response.mean_delay_s for der in self.fast]
        self.lead_s = sum(delays_s) / len(delays_s) if delays_s else 0.0
        """How long the fast DERs take to answer."""


def slow_ones_last(ders: Sequence[Der]) -> dict[Der, int]:
    """Ranks for baselines. They rest on the site file alone, since a baseline moves at once."""
    return {
        der: 1 for der in ders if der.configured.response_s > PROMPT_S[1] and not der.is_battery
    }


def _stepped_apart(tiers: list[list[Der]]) -> Iterator[list[Der]]:
    """DERs with steps cover for nobody, so the continuous ones of their tier can cover for them."""
    for tier in tiers:
        for has_steps in (False, True):
            if group := [der for der in tier if bool(der.gaps_kw) == has_steps]:
                yield group


def _is_prompt(der: Der) -> bool:
    return not der.gaps_kw and der.spec.response_s <= PROMPT_S[der.measured is not None]


class Handover:
    def __init__(self, merit: MeritOrder) -> None:
        self.offsets_kw: Powers = {}
        """From each DER's baseline, which itself passes to the DER at once."""
        self._merit = merit
        self._moves_kw: Powers = {}
        self._waited_s: Powers = {}
        self._drifted_at = -math.inf

    def requests(
        self,
        now: float,
        tiers: Tiers,
        bases: Powers,
        shares: Powers,
        kept_kw: Kept,
    ) -> Powers:
        span_s = min(now - self._drifted_at, 2.0)
        if is_due := span_s >= DRIFT_EVERY_S:
            self._drifted_at = now
        at, offsets = {der: shares[der] for der in tiers.direct}, self.offsets_kw
        # What a run time or an idle consumer holds back needs no hand-over when it is let through.
        held_kw: Powers = {}
        drifting = *tiers.fast, *tiers.slow
        for der in drifting:
            share_kw, position_kw = shares[der], bases[der] + offsets.get(der, 0.0)
            if der.gaps_kw:
                held_kw[der] = clamp(position_kw, *der.limits.usable) - position_kw
            position_kw = _past_gap(der, clamp(position_kw, *der.limits.usable), share_kw)
            at[der] = share_kw if der.spec.wears or der.expected.is_frozen else position_kw
        shares = _without_swaps(tiers.alike, bases, at, shares)
        if is_due:
            part = span_s * _pace(tiers, {der: shares[der] - at[der] for der in drifting})
            for der in drifting:
                at[der] = self._drifted(der, at[der], shares[der], span_s, part)
        missing_kw = sum([shares[der] - at[der] for der in drifting])
        if abs(missing_kw) > NOTHING_KW:
            # PV that does not report its sun can show it again only once it is opened.
            returning = [
                der
                for der in tiers.slow
                if (der in tiers.prompt or der.expected.is_guessed)
                and (bases[der] - at[der]) * missing_kw > 0
            ]
            if returning:
                homes = {
                    der: clamp(bases[der], *sorted((at[der], shares[der]))) for der in returning
                }
                missing_kw = _towards_shares(missing_kw, tiers.fast, at, shares)
                missing_kw = _towards_shares(missing_kw, returning, at, homes)
            self._place(missing_kw, tiers, at, shares, kept_kw)
        for der, kw in at.items():
            offsets[der] = kw - bases[der] - held_kw.get(der, 0.0)
        return at

    def _drifted(
        self, der: Der, position_kw: float, share_kw: float, span_s: float, part: float
    ) -> float:
        way_kw, move_kw = share_kw - position_kw, self._moves_kw.get(der, 0.0)
        if abs(way_kw) > abs(move_kw) or way_kw * move_kw <= 0:
            move_kw = self._moves_kw[der] = way_kw
        step_kw = max(abs(move_kw) * part, 1e-4 * der.spec.rated_kw)
        waited_s = self._waited_s.pop(der, 0.0) + span_s
        if abs(way_kw) <= step_kw:
            self._moves_kw[der] = 0.0
            return share_kw
        next_kw = position_kw + math.copysign(step_kw, way_kw)
        if (beyond_kw := _past_gap(der, next_kw, share_kw)) == next_kw or waited_s >= GAP_WAIT_S:
            return beyond_kw
        self._waited_s[der] = waited_s
        return position_kw

    def _place(
        self,
        missing_kw: float,
        tiers: Tiers,
        at: Powers,
        shares: Powers,
        kept_kw: Kept,
    ) -> None:
        quicker: list[Der] = []
        for rank, tier in enumerate(tiers.by_speed):
            sign = 1 if missing_kw > 0 else -1
            missing_kw = _towards_shares(missing_kw, tier, at, shares)
            if sign * missing_kw <= NOTHING_KW:
                break
            quicker += (smooth := [der for der in tier if not der.gaps_kw])
            room_kw = sum(sign * (der.limits.usable[sign > 0] - at[der]) for der in quicker)
            room_kw -= kept_kw(sign, [der for each in tiers.by_speed[rank + 1 :] for der in each])
            if (cover_kw := sign * min(sign * missing_kw, room_kw)) * sign > 0:
                missing_kw -= cover_kw - self._merit.fill(cover_kw, at, smooth)
        for tier in tiers.by_speed:
            missing_kw = self._merit.fill(missing_kw, at, [der for der in tier if not der.gaps_kw])
        # A step that no continuous DER can offset is better not made alone.
        if abs(missing_kw) > 1e-6:
            at |= {der: shares[der] for der in at}


def _without_swaps(groups: list[list[Der]], bases: Powers, at: Powers, shares: Powers) -> Powers:
    """The shares, less the moves that cancel out within a group on one side of its baselines."""
    for group in groups:
        offsets_kw = [kw - bases[der] for der in group for kw in (at[der], shares[der])]
        if min(offsets_kw) < -NOTHING_KW and max(offsets_kw) > NOTHING_KW:
            continue
        staying = {der: at[der] for der in group}
        _towards_shares(sum([shares[der] - at[der] for der in group]), group, staying, shares)
        shares = shares | staying
    return shares


def _pace(tiers: Tiers, ways_kw: Powers) -> float:
    """The part of each DER's move to make in a second. One pace for all, so they cancel out."""
    longest_kw = max(map(abs, ways_kw.values()), default=0.0)
    if longest_kw <= NOTHING_KW:
        return 1.0
    moving = [der for der, kw in ways_kw.items() if abs(kw) > NEGLIGIBLE * longest_kw]
    return 1 / max(_duration_s(der, tiers) for der in moving)


def _duration_s(der: Der, tiers: Tiers) -> float:
    response = der.spec.response
    if der.measured and der in tiers.covered:
        return clamp(2 * response.mean_delay_s, COVERED_S, DURATIONS_S[1])
    delays = DELAYS[der.measured is not None]
    return clamp(delays * max(response.mean_delay_s, tiers.lead_s), *DURATIONS_S)


def _towards_shares(missing_kw: float, ders: Sequence[Der], at: Powers, shares: Powers) -> float:
    gaps_kw = {der: gap for der in ders if (gap := shares[der] - at[der]) * missing_kw > 0}
    if abs(missing_kw) <= NOTHING_KW or not gaps_kw:
        return missing_kw
    for der in [der for der in gaps_kw if der.gaps_kw]:
        gap_kw = gaps_kw.pop(der)
        smooth_kw = sum(kw for each, kw in gaps_kw.items() if not each.gaps_kw)
        if (needed_kw := missing_kw - smooth_kw) * gap_kw > NOTHING_KW:
            wanted_kw = at[der] + min(gap_kw, needed_kw, key=abs)
            to_kw = _past_gap(der, wanted_kw, shares[der])
            missing_kw, at[der] = missing_kw - (to_kw - at[der]), to_kw
    if total_kw := sum(gaps_kw.values()):
        part = clamp(missing_kw / total_kw, 0.0, 1.0)
        for der, gap_kw in gaps_kw.items():
            at[der] = shares[der] if part > 1 - 1e-12 else at[der] + part * gap_kw
        missing_kw -= part * total_kw
    return missing_kw


def _past_gap(der: Der, power_kw: float, share_kw: float) -> float:
    """A power within a gap moves on to the gap's end, on the way to the share."""
    for below_kw, above_kw in der.gaps_kw:
        if below_kw + NOTHING_KW < power_kw < above_kw - NOTHING_KW:
            return clamp(share_kw, below_kw, above_kw)
    return power_kw
