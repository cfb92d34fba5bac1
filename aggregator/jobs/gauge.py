"""What each share gives, by its site's newest word, and whether a shortfall is there to stay.

A share is not judged until its DER has had the time that its frame asks for. After that a
shortfall counts at once, but is moved only when it has stood still for a moment. A DER that is
still approaching its target, or has yet to begin, is merely slow.
"""

import contextlib
import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from aggregator.fleet import Heard, Key, Site
from aggregator.jobs.record import Share
from gateway.flexframe.frame import Frame

OF_SHARE, OF_RATING = 0.03, 0.005
"""The tolerance is the larger of these two."""
FRAME_BAND = 0.01
"""Of its rating, the change that a frame need not show."""
NOISE, NOISE_S = 0.03, 8.0
"""An error within that part of the rating counts only when it has lasted this long."""
RIDING_S = 4.0
"""A DER lags behind its reserves, so what they moved in this time widens the tolerance."""
FRESH_S = 3.0
TRAVEL_S = 1.0
"""For a command's way to the device, and the reading's way back."""
STILL_S = 1.5
BEGIN_S = 10.0
"""How much later than its frame says a DER may begin to move."""


class Reading(NamedTuple):
    given_kw: float
    tolerance_kw: float
    is_stuck: bool = False


@dataclass(slots=True)
class _Course:
    """Since a DER's or a site's target last changed."""

    target_kw: float
    from_kw: float
    changed_at: float
    has_moved: bool = False
    still: tuple[float, float] | None = None
    """Since when it has been short, and at what."""
    off: tuple[float, bool] | None = None
    """Since when it has been beyond the tolerance, and whether above."""
    riding: list[tuple[float, float]] = field(default_factory=list)

    def riding_kw(self, now: float, activation_kw: float) -> float:
        self.riding = [each for each in self.riding if now - each[0] < RIDING_S]
        self.riding.append((now, activation_kw))
        values_kw = [kw for _, kw in self.riding]
        return max(values_kw) - min(values_kw) + OF_SHARE * abs(activation_kw)

    def has_lasted(self, now: float, error_kw: float, tolerance_kw: float) -> bool:
        if abs(error_kw) <= tolerance_kw:
            self.off = None
        elif not self.off or self.off[1] != (error_kw > 0):
            self.off = now, error_kw > 0
        return bool(self.off and now - self.off[0] >= NOISE_S)

    def is_still(self, now: float, lack_kw: float, step_kw: float, is_in_time: bool) -> bool:
        if not self.still or (is_in_time and lack_kw < self.still[1] - step_kw):
            self.still = now, lack_kw
        return now - self.still[0] >= STILL_S


