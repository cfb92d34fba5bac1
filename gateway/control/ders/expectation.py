"""What a DER is expected to give, and what its readings teach about that.

A setpoint passes the DER's steady error (`trim`) into the model of its power in flight, which
stays within the limits that it has shown (`caps`). Each new measurement is then one of these:

- inside the bracket: the DER is on its way, and nothing is corrected;
- outside, and explained by a gain or a standby loss: the trim takes it up;
- outside for any other reason, and no longer closing in: the DER is capped there.
"""

import math

from gateway.control.ders.bracket import MARGIN, WRONG_BY, Bracket
from gateway.control.ders.caps import Caps
from gateway.control.ders.extremes import Extremes
from gateway.control.ders.in_flight import PowerInFlight
from gateway.control.ders.sensor import Sensor
from gateway.control.ders.speed import Speed
from gateway.control.ders.stall import Stall
from gateway.control.ders.stray import Stray
from gateway.control.ders.trim import Trim
from gateway.control.products.product import clamp
from gateway.control.spec import CONSUMER_KINDS, WEATHER_KINDS, DerSpec

TOLERANCE = 0.01
UNANSWERED = 3.0
"""In tolerances: a DER whose trims have asked this much more, in vain, has met a limit."""
FAINT = 0.06
"""Of its rating: a battery that ignores less may merely have a dead band, and is not capped."""
NEARLY_THERE = 0.3
"""A DER that stalls with under this share of its way to go has settled, and is not late."""
BITE_S = 6.0
"""The longest wait for a limit on PV or wind to come down to its power."""
STRAY_S = 1.5
STILL_S = 0.6
"""A DER that is far from its setpoint is capped once it has come no closer for this long."""


