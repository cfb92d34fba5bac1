"""One product's follower: signals and sites in, activations out. It has no I/O and no clock.

Invariants:
- No site is told more than it maintains of its shares, nor for longer than a lease, than its
  signal lasts, or than it holds the capacity.
- A site that is out of reach is told nothing, and counts as giving the most that it may have been
  told, until that lease ends. So its part is never given twice.
- The same goes for what an earlier run of the pool may have left running. That is renewed as
  soon as the signal is back, and until then left to run out.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from aggregator.signal import cover, handover, merit
from aggregator.signal.member import Member
from aggregator.signal.merit import Powers
from aggregator.signal.terms import (
    LEASE_S,
    RENEW_S,
    SIDES,
    Activation,
    Area,
    Holding,
    Part,
    Product,
    Signal,
    area_of,
    sign_of,
)

UNDER_WAY_S = 0.5
"""A command that ends sooner could be over when it arrives, and its site would refuse it."""
GATHER_S = 3.0
"""After a start, the sites' first samples take this long."""
STALE_S = {"afrr": 3.0, "mfrr": 90.0}
"""mFRR is slow enough for a metered site, which reports once a minute."""
DEAD_BAND = {"afrr": 0.02, "mfrr": 0.1}
"""Of a site's capacity. Each command is a write to its flash, so it is spared smaller shifts."""
TOLERANCE = {"afrr": 0.0005, "mfrr": 0.005}
"""Of the pool's capacity: how far the dead bands may leave the total off."""


class Follower:
    def __init__(self, product: Product, started_at: float) -> None:
        self._product, self._unknown_until = product, started_at + LEASE_S
        self._gathered_at = started_at + GATHER_S
        self._ramps = product == "mfrr"
        """A gateway takes minutes over each change of mFRR, so no site can stand in for another."""
        self._members: dict[str, Member] = {}

    def step(
        self, now: float, signals: Mapping[Area, Signal], holdings: Mapping[str, Holding]
    ) -> list[Activation]:
        """`holdings` must have each site that holds capacity, or that is in `engaged`."""
        self._members = {name: self._member(now, name, each) for name, each in holdings.items()}
        signals = {area: each for area, each in signals.items() if now < each.lapses_at}
        groups: dict[Area, list[Member]] = defaultdict(list)
        for member in self._members.values():
            groups[area_of(member.holding, signals)].append(member)
        found = []
        for area, members in groups.items():
            if signal := signals.get(area):
                wanted = self._wanted(now, signal.power_kw, members)
            else:
                signal = Signal(0.0, math.inf)
                reached = (each for each in members if self._is_in_reach(now, each))
                wanted = {each: 0.0 for each in reached if not _inherited_kw(now, each)}
            if self._ramps:
                wanted = handover.paced(now, wanted, members)
            for member, power_kw in wanted.items():
                if activation := _if_due(now, member, power_kw, signal.lapses_at):
                    member.tell(activation)
                    found.append(activation)
        return found

    def note_answer(self, now: float, activation: Activation, is_accepted: bool | None) -> None:
        """None is no answer."""
        if member := self._members.get(activation.site):
            member.note_answer(now, activation, is_accepted)

    def engaged(self, now: float) -> set[str]:
        """The sites that may still be giving something, whatever they hold."""
        return {
            name
            for name, each in self._members.items()
            if any(each.standing_kw(now, sign) for sign in SIDES)
            or (self._is_in_reach(now, each) and _is_on_its_way(now, each))
            or (self._ramps and now < each.ramp(now).ends_at)
            or (each.last and now < each.last.sent_at + LEASE_S + each.holding.delay_s)
        }

    def parts(self, now: float) -> dict[str, Part]:
        found = {}
        for name, each in self._members.items():
            report, is_in_reach = each.holding.report, self._is_in_reach(now, each)
            available_kw = {sign: each.available_kw(now, sign) * is_in_reach for sign in SIDES}
            measured_kw, told_kw = None, each.told_kw(now)
            assumed_kw = max((each.standing_kw(now, sign) for sign in SIDES), key=abs)
            if report and is_in_reach:
                measured_kw = report.measured_kw
                assumed_kw = report.activation_kw if measured_kw is None else 0.0
            known_kw = assumed_kw if report or now >= self._unknown_until else None
            found[name] = Part(
                each.holding, is_in_reach, available_kw, told_kw, measured_kw, known_kw
            )
        return found

    def _member(self, now: float, name: str, holding: Holding) -> Member:
        member = self._members.get(name) or Member(name, holding, self._ramps)
        report = holding.report
        if report and report.activation_kw and not member.last and now < self._unknown_until:
            left = Activation(name, report.activation_kw, -math.inf, self._unknown_until, True)
            member.tell(left)
        member.observe(now, holding)
        return member

    def _is_in_reach(self, now: float, member: Member) -> bool:
        holding, report = member.holding, member.holding.report
        return bool(holding.is_online and report and now - report.at < STALE_S[self._product])

    def _wanted(self, now: float, power_kw: float, members: Sequence[Member]) -> Powers:
        sign = sign_of(power_kw)
        held_kw = {s: sum(each.holding.sides[s].held_kw for each in members) for s in SIDES}
        size_kw = min(abs(power_kw), held_kw[sign])
        if now < self._unknown_until:
            unheard = (each.holding for each in members if not each.holding.report)
            left_kw = size_kw - sum(each.sides[sign].share_kw for each in unheard)
            told_kw = sum(sign * each.told_kw(now) for each in members)
            size_kw = max(0.0, left_kw, min(size_kw, told_kw) * (now < self._gathered_at))
        reached = [each for each in members if self._is_in_reach(now, each)]
        away = (each for each in members if not self._is_in_reach(now, each))
        # Each change starts a gateway's ramp anew, so what can wait does, until all have arrived.
        is_ramping = self._ramps and any(_is_on_its_way(now, each) for each in reached)
        power_kw = sign * size_kw - sum(each.standing_kw(now, sign) for each in away)
        power_kw -= sum(each.counted_offset_kw(is_ramping) for each in reached)
        # What the sites miss by no more than a meter's noise is no reason to move any.
        tolerance_kw = TOLERANCE[self._product] * max(held_kw.values())
        if not reached or abs(power_kw) <= tolerance_kw:
            return dict.fromkeys(reached, 0.0)
        band = math.inf if is_ramping else DEAD_BAND[self._product]
        if self._ramps:
            return _steadied(now, merit.share(now, power_kw, reached), band, tolerance_kw)
        tiers = cover.by_speed(reached)
        wanted = cover.covered(now, cover.shares(now, power_kw, tiers), tiers)
        found: Powers = {}
        for tier in tiers:
            found |= _steadied(now, {each: wanted[each] for each in tier}, band, tolerance_kw)
        return found


