"""The DERs, and their profiles, that meet a request at least cost."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean

from aggregator.methods.coalition.choice import NOTHING_KW, Choice
from aggregator.methods.coalition.offer import Offer, is_on_offer
from aggregator.methods.coalition.request import Candidate, Coalition, Request
from aggregator.methods.program import gap
from gateway.control.products import PRODUCTS

__all__ = ["Candidate", "Coalition", "Request", "choose"]

MAX_DER_STEPS = 250_000
WHOLE_UP_TO, GROUP_SIZE = 40_000, 16_000
"""In DERs times steps. The solver's time grows faster than that, so more are solved in groups."""


def choose(
    candidates: Iterable[Candidate], request: Request, time_limit_s: float = 25.0
) -> Coalition:
    """A request that cannot be met in full gets the nearest coalition, and `short_kw`."""
    offers = [Offer(each, request) for each in candidates if is_on_offer(each)]
    if len({offer.key for offer in offers}) < len(offers):
        raise ValueError("a DER is among the candidates twice")
    if len(offers) * len(request.kw) > MAX_DER_STEPS:
        raise ValueError(f"DERs times steps must be at most {MAX_DER_STEPS}; use longer steps")
    min_kw = request.least_bid_kw
    smallest_kw = min((abs(kw) for kw in request.kw if kw), default=None)
    if smallest_kw is None:
        return Coalition()
    if smallest_kw < min_kw:
        reason = f"{smallest_kw:g} kW is below the market's minimum bid of {min_kw:g} kW"
        return Coalition(short_kw=min_kw - smallest_kw, reason=reason)
    found, lacks_kw, uncovered_kw = _in_groups(_groups(offers, request), request, time_limit_s)
    shorts_kw = list(map(max, lacks_kw, uncovered_kw))
    if max(shorts_kw) < NOTHING_KW:
        return replace(found, reason=None)
    short_kw = round(max(shorts_kw), 4)
    met_kw = min(abs(kw) - short for kw, short in zip(request.kw, shorts_kw, strict=True) if kw)
    if min_kw and met_kw < min_kw - NOTHING_KW:
        reason = f"the pool has {met_kw:z.6g} kW, below the market's minimum bid of {min_kw:g} kW"
        return Coalition(short_kw=short_kw, reason=found.reason or reason)
    when = " after the loss of its largest site" if short_kw > max(lacks_kw) + NOTHING_KW else ""
    reason = f"the pool is {short_kw:.6g} kW short{when}{_at_caps(found, request)}"
    return replace(found, short_kw=short_kw, reason=found.reason or reason)


def _at_caps(found: Coalition, request: Request) -> str:
    """Names the caps that leave no more room."""
    product, full = PRODUCTS.get(request.product or ""), {}
    for room, (step, kw) in itertools.product(request.rooms, enumerate(request.kw)):
        signs = [kw] if not product else [1] * bool(product.up) + [-1] * bool(product.down)
        used_kw = sum(
            abs(kws[step]) for key, kws in found.shares_kw.items() if key[0] in room.sites
        )
        if kw and any(used_kw > room.kw(sign, step) - 1e-3 for sign in signs):
            full[room.cap] = True
    return f", at the grid cap {', '.join(full)}" if full else ""


def _groups(offers: list[Offer], request: Request) -> list[list[Offer]]:
    """Whole sites are dealt out in turn, by kind and size, so that the groups are alike."""
    size = len(offers) * len(request.kw) * (4 if request.cover_largest else 1)
    if size <= WHOLE_UP_TO:
        return [offers]
    groups: list[list[Offer]] = [[] for _ in range(math.ceil(size / GROUP_SIZE))]
    places: dict[str | int, int] = {}
    # The sites under a cap are solved together. Caps nest, so the widest has the last word.
    rooms = sorted(request.rooms, key=lambda room: len(room.sites))
    caps = {site: n for n, room in enumerate(rooms) for site in room.sites}
    for offer in sorted(offers, key=lambda each: (each.kind, _span_kw([each]))):
        place = caps.get(offer.key[0], offer.key[0])
        groups[places.setdefault(place, len(places) % len(groups))].append(offer)
    return [group for group in groups if group]


def _in_groups(
    groups: list[list[Offer]], request: Request, time_limit_s: float
) -> tuple[Coalition, list[float], list[float]]:
    """Each group takes its part of what those before it have left."""
    found, left_s = Coalition(), time_limit_s
    left_kw = [abs(kw) for kw in request.kw]
    uncovered_kw = [0.0] * len(left_kw)
    spans_kw = [_span_kw(group) for group in groups]
    choices = []
    for n, group in enumerate(groups):
        part = spans_kw[n] / sum(spans_kw[n:]) if group else 1.0
        requested_kw = [
            math.copysign(part * a, b) for a, b in zip(left_kw, request.kw, strict=True)
        ]
        limit_s = left_s * min(1.0, 1.5 / (len(groups) - n))
        choices.append(choice := Choice(group, replace(request, kw=requested_kw), limit_s))
        solution = choice.program.minimise_cost(choice.shorts)
        left_s -= limit_s - choice.program.left_s
        if solution is None:
            reason = f"the search ran out of its {time_limit_s:g} s"
            found = replace(found, gap=1.0, reason=reason)
            continue
        found = _joined(found, choice.read(solution))
        for step, (lack, uncovered) in enumerate(zip(*choice.lacks_kw(solution), strict=True)):
            left_kw[step] = max(0.0, left_kw[step] - abs(requested_kw[step]) + lack)
            uncovered_kw[step] += max(0.0, uncovered - lack)
    if len(groups) > 1:
        met_kw = [abs(kw) - left for kw, left in zip(request.kw, left_kw, strict=True)]
        bound = _bound(choices, met_kw, left_s)
        found = replace(found, gap=gap(found.cost + found.penalty, bound))
    return found, left_kw, [a + b for a, b in zip(left_kw, uncovered_kw, strict=True)]


def _bound(choices: Sequence[Choice], met_kw: Sequence[float], left_s: float) -> float:
    """Lagrange's, for the whole fleet. Any prices give one; the groups' mean is near the best."""
    prices = [fmean(step) for step in zip(*filter(None, map(Choice.prices, choices)), strict=True)]
    if not prices:
        return -math.inf
    bound = sum(price * kw for price, kw in zip(prices, met_kw, strict=True))
    for choice in choices:
        choice.program.left_s = left_s
        bound += choice.minimum_when_paid(prices)
        left_s = choice.program.left_s
    return bound


def _joined(one: Coalition, other: Coalition) -> Coalition:
    return Coalition(
        one.shares_kw | other.shares_kw,
        one.cost + other.cost,
        max(one.gap, other.gap),
        reason=one.reason,
        penalty=one.penalty + other.penalty,
        schedules_kw=one.schedules_kw | other.schedules_kw,
        standby_kw=one.standby_kw | other.standby_kw,
    )


def _span_kw(offers: Iterable[Offer]) -> float:
    return sum(offer.power.free_max_kw - offer.power.free_min_kw for offer in offers)
