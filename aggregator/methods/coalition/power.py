"""One DER's columns and rows in a power request."""

import math
from itertools import pairwise

from aggregator.methods.coalition.offer import Offer, Span
from aggregator.methods.coalition.storage import Storage, between
from aggregator.methods.program import Program, Terms, scaled


class Profile:
    """`changes` are its change from the baseline at each step. No change is always allowed."""

    def __init__(self, program: Program, offer: Offer, against_per_kwh: float, paid: bool) -> None:
        self._program, self._offer, self._paid = program, offer, paid
        self._against_per_kwh = against_per_kwh
        """The penalty on a change against the request's direction."""
        self._joined: int | None = None
        self._switched: list[Terms] = []
        """1 at each step in which it runs though it now rests, or rests though it now runs."""
        self.changes = [self._step(step) for step in range(len(offer.request.kw))]
        self._pace()
        if offer.is_switched:
            self._run_times()
        if offer.frame.energy_storage:
            self._limit_storage(Storage(offer))

    def _step(self, step: int) -> Terms:
        program, offer, hours = self._program, self._offer, self._offer.request.step_h
        change: Terms = []
        sides: list[tuple[int, Span, list[tuple[int, Span]]]] = []
        switched: Terms = []
        for sign in (1, -1):
            home, *others = spans = offer.spans_kw(
                sign, min(offer.max_kw, offer.room_kw(step, sign))
            )
            if not spans[-1][1]:
                continue
            money = offer.cost_per_kwh[sign] * hours * self._paid
            penalty = offer.toll_per_kwh + offer.risk_per_kwh(step) * self._paid
            if (sign < 0) != (offer.request.kw[step] < 0):
                penalty += self._against_per_kwh
            size = program.column(0.0, spans[-1][1], money, penalty * hours)
            change.append((size, sign))
            picks = [(program.binary(), span) for span in others]
            sides.append((size, home, picks))
            for pick, (near_kw, _) in picks:
                if _rests(offer.base_kw + sign * near_kw) != _rests(offer.base_kw):
                    switched.append((pick, 1.0))
        self._switched.append(switched)
        away = [(pick, 1.0) for _, _, picks in sides for pick, _ in picks]
        if len(away) > 1:
            program.row(away, high=1.0)
        for size, (_, home_kw), picks in sides if away else ():
            maximum = [(pick, -far_kw) for pick, (_, far_kw) in picks]
            program.row([(size, 1.0), *maximum, *scaled(away, home_kw)], high=home_kw)
            if picks:
                program.row([(size, 1.0), *((pick, -kw) for pick, (kw, _) in picks)], low=0.0)
        return change

    def _pace(self) -> None:
        power, request = self._offer.power, self._offer.request
        max_kw = self._offer.reach_kw(min(request.step_s, request.ramp_s or math.inf))
        if max_kw < power.free_max_kw - power.free_min_kw:
            for before, after in pairwise([[], *self.changes]):
                self._program.row(after + scaled(before, -1), -max_kw, max_kw)

    def _run_times(self) -> None:
        """It is back at its baseline when the request ends, and that switch counts too."""
        program, offer = self._program, self._offer
        is_on = not _rests(offer.base_kw)
        costs = (offer.stop_cost, offer.start_cost)[:: 1 if is_on else -1]
        leaves, returns = [], []
        for before, after in pairwise([[], *self._switched, []]):
            leaves.append(program.column(0.0, 1.0, costs[0] * self._paid))
            returns.append(program.column(0.0, 1.0, costs[1] * self._paid))
            terms = [*after, *scaled(before, -1), (leaves[-1], -1.0), (returns[-1], 1.0)]
            program.row(terms, 0.0, 0.0)
        if not (limits := offer.frame.runtime_limits):
            return
        step_s = offer.request.step_s
        order = 1 if is_on else -1
        min_s = (limits.min_run_s, limits.min_stop_s)[::order]
        home, away = (max(1, math.ceil(each / step_s - 1e-9)) for each in min_s)
        for step, switched in enumerate([*self._switched, []]):
            left = [(each, 1.0) for each in leaves[max(0, step - away + 1) : step + 1]]
            program.row(left + scaled(switched, -1), high=0.0)
            back = [(each, 1.0) for each in returns[max(0, step - home + 1) : step + 1]]
            program.row(back + switched, high=1.0)
        home_s, away_s = (limits.max_run_s, limits.max_stop_s)[::order]
        since_s = -offer.seconds_to(limits.switched_at) if limits.switched_at else offer.lead_s
        if away_s is not None:
            for window in self._windows(away_s):
                program.row([term for step in window for term in step], high=len(window) - 1)
        if home_s is not None:
            first = self._windows(max(0.0, home_s - since_s))[:1]
            for window in first + self._windows(home_s):
                terms = [term for step in window for term in step]
                program.row([*terms, (self._joins(), -1.0)], low=0.0)

    def _windows(self, longest_s: float) -> list[list[Terms]]:
        """Each shortest run of steps that lasts longer than that."""
        size = math.floor(longest_s / self._offer.request.step_s + 1e-9) + 1
        return [self._switched[at : at + size] for at in range(len(self._switched) - size + 1)]

    def _joins(self) -> int:
        """A limit that its baseline would break binds it only if it is chosen."""
        if self._joined is None:
            self._joined = self._program.binary()
            for change in self.changes:
                for size, _ in change:
                    max_kw = self._program.high[size]
                    self._program.row([(size, 1.0), (self._joined, -max_kw)], high=0.0)
        return self._joined

    def _limit_storage(self, storage: Storage) -> None:
        """The rows are on the level's departure from what the baseline alone would give."""
        power, base_kw = self._offer.power, self._offer.base_kw
        idle = storage.levels_kwh(base_kw)
        lowest, highest = (storage.levels_kwh(kw) for kw in (power.free_max_kw, power.free_min_kw))
        floors = [(at, kwh) for at, kwh in storage.floors_kwh() if between(lowest, at) < kwh]
        if floors:
            taken = self._summed(storage, [self._drawn(storage, each) for each in self.changes])
            for at, floor_kwh in floors:
                step = math.ceil(at)
                terms = scaled(taken[step], 1 - step + at) + scaled(taken[step - 1], step - at)
                self._at_most(terms, between(idle, at) - floor_kwh)
        if max(highest[1:]) > storage.high_kwh:
            # With the exact, convex losses it could make room by charging and discharging at once.
            # This line is exact on the baseline's side of 0, and errs towards full on the other.
            slope = storage.discharge if base_kw > 0 else storage.charge
            added = self._summed(storage, [scaled(each, -slope) for each in self.changes])
            for terms, idle_kwh in zip(added[1:], idle[1:], strict=True):
                self._at_most(terms, storage.high_kwh - idle_kwh)

    def _drawn(self, storage: Storage, change: Terms) -> Terms:
        """How much faster than at its baseline the storage empties."""
        power, base_kw = self._offer.power, self._offer.base_kw
        if power.free_max_kw <= 0:
            return scaled(change, storage.charge)
        if not base_kw:
            return [(size, storage.drawn_kw(sign)) for size, sign in change]
        drawn = self._program.column(-math.inf, math.inf)
        for slope in (storage.charge, storage.discharge):
            min_kw = slope * base_kw - storage.drawn_kw(base_kw)
            self._program.row([(drawn, 1.0), *scaled(change, -slope)], low=min_kw)
        return [(drawn, 1.0)]

    def _summed(self, storage: Storage, rates_kw: list[Terms]) -> list[Terms]:
        kept, added_h = storage.decay(self._offer.request.step_h)
        found: list[Terms] = [[]]
        for rate in rates_kw:
            terms = scaled(found[-1], kept) + scaled(rate, added_h)
            if len(terms) > 16:  # Or the rows would grow with the square of the steps.
                total = self._program.column(-math.inf, math.inf)
                self._program.row([*terms, (total, -1.0)], 0.0, 0.0)
                terms = [(total, 1.0)]
            found.append(terms)
        return found

    def _at_most(self, terms: Terms, maximum: float) -> None:
        if maximum >= 0:
            self._program.row(terms, high=maximum)
        else:
            self._program.row([*terms, (self._joins(), -maximum)], high=0.0)


def _rests(power_kw: float) -> bool:
    return abs(power_kw) < 1e-6
