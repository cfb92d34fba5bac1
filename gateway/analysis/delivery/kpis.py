"""A product's figures. Each is a share of the time in which it was sold; missing data fails."""

from collections import Counter
from typing import Any

import numpy as np

from gateway.analysis.delivery import settlement
from gateway.analysis.delivery.corridor import ROUNDING, Corridor
from gateway.analysis.delivery.gap_ends import DOWN, UP, ZERO, GapEnds
from gateway.analysis.delivery.responses import ActivationTimes, Deviation
from gateway.analysis.delivery.rules import Tolerances, family
from gateway.analysis.delivery.series import Array, Delivery, Mask, known
from gateway.analysis.delivery.tracking import MIN_SHARE, gives_under

Figures = dict[str, Any]

_STATES = np.arange(512)
_SOLD, _INSIDE, _MISSING, _CAN_UP, _CAN_DOWN, _ACTIVE, _BLIND, _UP, _DOWN = (
    (_STATES >> bit) % 2 == 1 for bit in range(9)
)
"""A row's state is these bits. The last two give the direction in which it tests the plant.

A row with nothing requested has both, and one that proves nothing has neither.
"""


def outside(delivery: Delivery, band: Corridor) -> tuple[Mask, Mask]:
    """The rows that failed, and those outside the corridor that cannot be judged."""
    failed = (delivery.capacity_kw > 0) & (band.is_outside | band.is_late | delivery.is_missing)
    if delivery.in_doubt is None:
        return failed, np.zeros_like(failed)
    unjudged = failed & delivery.in_doubt & ~band.is_late & ~delivery.is_missing
    return failed & ~unjudged, unjudged


def _cause_kw(requested_kw: Array, given_kw: Array, band: Corridor) -> Array:
    """Has the sign of the request that a miss belongs to, which may have ended by then."""
    recent_kw = known(band.min_kw + band.max_kw)
    is_release = (given_kw * recent_kw > 0) & (abs(given_kw) <= band.spread_kw)
    cause_kw = np.where((requested_kw == 0) & ~is_release, recent_kw, requested_kw)
    cause_kw[(given_kw < band.lower_kw) & (band.lower_kw > 0)] = 1
    cause_kw[(given_kw > band.upper_kw) & (band.upper_kw < 0)] = -1
    return cause_kw


def _is_proof(delivery: Delivery, band: Corridor, tolerances: Tolerances) -> Mask:
    """Whether being inside the corridor shows anything: most of the request was due, or given."""
    size_kw, capacity_kw = abs(delivery.requested_kw), delivery.capacity_kw
    sign = np.sign(delivery.requested_kw)
    due_kw = np.minimum(sign * band.lower_kw, sign * band.upper_kw)
    is_given = sign * delivery.given_kw >= size_kw - (tolerances.meter + ROUNDING) * capacity_kw
    is_given &= size_kw > tolerances.absolute * capacity_kw
    found: Mask = is_given | (due_kw > size_kw / 2 + tolerances.meter * capacity_kw)
    return found


