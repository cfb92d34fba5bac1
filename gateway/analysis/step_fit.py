"""A DER's dead time, lag and ramp limit, by least squares on its answer to setpoints."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple

Series = Sequence[tuple[float, float]]
"""Seconds and kW."""

MAX_READINGS = 400


class Fit(NamedTuple):
    dead_time_s: float
    lag_s: float
    ramp_kw_per_s: float | None
    """None where the steps did not reach it."""
    error_kw: float


def fit(setpoints: Series, readings: Series) -> Fit:
    """The DER is at rest on the first setpoint. Its gain and offset do not matter."""
    readings = readings[:: math.ceil(len(readings) / MAX_READINGS)]
    times, powers = [at for at, _ in readings], [kw for _, kw in readings]
    span_kw = max(kw for _, kw in setpoints) - min(kw for _, kw in setpoints)

    def error_kw(guess: Sequence[float]) -> float:
        dead_s, lag_s, *rise_s = map(abs, guess)
        ramp = span_kw / rise_s[0] if rise_s and rise_s[0] else math.inf
        return _unexplained(_response(setpoints, times, dead_s, lag_s, ramp), powers)

    sizes = [(times[-1] - times[0]) / 2**n for n in range(2, 12)]
    plain = _descend(error_kw, min(([a, b] for a in sizes for b in sizes), key=error_kw))
    dead_s, lag_s = plain
    starts = [[0.8 * dead_s, share * lag_s, rise * lag_s] for share, rise in ((0.2, 4), (0.6, 2.5))]
    ramped = min((_descend(error_kw, _descend(error_kw, each)) for each in starts), key=error_kw)
    # A third figure always fits a little better, so it must earn its place.
    if error_kw(ramped) < 0.8 * error_kw(plain) - 0.001 * span_kw:
        return Fit(ramped[0], ramped[1], span_kw / ramped[2], error_kw(ramped))
    return Fit(dead_s, lag_s, None, error_kw(plain))


def _response(
    setpoints: Series, times: Sequence[float], dead_s: float, lag_s: float, ramp: float
) -> list[float]:
    now, power_kw = min(setpoints[0][0], times[0]), setpoints[0][1]
    target_kw, index, found = power_kw, 1, []
    for at in times:
        while index < len(setpoints) and (due := setpoints[index][0] + dead_s) <= at:
            power_kw = target_kw - _left(target_kw - power_kw, due - now, lag_s, ramp)
            now, target_kw, index = due, setpoints[index][1], index + 1
        found.append(target_kw - _left(target_kw - power_kw, at - now, lag_s, ramp))
    return found


def _left(gap_kw: float, span_s: float, lag_s: float, ramp: float) -> float:
    if ramp < math.inf and (ramp_s := min(span_s, abs(gap_kw) / ramp - lag_s)) > 0:
        gap_kw, span_s = gap_kw - math.copysign(ramp * ramp_s, gap_kw), span_s - ramp_s
    return gap_kw * math.exp(-span_s / max(lag_s, 1e-9))


def _unexplained(modelled: Sequence[float], measured: Sequence[float]) -> float:
    """The root mean square that is left by the best straight line from one to the other."""
    mean_x, mean_y = fmean(modelled), fmean(measured)
    xx = xy = yy = 0.0
    for each_x, each_y in zip(modelled, measured, strict=True):
        x, y = each_x - mean_x, each_y - mean_y
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    return math.sqrt(max(0.0, yy - (xy * xy / xx if xx > 1e-12 else 0.0)) / len(measured))


def _descend(cost: Callable[[Sequence[float]], float], start: list[float]) -> list[float]:
    """Nelder and Mead's simplex, which spares a small computer SciPy."""
    size = 0.3 * max(start)
    corners = [start] + [
        [x + size * (i == n) for i, x in enumerate(start)] for n in range(len(start))
    ]
    ranked = sorted((cost(each), each) for each in corners)

    def between(a: list[float], b: list[float], share: float) -> tuple[float, list[float]]:
        corner = [x + share * (y - x) for x, y in zip(a, b, strict=True)]
        return cost(corner), corner

    for _ in range(70):
        centre = [fmean(axis) for axis in zip(*(each for _, each in ranked[:-1]), strict=True)]
        worst = ranked[-1]
        mirrored = between(centre, worst[1], -1)
        if mirrored < ranked[0]:
            ranked[-1] = min(mirrored, between(centre, worst[1], -2))
        elif mirrored < ranked[-2]:
            ranked[-1] = mirrored
        elif (nearer := between(centre, worst[1], 0.5)) < worst:
            ranked[-1] = nearer
        else:
            ranked = [between(ranked[0][1], each, 0.5) for _, each in ranked]
        ranked.sort()
    return [abs(each) for each in ranked[0][1]]