def _inherited_kw(now: float, member: Member) -> float:
    """What an earlier run told it, as long as it holds the capacity for that."""
    kw = member.told_kw(now) if member.last and member.last.is_inherited else 0.0
    return kw if abs(kw) <= member.holding.sides[sign_of(kw)].held_kw + 0.01 else 0.0


def _is_on_its_way(now: float, member: Member) -> bool:
    report = member.holding.report
    return bool(report and abs(report.activation_kw - member.aim_kw(now)) > 0.01)


def _steadied(now: float, wanted: Powers, band: float, tolerance_kw: float) -> Powers:
    """Sites stay where they are if that is near enough, but for as few as put the total right."""
    found, gaps = dict(wanted), {}
    for each, kw in wanted.items():
        told_kw = each.aim_kw(now)
        sign = sign_of(told_kw or kw)
        available_kw = each.available_kw(now, sign)
        is_near = band == math.inf or (kw and abs(kw - told_kw) <= band * available_kw)
        if is_near and told_kw * kw >= 0 and abs(told_kw) <= available_kw:
            found[each], gaps[each] = told_kw, kw - told_kw
    lack_kw = sum(gaps.values())
    sign = sign_of(lack_kw)
    for each in sorted(gaps, key=lambda member: -sign * gaps[member]):
        if sign * lack_kw <= tolerance_kw:
            break
        move_kw = gaps[each] if each.holding.is_stepped else min(gaps[each], lack_kw, key=abs)
        found[each], lack_kw = found[each] + move_kw, lack_kw - move_kw
    return found


def _if_due(now: float, member: Member, power_kw: float, lapses_at: float) -> Activation | None:
    power_kw = math.trunc(round(power_kw * 1000, 4)) / 1000
    last, ends_at = member.last, now + LEASE_S
    if power_kw:
        ends_at = min(ends_at, lapses_at, member.holding.sides[sign_of(power_kw)].until)
    if ends_at < now + UNDER_WAY_S:
        return None
    if last and not last.is_inherited and power_kw and power_kw == member.told_kw(now):
        is_old = last.ends_at - now <= LEASE_S - RENEW_S and ends_at > last.ends_at + UNDER_WAY_S
        if not is_old and last.ends_at <= ends_at + UNDER_WAY_S:
            return None
    elif not power_kw and not any(member.standing_kw(now, sign) for sign in SIDES):
        return None
    return Activation(member.name, power_kw, now, ends_at)
