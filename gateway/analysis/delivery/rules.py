"""How soon each product must respond, and the acceptance channel that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateway.analysis.delivery.series import Array, Mask, known
from gateway.analysis.delivery.timeline import Window
from gateway.control.products import PRODUCTS

AFRR_REACTION_S = 30.0
FCR_D_S, FCR_D_SHARE, FCR_D_ENERGY_S = 7.5, 0.86, 3.2
"""Nordic Technical Requirements for FCR, v1.1, requirements 2 and 3."""
_FCR_D_RAMP_S = 0.4 / 0.24
"""The test's frequency takes this much of those 7.5 s to ask for everything."""
GAIN_SPAN = 3
MEMORY = GAIN_SPAN + 1.5
"""In full activation times: over which a plant's gain is judged, and with what led up to that."""


class Rule(NamedTuple):
    full_s: float
    over: float = 0.2
    under: float = 0.0
    stages: tuple[tuple[float, float], ...] = ()
    """Times before `full_s`, and the share of a step that is due by each."""


_RULES = {
    "fcr": Rule(30.0),
    "fcr_n": Rule(360.0, stages=((60.0, 0.63), (180.0, 0.95))),
    "fcr_d": Rule(30.0, stages=((FCR_D_S, FCR_D_SHARE),)),
    "fcr_ce": Rule(30.0, stages=tuple((float(s), s / 30) for s in range(15, 30, 3))),
    "power": Rule(30.0),
    "afrr": Rule(300.0, 0.1, 0.05),
    "mfrr": Rule(900.0),
}


@dataclass(frozen=True, slots=True)
class Tolerances:
    absolute: float = 0.05
    meter: float = 0.01
    """Both are shares of the capacity."""
    ffr_full_s: float = 1.3
    """It depends on the trigger level that the site chose."""

    def rule(self, product: str) -> Rule:
        if product == "ffr":
            return Rule(self.ffr_full_s)
        return _RULES[product.removesuffix("_up").removesuffix("_down")]

    def memory_s(self, products: Iterable[str]) -> float:
        """How far back a corridor looks: to the oldest request that bears on it."""
        return max([10.0, *(MEMORY * self.rule(name).full_s for name in products)])


def family(product: str) -> str:
    return product.partition("_")[0]


def members(product: str) -> list[str]:
    """`afrr` stands for both its directions, as `mfrr` and `fcr_d` do, and `fcr` for all FCR."""
    return [name for name in PRODUCTS if name == product or name.startswith(f"{product}_")]


def channel(product: str, rule: Rule, window: Window, requested_kw: Array) -> tuple[Array, Array]:
    """Where a response that is in time may be.

    Each stage's share of the response lies within what was requested during that stage's time.
    """
    for known_product, known_kw, found in window.channels:
        if known_product == product and np.array_equal(known_kw, requested_kw, equal_nan=True):
            return found
    found = _channel(product, rule, window, window.bridged(requested_kw))
    window.channels.append((product, requested_kw, found))
    return found


def _channel(product: str, rule: Rule, window: Window, requested_kw: Array) -> tuple[Array, Array]:
    if (requested_kw == requested_kw[0]).all():
        return requested_kw, requested_kw
    widest = low_kw, high_kw = window.lookback(rule.full_s).range(requested_kw)
    if product.startswith("fcr_d"):
        # Its stage is for activation alone.
        due_kw, _ = fcr_d_due(window, requested_kw)
        return (
            np.where(due_kw > 0, low_kw + FCR_D_SHARE * (due_kw - low_kw), low_kw),
            np.where(due_kw < 0, high_kw + FCR_D_SHARE * (due_kw - high_kw), high_kw),
        )
    if family(product) == "afrr" and (is_lost := np.isnan(requested_kw)).any():
        # Its edge closes from the time of a change, which a gap hides, so it starts anew.
        apart_kw = np.cumsum(is_lost) * (2.0 * float(abs(known(requested_kw)).max()) + 1)
        pick = window.lookback(rule.full_s).pick
        low_kw = (pick(np.fmin, requested_kw - apart_kw) + apart_kw).astype(np.float32)
        high_kw = (pick(np.fmax, requested_kw + apart_kw) - apart_kw).astype(np.float32)
        low_kw[is_lost] = high_kw[is_lost] = np.nan
    done = 0.0
    for at_s, share in rule.stages:
        min_kw, max_kw = window.lookback(at_s).range(requested_kw)
        low_kw = low_kw + (share - done) * (min_kw - widest[0])
        high_kw = high_kw + (share - done) * (max_kw - widest[1])
        done = share
    return low_kw, high_kw


def fcr_d_due(window: Window, requested_kw: Array) -> tuple[Array, Mask]:
    """The request that has stood for 7.5 s, and whether its activation began just that long ago.

    Then the time runs from the start of the frequency's ramp, and not from its end.
    """

    def standing_kw(span_s: float) -> Array:
        low_kw, high_kw = window.lookback(span_s).range(requested_kw)
        return np.where(low_kw > 0, low_kw, np.minimum(high_kw, 0))

    due_kw = standing_kw(FCR_D_S)
    is_onset = due_kw != 0
    if is_onset.any():
        is_onset &= standing_kw(FCR_D_S + _FCR_D_RAMP_S) == 0
        due_kw = np.where(is_onset, standing_kw(FCR_D_S - _FCR_D_RAMP_S), due_kw)
    return due_kw, is_onset


def outstanding(product: str, rule: Rule, age_s: Array) -> Array:
    """The share of a step that may still be lacking, so long after it."""
    if family(product) == "afrr":
        return np.interp(age_s, (AFRR_REACTION_S, rule.full_s), (1, 0))
    times_s, shares = zip(*rule.stages, (rule.full_s, 1.0), strict=True)
    left: Array = 1 - np.array([0, *shares])[np.searchsorted(times_s, age_s + 1e-4, "right")]
    return left
