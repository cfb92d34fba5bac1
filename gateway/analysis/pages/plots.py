"""Plots as inline SVG. Only the curves stretch with the page, so text keeps its size on a phone."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from gateway.analysis.pages.markup import Html, join, tag

BLUE, ORANGE, GREEN, RED, GREY = "#0b62a8", "#d9730d", "#1b8a4b", "#c62828", "#6b7683"
_MARGINS = 70, 42
_CHAR_PX = 7.5
_WIDTHS_PX = {"narrow": 230, "wide": 510}
"""The least width at which the page's style shows each set of ticks."""
Point = tuple[float, float]
Range = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Line:
    label: str
    x: Sequence[float]
    y: Sequence[float | None]
    """None leaves a gap."""
    colour: str = BLUE
    dashed: bool = False
    joined: bool = True
    marks: Sequence[str] = ()
    """In an XY plot, a dot at each point with this text beside it."""


@dataclass(frozen=True, slots=True)
class Shape:
    """A shaded area."""

    label: str
    corners: Sequence[Point]
    colour: str = GREEN


def time_plot(
    title: str,
    lines: Sequence[Line],
    x_label: str,
    y_label: str,
    *,
    shapes: Sequence[Shape] = (),
    size: tuple[int, int] = (960, 220),
) -> Html:
    """However long the series, each column of pixels keeps its minimum and maximum."""
    xs = [x for line in lines if line.x for x in (line.x[0], line.x[-1])] or [0.0]
    x_range = (min(xs), max(xs)) if max(xs) > min(xs) else _padded(xs)
    thin = [thinned(line, x_range, size[0]) for line in lines]
    return xy_plot(title, thin, x_label, y_label, shapes=shapes, size=size, x_range=x_range)


def thinned(line: Line, x_range: Range, width: int) -> Line:
    if len(line.x) <= 2 * width:
        return line
    per_x, ys = width / (x_range[1] - x_range[0]), line.y
    kept: list[int] = []
    for _, group in groupby(range(len(ys)), lambda i: int((line.x[i] - x_range[0]) * per_x)):
        rows = list(group)
        known = [(y, row) for row in rows if (y := ys[row]) is not None]
        gaps = [row for row in rows if ys[row] is None][:1] if len(known) < len(rows) else []
        kept += sorted({*gaps, *((min(known)[1], max(known)[1], rows[-1]) if known else ())})
    return replace(line, x=[line.x[row] for row in kept], y=[ys[row] for row in kept])


def xy_plot(
    title: str,
    lines: Sequence[Line],
    x_label: str,
    y_label: str,
    *,
    shapes: Sequence[Shape] = (),
    size: tuple[int, int] = (470, 340),
    x_range: Range | None = None,
    y_range: Range | None = None,
    same_scale: bool = False,
) -> Html:
    """`size` is that on a wide page. `same_scale` widens one range so that a circle looks round."""
    points = [p for line in lines for run in _runs(line) for p in run]
    points += [corner for shape in shapes for corner in shape.corners]
    width, height = size[0] - _MARGINS[0], size[1] - _MARGINS[1]
    x_range = x_range or _padded([x for x, _ in points])
    y_range = y_range or _padded([y for _, y in points])
    if same_scale:
        unit = max((x_range[1] - x_range[0]) / width, (y_range[1] - y_range[0]) / height)
        x_range, y_range = _around(x_range, unit * width), _around(y_range, unit * height)
    frame = _Frame(x_range, y_range, width, height)
    drawn = [
        tag("polygon", points=frame.path(s.corners), fill=s.colour, fill_opacity="0.16")
        for s in shapes
    ]
    drawn += [part for line in lines for part in _curves(line, frame)]
    y_ticks = ticks(y_range, max(height / 28, 4))
    # A nested svg clips what it holds.
    svg = tag(
        "svg",
        *_axes(frame, y_ticks),
        tag("svg", *drawn, viewBox=f"0 0 {width} {height}", preserveAspectRatio="none"),
        tag("svg", *(part for line in lines for part in _marks(line, frame))),
        style=f"aspect-ratio:{width}/{height}" if same_scale else f"height:{height}px",
        role="img",
        aria_label=title,
    )
    left_px = max(_CHAR_PX * max(len(_number(y)) for y in y_ticks) + 8, 46)
    plot = tag("div", svg, tag("small", x_label), class_="plot", style=f"margin-left:{left_px:g}px")
    caption = tag("figcaption", tag("b", title), *_legend(lines, shapes))
    return tag("figure", caption, tag("small", y_label), plot, "\n")


