"""The power behind the connection that is no DER's: the grid meter less the DERs.

When the meter measured is not known, only that it was within its refresh and its delay. So the
estimate moves just far enough to agree with some power that the DERs had in that time, and their
own moves never look like load. While the meter is silent, the estimate stands.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.control.ders.der import Der
from gateway.control.ders.extremes import Extremes
from gateway.control.ders.sensor import Sensor
from gateway.control.products.product import clamp
from gateway.control.spec import ConnectionSpec

EVERY_S = 0.09
HINDSIGHT_S = 2.5
"""A trip or a cloud may show at the meter this long before it does at its DER."""
JUMP, LONGEST_WAIT_S = 0.03, 2.5
"""A change by this share of the DERs' rating waits for the next values of the meter and the DERs.

It may be a DER's own, or a mean over part of a step. A move made on such a mean would hide the rest
of the step for as long as the meter can be late, and the site would reach its limit by stages.
"""
STEP_S = 5.0
"""The meter shows the whole of a step within this time of its beginning."""
SAME_STEP = 0.25


@dataclass(slots=True)
class _Measurement:
    """A value of the meter, and the range in which the DERs' power lay when it was measured."""

    at_s: float
    power_kw: float
    low_kw: float
    high_kw: float

    def others_kw(self, before_kw: float) -> float:
        return clamp(before_kw, self.power_kw - self.high_kw, self.power_kw - self.low_kw)


class _MeterView:
    """The DERs' power as the meter may be showing it: at an instant or as a mean, and late."""

    def __init__(self, spec: ConnectionSpec) -> None:
        self.fresh, self.held = Extremes(), Extremes()
        """For a value that has just appeared, and for one that may be a refresh old."""
        self._spec = spec
        self._last: deque[tuple[float, float, float]] = deque()
        self._lows_kw = self._highs_kw = 0.0

    def add(self, now: float, low_kw: float, high_kw: float) -> None:
        last, refresh_s = self._last, self._spec.meter_refresh_s
        last.append((now, low_kw, high_kw))
        self._lows_kw, self._highs_kw = self._lows_kw + low_kw, self._highs_kw + high_kw
        while len(last) > 1 and last[1][0] <= now - refresh_s:
            _, old_low_kw, old_high_kw = last.popleft()
            self._lows_kw, self._highs_kw = self._lows_kw - old_low_kw, self._highs_kw - old_high_kw
        low_kw = min(low_kw, self._lows_kw / len(last))
        high_kw = max(high_kw, self._highs_kw / len(last))
        late_s = self._spec.meter_delay_s + self._spec.meter_read_s + 2 * EVERY_S
        self.fresh.add(now, low_kw, high_kw, late_s)
        self.held.add(now, low_kw, high_kw, late_s + refresh_s)