class Expectation:
    def __init__(self, spec: DerSpec) -> None:
        self.flight = PowerInFlight(spec.response)
        self.sensor, self.trim, self.caps = (
            Sensor(spec.rated_kw, spec.read_s, spec.refresh_s),
            Trim(spec),
            Caps(spec),
        )
        self.bracket = Bracket(spec.response)
        self.speed = Speed(spec, self.sensor, self.bracket)
        self.stray = Stray(spec.rated_kw)
        self.deviation_kw = 0.0
        """How far the last measurement lay from the model, beyond its age and its noise."""
        self.is_frozen = False
        self.setpoint_kw: float | None = None
        self._spec = spec
        self._is_weather_driven = spec.kind in WEATHER_KINDS
        self.is_guessed = self._is_weather_driven and not spec.reports_available
        self._full_draw_kw = spec.min_kw if spec.kind in CONSUMER_KINDS else -math.inf
        self._faint_kw = FAINT * spec.rated_kw if spec.kind == "battery" else 0.0
        self._available_kw = math.inf
        self._modelled = Extremes()
        self._target_kw = self._low_kw = self._high_kw = 0.0
        self._judged_from = self._stepped_at = self._bites_at = -math.inf
        self._stall = Stall()

    def restart(self, now: float, power_kw: float) -> None:
        """After a gap, nothing is known of what the DER was last told."""
        self.flight.restart(now, power_kw)
        self.bracket.restart(now, power_kw, power_kw)
        self._modelled.clear()
        self.speed.restart()
        self._target_kw = self._low_kw = self._high_kw = power_kw
        self.setpoint_kw, self.deviation_kw = None, 0.0
        self._stall.end()
        self.stray.end()

    def command(self, now: float, setpoint_kw: float) -> None:
        target_kw = self.trim.power_kw(setpoint_kw)
        if self._is_weather_driven:
            self._note_closing(now, target_kw)
        if self.setpoint_kw is None:
            late_s = self.bracket.dead_time_s + 3 * self.flight.response.lag_s
            self._judged_from = now + late_s + self.sensor.refresh_s
            if abs(target_kw - self._target_kw) <= self.trim.bound_kw(setpoint_kw):
                self.bracket.restart(now, target_kw, target_kw)
                self._low_kw = self._high_kw = target_kw
        self.setpoint_kw, self._target_kw = setpoint_kw, target_kw
        self.flight.command(now, target_kw)
        if target_kw < self._low_kw:
            self._low_kw = target_kw
        elif target_kw > self._high_kw:
            self._high_kw = target_kw
        self.speed.command(now, self.flight.within(target_kw))
        if target_kw > self._available_kw + self.caps.tolerance_kw and self.speed.is_watching:
            # The weather cuts that step short, so it would look faster than the DER is.
            self.speed.interrupt()

    def _note_closing(self, now: float, target_kw: float) -> None:
        """A limit that was open must first come down to the power, before the power can fall."""
        open_kw = self._spec.max_kw if self.setpoint_kw is None else self._target_kw
        power_kw, declared = self.sensor.value_kw, self._spec.response
        if target_kw < power_kw < open_kw - self.caps.tolerance_kw:
            lags = 1 + math.log((open_kw - target_kw) / (power_kw - target_kw))
            wait_s = WRONG_BY * (declared.dead_time_s + declared.lag_s * lags)
            self._bites_at = now + min(wait_s, BITE_S)

    def power_kw(self, at_s: float) -> float:
        """The best guess for a time that is not long after the last reading."""
        if self.stray.kw:
            return self.flight.within(self._target_kw) + self.stray.kw
        modelled_kw = self.flight.predict(at_s)
        if not self.deviation_kw:
            return modelled_kw
        ends = modelled_kw, self.sensor.value_kw, self.flight.within(self._target_kw)
        return clamp(modelled_kw + self.deviation_kw, min(ends), max(ends))

    @property
    def lowest_asked_kw(self) -> float:
        """Of the setpoints that the next reading may show, those just sent included."""
        return min(self.bracket.recent.low, self._low_kw)

    def surely_left(self, within_s: float) -> float:
        """The share of a move that is left after that time, even if it is faster than thought."""
        response = self.flight.response
        error = MARGIN - 1 if response.source == "measured" else WRONG_BY
        late_s = within_s + self.sensor.refresh_s + self._spec.read_s
        return math.exp(-error * late_s / response.lag_s) if response.lag_s else 0.0

    def if_late_kw(self, expected_kw: float) -> float:
        """Until its speed is measured, it may stay where it was last seen."""
        sensor = self.sensor
        if self.flight.response.source == "measured" or sensor.stands_still:
            return expected_kw
        noise_kw = 3 * sensor.noise_kw
        return clamp(expected_kw, sensor.value_kw - noise_kw, sensor.value_kw + noise_kw)

    def settles_at_kw(self, setpoint_kw: float) -> float:
        target_kw = self.flight.within(self.trim.power_kw(setpoint_kw))
        return target_kw + self.stray.at(target_kw) if self.stray.kw else target_kw

    def note_available(self, available_kw: float) -> None:
        was_kw, tolerance_kw = self._available_kw, self.caps.tolerance_kw
        if available_kw - tolerance_kw > was_kw <= self.bracket.recent.high + tolerance_kw:
            # The weather has lifted it to a limit that was open, and that may since have closed.
            wait_s = self.bracket.dead_time_s + self.flight.response.delay_s + self.sensor.refresh_s
            self._bites_at = max(self._bites_at, self.flight.at_s + min(wait_s, BITE_S))
        self._available_kw = available_kw
        if not self.is_guessed:
            self.caps.scale_kw = max(available_kw, 1e-6)
        self._confine()

    def observe(self, now: float, power_kw: float) -> None:
        sensor, bracket, read_s = self.sensor, self.bracket, self._spec.read_s
        modelled_kw = self.flight.advance(now)
        low_kw, high_kw = self._low_kw, self._high_kw
        self._low_kw = self._high_kw = self._target_kw
        if self._is_weather_driven and not self.is_guessed:
            low_kw, high_kw = min(low_kw, self._available_kw), min(high_kw, self._available_kw)
        bracket.add(now, low_kw, high_kw, sensor.refresh_s + read_s)
        self._modelled.add(now, modelled_kw, modelled_kw, sensor.refresh_s + read_s)
        if not sensor.take(now, power_kw, bracket.recent.high - bracket.recent.low):
            return
        noise_kw = 3 * sensor.noise_kw
        excess_kw = self._modelled.excess(power_kw)
        self.is_frozen = sensor.is_frozen and (self.is_frozen or self._is_proved_frozen(excess_kw))
        if sensor.stands_still:
            self.deviation_kw = 0.0
            self.stray.end()
            if self.is_frozen:
                self.speed.interrupt()
            return
        if self.setpoint_kw is not None:
            self._learn(now, power_kw, self.setpoint_kw)
            excess_kw = self._modelled.excess(power_kw)
        self.deviation_kw = excess_kw - clamp(excess_kw, -noise_kw, noise_kw)

    def _is_proved_frozen(self, excess_kw: float) -> bool:
        """At rest and at its rating, a register may truly show one value."""
        is_midway = TOLERANCE < abs(self.sensor.value_kw) / self._spec.rated_kw < 1 - TOLERANCE
        return abs(excess_kw) > 6 * self.sensor.noise_kw or (is_midway and self.sensor.is_dead)

    def _learn(self, now: float, power_kw: float, setpoint_kw: float) -> None:
        caps, sensor, recent = self.caps, self.sensor, self.bracket.recent
        caps.tolerance_kw = max(
            TOLERANCE * self._spec.rated_kw, 4 * sensor.noise_kw, self.trim.dead_band_kw
        )
        self.trim.watch(now, power_kw, sensor.noise_kw)
        if self.speed.observe(now, self.flight.within(self._target_kw)):
            self._stepped_at, self.flight.response = now, self.speed.response
            self._bites_at = -math.inf
            self._recall_model(now, self._target_kw if not self.speed.is_late else power_kw)
        elif self.speed.track(now, self.flight.power_kw, caps.is_pressed):
            self.flight.response = self.speed.response
        if caps.is_capped:
            was_kw = caps.range_kw
            caps.follow(now, (sensor.previous_kw, power_kw), recent.low, recent.high)
            still_s = self.bracket.dead_time_s + self._spec.response.delay_s + sensor.refresh_s
            if not self._spec.steps_kw and (gain := caps.gain_behind(now, setpoint_kw, still_s)):
                caps.lift()
                self.trim.learn_gain(now, setpoint_kw, gain)
                self._retarget(setpoint_kw)
            self._confine()
            if caps.range_kw != was_kw and not (
                caps.is_pressed or was_kw[0] <= power_kw <= was_kw[1]
            ):
                self.speed.interrupt()
                self._recall_model(now, power_kw)
                self._judged_from = now + self.bracket.dead_time_s + sensor.refresh_s
        is_early = now < self._judged_from or (now < self._bites_at and power_kw > self._target_kw)
        if caps.is_pressed or is_early or self._is_short_of_sun(power_kw):
            self._stall.end()
            self.stray.end()
            self.trim.start_afresh()
        else:
            self._judge(now, power_kw, setpoint_kw)

    def _judge(self, now: float, power_kw: float, setpoint_kw: float) -> None:
        caps, trim, bracket, sensor = self.caps, self.trim, self.bracket, self.sensor
        # A power between the model and the setpoint is early, and has no gap.
        gaps_kw = bracket.recent.excess(power_kw), power_kw - self.flight.power_kw
        gap_kw = clamp(0.0, min(gaps_kw), max(gaps_kw))
        bound_kw = trim.bound_kw(setpoint_kw) if self._can_trim(setpoint_kw, gap_kw) else 0.0
        is_far = abs(gap_kw) > bound_kw + caps.tolerance_kw
        closer_kw = 4 * sensor.noise_kw + trim.dead_band_kw
        stalled_s = self._stall.note(now, power_kw, gap_kw, closer_kw)
        target_kw = self.flight.within(self._target_kw)
        is_stalled = stalled_s >= STRAY_S and abs(gap_kw) > abs(power_kw - target_kw) / 2
        self.stray.note(now, power_kw, target_kw, is_stalled, closer_kw - 2 * sensor.noise_kw)
        has_stalled = bool(stalled_s) and stalled_s >= self._still_s(power_kw, gap_kw, is_far)
        if has_stalled and not self.speed.is_arriving:
            self.speed.note_limit()
            if abs(power_kw - target_kw) <= bound_kw and self.speed.is_watching:
                # A gain error can swallow a small step whole, and must then be trimmed.
                self.speed.interrupt()
        if has_stalled and abs(gap_kw) < NEARLY_THERE * (bracket.high_kw - bracket.low_kw):
            bracket.close()
        error_kw, is_after_step = 0.0, now - self._stepped_at <= 1 + 3 * sensor.refresh_s
        low_kw, high_kw = bracket.low_kw, bracket.high_kw
        if caps.is_capped:
            low_kw, high_kw = caps.within(low_kw, high_kw)
        if not self.speed.is_watching:
            before_kw = sensor.previous_kw - clamp(sensor.previous_kw, low_kw, high_kw)
            excess_kw = power_kw - clamp(power_kw, low_kw, high_kw)
            error_kw = trim.weigh(excess_kw, before_kw, gap_kw, sensor.noise_kw, is_after_step)
        if error_kw and self._can_trim(setpoint_kw, error_kw):
            due_kw = trim.setpoint_kw(clamp(0.0, low_kw, high_kw))
            is_short = error_kw * setpoint_kw <= 0
            if is_short and trim.is_unanswered(due_kw, UNANSWERED * caps.tolerance_kw):
                self._cap(now, power_kw, setpoint_kw, error_kw)
                return
            if trim.explains(
                setpoint_kw,
                trim.power_kw(setpoint_kw) + error_kw,
                self.speed.step_kw * is_after_step,
            ):
                trim.learn(now, setpoint_kw, power_kw, error_kw)
                self._retarget(setpoint_kw)
                self._stall.end()
                self.stray.leave_to_trim(now)
                return
        if has_stalled and (is_far or error_kw) and not self.speed.is_arriving:
            self._cap(now, power_kw, setpoint_kw, gap_kw)

    def _still_s(self, power_kw: float, gap_kw: float, is_far: bool) -> float:
        """How long it must come no closer, to have stalled for good."""
        sensor, bracket = self.sensor, self.bracket
        closer_kw = 4 * sensor.noise_kw + self.trim.dead_band_kw
        # The power of PV and the power that is available to it are not measured at one time.
        refreshes = 1.9 if self._is_weather_driven else 0.9
        still_s = max(STILL_S, refreshes * sensor.refresh_s, self.flight.response.lag_s / 2)
        if bracket.low_kw <= power_kw <= bracket.high_kw:
            slowest_s = bracket.time_to_close_s(2 * closer_kw / abs(gap_kw))
            still_s = max(still_s, min(slowest_s, bracket.lag_s / 2) if is_far else slowest_s)
        return still_s

    def _can_trim(self, setpoint_kw: float, error_kw: float) -> bool:
        """No trim helps a DER that is off, or that runs as freely as weather or demand let it."""
        if self._spec.steps_kw or not (setpoint_kw or self._spec.kind == "battery"):
            return False
        if error_kw > 0:
            return setpoint_kw > self._full_draw_kw
        if self._is_wide_open(setpoint_kw):
            return False
        if self.is_guessed:
            # Held at its guessed sun, an untrimmed shortfall would lower that guess without end.
            held_kw = self._available_kw + self.trim.dead_band_kw + self.sensor.noise_kw
            return self.bracket.recent.high <= held_kw
        return setpoint_kw < self._available_kw + self.trim.bound_kw(setpoint_kw)

    def _is_wide_open(self, setpoint_kw: float) -> bool:
        return self._is_weather_driven and setpoint_kw >= self._spec.max_kw

    def _is_short_of_sun(self, power_kw: float) -> bool:
        """PV that does not report its available power is held to no more than it has shown."""
        is_open = self.bracket.recent.high > self._available_kw + self.caps.tolerance_kw
        return self.is_guessed and is_open and power_kw < self.bracket.recent.high

    def _cap(self, now: float, power_kw: float, setpoint_kw: float, error_kw: float) -> None:
        if max(abs(power_kw), abs(setpoint_kw)) < self._faint_kw:
            return
        if not self._is_wide_open(setpoint_kw):
            self.trim.retract(now)
        self.stray.end()
        is_still = abs(power_kw - self.sensor.previous_kw) <= self.caps.tolerance_kw
        if is_still and setpoint_kw <= self._full_draw_kw and not self._spec.steps_kw:
            self.trim.presume_gain(setpoint_kw, power_kw)
        self.caps.set(now, -1 if error_kw > 0 else 1, power_kw, setpoint_kw * is_still)
        self.speed.note_limit()
        self._retarget(setpoint_kw)
        self._confine()
        self._recall_model(now, power_kw)
        self._stall.end()

    def _retarget(self, setpoint_kw: float) -> None:
        """The same setpoints, now that they are known to give other powers."""
        change_kw = self.trim.power_kw(setpoint_kw) - self._target_kw
        self._low_kw = self._high_kw = self._target_kw = self._target_kw + change_kw
        self.flight.shift(change_kw)
        self.bracket.shift(change_kw)
        self._modelled.shift(change_kw)
        self.speed.shift(change_kw)

    def _recall_model(self, now: float, power_kw: float) -> None:
        self.flight.power_kw = power_kw = self.flight.within(power_kw)
        self._modelled.clear()
        self._modelled.add(now, power_kw, power_kw, 0.0)

    def _confine(self) -> None:
        floor_kw, ceiling_kw = self.caps.range_kw
        self.flight.floor_kw, self.flight.ceiling_kw = floor_kw, min(ceiling_kw, self._available_kw)

    def forget_caps(self) -> None:
        self.caps.lift()
        self._confine()

    def excuse(self, now: float, range_kw: tuple[float, float], is_stopped: bool) -> None:
        """The device has said that it stopped, or that it keeps to that range."""
        self.trim.retract(now)
        self.speed.note_limit()
        floor_kw, ceiling_kw = self.caps.range_kw
        slack_kw = UNANSWERED * self.caps.tolerance_kw
        is_own = range_kw[0] + slack_kw < floor_kw or ceiling_kw < range_kw[1] - slack_kw
        if is_stopped or not is_own:
            self.forget_caps()
        self._recall_model(now, clamp(self.flight.power_kw, *range_kw))
        self._stall.end()
        self.stray.end()
