"""The report's plots."""

import cmath
import math
from collections.abc import Iterator

from gateway.analysis.pages import Html, Line, Shape, columns, time_plot, xy_plot
from gateway.analysis.pages.plots import BLUE, GREEN, GREY, ORANGE, RED
from gateway.analysis.prequal import energy, ffr, ramps, sines, steps
from gateway.analysis.prequal.plan import Subject
from gateway.analysis.prequal.results import Outcome
from gateway.analysis.prequal.trace import Series

_STRIP, _HALF = (960, 125), (470, 250)
_ALLOWED_N = [(50.1, -110), (50, -10), (50, -5), (49.9, 95), (49.9, 110), (50, 10), (50, 5)]
_ALLOWED_D = [(49.88, 0), (49.5, 95), (49.5, 110), (49.9, 10), (49.9, 0)]


def _line(label: str, series: Series, zero_s: float, unit_s: float = 1, colour: str = BLUE) -> Line:
    """Grey is for what the rule wants, and is dashed."""
    times = [(time_s - zero_s) / unit_s for time_s in series.time_s]
    return Line(label, times, series.values, colour, dashed=colour == GREY)


def _box(label: str, x0: float, x1: float, y0: float, y1: float, colour: str = GREEN) -> Shape:
    return Shape(label, [(x0, y0), (x1, y0), (x1, y1), (x0, y1)], colour)


def trial_figures(subject: Subject, outcome: Outcome) -> Iterator[Html]:
    trial, trace = outcome.trial, outcome.trace
    zero_s = trace.time_s[0]
    unit, unit_s = ("min", 60) if trace.time_s[-1] - zero_s > 3000 else ("s", 1)
    axis = f"Time, {unit}"

    def line(label: str, values: list[float], colour: str = BLUE) -> Line:
        return _line(label, Series(trace.time_s, values), zero_s, unit_s, colour)

    if not trial.activated:
        signal = line("", trace.signal, ORANGE)
        yield time_plot("Applied frequency", [signal], axis, "Hz", size=_STRIP)
    if trial.kind == "energy":
        wanted = energy.expected_kw(subject, trial, trace)
        measured = line("measured", energy.delivered_kw(trace).values)
        lines = [measured, _line("by the formulas", wanted, zero_s, unit_s, GREY)]
        yield time_plot("Response and NEM power", lines, axis, "kW")
        states, soc = trace.states[trial.product], trace.soc_pct
        lines = [line("", soc)] if soc else []
        shapes = [
            *_spans("NEM on", measured, states.nem, (0, 50), GREEN),
            *_spans("AEM on", measured, states.aem, (50, 100), RED),
        ]
        yield time_plot("State of charge", lines, axis, "%", shapes=shapes, size=(960, 170))
        return
    if trial.product == "ffr":
        yield time_plot("Change of power", [line("", ffr.moved_kw(trace).values)], axis, "kW")
        yield columns(*_ffr_details(subject, outcome))
        return
    steady = {signal: trial.steady_kw(signal) for signal in set(trace.signal)}
    lines = [
        line("measured", trace.response.values),
        line("theoretical steady state", [steady[x] for x in trace.signal], GREY),
    ]
    yield time_plot("Power less baseline", lines, axis, "kW")
    if trial.kind == "ramp":
        yield columns(*_ramp_details(subject, outcome))
    elif trial.kind == "linearity":
        yield columns(_linearity(subject, outcome))


def _spans(
    label: str, along: Line, flags: list[bool], height: tuple[float, float], colour: str
) -> Iterator[Shape]:
    began = None
    for x, flag in zip([*along.x, along.x[-1]], [*flags, False], strict=True):
        if flag and began is None:
            began = x
        elif not flag and began is not None:
            yield _box(label, began, x, *height, colour)
            began = None


