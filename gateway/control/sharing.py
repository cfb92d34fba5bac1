"""Sharing a change of power among DERs: the cheapest first, and equals together.

Among equals, those with steps go first, one at a time: any that is already switched, then the
one that has rested longest. The others share the rest, batteries so that their charge evens out.
"""

from collections.abc import Callable, Iterable
from itertools import groupby

from gateway.control.unit import Unit

NOTHING_KW = 1e-9
SWITCH_AT, SWITCH_BACK_AT = 1 / 3, 0.3
"""Shares of a step. With seven stages this keeps within the Nordic 5 % under and 10 % over."""
FRESH_S, FRESH_BACK_AT = 10.0, 0.05
"""A step just made is taken back only when hardly any of it is wanted, so noise cannot undo it."""

Powers = dict[Unit, float]
Edge = Callable[[Unit], float]


class Merit:
    def __init__(self, units: Iterable[Unit]) -> None:
        units = list(units)
        self._rising = _groups(units, lambda unit: unit.spec.up_cost_per_kwh)
        self._falling = _groups(units, lambda unit: unit.spec.down_cost_per_kwh)

    def share(self, change_kw: float, at: Powers, edge: Edge, whole: bool = False) -> float:
        """Moves `at` by `change_kw`, each DER at most to its `edge`. Returns what is left over.

        Steps can overshoot, and then that has the other sign. With `whole` they never fall short.
        """
        sign = 1 if change_kw > 0 else -1
        left_kw = sign * change_kw
        for stepped, smooth in self._rising if sign > 0 else self._falling:
            if left_kw <= NOTHING_KW:
                break
            if stepped:
                left_kw = _switch(stepped, sign, left_kw, at, edge, whole)
            if smooth and left_kw > NOTHING_KW:
                left_kw = _spread(smooth, sign, left_kw, at, edge)
        return sign * left_kw


def _groups(units: list[Unit], cost: Edge) -> list[tuple[list[Unit], list[Unit]]]:
    equals = [list(group) for _, group in groupby(sorted(units, key=cost), cost)]
    return [
        ([unit for unit in group if unit.gaps_kw], [unit for unit in group if not unit.gaps_kw])
        for group in equals
    ]


def _switch(
    units: list[Unit], sign: int, left_kw: float, at: Powers, edge: Edge, whole: bool
) -> float:
    def turn(unit: Unit) -> tuple[bool, float]:
        is_switched = unit.setpoint_kw is not None and sign * (unit.setpoint_kw - at[unit]) > 0
        return not is_switched, unit.changed_at

    is_fresh = any(
        unit.commanded_at - unit.changed_at < FRESH_S
        and (unit.free != unit.stated or not turn(unit)[0])
        for unit in units
    )
    shares = (1e-6, 1e-6) if whole else (SWITCH_AT, FRESH_BACK_AT if is_fresh else SWITCH_BACK_AT)
    for unit in sorted(units, key=turn):
        room_kw = sign * (edge(unit) - at[unit])
        if room_kw > NOTHING_KW and left_kw > NOTHING_KW:
            to_kw = _level(unit, sign, at[unit], at[unit] + sign * min(room_kw, left_kw), shares)
            left_kw -= sign * (to_kw - at[unit])
            at[unit] = to_kw
    return left_kw


def _level(
    unit: Unit, sign: int, from_kw: float, wanted_kw: float, shares: tuple[float, float]
) -> float:
    """`shares` of a step must be wanted to make it, and to stay there."""
    for below_kw, above_kw in unit.gaps_kw:
        if below_kw < wanted_kw < above_kw:
            near_kw, far_kw = (
                (max(below_kw, from_kw), above_kw)
                if sign > 0
                else (min(above_kw, from_kw), below_kw)
            )
            is_there = unit.setpoint_kw is not None and sign * (unit.setpoint_kw - far_kw) >= 0
            needed = shares[is_there]
            return far_kw if (wanted_kw - near_kw) / (far_kw - near_kw) >= needed else near_kw
    return wanted_kw


def _spread(units: list[Unit], sign: int, left_kw: float, at: Powers, edge: Edge) -> float:
    if len(units) == 1:
        unit = units[0]
        taken_kw = min(max(sign * (edge(unit) - at[unit]), 0.0), left_kw)
        at[unit] += sign * taken_kw
        return left_kw - taken_kw
    rooms = [(unit, sign * (edge(unit) - at[unit])) for unit in units]
    takers = [(unit, kw, _weight(unit, sign, kw)) for unit, kw in rooms if kw > NOTHING_KW]
    total = sum(weight for _, _, weight in takers)
    # Those that fill up first go first, so that what they cannot take passes to the rest.
    for unit, room_kw, weight in sorted(takers, key=lambda each: each[1] / each[2]):
        taken_kw = min(room_kw, left_kw * weight / max(total, weight))
        at[unit] += sign * taken_kw
        left_kw, total = left_kw - taken_kw, total - weight
    return left_kw


def _weight(unit: Unit, sign: int, room_kw: float) -> float:
    storage = unit.spec.storage
    if storage is None or unit.soc_pct is None:
        return room_kw
    fill = (unit.soc_pct - storage.min_soc_pct) / (storage.max_soc_pct - storage.min_soc_pct)
    return storage.usable_kwh * max(2 * (fill if sign > 0 else 1 - fill), 0.02) ** 3
