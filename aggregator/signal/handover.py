"""When mFRR moves between sites, the quicker keep pace with the slowest, so the total holds.

A gateway reaches each target in its `ramp_s`. So a quick site is told where it should be that
much later, and is told anew with each renewal, until its goal is that near.
"""

from collections.abc import Sequence

from aggregator.signal.member import Member
from aggregator.signal.merit import Powers
from aggregator.signal.terms import RENEW_S, SIDES, sign_of

NOTHING_KW = 0.01


def paced(now: float, goals: Powers, members: Sequence[Member]) -> Powers:
    """What to tell the sites that have `goals`. The other `members` run out by themselves."""
    ramps = {each: each.ramp(now) for each in members}
    moves: Powers = {}
    times_s: dict[Member, float] = {}
    for each, ramp in ramps.items():
        goal_kw, kw = goals.get(each, ramp.to_kw), ramp.kw_at(now)
        if abs(move_kw := goal_kw - each.given_kw(kw, goal_kw)) > NOTHING_KW:
            is_under_way = abs(goal_kw - ramp.to_kw) <= NOTHING_KW
            moves[each] = move_kw
            times_s[each] = ramp.ends_at - now if is_under_way else each.ramp_s(kw, goal_kw)
    totals_kw = {sign: sum(max(0.0, sign * kw) for kw in moves.values()) for sign in SIDES}
    handed_kw, slowest_s = min(totals_kw.values()), max(times_s.values(), default=0.0)
    found = dict(goals)
    for each in members:
        was_kw, each.goal_kw = each.goal_kw, None
        if not (handed_kw and each in goals and each in moves):
            continue
        goal_kw, kw = goals[each], ramps[each].kw_at(now)
        ahead_s = max(each.ramp_s(kw, goal_kw), RENEW_S)
        if ahead_s >= slowest_s:
            continue
        # What changes the total has nobody to wait for.
        waiting = handed_kw / totals_kw[sign_of(moves[each])] * (1 - ahead_s / slowest_s)
        lead_kw = goal_kw - waiting * moves[each]
        if was_kw == goal_kw and each.last and now < each.last.sent_at + RENEW_S:
            lead_kw = each.told_kw(now)
        sign = sign_of(lead_kw)
        found[each], each.goal_kw = sign * min(abs(lead_kw), each.available_kw(now, sign)), goal_kw
    return found
