"""Sharing a change of power among DERs: the cheapest first, and equals together.

Among equals, those with steps go first. The others share the rest, batteries so that their charge
evens out. A step goes past what is wanted only where no continuous DER has room for the remainder.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby

from gateway.control.ders.der import Der
from gateway.control.dispatch.switching import NOTHING_KW, Edge, Move, Rounding, switch

Powers = dict[Der, float]
Equals = tuple[list[Der], list[Der]]
"""DERs of one cost: those with gaps in their range, and those with none."""


class MeritOrder:
    def __init__(self, ders: Iterable[Der], ranks: Mapping[Der, int] | None = None) -> None:
        """Of two DERs with one cost, that with the lower rank goes first. The default is 0."""
        self.ranks = ranks = ranks or {}
        ders = list(ders)
        self._rising = _groups(ders, lambda der: (der.spec.up_cost_per_kwh, ranks.get(der, 0)))
        self._falling = _groups(ders, lambda der: (der.spec.down_cost_per_kwh, ranks.get(der, 0)))

    def share(self, change_kw: float, at: Powers, edge: Edge, whole: bool = False) -> float:
        """Moves `at` by `change_kw`, each DER at most to its `edge`. Returns what is left over.

        Steps can overshoot, and then that has the other sign. With `whole` they never fall short.
        """
        return _share(self._rising if change_kw > 0 else self._falling, change_kw, at, edge, whole)

    def fill(self, change_kw: float, at: Powers, ders: Sequence[Der], whole: bool = False) -> float:
        """As `share`, among these DERs alone, and within what each is known to give."""
        if not ders or -NOTHING_KW <= change_kw <= NOTHING_KW:
            return change_kw
        side, takers = change_kw > 0, set(ders)
        groups = [
            ([der for der in stepped if der in takers], [der for der in smooth if der in takers])
            for stepped, smooth in (self._rising if side else self._falling)
        ]
        return _share(groups, change_kw, at, lambda der: der.limits.usable[side], whole)


def _share(
    groups: Sequence[Equals], change_kw: float, at: Powers, edge: Edge, whole: bool
) -> float:
    sign = 1 if change_kw > 0 else -1
    left_kw = size_kw = sign * change_kw
    for rounding in (Rounding.UP,) if whole else (Rounding.DOWN, Rounding.NEAREST):
        for stepped, smooth in groups:
            if left_kw <= NOTHING_KW:
                return sign * left_kw
            if stepped:
                left_kw = switch(stepped, Move(sign, size_kw, rounding), left_kw, at, edge)
            if smooth and left_kw > NOTHING_KW and rounding is not Rounding.NEAREST:
                left_kw = _spread(smooth, sign, left_kw, at, edge)
    return sign * left_kw


def _groups(ders: list[Der], cost: Callable[[Der], tuple[float, int]]) -> list[Equals]:
    equals = [list(group) for _, group in groupby(sorted(ders, key=cost), cost)]
    return [
        ([der for der in group if der.gaps_kw], [der for der in group if not der.gaps_kw])
        for group in equals
    ]


def _spread(ders: list[Der], sign: int, left_kw: float, at: Powers, edge: Edge) -> float:
    if len(ders) == 1:
        der = ders[0]
        taken_kw = min(max(sign * (edge(der) - at[der]), 0.0), left_kw)
        at[der] += sign * taken_kw
        return left_kw - taken_kw
    rooms = [(der, sign * (edge(der) - at[der])) for der in ders]
    takers = [(der, kw, _weight(der, sign, kw)) for der, kw in rooms if kw > NOTHING_KW]
    total = sum(weight for _, _, weight in takers)
    # Those that fill up first go first, so that what they cannot take passes to the rest.
    for der, room_kw, weight in sorted(takers, key=lambda each: each[1] / each[2]):
        taken_kw = min(room_kw, left_kw * weight / max(total, weight))
        at[der] += sign * taken_kw
        left_kw, total = left_kw - taken_kw, total - weight
    return left_kw


def _weight(der: Der, sign: int, room_kw: float) -> float:
    storage = der.spec.storage
    if storage is None or der.soc_pct is None:
        return room_kw
    fill = (der.soc_pct - storage.min_soc_pct) / (storage.max_soc_pct - storage.min_soc_pct)
    return storage.usable_kwh * max(2 * (fill if sign > 0 else 1 - fill), 0.02) ** 3
