"""A hybrid inverter's PV and battery, which must not both count the same power.

Upwards they share the rating of their one AC output. The battery has what the PV's baseline leaves
of it, and PV that is held back may rise only into what the battery then leaves.

The PV is curtailed by a limit on that output, which cannot go below 0. So the PV feeds whatever
the battery takes, and downwards they can give the larger of the two, and not the sum.
"""

import math
from collections.abc import Iterator, Sequence

from gateway.control.ders.der import Der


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


def _taken_kw(pv: Der) -> float:
    """PV that cannot be measured may be in full sun."""
    if pv.power_kw is None:
        return pv.spec.max_kw
    return max(0.0, pv.power_kw if pv.fault or pv.is_locked else pv.limits.requested_kw)
