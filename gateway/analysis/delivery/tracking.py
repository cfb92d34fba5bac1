"""Finds a plant that does not go with a request whose swings keep the channel wide.

Over the last full activation time, the power is projected onto the responses of plants that meet
the rule. It must hold half of at least one of them, less the meter's accuracy.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.rules import FCR_D_S, Rule
from gateway.analysis.delivery.series import Array, Delivery, Mask, held, known
from gateway.analysis.delivery.timeline import Window

MIN_SHARE = 0.5
_DELAYS = 6


class _Slowest(NamedTuple):
    due_s: float
    """What dead time and lag may add up to."""
    dead_s: float
    settled_s: float
    """By then, little is left of a request that was never seen."""
    is_ramp: bool = True
    """Whether the rule allows each change a linear ramp, to the full activation time."""


_SLOWEST = {
    "fcr_n": _Slowest(60.0, 30.0, 180.0, False),
    "fcr_d": _Slowest(FCR_D_S, 6.0, FCR_D_S, False),
    "fcr": _Slowest(30.0, 30.0, 30.0),
    "afrr": _Slowest(300.0, 30.0, 300.0),
    "mfrr": _Slowest(900.0, 900.0, 900.0),
}
"""FFR is not here, as its request stands for longer than its channel stays open."""


def under_half(delivery: Delivery) -> Mask:
    given_kw = np.sign(delivery.requested_kw) * delivery.given_kw + delivery.uncertain_kw
    found: Mask = given_kw < MIN_SHARE * abs(delivery.requested_kw)
    return found


def astray(
    delivery: Delivery, window: Window, rule: Rule, meter_kw: Array, is_asked: Mask, is_short: Mask
) -> Mask:
    """The short rows that end a span which fails the test. A gap does not suspend the test."""
    slowest = next((v for name, v in _SLOWEST.items() if delivery.product.startswith(name)), None)
    time_s, found = window.time_s, np.zeros_like(is_short)
    if slowest is None or not is_short.any():
        return found
    from_s = time_s[0] + slowest.settled_s
    rows = _suspects(time_s, is_short, is_asked, rule.full_s)
    if len(rows := rows[time_s[rows] >= from_s + rule.full_s / 4]):
        near = _leading_to(time_s, rows, 2.5 * rule.full_s)
        part = replace(delivery, is_blind=None).part(near, time_s[near], window.lasts_s[near])
        is_seen = ~part.is_missing & (part.time_s >= from_s)
        places = _failing(np.searchsorted(near, rows), part, is_seen, slowest, rule, meter_kw[near])
        found[near[places]] = True
    return found


def _suspects(time_s: Array, is_short: Mask, is_asked: Mask, span_s: float) -> np.ndarray:
    """A plant that was seldom short of its request within the span has plainly followed it."""
    rows = np.flatnonzero(is_short)
    firsts = np.searchsorted(time_s, time_s[rows] - span_s)
    shorts = np.arange(1, len(rows) + 1) - np.searchsorted(rows, firsts)
    asked = np.cumsum(is_asked, dtype=np.int32)
    found: np.ndarray = rows[3 * shorts > asked[rows] - asked[firsts]]
    return found


def _leading_to(time_s: Array, rows: np.ndarray, span_s: float) -> np.ndarray:
    """Those rows, and all that were in force within the span before any of them."""
    firsts = np.maximum(np.searchsorted(time_s, time_s[rows] - span_s) - 1, 0)
    firsts[1:] = np.maximum(firsts[1:], rows[:-1] + 1)
    counts = rows + 1 - firsts
    found: np.ndarray = np.repeat(rows + 1 - np.cumsum(counts), counts) + np.arange(counts.sum())
    return found


def _failing(
    rows: np.ndarray,
    delivery: Delivery,
    is_seen: Mask,
    slowest: _Slowest,
    rule: Rule,
    meter_kw: Array,
) -> np.ndarray:
    """Those of the rows whose span holds too little of every plant's response."""
    window, step_s = Window(delivery.time_s, delivery.lasts_s), slowest.due_s / 10
    count = round(rule.full_s / step_s)
    edges_s = _edges_s(window, step_s, 2 * count)
    if len(edges_s) < 2:
        return rows[:0]
    weights = _means(window, is_seen, edges_s)
    power_kw = _means(window, np.where(is_seen, delivery.given_kw, 0), edges_s)
    asked_kw = _means(window, known(held(delivery.requested_kw)), edges_s)
    places = np.searchsorted(edges_s, window.time_s[rows] + 1e-4, "right") - 1
    is_first = np.diff(places, prepend=-1) > 0
    ends, slack_kw = places[is_first], meter_kw[rows[is_first]]
    totals = np.zeros(count + len(edges_s))

    def sums(values: Array) -> Array:
        np.cumsum(values, out=totals[count + 1 :])
        spans: Array = totals[ends + count] - totals[ends]
        return spans

    seen = np.maximum(sums(weights), 1e-6)
    if np.any(delivery.uncertain_kw):  # Another product's response may hide this one's.
        squares = _means(window, known(np.square(delivery.uncertain_kw) * is_seen), edges_s)
        slack_kw = slack_kw + np.sqrt(abs(sums(squares)) / seen)
    given_kw = sums(power_kw) / seen
    # FCR-D may release slowly, so its level is judged. For the others, an offset is no response.
    is_centred = not delivery.product.startswith("fcr_d")
    row_s = min(float(np.median(window.lasts_s[rows[:: 1 + len(rows) // 50]])), rule.full_s)
    for kernel in _plants(slowest, rule, step_s, row_s):
        model_kw = np.convolve(asked_kw, kernel)[: len(asked_kw)]
        weighed_kw = weights * model_kw
        mean_kw = sums(weighed_kw) / seen if is_centred else 0.0
        variance = np.maximum(sums(weighed_kw * model_kw) / seen - mean_kw**2, 0)
        covariance = sums(power_kw * model_kw) / seen - given_kw * mean_kw
        fails = covariance + slack_kw * np.sqrt(variance) < MIN_SHARE * variance
        fails &= variance > slack_kw**2 + 1e-6
        ends, seen, given_kw, slack_kw = (each[fails] for each in (ends, seen, given_kw, slack_kw))
        if not len(ends):
            return rows[:0]
    found: np.ndarray = rows[np.isin(places, ends)]
    return found


def _plants(slowest: _Slowest, rule: Rule, step_s: float, row_s: float) -> Iterator[Array]:
    """Impulse responses, from an instant one to the slowest. Rows show a response a row late."""
    ages_s = np.arange(round(rule.full_s / step_s) + 1) * step_s
    most_s = slowest.dead_s + row_s
    for dead_s in np.linspace(0, most_s, 1 + min(_DELAYS, math.ceil(most_s / step_s))):
        since_s, lag_s = (
            np.maximum(ages_s + step_s - dead_s, 0),
            max(slowest.due_s - dead_s, step_s),
        )
        steps = [np.minimum(since_s / step_s, 1)]
        steps += [1 - np.exp(-since_s / (share * lag_s)) for share in (0.2, 0.5, 1)]
        if slowest.is_ramp:
            steps.append(np.minimum(since_s / max(rule.full_s - dead_s, step_s), 1))
        yield from (np.diff(each, prepend=0) for each in steps)


def _edges_s(window: Window, step_s: float, memory: int) -> Array:
    """Even steps, the same in any window. A row that lasts beyond all memory has only its last."""
    edges = np.floor(np.append(window.time_s, window.time_s[-1] + window.lasts_s[-1]) / step_s)
    if edges[-1] - edges[0] <= 2 * len(edges):
        return np.arange(edges[0], edges[-1] + 1) * step_s
    counts = np.minimum(np.diff(edges, prepend=edges[0] - 1), memory).astype(np.intp)
    firsts = np.repeat(edges - np.cumsum(counts) + 1, counts)
    found: Array = (firsts + np.arange(len(firsts))) * step_s
    return found


def _means(window: Window, values: Array | Mask, edges_s: Array) -> Array:
    areas = values * window.lasts_s
    totals = np.interp(edges_s, window.time_s, np.cumsum(areas) - areas)
    return np.diff(totals) / np.diff(edges_s)
