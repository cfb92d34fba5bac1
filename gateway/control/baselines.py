"""Each DER's baseline: its wish, moved as far as the reserves and the grid connection need.

For a reserve's room a baseline gives way towards zero only. That holds PV below its available
power and switches loads off, but never starts a generator or drains a battery.
"""

from collections.abc import Sequence

from gateway.control.sharing import NOTHING_KW, Merit, Powers
from gateway.control.speeds import DOWN, UP, Speed
from gateway.control.unit import Range, Unit


def baselines(
    units: Sequence[Unit], merit: Merit, ranked: Sequence[Speed], shift_kw: float, connection: Range
) -> Powers:
    bases = {unit: unit.wish_kw for unit in units}
    if any(bases.values()):
        _give_way(bases, merit, ranked, connection)
    if shift_kw:
        side = shift_kw > 0
        merit.share(shift_kw, bases, lambda u: u.sure[side] if u.spec.storage else bases[u])
    for sign in (UP, DOWN):
        if (over_kw := sign * (sum(bases.values()) - connection[sign > 0])) > NOTHING_KW:
            over_kw = _towards_zero(bases, merit, -sign * over_kw)
            if sign * over_kw < 0:
                _move(bases, merit, over_kw)
    return bases


def _give_way(bases: Powers, merit: Merit, ranked: Sequence[Speed], connection: Range) -> None:
    held_kw = {UP: 0.0, DOWN: 0.0}
    for speed in ranked:
        for sign in held_kw:
            held_kw[sign] += speed.held_kw(sign)
        for sign in held_kw:
            if (short_kw := held_kw[sign] - speed.room_kw(sign, bases)) > NOTHING_KW:
                spare_kw = speed.room_kw(-sign, bases) - held_kw[-sign]
                # Where there is not enough for both directions, they share the lack.
                move_kw = min(short_kw, max(0.0, short_kw + spare_kw) / 2, held_kw[sign])
                move_kw = min(short_kw, held_kw[sign]) if not held_kw[-sign] else move_kw
                _towards_zero(bases, merit, -sign * move_kw, speed.reach_kw)
    for sign in held_kw:
        short_kw = held_kw[sign] - sign * (connection[sign > 0] - sum(bases.values()))
        if short_kw > NOTHING_KW:
            _towards_zero(bases, merit, -sign * short_kw)


def _towards_zero(
    bases: Powers, merit: Merit, change_kw: float, reach_kw: Powers | None = None
) -> float:
    """With `reach_kw`, a DER moves only as far as it can come back from in time."""
    sign = 1 if change_kw > 0 else -1

    def edge(unit: Unit) -> float:
        limits = [0.0, sign * unit.stated[sign > 0]]
        if unit.following.is_capped:
            limits.append(sign * unit.sure[sign > 0])
        if reach_kw is not None:
            if unit.is_weather_driven and not unit.spec.reports_available:
                return bases[unit]
            limits.append(sign * unit.sure[sign < 0] + reach_kw[unit])
        return sign * min(limits)

    return merit.share(change_kw, bases, edge, whole=True)


def _move(bases: Powers, merit: Merit, change_kw: float) -> None:
    merit.share(change_kw, bases, lambda unit: unit.sure[change_kw > 0], whole=True)
