"""Finds a plant that does not go with a request whose swings keep the channel wide.

Over the last `GAIN_SPAN`, the power is projected onto the responses of plants that meet
the rule. Its gain on at least one of them must be `MIN_SHARE`, less the meter's accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.rules import FCR_D_S, GAIN_SPAN, MEMORY, Rule
from gateway.analysis.delivery.series import Array, Delivery, Mask, held, known
from gateway.analysis.delivery.timeline import Window

MIN_SHARE = 0.8
"""Below the 95 % of the rules, as a real plant is never just like one of those modelled here."""
_DELAYS = 6


class _Slowest(NamedTuple):
    due_s: float
    """What dead time and lag may add up to."""
    dead_s: float
    settled_s: float
    """By then, little is left of a request that was never seen."""


_SLOWEST = {
    "fcr_n": _Slowest(60.0, 30.0, 180.0),
    "fcr_d": _Slowest(FCR_D_S, 6.0, FCR_D_S),
    "fcr": _Slowest(30.0, 30.0, 30.0),
    "afrr": _Slowest(300.0, 30.0, 300.0),
    "mfrr": _Slowest(900.0, 900.0, 900.0),
}
"""FFR is not here, as its request stands for longer than its channel stays open."""


def gives_under(delivery: Delivery, share: float) -> Mask:
    given_kw = np.sign(delivery.requested_kw) * delivery.given_kw + delivery.uncertain_kw
    found: Mask = given_kw < share * abs(delivery.requested_kw)
    return found


def astray(
    delivery: Delivery,
    window: Window,
    rule: Rule,
    meter_kw: Array,
    *,
    is_asked: Mask,
    is_short: Mask,
    among: Mask,
) -> Mask:
    """The short rows, `among` those, that end a span which fails. A gap does not suspend this."""
    slowest = next((v for name, v in _SLOWEST.items() if delivery.product.startswith(name)), None)
    time_s, found = window.time_s, np.zeros_like(is_short)
    if slowest is None or not (among := among & is_short).any():
        return found
    from_s = time_s[0] + slowest.settled_s
    rows = np.flatnonzero(among & (time_s >= from_s + rule.full_s / 4))
    if len(rows := _suspects(rows, time_s, is_short, is_asked, GAIN_SPAN * rule.full_s)):
        near = _leading_to(time_s, rows, MEMORY * rule.full_s)
        part = replace(delivery, is_blind=None).part(near, time_s[near], window.lasts_s[near])
        is_seen = ~part.is_missing & (part.time_s >= from_s)
        places = rows - near.start if isinstance(near, slice) else np.searchsorted(near, rows)
        found[rows] = _failing(places, part, is_seen, slowest, rule, meter_kw[near])
    return found


def _suspects(
    rows: np.ndarray, time_s: Array, is_short: Mask, is_asked: Mask, span_s: float
) -> np.ndarray:
    """A plant that was seldom short of its request within the span has plainly followed it."""
    firsts = np.searchsorted(time_s, time_s[rows] - span_s)
    shorts, asked = (np.cumsum(each, dtype=np.int32) for each in (is_short, is_asked))
    shorts = shorts[rows] - shorts[firsts] + is_short[firsts]
    found: np.ndarray = rows[shorts > (1 - MIN_SHARE) * (asked[rows] - asked[firsts])]
    return found


def _leading_to(time_s: Array, rows: np.ndarray, span_s: float) -> np.ndarray | slice:
    """Those rows, and all that were in force within the span before any of them."""
    breaks = np.flatnonzero(np.diff(time_s[rows]) > span_s)
    starts, stops = rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)] + 1
    firsts = np.maximum(np.searchsorted(time_s, time_s[starts] - span_s) - 1, 0)
    if not len(breaks):
        return slice(firsts[0], stops[0])
    firsts[1:] = np.maximum(firsts[1:], stops[:-1])
    counts = stops - firsts
    found: np.ndarray = np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
    return found


def _failing(
    rows: np.ndarray,
    delivery: Delivery,
    is_seen: Mask,
    slowest: _Slowest,
    rule: Rule,
    meter_kw: Array,
) -> Mask:
    """Whether each row's span holds too little of every plant's response."""
    window, step_s = Window(delivery.time_s, delivery.lasts_s), slowest.due_s / 10
    count = round(GAIN_SPAN * rule.full_s / step_s)
    edges_s = _edges_s(window, step_s, 2 * count)
    if len(edges_s) < 2:
        return np.zeros(len(rows), bool)
    means = _averager(window, edges_s)
    weights, power_kw = means(is_seen), means(np.where(is_seen, delivery.given_kw, 0))
    asked_kw = means(known(held(delivery.requested_kw)))
    places = np.searchsorted(edges_s, window.time_s[rows] + 1e-4, "right") - 1
    is_first = np.diff(places, prepend=-1) > 0
    ends, slack_kw = places[is_first], meter_kw[rows[is_first]]

    def sums(values: Array) -> Array:
        totals = np.zeros((*values.shape[:-1], count + len(edges_s)))
        np.cumsum(values, axis=-1, out=totals[..., count + 1 :])
        spans: Array = (totals[..., count:] - totals[..., :-count]).take(ends, axis=-1)
        return spans

    seen = np.maximum(sums(weights), 1e-6)
    if np.any(delivery.uncertain_kw):  # Another product's response may hide this one's.
        squares = means(known(np.square(delivery.uncertain_kw) * is_seen))
        slack_kw = slack_kw + np.sqrt(abs(sums(squares)) / seen)
    given_kw = sums(power_kw) / seen
    # FCR-D may release slowly, so its level is judged. For the others, an offset is no response.
    is_centred = not delivery.product.startswith("fcr_d")
    lasts_s = np.sort(window.lasts_s[rows[:: 1 + len(rows) // 50]])
    row_s = min(float(lasts_s[len(lasts_s) // 2]), rule.full_s)
    for kernels in _plants(slowest, rule, step_s, round(row_s, 3)):
        model_kw = np.array([np.convolve(asked_kw, each)[: len(asked_kw)] for each in kernels])
        weighed_kw = weights * model_kw
        mean_kw = sums(weighed_kw) / seen if is_centred else 0.0
        variance = np.maximum(sums(weighed_kw * model_kw) / seen - mean_kw**2, 0)
        covariance = sums(power_kw * model_kw) / seen - given_kw * mean_kw
        fails = covariance + slack_kw * np.sqrt(variance) < MIN_SHARE * variance
        fails = (fails & (variance > slack_kw**2 + 1e-6)).all(axis=0)
        ends, seen, given_kw, slack_kw = (each[fails] for each in (ends, seen, given_kw, slack_kw))
        if not len(ends):
            break
    has_failed = np.zeros(len(edges_s), bool)
    has_failed[ends] = True
    found: Mask = has_failed[places]
    return found


@lru_cache(maxsize=32)
def _plants(slowest: _Slowest, rule: Rule, step_s: float, row_s: float) -> list[list[Array]]:
    """Impulse responses by dead time, from none to the longest. Rows show a response a row late."""
    found = []
    ages_s = np.arange(round(rule.full_s / step_s) + 1) * step_s
    most_s = slowest.dead_s + row_s
    for dead_s in np.linspace(0, most_s, 1 + min(_DELAYS, math.ceil(most_s / step_s))):
        since_s, lag_s = (
            np.maximum(ages_s + step_s - dead_s, 0),
            max(slowest.due_s - dead_s, step_s),
        )
        steps = [np.minimum(since_s / step_s, 1)]
        steps += [1 - np.exp(-since_s / (share * lag_s)) for share in (0.2, 0.5, 1)]
        # A ramp may take the longest that still gives the first stage in time.
        ramp_s = lag_s / (rule.stages[0][1] if slowest.due_s < rule.full_s else 1)
        steps += [np.minimum(since_s / (share * ramp_s), 1) for share in (0.6, 1)]
        if slowest.due_s < rule.full_s:  # That stage at once, and the rest slowly.
            steps.append(rule.stages[0][1] * steps[0] + (1 - rule.stages[0][1]) * steps[3])
        found.append([np.diff(each, prepend=0) / (each[-1] or 1) for each in steps])
    return found


def _edges_s(window: Window, step_s: float, memory: int) -> Array:
    """Even steps, the same in any window. A row that lasts beyond all memory has only its last."""
    edges = np.floor(np.append(window.time_s, window.time_s[-1] + window.lasts_s[-1]) / step_s)
    if edges[-1] - edges[0] <= 2 * len(edges):
        return np.arange(edges[0], edges[-1] + 1) * step_s
    counts = np.minimum(np.diff(edges, prepend=edges[0] - 1), memory).astype(np.intp)
    firsts = np.repeat(edges - np.cumsum(counts) + 1, counts)
    found: Array = (firsts + np.arange(len(firsts))) * step_s
    return found


def _averager(window: Window, edges_s: Array) -> Callable[[Array | Mask], Array]:
    """Takes the rows' values to their means between the edges."""
    places = np.interp(edges_s, window.time_s, np.arange(len(window.time_s), dtype=float))
    rows, lengths_s = places.astype(np.intp), np.diff(edges_s)
    shares, is_within = places - rows, np.diff(rows) == 0

    def means(values: Array | Mask) -> Array:
        areas = values * window.lasts_s
        wholes = np.where(is_within, 0, np.add.reduceat(areas, rows)[:-1])
        found: Array = (wholes + np.diff(shares * areas[rows])) / lengths_s
        return found

    return means
