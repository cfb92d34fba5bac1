"""Accepting bids at least total cost, and paying for what was measured."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from aggregator.methods.program import Program, Terms
from aggregator.methods.room import Room
from gateway.flexframe.terms import Bid


class Offered(NamedTuple):
    site: str
    der: str
    bid: Bid
    change_kw: float
    """The bid's power less the DER's present baseline."""

    @property
    def energy_kwh(self) -> float:
        return abs(self.change_kw) * self.bid.duration_s / 3600


@dataclass(frozen=True, slots=True)
class Acceptance:
    accepted: list[Offered]
    """The cheapest first."""
    cost: float
    marginal_price_per_kwh: float | None
    """The highest accepted price; None where no bid is accepted."""
    short_kw: float
    gap: float = 0.0

    @property
    def total_kw(self) -> float:
        return sum(each.change_kw for each in self.accepted)


def accept(
    bids: Iterable[tuple[str, str, Bid, float]],
    need_kw: float,
    time_limit_s: float = 10.0,
    rooms: Sequence[Room] = (),
) -> Acceptance:
    """A bid is taken whole, and costs its price for all its energy. They may pass the need."""
    offered = [Offered(*each) for each in bids]
    if not all(map(math.isfinite, [need_kw, *(each.change_kw for each in offered)])):
        raise ValueError("need_kw and each change_kw must be finite numbers")
    ders: dict[tuple[str, str], list[Offered]] = defaultdict(list)
    for each in offered:
        if each.change_kw * need_kw > 0:
            ders[each.site, each.der].append(each)
    largest = [max(own, key=lambda o: (abs(o.change_kw), -_cost(o))) for own in ders.values()]
    is_free = _within(largest, rooms) == largest
    if is_free and sum(abs(each.change_kw) for each in largest) <= abs(need_kw):
        return _acceptance(largest, need_kw, 0.0)
    program = Program(time_limit_s)
    picks: dict[int, Offered] = {}
    for block, own in enumerate(ders.values()):
        program.begin_block(block)
        columns = {program.binary(_cost(each)): each for each in own}
        program.row([(column, 1.0) for column in columns], high=1.0)
        picks |= columns
    total: Terms = [(column, abs(each.change_kw)) for column, each in picks.items()]
    for room in rooms:
        under = [(column, kw) for column, kw in total if picks[column].site in room.sites]
        program.row(under, high=room.kw(need_kw))
    program.begin_block(-1)
    lacks = [] if is_free else [(program.column(0.0, abs(need_kw)), 1.0)]
    program.row(total + lacks, low=abs(need_kw))
    if solution := program.minimise_cost(lacks):
        taken = [each for column, each in picks.items() if solution.values[column] > 0.5]
        return _acceptance(_needed(taken, need_kw), need_kw, solution.gap)
    return _acceptance(_needed(_within(largest, rooms), need_kw), need_kw, 1.0)


def settle(
    acceptance: Acceptance,
    measured_kwh: Mapping[tuple[str, str], float],
    pay: Literal["bid", "marginal"] = "bid",
) -> dict[str, float]:
    """`measured_kwh` is each DER's signed energy beyond its former baseline, during its award.

    Energy beyond the bid's, the wrong way, or not measured earns nothing.
    """
    if pay not in ("bid", "marginal"):
        raise ValueError(f'pay must be "bid" or "marginal", not {pay!r}')
    amounts: dict[str, float] = {}
    for each in acceptance.accepted:
        kwh = measured_kwh.get((each.site, each.der), 0.0)
        if not math.isfinite(kwh):
            raise ValueError(f"the energy of {each.site}/{each.der} is not a finite number")
        paid_kwh = min(max(0.0, kwh if each.change_kw > 0 else -kwh), each.energy_kwh)
        price = each.bid.price_per_kwh if pay == "bid" else acceptance.marginal_price_per_kwh
        amounts[each.site] = amounts.get(each.site, 0.0) + paid_kwh * (price or 0.0)
    return amounts


def _within(offered: list[Offered], rooms: Sequence[Room]) -> list[Offered]:
    """Each in turn, if it still fits."""
    found, used_kw = [], [0.0] * len(rooms)
    for each in offered:
        with_kw = [
            kw + abs(each.change_kw) * (each.site in room.sites)
            for room, kw in zip(rooms, used_kw, strict=True)
        ]
        if all(kw <= r.kw(each.change_kw) + 1e-6 for r, kw in zip(rooms, with_kw, strict=True)):
            found.append(each)
            used_kw = with_kw
    return found


def _cost(offered: Offered) -> float:
    return offered.bid.price_per_kwh * offered.energy_kwh


def _needed(taken: list[Offered], need_kw: float) -> list[Offered]:
    """A bid that is free, or that pays, is still no reason to move power that nobody needs."""
    spare_kw = sum(abs(each.change_kw) for each in taken) - abs(need_kw)
    kept = []
    for each in sorted(taken, key=lambda each: -each.bid.price_per_kwh):
        if abs(each.change_kw) <= spare_kw + 1e-9:
            spare_kw -= abs(each.change_kw)
        else:
            kept.append(each)
    return kept


def _acceptance(taken: list[Offered], need_kw: float, gap: float) -> Acceptance:
    taken = sorted(taken, key=lambda each: each.bid.price_per_kwh)
    short_kw = max(0.0, round(abs(need_kw) - sum(abs(each.change_kw) for each in taken), 6))
    marginal = taken[-1].bid.price_per_kwh if taken else None
    return Acceptance(taken, sum(map(_cost, taken)), marginal, short_kw, gap)
