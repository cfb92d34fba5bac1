"""Sharing a power among sites: the cheapest first, and equals together.

There are three rounds. The first takes only what each site's charge can keep up, the second the
rest of what is available, and the third asks for the remainder where a site has fallen short.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from aggregator.signal.member import Member
from aggregator.signal.terms import sign_of

Powers = dict[Member, float]
NOTHING_KW = 1e-6


def share(now: float, power_kw: float, members: Sequence[Member]) -> Powers:
    sign, left_kw = sign_of(power_kw), abs(power_kw)
    sides = {each: each.holding.sides[sign] for each in members}
    available = {each: each.available_kw(now, sign) for each in members}
    lasting = {each: min(kw, sides[each].lasting_kw) for each, kw in available.items()}
    maintained = {each: side.maintained_kw for each, side in sides.items()}

    def rank(member: Member) -> tuple[float, bool]:
        return round(sides[member].cost_per_kwh, 6), not member.holding.is_stepped

    groups = [[*equals] for _, equals in groupby(sorted(members, key=rank), rank)]
    sizes = dict.fromkeys(members, 0.0)
    for edges in (lasting, available, maintained):
        for equals in groups:
            if left_kw <= NOTHING_KW:
                break
            rooms = {each: edges[each] - sizes[each] for each in equals}
            if equals[0].holding.is_stepped and edges is not maintained:
                taken = _whole(left_kw, (e for e in equals if rooms[e] >= maintained[e]), rooms)
            else:
                taken = spread(left_kw, sign, rooms)
            for each, kw in taken.items():
                sizes[each] += kw
                left_kw -= kw
    return {each: sign * kw for each, kw in sizes.items()}


def spread(size_kw: float, sign: int, rooms: Mapping[Member, float]) -> Powers:
    """By their room, and more where more charge is left that way, so that it evens out."""
    weights = {
        each: kw * max(each.holding.sides[sign].fill, 0.01) ** 2
        for each, kw in rooms.items()
        if kw > NOTHING_KW
    }
    total, found = sum(weights.values()), {}
    # Those that fill up first go first, so that what they cannot take passes to the rest.
    for each in sorted(weights, key=lambda member: rooms[member] / weights[member]):
        found[each] = min(rooms[each], size_kw * weights[each] / max(total, weights[each]))
        size_kw, total = size_kw - found[each], total - weights[each]
    return found


def _whole(size_kw: float, members: Iterable[Member], rooms: Mapping[Member, float]) -> Powers:
    """Only its whole capacity is known to be a power at which a switched site can run."""
    found = {}
    for each in members:
        if rooms[each] <= size_kw + NOTHING_KW:
            found[each] = rooms[each]
            size_kw -= rooms[each]
    return found