class OtherLoad:
    def __init__(self, spec: ConnectionSpec, rated_kw: float) -> None:
        self.sensor = Sensor(rated_kw, spec.meter_read_s, None)
        self.power_kw = 0.0
        self.is_frozen = False
        """The meter's value has stayed the same through a move, or its noise has stopped."""
        self._spec, self._view = spec, _MeterView(spec)
        self._recent: deque[_Measurement] = deque()
        """Each measurement that hindsight may yet explain."""
        self._past: deque[tuple[float, float]] = deque()
        self._settled_kw = self._newest_kw = 0.0
        self._measured = -math.inf, math.nan
        self._appeared_kw, self._unseen_kw = (-math.inf, math.inf), 0.0
        """The DERs' range when the meter's value appeared, and how far they have left it since."""
        self._jumped_at = self._waiting_since = -math.inf
        self._is_waiting = self._is_confirmed = False

    def observe(self, now: float, meter_kw: float | None, ders: Sequence[Der]) -> None:
        if not any(der.expected.flight.at_s or der.power_kw is not None for der in ders):
            return
        is_first, last_kw = self._measured[0] == -math.inf, self._measured[1]
        is_new = self._take(now, meter_kw, *_together_kw(now, ders))
        while self._recent and (is_first or now - self._recent[0].at_s > HINDSIGHT_S):
            self._settled_kw = self._recent.popleft().others_kw(self._settled_kw)
        before_kw, newest_kw = self._newest_kw, self._settled_kw
        for each in self._recent:
            newest_kw = each.others_kw(newest_kw)
        self._newest_kw = newest_kw = self._less_silent_ders(now, newest_kw, ders)
        jump_kw = JUMP * sum([der.spec.rated_kw for der in ders])
        if meter_kw is not None:
            self.sensor.take(now, meter_kw, 0.0)
        self.is_frozen = self._unseen_kw > jump_kw or self.sensor.is_dead
        has_jumped = min(abs(newest_kw - before_kw), abs(self._measured[1] - last_kw)) > jump_kw
        is_onset = now - self._jumped_at > self._spec.meter_refresh_s + 0.5
        self._jumped_at = now if has_jumped else self._jumped_at
        waited_s = now - self._waiting_since
        if has_jumped and is_onset and not is_first:
            self._waiting_since, self._is_waiting, self._is_confirmed = now, True, False
        elif self._is_waiting:
            is_whole = not has_jumped or waited_s >= self._spec.meter_refresh_s - 2 * EVERY_S
            self._is_confirmed |= is_new and is_whole
            ders_s = 2 * max(der.expected.sensor.refresh_s + der.spec.read_s for der in ders)
            is_known = self._is_confirmed and waited_s >= ders_s
            self._is_waiting = not is_known and waited_s < LONGEST_WAIT_S
        if not self._is_waiting:
            self.power_kw = newest_kw

    def _take(self, now: float, meter_kw: float | None, low_kw: float, high_kw: float) -> bool:
        """Returns whether the meter has a new measurement."""
        self._view.add(now, low_kw, high_kw)
        for each in self._recent:
            each.low_kw, each.high_kw = min(each.low_kw, low_kw), max(each.high_kw, high_kw)
        measured_at, measured_kw = self._measured
        fresh, held = self._view.fresh, self._view.held
        if meter_kw is not None and meter_kw != measured_kw:
            self._appeared_kw, self._unseen_kw = (fresh.low, fresh.high), 0.0
        else:
            self._unseen_kw = max(
                held.low - self._appeared_kw[1], self._appeared_kw[0] - held.high, self._unseen_kw
            )
        refresh_s = self._spec.meter_refresh_s + self._spec.meter_read_s + EVERY_S
        if meter_kw is None or (meter_kw == measured_kw and now - measured_at < refresh_s):
            return False
        self._measured = now, meter_kw
        ders_kw = held if meter_kw == measured_kw else fresh
        if self._unseen_kw <= 1e-6:
            self._recent.append(_Measurement(now, meter_kw, ders_kw.low, ders_kw.high))
        return True

    def _less_silent_ders(self, now: float, others_kw: float, ders: Sequence[Der]) -> float:
        """A step of just what a silent DER held is that DER's. Any other is the load's."""
        self._past.append((now, others_kw))
        while now - self._past[0][0] > STEP_S:
            self._past.popleft()
        before_kw = self._past[0][1]
        for der in ders:
            step_kw = der.silence.step_kw(now) if der.silence else 0.0
            is_same = abs(others_kw - before_kw - step_kw) < SAME_STEP * abs(step_kw)
            if der.silence and is_same and abs(step_kw) > JUMP * der.spec.rated_kw:
                der.silence.make_step(now)
                self._settled_kw = before_kw
                self._recent.clear()
                self._past.clear()
                return before_kw
        return others_kw


def _together_kw(now: float, ders: Sequence[Der]) -> tuple[float, float]:
    """Each DER lies between its last measurement and its model, as far as it can have come."""
    low_kw = high_kw = 0.0
    for der in ders:
        sensor, off_kw = der.expected.sensor, 0.0
        modelled_kw = der.expected.flight.predict(now) + der.expected.stray.kw + der.overdraw_kw
        if der.power_kw is not None and not sensor.stands_still:
            off_kw = der.power_kw - modelled_kw
            off_kw -= clamp(off_kw, -3 * sensor.noise_kw, 3 * sensor.noise_kw)
        least_kw = off_kw and off_kw * der.expected.surely_left(0.0)
        low_kw += modelled_kw + min(off_kw, least_kw)
        high_kw += modelled_kw + max(off_kw, least_kw)
    return low_kw, high_kw
