"""A hybrid inverter's PV and battery, which must not both count the same power.

Upwards they share the rating of their one AC output. The battery has what the PV's baseline leaves
of it, and PV that is held back may rise only into what the battery then leaves.

The PV is curtailed by a limit on that output, which cannot go below 0. So the PV feeds whatever
the battery takes, and downwards they can give the larger of the two, and not the sum.
"""

import math
from collections.abc import Iterator, Sequence

from gateway.control.ders.der import Der
from gateway.control.spec import DerSpec

ROOM_TO_SHOW = 0.03
"""Of the PV's power, kept free at the output. At a full output the battery displaces PV, which
would pass for less sun, leave the battery still more room, and count as a response."""


class Hybrids:
    def __init__(self, ders: Sequence[Der]) -> None:
        by_name = {der.name: der for der in ders}
        self.pairs = [(der, by_name[name]) for der in ders if (name := der.spec.hybrid_with)]
        for der in ders:
            der.keep_within(-math.inf, math.inf)  # New settings may have parted a pair.

    def narrowed(self) -> Iterator[Der]:
        """Yields each DER whose bounds have moved. It must be observed again before the next."""
        for pv, battery in self.pairs:
            ordered_kw = pv.limits.ordered_kw
            output_kw = min(pv.spec.output_kw, pv.condition.max_discharge_kw)
            # PV that an order holds back would rise to feed a charge beyond that order.
            floor_kw = -ordered_kw if ordered_kw < (pv.available_kw or 0.0) else -math.inf
            if battery.keep_within(floor_kw, max(0.0, output_kw - _taken_kw(pv))):
                yield battery
            low_kw, high_kw = battery.limits.confirmed
            if pv.keep_within(-low_kw, max(ordered_kw, output_kw - max(0.0, high_kw))):
                yield pv


def room_per_kw(pv: DerSpec) -> float:
    """What each kW of sun takes of the output. A sun that is reported needs no room to show."""
    return 1.0 if pv.reports_available else 1 + ROOM_TO_SHOW


def _taken_kw(pv: Der) -> float:
    """PV that cannot be measured may be in full sun."""
    if pv.power_kw is None:
        return pv.spec.max_kw
    is_free = pv.fault or pv.is_locked
    taken_kw = max(0.0, pv.power_kw if is_free else pv.limits.requested_kw)
    most_kw = pv.spec.max_kw if is_free else pv.limits.ordered_kw
    return max(taken_kw, min(most_kw, room_per_kw(pv.spec) * taken_kw))