def _ramp_details(subject: Subject, outcome: Outcome) -> Iterator[Html]:
    ramp, share = ramps.fast_ramp(subject, outcome.trial, outcome.trace)
    early = share.between(ramp.start_s, ramp.start_s + 12)
    for title, unit, series, limit in (
        ("R2: power", "% of capacity", early.scaled(0, 0.01), 100 * ramps.FAST_SHARE),
        ("R3: energy", "s at full capacity", early.running_integral(), ramps.FAST_ENERGY_S),
    ):
        minimum = Line("minimum at 7.5 s", [ramps.FAST_S], [limit], RED, marks=[f"{limit:g}"])
        lines = [_line("measured", series, ramp.start_s), minimum]
        yield xy_plot(title, lines, "Time from the ramp's start, s", unit, size=_HALF)


def _ffr_details(subject: Subject, outcome: Outcome) -> Iterator[Html]:
    trace, full_kw = outcome.trace, outcome.trial.capacity_kw
    full_s, end_s = subject.ffr_full_s, subject.ffr_full_s + subject.ffr_support_s
    moved = ffr.moved_kw(trace)
    wanted = _box("support", full_s, end_s, full_kw, 1.2 * full_kw)
    for number, start_s in enumerate(ffr.triggers_s(subject, trace)[:4], 1):
        line = _line("measured", moved.between(start_s - 1, start_s + end_s + 24), start_s)
        axis = "Time from the trigger, s"
        yield xy_plot(f"Activation {number}", [line], axis, "kW", shapes=[wanted], size=_HALF)


def _linearity(subject: Subject, outcome: Outcome) -> Html:
    trial = outcome.trial
    corners = [*_ALLOWED_N, (50.1, -95)] if trial.product == "fcr_n" else _ALLOWED_D
    if trial.product == "fcr_ce":
        corners = [(49.85, 70), (49.85, 95), (50, 20), (50, 5), (50.15, -70), (50.15, -95)]
        corners += [(50, -20), (50, -5)]
    area = Shape("allowed", [(50 + trial.sign * (hz - 50), trial.sign * y) for hz, y in corners])
    stairs = steps.stairs(subject, trial, outcome.trace)
    pct = [each for stair in stairs for each in (stair.min_pct, stair.max_pct)]
    hz = [stair.hz for stair in stairs for _ in range(2)]
    dots = Line("10 s means", hz, pct, joined=False, marks=[""] * len(hz))
    return xy_plot("Linearity", [dots], "Applied frequency, Hz", "% of capacity", shapes=[area])


def transfer_figures(product: str, transfer: sines.Transfer) -> Html:
    periods = sorted(transfer, reverse=True)
    curve = sines.nyquist(product, transfer)
    circle = [cmath.rect(sines.MARGIN, math.tau * n / 48) - 1 for n in range(48)]
    names = [f"{period} s" for period in periods]
    nyquist = xy_plot(
        "R8: Nyquist curve",
        [
            Line("F·G", [z.real for z in curve], [z.imag for z in curve], marks=names),
            Line("", [curve[-1].real, 0], [curve[-1].imag, 0], dashed=True),
            Line("", [-1], [0], RED, marks=[""]),
        ],
        "Real part",
        "Imaginary part",
        shapes=[Shape("margin of 0.43", [(z.real, z.imag) for z in circle], RED)],
        x_range=(-3, 2),
        y_range=(-5.5, 1),
        same_scale=True,
    )
    ratios = sines.performance(product, transfer)
    lines = [
        Line("measured", periods, [ratios[period] for period in periods], marks=[""] * len(names)),
        Line("limit", [0, periods[0]], [1, 1], RED, dashed=True),
    ]
    top = 1.1 * max(1, *ratios.values())
    axis = "Closed-loop gain over its limit"
    return columns(nyquist, xy_plot("R9: performance", lines, "Period, s", axis, y_range=(0, top)))


def sine_figure(outcome: Outcome, point: sines.SinePoint) -> Html:
    trial, start_s = outcome.trial, point.start_s
    shown = Series(outcome.trace.time_s, outcome.trace.signal).between(start_s, point.end_s)
    ideal = Series(shown.time_s, [trial.steady_kw(hz) for hz in shown.values])
    measured = outcome.trace.response.between(start_s, point.end_s)
    lines = [_line("measured", measured, start_s), _line("ideal", ideal, start_s, colour=GREY)]
    return time_plot(f"Period {trial.variant} s", lines, "Time, s", "kW", size=(470, 140))