class Kpis:
    def __init__(self, product: str, dated: bool, tolerances: Tolerances) -> None:
        self._family = family(product)
        self._full_s = tolerances.rule(product).full_s
        self._seconds, self._unjudged_s = np.zeros((2, len(_STATES)))
        self._capacity_kw, self._knows_availability = 0.0, False
        self._tolerances, self.peak_share = tolerances, 0.0
        """The largest request, as a share of the capacity, until one exceeds the tolerance."""
        self._near_s = 0.0
        """The time missed by a plant that gave most of the request, and so was there."""
        self._lost_kwh: dict[str, float] = {}
        self._afrr_kwh: Counter[str] = Counter()
        self._mfrr = settlement.MfrrCheck(dated)
        self._times = ActivationTimes(tolerances.rule(product), tolerances)
        self._deviation, self._gaps = Deviation(tolerances), GapEnds(tolerances.absolute)

    def add(self, delivery: Delivery, band: Corridor, failed: Mask, unjudged: Mask) -> None:
        sold, missing, requested_kw = (
            delivery.capacity_kw > 0,
            delivery.is_missing,
            delivery.requested_kw,
        )
        up, down = (
            ~missing if can is None else can & ~missing
            for can in (delivery.can_up, delivery.can_down)
        )
        if self.peak_share <= self._tolerances.absolute:
            shares = abs(requested_kw[sold]) / delivery.capacity_kw[sold]
            self.peak_share = float(np.fmax.reduce(shares, initial=self.peak_share))
        blind = np.zeros_like(sold) if delivery.is_blind is None else delivery.is_blind
        is_active, cause_kw = requested_kw != 0, requested_kw
        if failed.any():
            cause_kw = np.where(failed, _cause_kw(requested_kw, delivery.given_kw, band), cause_kw)
            is_near = failed & is_active & ~(missing | band.is_late)
            is_near &= ~gives_under(delivery, MIN_SHARE)
            self._near_s += float(delivery.lasts_s[is_near].sum())
        tests = (failed | ~is_active | _is_proof(delivery, band, self._tolerances)) & ~missing
        ways = tests & (cause_kw >= 0), tests & (cause_kw <= 0)
        states = np.zeros(len(sold), np.uint16)
        for place, bit in enumerate((sold, ~failed, missing, up, down, is_active, blind, *ways)):
            states += bit.view(np.uint8) * np.uint16(1 << place)
        self._seconds += np.bincount(states, delivery.lasts_s, len(_STATES))
        self._unjudged_s += np.bincount(states[unjudged], delivery.lasts_s[unjudged], len(_STATES))
        self._capacity_kw = max(self._capacity_kw, float(delivery.capacity_kw.max()))
        self._knows_availability = delivery.can_up is not None
        self._gaps.add(delivery)
        self._times.add(delivery, failed & ~missing)
        self._deviation.add(delivery, band, sold & ~missing & ~unjudged)
        for key, kw in (("lost", delivery.lost_kw), ("least_lost", delivery.min_lost_kw)):
            if kw is not None:
                self._lost_kwh[key] = self._lost_kwh.get(key, 0.0) + delivery.kwh(kw)
        if self._family == "afrr":
            self._afrr_kwh.update(settlement.afrr_energy(delivery, band, unjudged))
        if self._family == "mfrr":
            self._mfrr.add(delivery)

    def _shown(self, judged_s: Array) -> float | None:
        """How far the plant bore out an assumed availability, by delivering when called."""
        tested = _SOLD & (_UP ^ _DOWN)
        met_s, missed_s, lost_s = (
            float(judged_s.sum(where=each))
            for each in (tested & _INSIDE, tested & ~_INSIDE, _SOLD & _MISSING)
        )
        if met_s + missed_s <= 1e-6:
            return None
        met_s, missed_s = met_s + self._near_s, max(missed_s - self._near_s, 0)
        # Gaps may hide as many misses again.
        return met_s / (met_s + missed_s + min(missed_s, lost_s))

    def figures(self) -> Figures:
        judged_s = self._seconds - self._unjudged_s

        def seconds(states: Mask, of_s: Array = self._seconds) -> float:
            return float(of_s.sum(where=states & _SOLD))

        def share_pct(good: Mask, among: Mask = _SOLD, of_s: Array = self._seconds) -> float | None:
            all_s = seconds(among, of_s)
            return 100 * seconds(good & among, of_s) / all_s if all_s > 1e-6 else None

        def tested_pct(among: Mask, ways: int) -> float | None:
            """A gap counts in full against the directions at its ends, and else pro rata."""
            if (tested_s := seconds(among, judged_s)) <= 1e-6:
                return None
            own_s = self._gaps.seconds(ways)
            share_s = (seconds(_MISSING) - own_s) * tested_s / seconds(~_MISSING, judged_s)
            return 100 * seconds(among & _INSIDE, judged_s) / (tested_s + own_s + share_s)

        quality_pct = share_pct(_INSIDE, _SOLD, judged_s)
        availability_pct = share_pct(_CAN_UP & _CAN_DOWN)
        active_s, provided_s = seconds(_ACTIVE | _MISSING), seconds(_SOLD)
        overall_pct, shown = None, 1.0 if self._knows_availability else self._shown(judged_s)
        if quality_pct is not None and availability_pct is not None and shown is not None:
            weighed = quality_pct * active_s + shown * availability_pct * provided_s
            overall_pct = weighed / (active_s + provided_s)
        found: Figures = {
            "capacity_kw": self._capacity_kw,
            "provision_s": provided_s,
            "activation_s": active_s,
            "tested_s": seconds(_UP ^ _DOWN, judged_s),
            "untested_s": seconds(~(_UP | _DOWN | _MISSING)),
            "missing_s": seconds(_MISSING),
            "blind_s": seconds(_BLIND),
            "unjudged_s": seconds(_SOLD, self._unjudged_s),
            "full_activation_s": self._full_s,
            "activation_quality_pct": quality_pct,
            "activation_quality_active_pct": tested_pct(_UP ^ _DOWN, UP | DOWN),
            "activation_quality_up_pct": tested_pct(_UP & ~_DOWN, UP),
            "activation_quality_down_pct": tested_pct(_DOWN & ~_UP, DOWN),
            "activation_quality_zero_pct": tested_pct(_UP & _DOWN, ZERO),
            "availability_pct": availability_pct,
            "availability_up_pct": share_pct(_CAN_UP),
            "availability_down_pct": share_pct(_CAN_DOWN),
            "availability_is_known": self._knows_availability,
            "overall_pct": overall_pct,
            "activation_times": self._times.figures(),
            "deviation": self._deviation.figures(),
            "lost_energy_kwh": self._lost_kwh.get("lost"),
            "least_lost_energy_kwh": self._lost_kwh.get("least_lost"),
        }
        if self._family == "afrr":
            found["afrr_energy"] = dict(self._afrr_kwh)
        if self._family == "mfrr":
            found["mfrr_settlement"] = self._mfrr.figures()
        return found
