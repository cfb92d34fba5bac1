"""The quicker sites stand in for the slower, until those have reached their shares."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby

from aggregator.signal import merit
from aggregator.signal.member import LINK_S, Member
from aggregator.signal.merit import NOTHING_KW, Powers
from aggregator.signal.terms import sign_of

TIERS_S = (2.5, 6.0, 15.0, 40.0)
"""Sites whose delays lie between two of these count as equally quick."""
HEADROOM = 0.25
"""Of the quickest sites' capacity. It is used last, so that it is there for the next change."""


def by_speed(members: Sequence[Member]) -> list[list[Member]]:
    def tier(member: Member) -> int:
        return bisect_left(TIERS_S, _delay_s(member))

    return [[*equals] for _, equals in groupby(sorted(members, key=tier), tier)]


def shares(now: float, power_kw: float, tiers: Sequence[Sequence[Member]]) -> Powers:
    """By merit, but for the headroom."""
    sign = sign_of(power_kw)
    quick, slow = tiers[0], [each for tier in tiers[1:] for each in tier]
    found = merit.share(now, power_kw, [*quick, *slow])
    most_kw = (1 - HEADROOM) * sum(each.available_kw(now, sign) for each in quick)
    over_kw = sum(sign * found[each] for each in quick) - most_kw
    free_kw = sum(each.available_kw(now, sign) - sign * found[each] for each in slow)
    if (moved_kw := sign * min(over_kw, free_kw)) * sign <= 0:
        return found
    quick_kw, slow_kw = (sum(found[each] for each in group) for group in (quick, slow))
    return merit.share(now, quick_kw - moved_kw, quick) | merit.share(now, slow_kw + moved_kw, slow)


def covered(now: float, wanted: Powers, tiers: Sequence[Sequence[Member]]) -> Powers:
    """Each tier makes up what the slower will lack when it acts, as far as the quicker cannot."""
    found, made_up_kw = dict(wanted), 0.0
    for number, tier in enumerate(tiers[:-1]):
        # To the middle of the second for which this command will stand.
        ahead_s = LINK_S + sum(map(_delay_s, tier)) / len(tier) / 2 + 0.5
        lack_kw = sum(
            _settled_kw(now, each, wanted[each]) - each.expected_kw(now, ahead_s, wanted[each])
            for slower in tiers[number + 1 :]
            for each in slower
        )
        if made_up_kw and (lack_kw - made_up_kw) * made_up_kw <= 0:
            break
        sign, left_kw = sign_of(lack_kw), abs(lack_kw - made_up_kw)
        smooth = [each for each in tier if not each.holding.is_stepped]
        rooms = {each: each.available_kw(now, sign) - sign * found[each] for each in smooth}
        for each, kw in merit.spread(left_kw, sign, rooms).items():
            found[each] += sign * kw
            left_kw, made_up_kw = left_kw - kw, made_up_kw + sign * kw
        if left_kw <= NOTHING_KW:
            break
    return found


def _settled_kw(now: float, member: Member, told_kw: float) -> float:
    sign = sign_of(told_kw)
    return sign * min(abs(told_kw), member.available_kw(now, sign)) + member.offset_kw


def _delay_s(member: Member) -> float:
    """For a change of a tenth of its capacity."""
    holding = member.holding
    size_kw = max(side.held_kw for side in holding.sides.values())
    return holding.delay_s + 0.1 * size_kw / holding.ramp_kw_per_s