@dataclass(frozen=True, slots=True)
class _Frame:
    x_range: Range
    y_range: Range
    width: int
    height: int

    def place(self, x: float, y: float) -> Point:
        (x0, x1), (y0, y1) = self.x_range, self.y_range
        return (x - x0) / (x1 - x0) * self.width, (y1 - y) / (y1 - y0) * self.height

    def percent(self, x: float, y: float) -> tuple[str, str]:
        left, top = self.place(x, y)
        return f"{100 * left / self.width:.2f}%", f"{100 * top / self.height:.2f}%"

    def path(self, points: Iterable[Point]) -> str:
        placed = [f"{x:.1f},{y:.1f}".partition(",") for x, y in (self.place(*p) for p in points)]
        level_runs = (list(run) for _, run in groupby(placed, lambda point: point[2]))
        kept = (run if len(run) < 3 else (run[0], run[-1]) for run in level_runs)
        return " ".join("".join(point) for run in kept for point in run)


def _runs(line: Line) -> Iterator[list[Point]]:
    run: list[Point] = []
    for x, y in zip(line.x, line.y, strict=True):
        if y is not None and math.isfinite(y):
            run.append((x, y))
        elif run:
            yield run
            run = []
    if run:
        yield run


def _curves(line: Line, frame: _Frame) -> Iterator[Html]:
    for run in _runs(line) if line.joined else ():
        yield tag(
            "polyline",
            points=frame.path(run if len(run) > 1 else run * 2),
            fill="none",
            stroke=line.colour,
            stroke_width=1.2 if line.dashed else 1.6,
            stroke_linejoin="round",
            stroke_linecap="round",
            stroke_dasharray="5 4" if line.dashed else None,
        )


def _marks(line: Line, frame: _Frame) -> Iterator[Html]:
    labelled: list[Point] = []
    for x, y, text in zip(line.x, line.y, line.marks, strict=False):
        if y is not None and frame.y_range[0] <= y <= frame.y_range[1]:
            cx, cy = frame.percent(x, y)
            yield tag("circle", cx=cx, cy=cy, r=3, fill=line.colour)
            left, top = (px * _WIDTHS_PX["narrow"] / frame.width for px in frame.place(x, y))
            if text and all(abs(left - a) > 36 or abs(top - b) > 12 for a, b in labelled):
                labelled.append((left, top))
                yield tag("text", text, x=cx, y=cy, dx=6, dy=-4)


def _axes(frame: _Frame, y_ticks: Sequence[float]) -> Iterator[Html]:
    for name, width_px in _WIDTHS_PX.items():
        longest = max(len(_number(x)) for x in ticks(frame.x_range, width_px / 35))
        parts = []
        for x in ticks(frame.x_range, width_px / max(_CHAR_PX * longest + 10, 35)):
            left = frame.percent(x, 0)[0]
            parts.append(tag("line", x1=left, x2=left, y2="100%", stroke="#e8ebef"))
            parts.append(tag("text", _number(x), x=left, y="100%", dy=16, text_anchor="middle"))
        yield tag("g", *parts, class_=name)
    for y in y_ticks:
        top = frame.percent(0, y)[1]
        yield tag("line", x2="100%", y1=top, y2=top, stroke="#e8ebef" if y else "#b4bcc6")
        yield tag("text", _number(y), x=-6, y=top, dy=4, text_anchor="end")
    yield tag("line", y2="100%", stroke="#98a2af")
    yield tag("line", x2="100%", y1="100%", y2="100%", stroke="#98a2af")


def _number(tick: float) -> str:
    return f"{tick:.10g}"


def _legend(lines: Sequence[Line], shapes: Sequence[Shape]) -> Iterator[Html]:
    keys = {
        x.label: f"border-top:2px {'dashed' if x.dashed else 'solid'} {x.colour}" for x in lines
    }
    keys |= {shape.label: f"height:9px;opacity:.25;background:{shape.colour}" for shape in shapes}
    for label, style in keys.items():
        if label:
            yield join(" ", tag("span", tag("i", style=style), label))


def ticks(span: Range, max_count: float) -> list[float]:
    rough = (span[1] - span[0]) / max_count
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade >= rough)
    counts = range(math.ceil(span[0] / step - 1e-9), math.floor(span[1] / step + 1e-9) + 1)
    return [round(count * step, 12) + 0.0 for count in counts]


def _padded(values: Sequence[float]) -> Range:
    low, high = min(values, default=0.0), max(values, default=0.0)
    margin = 0.07 * (high - low) if high - low > 1e-6 else 1.0
    return low - margin, high + margin


def _around(span: Range, size: float) -> Range:
    return (span[0] + span[1] - size) / 2, (span[0] + span[1] + size) / 2
