"""From the site's activations to each DER's setpoint.

1. Each activation goes to the cheapest DERs that are fast enough for it.
2. DERs that follow make up for those that do not, from the power that these are measured to give.
3. The fastest DERs cover for the slower ones, also from measured power.

No DER's setpoint depends on its own measured power, and nothing is integrated. So nothing winds
up or hunts, and a DER alone gets exactly the rule's value.
"""

import math
from collections.abc import Mapping, Sequence

from gateway.control.products.product import clamp
from gateway.control.sharing import NOTHING_KW, Merit, Powers
from gateway.control.speeds import Speed
from gateway.control.trend import Trend
from gateway.control.unit import Range, Unit

SLOWER = 2.0
"""A DER that takes this many times as long as the fastest is covered for."""


class Dispatch:
    def __init__(self, units: Sequence[Unit], merit: Merit) -> None:
        self._units, self._merit = units, merit
        self._response_s = {unit: unit.spec.response_s for unit in units}
        self._trends = {unit: Trend(unit) for unit in units}
        self._weather_driven = sum(unit.is_weather_driven for unit in units)

    def run(
        self,
        now: float,
        bases: Powers,
        ranked: Sequence[Speed],
        activations_kw: Mapping[str, float],
        target_kw: float,
        connection: Range,
    ) -> None:
        open_kw = math.inf
        if self._weather_driven:
            open_kw = max(0.0, connection[1] - target_kw) / self._weather_driven
        first = self._units[0]
        if len(bases) == 1 and not (first.gaps_kw or first.fault or first.is_locked):
            first.command(now, target_kw, open_kw)
            return
        at = self._allocate(bases, ranked, activations_kw)
        followers = self._settle_doubted(now, at, open_kw)
        smooth = {unit for unit in followers if not unit.gaps_kw}
        self._make_up(target_kw, at, smooth)
        if len(followers) < len(at):
            self._make_up(target_kw, at, set(followers))
            self._make_up(target_kw, at, smooth)
        self._keep_within(connection, at, followers)
        fastest_s = min((self._response_s[unit] for unit in smooth), default=math.inf)
        slow_s = SLOWER * fastest_s
        fast = {unit for unit in smooth if self._response_s[unit] <= slow_s}
        for unit in followers:
            if unit not in fast:
                expected_kw = unit.command(now, at[unit], open_kw)
                is_slow = self._response_s[unit] > slow_s and unit.power_kw is not None
                if is_slow and unit.is_weather_driven and not any(activations_kw.values()):
                    is_slow = not _is_at_rest(unit, at[unit])
                if is_slow:
                    expected_kw = self._trends[unit].ahead_kw(now, fastest_s / 2, expected_kw)
                at[unit] = expected_kw
        self._make_up(target_kw, at, fast)
        for unit in fast:
            unit.command(now, at[unit], open_kw)

    def _settle_doubted(self, now: float, at: Powers, open_kw: float) -> list[Unit]:
        """Counts each of them at its measured power. Returns the others."""
        followers = []
        for unit in self._units:
            if unit.is_locked:
                pass
            elif unit.fault:
                unit.hold(now, unit.spec.release_kw)
            elif unit.is_doubted_at(at[unit]):
                unit.command(now, at[unit], open_kw)
            else:
                followers.append(unit)
                continue
            at[unit] = unit.power_kw or 0.0
        return followers

    def _allocate(
        self, bases: Powers, ranked: Sequence[Speed], activations_kw: Mapping[str, float]
    ) -> Powers:
        at = {unit: clamp(base_kw, *unit.free) for unit, base_kw in bases.items()}
        changes = [sum(activations_kw[name] for name in speed.products) for speed in ranked]
        # A DER that its timer holds away from its baseline already gives part of an activation.
        held_kw = sum(at.values()) - sum(bases.values())
        for rank, change_kw in enumerate(changes):
            given_kw = clamp(held_kw, min(change_kw, 0.0), max(change_kw, 0.0))
            changes[rank], held_kw = change_kw - given_kw, held_kw - given_kw
        left_kw = -held_kw
        for rank in reversed(range(len(ranked))):
            if abs(changes[rank]) > NOTHING_KW:
                left_kw += self._place(changes[rank], at, bases, ranked[:rank], ranked[rank])
        if abs(left_kw) > NOTHING_KW:
            is_rounding = left_kw * (sum(changes) - held_kw) <= 0
            side = left_kw > 0
            self._merit.share(
                left_kw, at, lambda u: at[u] if is_rounding and u.gaps_kw else u.free[side]
            )
        return at

    def _place(
        self, change_kw: float, at: Powers, bases: Powers, faster: Sequence[Speed], speed: Speed
    ) -> float:
        """Leaves room on the fast DERs for the faster products."""
        sign = 1 if change_kw > 0 else -1
        rooms = {unit: max(0.0, sign * (unit.free[sign > 0] - bases[unit])) for unit in at}
        for each in faster:
            usable = {unit: min(room_kw, each.reach_kw[unit]) for unit, room_kw in rooms.items()}
            if total_kw := sum(usable.values()):
                kept = min(1.0, each.held_kw(sign) / total_kw)
                rooms = {unit: room_kw - kept * usable[unit] for unit, room_kw in rooms.items()}

        def edge(unit: Unit) -> float:
            return sign * min(
                sign * bases[unit] + rooms[unit], sign * at[unit] + speed.reach_kw[unit]
            )

        return self._merit.share(change_kw, at, edge)

    def _keep_within(self, connection: Range, at: Powers, takers: Sequence[Unit]) -> None:
        """A step may overshoot the target, but not the connection's limit."""
        total_kw = sum(at.values())
        back_kw = clamp(total_kw, *connection) - total_kw
        if abs(back_kw) > 1e-6:
            side = back_kw > 0
            self._merit.share(
                back_kw, at, lambda u: u.free[side] if u in takers else at[u], whole=True
            )

    def _make_up(self, target_kw: float, at: Powers, takers: set[Unit]) -> None:
        missing_kw = target_kw - sum(at.values())
        if takers and abs(missing_kw) > NOTHING_KW:
            side = missing_kw > 0

            def edge(unit: Unit) -> float:
                return clamp(unit.sure[side], *unit.free) if unit in takers else at[unit]

            self._merit.share(missing_kw, at, edge)


def _is_at_rest(unit: Unit, asked_kw: float) -> bool:
    """Available power is an estimate, and no battery should be drained to make it come true."""
    is_near = abs((unit.power_kw or 0.0) - asked_kw) <= unit.following.tolerance_kw
    return is_near and asked_kw >= unit.stated[1] - NOTHING_KW
