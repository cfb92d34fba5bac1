"""Where data begins, the power may be answering a request never seen.

A gap earns no such allowance, which would reward dropping rows. It only hides when the request
went from its value before the gap to the one after it.
"""

from collections.abc import Mapping

import numpy as np

from gateway.analysis.delivery.corridor import closing
from gateway.analysis.delivery.rules import (
    AFRR_REACTION_S,
    Rule,
    Tolerances,
    channel,
    family,
    members,
    outstanding,
)
from gateway.analysis.delivery.series import Array, Mask, held, known
from gateway.analysis.delivery.sharing import Claim
from gateway.analysis.delivery.timeline import Window
from gateway.control.products import PRODUCTS

_SETTLED_S = 10.0
"""A power that has followed the known requests for this long has no earlier one left to answer."""


def in_doubt(
    window: Window, claims: Mapping[str, Claim], moved_kw: Array, tolerances: Tolerances
) -> Mask | None:
    """The rows whose power is off the products' channels in a way that such a request explains.

    One meter measures all products, so a doubt about one is a doubt about all.
    """
    time_s, ends_s = window.time_s, window.time_s + window.lasts_s
    rules = {name: tolerances.rule(name) for name in claims}
    is_lost = np.isnan(window.bridged(np.sum([c.activation_kw for c in claims.values()], axis=0)))

    def last_s(rows: Mask, at_s: Array) -> Array:
        return np.maximum.accumulate(np.where(rows, at_s, -np.inf))

    begun_s = time_s[is_lost.argmin()]
    age_s = time_s - np.maximum(last_s(is_lost, ends_s), begun_s)
    if age_s[window.own].min() >= max(rule.full_s for rule in rules.values()):
        return None
    has_gap = bool((is_lost & (time_s > begun_s)).any())
    floor_kw, ceiling_kw = np.zeros((2, len(time_s)))
    low_kw, high_kw, below_kw, above_kw, spare_down_kw, spare_up_kw = np.zeros((6, len(time_s)))
    meter_kw = np.full(len(time_s), np.inf)
    for name, claim in claims.items():
        rule, (min_kw, max_kw) = rules[name], claim.range_kw
        size_kw = np.maximum(known(claim.sold_kw), abs(known(claim.activation_kw)))
        low_kw, high_kw = low_kw + min_kw, high_kw + max_kw
        up, down = (any(getattr(PRODUCTS[n], way) for n in members(name)) for way in ("up", "down"))
        left, reach_kw = outstanding(name, rule, time_s - begun_s), (1 + rule.over) * size_kw
        below_kw += left * np.maximum(min_kw + reach_kw * down, 0)
        above_kw += left * np.maximum(reach_kw * up - max_kw, 0)
        for spare_kw, edge_kw in ((spare_down_kw, -min_kw), (spare_up_kw, max_kw)):
            away_kw = rule.over * edge_kw + tolerances.absolute * size_kw
            spare_kw += np.where(edge_kw >= 0, away_kw, 0)
        if has_gap:
            edges_kw = _held_channel(name, rule, window, claim.activation_kw)
            for total_kw, way, edge_kw in zip(
                (floor_kw, ceiling_kw), (-1, 1), edges_kw, strict=True
            ):
                away_kw = rule.over * edge_kw + way * tolerances.absolute * size_kw
                total_kw += edge_kw + np.where(way * edge_kw >= 0, away_kw, -rule.under * edge_kw)
        np.minimum(meter_kw, tolerances.meter * size_kw, out=meter_kw, where=size_kw > 0)
    lack_kw, excess_kw = low_kw - moved_kw, moved_kw - high_kw
    spare_down_kw, spare_up_kw = spare_down_kw + meter_kw, spare_up_kw + meter_kw
    follows = (lack_kw <= spare_down_kw) & (excess_kw <= spare_up_kw)
    followed_s = time_s - np.maximum(last_s(~follows, ends_s), begun_s)
    is_open = last_s(followed_s >= _SETTLED_S, time_s) < begun_s
    found: Mask = is_open & (
        ((lack_kw > 0) & (below_kw > 0) & (lack_kw <= below_kw + spare_down_kw))
        | ((excess_kw > 0) & (above_kw > 0) & (excess_kw <= above_kw + spare_up_kw))
    )
    if has_gap:
        is_explained = (moved_kw >= floor_kw - meter_kw) & (moved_kw <= ceiling_kw + meter_kw)
        is_recent = age_s < max(rule.full_s for rule in rules.values())
        found |= is_recent & is_explained & ((lack_kw > 0) | (excess_kw > 0))
    return found


def _held_channel(name: str, rule: Rule, window: Window, asked_kw: Array) -> tuple[Array, Array]:
    """The channel, had the request stood through each gap."""
    asked_kw = held(asked_kw)
    low_kw, high_kw = channel(name, rule, window, asked_kw)
    if family(name) != "afrr":
        return low_kw, high_kw
    min_kw, max_kw = window.lookback(AFRR_REACTION_S).range(asked_kw)
    return (
        np.maximum(-closing(rule, -min_kw, -low_kw, window.lasts_s), low_kw),
        np.minimum(closing(rule, max_kw, high_kw, window.lasts_s), high_kw),
    )
