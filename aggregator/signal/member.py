"""What the follower knows of one site: what it was told, and what it can be expected to give.

A site that gives other than it was told has either a ceiling, above which it gives no more, or an
offset, which it has at any power. Only what its delay cannot explain counts as either.
"""

import math
from collections import deque
from itertools import zip_longest

from aggregator.signal.ramp import Ramp
from aggregator.signal.terms import LEASE_S, SIDES, Activation, Holding, Report, sign_of

LINK_S = 0.2
"""A command's usual time to a gateway."""
GRACE_S = 1.0
"""Beyond its delay, before a site's power is held against it."""
SHORT_SHARE = 0.05
"""Of its capacity: a site that lacks more has a ceiling."""
PROBE_PER_S = 0.02
"""Of its capacity: a ceiling rises at this rate, so that a site which has recovered is found."""
SHUN_S = 60.0
_OFFSET_GAIN = 0.3
_DEAD_SHARE, _LAG_SHARE = 0.3, 0.25
"""A frame gives only the whole delay, and these shares of it stand for dead time and lag."""
_STEP_S = 0.25


class Member:
    def __init__(self, name: str, holding: Holding, ramps_itself: bool) -> None:
        """One that `ramps_itself` is judged by its gateway's ramp, and not by what it was told."""
        self.name, self.holding, self.offset_kw = name, holding, 0.0
        self._ramps_itself, self._counted_kw = ramps_itself, 0.0
        self.goal_kw: float | None = None
        """Where it is being led, while it is told only the next stretch of a handover."""
        self._ramp, self._lack_kw = Ramp(), 0.0
        """Its ramp before the commands that are remembered, and by how much it falls short."""
        self._told: list[Activation] = []
        self._reports: deque[Report] = deque()
        self._ceilings = dict.fromkeys(SIDES, (math.inf, 0.0))
        """Each with the time from which it rises."""

    @property
    def last(self) -> Activation | None:
        return self._told[-1] if self._told else None

    def told_kw(self, at: float) -> float:
        found = next((each for each in reversed(self._told) if each.sent_at <= at), None)
        return found.power_kw if found and at < found.ends_at else 0.0

    def aim_kw(self, now: float) -> float:
        return self.told_kw(now) if self.goal_kw is None else self.goal_kw

    def ramp_s(self, from_kw: float, to_kw: float) -> float:
        sides = self.holding.sides
        return max((sides[sign_of(kw)].ramp_s for kw in (from_kw, to_kw) if kw), default=0.0)

    def ramp(self, now: float) -> Ramp:
        """The one that its gateway is on, by what it was told."""
        ramp = self._ramp
        for each, later in zip_longest(self._told, self._told[1:]):
            ramp = self._after(ramp, each, later.sent_at if later else now)
        return ramp

    def _after(self, ramp: Ramp, told: Activation, until: float) -> Ramp:
        for at, to_kw in ((told.sent_at, told.power_kw), (told.ends_at, 0.0)):
            if at <= until and to_kw != ramp.to_kw:
                kw = ramp.kw_at(at)
                ramp = Ramp(kw, to_kw, at, at + self.ramp_s(kw, to_kw))
        return ramp

    def given_kw(self, ramp_kw: float, goal_kw: float) -> float:
        """On its way down, what it has failed to give is not there to hand over."""
        sign = sign_of(ramp_kw)
        return ramp_kw - sign * min(self._lack_kw, max(0.0, sign * (ramp_kw - goal_kw)))

    def tell(self, activation: Activation) -> None:
        self._told.append(activation)

    def note_answer(self, now: float, activation: Activation, is_accepted: bool | None) -> None:
        """None is no answer: the command may still have arrived."""
        activation.is_accepted = bool(is_accepted)
        if is_accepted is False and activation in self._told:
            self._told.remove(activation)
        for sign, (_, rises_at) in self._ceilings.items():
            if not is_accepted:
                self._ceilings[sign] = 0.0, now + SHUN_S
            elif activation.power_kw and rises_at > now:
                self._ceilings[sign] = math.inf, now

    def standing_kw(self, now: float, sign: int) -> float:
        """The most that it may be giving that way, whichever of its unanswered commands arrived."""
        possible_kw = []
        for each in reversed(self._told):
            possible_kw.append(each.power_kw if now < each.ends_at else 0.0)
            if each.is_accepted:
                break
        else:
            possible_kw.append(0.0)
        return sign * max(sign * kw for kw in possible_kw)

    def available_kw(self, now: float, sign: int) -> float:
        return min(self.holding.sides[sign].maintained_kw, self._ceiling_kw(now, sign))

    def counted_offset_kw(self, is_held_still: bool) -> float:
        """While it is held still, only a large change counts."""
        size_kw = max(map(self._size_kw, SIDES))
        if not is_held_still or abs(self.offset_kw - self._counted_kw) > SHORT_SHARE * size_kw:
            self._counted_kw = self.offset_kw
        return self._counted_kw

    def observe(self, now: float, holding: Holding) -> None:
        self.holding, report = holding, holding.report
        memory_s = holding.delay_s + GRACE_S + LEASE_S
        while len(self._told) > 1 and self._told[1].sent_at < now - memory_s:
            self._ramp = self._after(self._ramp, self._told.pop(0), self._told[0].sent_at)
        if not report or (self._reports and report.at <= self._reports[-1].at):
            return
        self._reports.append(report)
        from_at = report.at - holding.delay_s - GRACE_S
        while len(self._reports) > 1 and self._reports[1].at <= from_at:
            self._reports.popleft()
        if report.measured_kw is None:
            self.offset_kw = 0.0
        else:
            self._learn(report.at, report.measured_kw, self._due_kw(from_at, report.at))
        if self._ramps_itself and report.measured_kw is not None:
            sign = sign_of(kw := self.ramp(now).kw_at(report.at))
            lack_kw = sign * (kw - report.measured_kw)
            is_short = lack_kw > SHORT_SHARE * max(abs(kw), self._size_kw(sign))
            self._lack_kw = lack_kw * is_short

    def _due_kw(self, from_at: float, to_at: float) -> list[float]:
        """Every power that it has had reason to give in this time."""
        if self._ramps_itself:
            return [each.activation_kw for each in self._reports]
        edges = (at for each in self._told for at in (each.sent_at, each.ends_at))
        found = [self.told_kw(at) for at in (from_at, *edges) if from_at <= at <= to_at]
        before = self._reports[0]
        if before.measured_kw is not None and self.holding.ramp_kw_per_s < math.inf:
            reach_kw = self.holding.ramp_kw_per_s * max(0.0, from_at - before.at) / 2
            was_kw = before.measured_kw - self.offset_kw
            found.append(min(max(found[0], was_kw - reach_kw), was_kw + reach_kw))
        return found

    def _learn(self, at: float, measured_kw: float, due_kw: list[float]) -> None:
        given_kw = measured_kw - self.offset_kw
        nearest_kw = min(max(given_kw, min(due_kw)), max(due_kw))
        sign, error_kw = sign_of(nearest_kw), given_kw - nearest_kw
        is_large = abs(error_kw) > SHORT_SHARE * self._size_kw(sign)
        if is_large and nearest_kw * error_kw < 0:
            rises_at = max(at, self._ceilings[sign][1])
            self._ceilings[sign] = max(0.0, sign * given_kw), rises_at
            self.offset_kw += sign * min(0.0, sign * given_kw)
            return
        self.offset_kw += error_kw * (1.0 if is_large else _OFFSET_GAIN)
        if sign * nearest_kw > self._ceiling_kw(at, sign) and self._ceilings[sign][1] <= at:
            self._ceilings[sign] = sign * nearest_kw, at

    def expected_kw(self, now: float, ahead_s: float, telling_kw: float) -> float:
        """Its power that far ahead, from its last measurement on, if it is told this now."""
        holding, report = self.holding, self.holding.report
        if not report:
            return telling_kw
        dead_s, lag_s = LINK_S + _DEAD_SHARE * holding.delay_s, _LAG_SHARE * holding.delay_s
        at = report.at
        kw = report.activation_kw if report.measured_kw is None else report.measured_kw
        low_kw, high_kw = -self._ceiling_kw(now, -1), self._ceiling_kw(now, 1)
        while (span_s := min(_STEP_S, now + ahead_s - at)) > 1e-6:
            sent_at = at + span_s / 2 - dead_s
            aim_kw = telling_kw if sent_at >= now else self.told_kw(sent_at)
            gap_kw = min(max(aim_kw, low_kw), high_kw) + self.offset_kw - kw
            move_kw = gap_kw * (1 - math.exp(-span_s / lag_s)) if lag_s else gap_kw
            reach_kw = holding.ramp_kw_per_s * span_s
            kw, at = kw + min(max(move_kw, -reach_kw), reach_kw), at + span_s
        return kw

    def _size_kw(self, sign: int) -> float:
        return self.holding.sides[sign].share_kw

    def _ceiling_kw(self, now: float, sign: int) -> float:
        kw, rises_at = self._ceilings[sign]
        return kw + PROBE_PER_S * self._size_kw(sign) * max(0.0, now - rises_at)
