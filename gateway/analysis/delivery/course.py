"""A delivery's plots. However long it is, they have few columns, each with its extremes."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from gateway.analysis import pages
from gateway.analysis.delivery.corridor import Corridor
from gateway.analysis.delivery.series import Array, Delivery, Mask
from gateway.analysis.pages import Html, Line, Shape
from gateway.analysis.pages.plots import BLUE, GREEN, GREY, ORANGE, RED
from gateway.flexframe.records import rfc3339

MAX_COLUMNS = 1000
_UNITS_S = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


class Course:
    def __init__(self) -> None:
        self._edges_s: Array = np.empty(0)
        self._lows: dict[str, Array] = {}
        self._highs: dict[str, Array] = {}

    def add(self, delivery: Delivery, band: Corridor, failed: Mask) -> None:
        missing, sold = delivery.is_missing, delivery.capacity_kw > 0
        lines = {
            "capacity": delivery.capacity_kw,
            "requested": delivery.requested_kw,
            "given": delivery.given_kw,
            "baseline": delivery.baseline_kw,
            "power": delivery.power_kw,
        }
        if delivery.available_kw is not None:
            lines["available power"] = delivery.available_kw
        low_kw, high_kw = band.lower_kw, band.upper_kw
        if (is_idle := missing | ~sold).any():
            low_kw, high_kw = (np.where(is_idle, np.nan, edge) for edge in (low_kw, high_kw))
        marks = {"outside it": failed & ~missing, "missing": missing & sold}
        edges_s = np.append(delivery.time_s, delivery.time_s[-1] + delivery.lasts_s[-1])
        start_s = self._edges_s[0] if self._lows else edges_s[0]
        # Widths that only double keep the earlier columns' edges.
        width_s = 2.0 ** math.ceil(math.log2(max(edges_s[-1] - start_s, 1e-3) / MAX_COLUMNS))
        firsts = _column_starts(edges_s, start_s, width_s)
        lows = _each(np.fmin, lines | {"corridor": low_kw}, firsts)
        highs = _each(np.fmax, {**lines, **marks, "corridor": high_kw}, firsts)
        edges_s = np.concatenate([self._edges_s[:-1], edges_s[firsts], edges_s[-1:]])
        firsts = _column_starts(edges_s, start_s, width_s)
        self._edges_s = np.append(edges_s[firsts], edges_s[-1])
        self._lows = _each(np.fmin, _joined(self._lows, lows), firsts)
        self._highs = _each(np.fmax, _joined(self._highs, highs), firsts)

    def plots(self, product: str, dated: bool) -> Iterator[Html]:
        start_s, span_s = self._edges_s[0], self._edges_s[-1] - self._edges_s[0]
        unit, unit_s = next((each for each in _UNITS_S if span_s > 4 * each[1]), _UNITS_S[-1])
        label = f"{unit} from {rfc3339(start_s)[:19] + 'Z' if dated else 'the start'}"
        x = (self._edges_s - start_s) / unit_s
        is_down, is_up = not product.endswith(("_up", "ffr")), not product.endswith("_down")

        def line(name: str, colour: str, sign: int = 1) -> Line:
            ys = sign * np.column_stack([self._lows[name], self._highs[name]]).ravel()
            values = [None if math.isnan(y) else y for y in ys.tolist()]
            xs = np.repeat(x, 2).tolist()[:-1]
            return Line(name, xs, [*values, values[-1]], colour, dashed=name == "capacity")

        shapes = list(_areas("corridor", x, self._lows["corridor"], self._highs["corridor"], GREEN))
        for name, colour in (("outside it", RED), ("missing", GREY)):
            reach_kw = np.where(self._highs[name], self._highs["capacity"].max(), np.nan)
            shapes += _areas(name, x, -reach_kw * is_down, reach_kw * is_up, colour)
        lines = [line("capacity", GREY, sign) for sign in (1,) * is_up + (-1,) * is_down]
        lines += [line("requested", ORANGE), line("given", BLUE)]
        yield pages.time_plot("Activation", lines, label, "kW", shapes=shapes, size=(960, 300))
        colours = {"baseline": GREY, "power": BLUE, "available power": GREEN}
        lines = [line(name, colour) for name, colour in colours.items() if name in self._lows]
        yield pages.time_plot("Power", lines, label, "kW")


def _column_starts(edges_s: Array, start_s: float, width_s: float) -> np.ndarray:
    """A row that is longer than a column, as a gap may be, is a column of its own."""
    numbers = np.floor((edges_s[:-1] - start_s) / width_s)
    is_new = np.diff(edges_s) > 2 * width_s
    is_new[1:] |= numbers[1:] != numbers[:-1]
    is_new[0] = True
    return np.flatnonzero(is_new)


def _each(pick: np.ufunc, series: Mapping[str, np.ndarray], firsts: np.ndarray) -> dict[str, Array]:
    return {name: pick.reduceat(values, firsts) for name, values in series.items()}


def _joined(old: dict[str, Array], new: dict[str, Array]) -> dict[str, Array]:
    return {name: np.append(old[name], values) for name, values in new.items()} if old else new


def _areas(label: str, x: Array, lows: Array, highs: Array, colour: str) -> Iterator[Shape]:
    run: list[tuple[float, float, float]] = []
    for (left, right), low, high in zip(
        pairwise(x.tolist()), lows.tolist(), highs.tolist(), strict=True
    ):
        if not math.isnan(low + high):
            run += [(left, low, high), (right, low, high)]
        if run and (math.isnan(low + high) or right == x[-1]):
            corners = [(at, y) for at, y, _ in run] + [(at, y) for at, _, y in reversed(run)]
            yield Shape(label, corners, colour)
            run = []
