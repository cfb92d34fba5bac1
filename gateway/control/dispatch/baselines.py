"""Each DER's baseline: its request, moved as far as the reserves and the grid limit need.

For a reserve's room a baseline gives way towards zero only. That holds PV below its available
power and switches loads off, but never starts a generator or drains a battery. During an
activation it gives no further way, since a baseline that retreats would only feign delivery.

For the grid limit, baselines first give way towards zero. Then storage and generators make up
the rest, and last the DERs whose power an order or their own process has pinned give way too.
"""

import math
from collections.abc import Collection, Sequence

from gateway.control.ders.der import Der
from gateway.control.ders.limits import Range
from gateway.control.dispatch.eligibility import DOWN, UP, SpeedClass
from gateway.control.dispatch.merit_order import MeritOrder, Powers
from gateway.control.dispatch.shedding import Shedding
from gateway.control.dispatch.switching import NOTHING_KW
from gateway.control.products.product import clamp


class Baselines:
    def __init__(self, ders: Sequence[Der], merit: MeritOrder) -> None:
        self.kw: Powers = {}
        self.unshifted_kw = self.kw
        """Before energy management's shift: what an order for a baseline is held against."""
        self.site_kw: float | None = None
        self.own: Collection[str | None] = ()
        """The DERs with an order of their own, which the site's order leaves alone."""
        self._ders, self._merit = ders, merit
        self._short_kw: dict[tuple[int, int], float] = {}
        self._shedding = Shedding(ders, merit)

    def start_afresh(self) -> None:
        """New volumes get the room that they need, also during an activation."""
        self._short_kw.clear()
        self._shedding.forget()

    def plan(
        self,
        classes: Sequence[SpeedClass],
        shift_kw: float,
        activation_kw: float,
        connection: Range,
    ) -> None:
        self.kw = bases = {der: der.limits.requested_kw for der in self._ders}
        pinned = [der for der in self._ders if der.limits.is_pinned]
        for der in pinned:
            der.limits.shed_to(None)
        if self.site_kw is not None:
            self._meet(self.site_kw)
        if any(bases.values()):
            self._give_way(classes, activation_kw, connection)
            self._shedding.linger(bases, activation_kw)
        self.unshifted_kw = dict(bases) if shift_kw else bases
        if shift_kw:
            side = shift_kw > 0
            self._merit.share(
                shift_kw, bases, lambda d: d.limits.confirmed[side] if d.is_battery else bases[d]
            )
        for sign in (UP, DOWN):
            if (over_kw := sign * (sum(bases.values()) - connection[sign > 0])) > NOTHING_KW:
                left_kw = self._towards_zero(-sign * over_kw)
                if sign * left_kw < 0:
                    left_kw = self._move(left_kw)
                if sign * left_kw < -NOTHING_KW and pinned:
                    self._shed(left_kw, pinned)
        for der, kw in bases.items():
            der.baseline_kw = kw

    def _meet(self, site_kw: float) -> None:
        """A second round lets the continuous DERs trim what the steps overshot."""
        for takes_steps in (True, False):
            change_kw = site_kw - sum(self.kw.values())
            edges = {
                der: der.limits.lasting[change_kw > 0]
                for der in self.kw
                if der.name not in self.own and (takes_steps or not der.gaps_kw)
            }
            self._merit.share(change_kw, self.kw, (self.kw | edges).__getitem__)

    def _give_way(
        self, classes: Sequence[SpeedClass], activation_kw: float, connection: Range
    ) -> None:
        bases, held_kw = self.kw, {UP: 0.0, DOWN: 0.0}
        for rank, speed in enumerate(classes):
            for sign in held_kw:
                held_kw[sign] += speed.held_kw(sign)
            for sign in held_kw:
                short_kw = min(held_kw[sign] - speed.room_kw(sign, bases), held_kw[sign] or -1.0)
                if sign * activation_kw > 0:
                    short_kw = min(short_kw, self._short_kw.get((rank, sign), math.inf))
                self._short_kw[rank, sign] = short_kw
                if short_kw > NOTHING_KW and held_kw[-sign]:
                    # Where there is not enough for both directions, they share the lack.
                    spare_kw = speed.room_kw(-sign, bases) - held_kw[-sign]
                    short_kw = min(short_kw, (short_kw + spare_kw) / 2)
                if short_kw > NOTHING_KW:
                    self._towards_zero(-sign * short_kw, speed.reach_kw)
        for sign in held_kw:
            short_kw = held_kw[sign] - sign * (connection[sign > 0] - sum(bases.values()))
            if short_kw > NOTHING_KW:
                self._towards_zero(-sign * short_kw)

    def _towards_zero(self, change_kw: float, reach_kw: Powers | None = None) -> float:
        """With `reach_kw`, a DER moves only as far as it can come back from in time."""
        sign = 1 if change_kw > 0 else -1

        def edge(der: Der) -> float:
            limits = [0.0, sign * der.limits.lasting[sign > 0]]
            if reach_kw is not None:
                if der.is_weather_driven and not der.spec.reports_available:
                    return self.kw[der]
                limits.append(sign * der.limits.confirmed[sign < 0] + reach_kw[der])
            return sign * min(limits)

        return self._merit.share(change_kw, self.kw, edge, whole=True)

    def _move(self, change_kw: float) -> float:
        side = change_kw > 0
        return self._merit.share(change_kw, self.kw, lambda d: d.limits.confirmed[side], whole=True)

    def _shed(self, change_kw: float, pinned: Sequence[Der]) -> None:
        edges = self.kw | {der: clamp(0.0, *der.limits.device) for der in pinned}
        self._merit.share(change_kw, self.kw, edges.__getitem__, whole=True)
        for der in pinned:
            der.limits.shed_to(self.kw[der])
