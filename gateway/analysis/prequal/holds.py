"""A hold over its whole length. TR's steady state alone would pass a plant that drops out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gateway.analysis.prequal.noise import Noise
from gateway.analysis.prequal.phases import STEADY_S, Phase
from gateway.analysis.prequal.plan import Trial
from gateway.analysis.prequal.trace import Series, Trace
from gateway.analysis.prequal.verdict import Requirement, ceiling, steady_state

_MEAN_S = 10.0


class Pace(NamedTuple):
    """Of the slowest plant that the product's other requirements let through."""

    lag_s: float
    settled_s: float


FCR_N, FCR_D = Pace(75, 240), Pace(10, 60)


def judge_hold(
    id: str, share: Series, noise: Noise, hold: Phase, pace: Pace, over: float, floor: float | None
) -> list[Requirement]:
    """`share` is the response over the theoretical one. The rest is as for a steady state."""
    from_s = min(hold.start_s + pace.settled_s, hold.end_s - hold.steady_s)
    span_s = min(STEADY_S, hold.steady_s)
    minutes, margin = share.between(from_s, hold.end_s).moving_means(span_s), noise.margin(span_s)
    where = f"Hold at {hold.level:g} Hz:"
    fall_pct = 100 * max(_fall(share, hold, pace.lag_s) + noise.margin(_MEAN_S), 0)
    return [
        steady_state(id, f"{where} error in its lowest minute", min(minutes), margin, over, floor),
        steady_state(id, f"{where} error in its highest minute", max(minutes), margin, over, floor),
        ceiling(id, f"{where} deepest dip of the 10 s mean", fall_pct, 5),
    ]


def judge_swing(id: str, trial: Trial, trace: Trace, holds: Sequence[Phase]) -> Requirement:
    """A relay that is switched fast enough has the right mean, and never the right power."""
    settled = (
        trace.response.between(min(hold.start_s + STEADY_S, hold.end_s - hold.steady_s), hold.end_s)
        for hold in holds
    )
    pct = 100 * max(each.swing(_MEAN_S) for each in settled) / trial.capacity_kw
    return ceiling(id, "Swing about the 10 s mean while held (RMS)", pct, 10)


def _fall(share: Series, hold: Phase, lag_s: float) -> float:
    """Below what it has already given, or what the slowest plant would have given by then."""
    final, first = min(hold.steady(share), 1.0), share.at(hold.start_s)
    during = share.between(hold.start_s, hold.end_s)
    means = during.moving_means(_MEAN_S)
    reached, deepest = -math.inf, 0.0
    for end_s, mean in zip(during.time_s[-len(means) :], means, strict=True):
        slowest = final + (first - final) * math.exp((hold.start_s + _MEAN_S - end_s) / lag_s)
        reached = max(reached, mean, slowest)
        deepest = max(deepest, min(reached, final) - mean)
    return deepest
