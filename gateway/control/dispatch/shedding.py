"""Stepped loads that the baseline has shed come back only once the need has stayed away.

The need rests on measured values, so at the edge of a step it comes and goes with their noise.
"""

import math
from collections.abc import Sequence

from gateway.control.ders.der import Der
from gateway.control.dispatch.merit_order import MeritOrder, Powers
from gateway.control.dispatch.switching import NOTHING_KW

LINGER_S = 60.0


class Shedding:
    def __init__(self, ders: Sequence[Der], merit: MeritOrder) -> None:
        self._loads = [der for der in ders if der.spec.steps_kw and der.spec.min_kw < 0]
        self._merit = merit
        self._shed_kw, self._needed_at = 0.0, -math.inf

    def forget(self) -> None:
        self._shed_kw = 0.0

    def linger(self, bases: Powers, activation_kw: float) -> None:
        """A load that came back during a downward activation would add to it."""
        loads = self._loads
        if not loads:
            return
        now = loads[0].commanded_at
        shed_kw = sum(bases[der] - der.limits.requested_kw for der in loads)
        waited_s = now - self._needed_at
        is_over = waited_s >= LINGER_S and activation_kw >= 0
        if shed_kw >= self._shed_kw - NOTHING_KW or is_over:
            self._shed_kw, self._needed_at = shed_kw, now
        else:
            self._merit.share(
                self._shed_kw - shed_kw,
                bases,
                lambda d: d.limits.rated[1] if d in loads else bases[d],
            )