class Gauge:
    def __init__(self, product: str, ramp_s: float) -> None:
        self._product, self._ramp_s = product, ramp_s
        self._courses: dict[Key, _Course] = {}

    def keep(self, keys: set[Key]) -> None:
        self._courses = {key: each for key, each in self._courses.items() if key in keys}

    def read(self, share: Share, site: Site, total_kw: float, now: float) -> Reading | None:
        """`total_kw` is what all orders want of its DER, or of its site in this product."""
        amount_kw, course = share.kw_at(now), self._courses.get(share.key)
        if not course or abs(course.target_kw - total_kw) > 1e-3:
            # A small correction does not begin the wait anew.
            if course and abs(course.target_kw - total_kw) <= OF_SHARE * abs(total_kw):
                course.target_kw = total_kw
            else:
                course = _Course(total_kw, course.target_kw if course else 0.0, now)
                self._courses[share.key] = course
        frames = [f for der, f in site.frames.items() if share.der in (None, der)]
        rated_kw = sum(max(-p.min_kw, p.max_kw) for f in frames if (p := f.active_power))
        tolerance_kw = max(OF_SHARE * abs(amount_kw), OF_RATING * rated_kw)
        if not amount_kw:
            return Reading(0.0, 0.0)
        settled_at = course.changed_at + TRAVEL_S
        if share.der and frames and (power := frames[0].active_power):
            settled_at += power.delay_s + power.write_interval_s
            settled_at += abs(total_kw - course.from_kw) / (power.ramp_kw_per_s or math.inf)
        if now < settled_at or not frames:
            return None
        live, frame_s = site.live, max(_time_s(each.status.time) for each in frames)
        live_s = min(now, _time_s(live.fields.get("time"))) if live else 0.0
        if live and live_s >= max(settled_at, min(frame_s, now - FRESH_S)):
            found_kw = sampled_kw(share, live, self._product, total_kw)
            tolerance_kw += course.riding_kw(now, _activation_kw(share, live, total_kw))
        elif now < settled_at + FRESH_S:
            return None
        else:
            found_kw = self._framed_kw(share, frames, frame_s >= settled_at)
            tolerance_kw = max(tolerance_kw, FRAME_BAND * rated_kw)
        error_kw = (found_kw or 0.0) - total_kw
        if not share.der:
            error_kw = min(error_kw, 0.0)
        # Orders that share a DER or a site share its error.
        error_kw *= abs(amount_kw) / (abs(amount_kw) + abs(total_kw - amount_kw))
        has_lasted = course.has_lasted(now, error_kw, tolerance_kw)
        if share.der and tolerance_kw < abs(error_kw) <= NOISE * rated_kw and not has_lasted:
            return Reading(amount_kw, tolerance_kw) if course.has_moved else None
        is_short = -error_kw * math.copysign(1, amount_kw) > tolerance_kw
        course.has_moved |= not is_short or abs((found_kw or 0.0) - course.from_kw) > tolerance_kw
        if not is_short:
            course.still = None
            return Reading(amount_kw + error_kw, tolerance_kw)
        is_in_time = now < course.changed_at + self._ramp_s
        is_still = course.is_still(now, abs(error_kw), tolerance_kw / 2, is_in_time)
        may_begin = share.der and is_in_time and not course.has_moved and now < settled_at + BEGIN_S
        return Reading(amount_kw + error_kw, tolerance_kw, is_still and not may_begin)

    def _framed_kw(self, share: Share, frames: list[Frame], is_settled: bool) -> float | None:
        """A metered site's power is old news, but its frame says at once what it holds."""
        powers = [each.active_power for each in frames if each.active_power]
        if not share.der:
            return sum(each.reserves_kw.get(self._product, 0.0) for each in powers)
        if not powers or (power := powers[0]).power_kw is None:
            return None
        is_measured = is_settled and not power.reserves_kw
        held_kw = min(max(power.baseline_kw, power.free_min_kw), power.free_max_kw)
        return (power.power_kw if is_measured else held_kw) - share.baseline_kw


def is_heard(site: Site | None, now: float) -> bool:
    """Whether its newest sample is recent enough to be called a measurement of the present."""
    return bool(site and site.live and now - _time_s(site.live.fields.get("time")) <= FRESH_S)


def sampled_kw(share: Share, live: Heard, product: str, total_kw: float) -> float | None:
    """A DER's change from its baseline, less what the site's reserves have it do."""
    if not share.der:
        return live.number("products", product, "maintained_kw")
    if (power_kw := live.number("ders", share.der, "power_kw")) is None:
        return None
    return power_kw - share.baseline_kw - _activation_kw(share, live, total_kw)


def _activation_kw(share: Share, live: Heard, total_kw: float) -> float:
    """A sample has it only for the site. A DER's part is its request beyond its shares."""
    if not share.der:
        return 0.0
    site_kw = (live.number("setpoint_kw") or 0.0) - (live.number("baseline_kw") or 0.0)
    wanted_kw = live.number("ders", share.der, "request_kw")
    if wanted_kw is None:
        wanted_kw = live.number("ders", share.der, "setpoint_kw")
    beyond_kw = 0.0 if wanted_kw is None else wanted_kw - share.baseline_kw - total_kw
    return sorted((0.0, beyond_kw, site_kw))[1]


def _time_s(text: object) -> float:
    with contextlib.suppress(ValueError, TypeError):
        return datetime.fromisoformat(text).timestamp()  # type: ignore[arg-type]
    return 0.0
