"""The controller's block diagram, with its limits. It runs downwards, so that it fits a phone."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gateway.analysis.pages import Html, tag
from gateway.analysis.pages.plots import BLUE, GREY
from gateway.analysis.prequal.pack.data import Data, Figures
from gateway.analysis.prequal.plan import TITLES
from gateway.analysis.prequal.trace import PowerSource
from gateway.frequency.source import GATE_S, JUMP_HZ

_WIDTH, _LEFT, _RIGHT, _MIDDLE = 340, 34, 302, 168
_BUS, _LINE, _GAP, _COLUMNS = 14, 15, 26, 38
LAWS = {
    "fcr_n": "P = C · (50 - f) / 0.1 Hz, limited to ±C",
    "fcr_d_up": "P = C · (49.9 - f) / 0.4 Hz, limited to 0 to C",
    "fcr_d_down": "P = C · (50.1 - f) / 0.4 Hz, limited to -C to 0",
    "fcr_ce": "P = C · (50 - f) / 0.2 Hz, limited to ±C but for overfulfilment",
    "ffr": "P = C, from the trigger to the end of the support",
    **dict.fromkeys(("afrr_up", "mfrr_up"), "P = the TSO's order, limited to 0 to C"),
    **dict.fromkeys(("afrr_down", "mfrr_down"), "P = the TSO's order, limited to -C to 0"),
}


class _Block(NamedTuple):
    title: str
    lines: Sequence[str]
    takes_input: bool = True


def _told(figures: Figures, *keys: str) -> list[str]:
    known = (figures[key] for key in keys if key in figures and figures[key].value is not None)
    return [f"{each.name}: {each.text} ({each.source})" for each in known]


def _stages(data: Data, power: PowerSource) -> dict[str, list[_Block]]:
    has_storage = any(each["kind"].value == "battery" for each in data.ders.values())
    baseline = ["The orders' setpoint, moved to leave room for the reserves"]
    baseline += ["NEM adds its 300 s mean; AEM moves the droop's reference"] * has_storage
    settings = "static", "dead_band_hz", "trigger_hz", "support_s", "nem_on_min", "aem_on_min"
    of_a_der = "min_kw", "max_kw", "steps_kw", "ramp_kw_per_s", "min_soc_pct", "max_soc_pct"
    gate = f"A jump of over {JUMP_HZ:g} Hz waits {GATE_S:g} s. No other filter"
    return {
        "meters": [
            _Block(f"Frequency f: {name}", _told(each, "poll_hz", "refresh_s", "resolution_mhz"))
            for name, each in data.sources.items()
        ],
        "selection": [_Block("Plausibility and selection", [gate, "With no trusted f, P = 0"])],
        "products": [
            *(
                _Block(
                    f"{TITLES[name]}: C = {each['capacity_kw'].text}",
                    [LAWS[name], *_told(each, *settings)],
                    takes_input="frr" not in name,
                )
                for name, each in data.products.items()
            ),
            _Block("Baseline" + " and energy management" * has_storage, baseline, False),
        ],
        "sum": [
            _Block(
                "Σ, and limits",
                ["Within the DERs' present limits", *_told(data.entity, "import_kw", "export_kw")],
            )
        ],
        "dispatch": [_Block("Dispatch", ["By speed and merit order, with a bounded trim"])],
        "ders": [
            _Block(
                f"{each['kind'].value}: {textwrap.shorten(names, 110)}",
                _told(each, *of_a_der, "dead_time_s", "lag_s", "fastest_kw_per_s"),
            )
            for names, each in data.ders.items()
        ],
        "power": [_Block("Measurement", [f"The power is that of {power.label}"])],
    }


def block_diagram(data: Data, power: PowerSource) -> Html:
    """Blocks of one stage are in parallel: fed by a bus on the left, and summed on the right."""
    drawn: list[Html] = []
    middles: dict[str, float] = {}
    y = 2.0
    for number, (stage, blocks) in enumerate(_stages(data, power).items()):
        is_parallel, from_y = len(blocks) > 1, y
        y += _GAP * bool(number)
        if number and not is_parallel:
            drawn += _arrow([(_MIDDLE, from_y), (_MIDDLE, y)])
        first_y = None
        for block in blocks:
            box, height = _box(block, y)
            middles[stage] = middle = y + height / 2
            first_y, y = first_y or middle, y + height + 8 * is_parallel
            drawn.append(box)
            if is_parallel and number and block.takes_input:
                turn_y, bus = from_y + _GAP / 2, _LEFT - _BUS
                path = [(_MIDDLE, from_y), (_MIDDLE, turn_y), (bus, turn_y), (bus, middle)]
                drawn += _arrow([*path, (_LEFT, middle)])
            if is_parallel:
                drawn.append(_wire([(_RIGHT, middle), (_RIGHT + _BUS, middle)]))
        if is_parallel and first_y:
            drawn.append(_wire([(_RIGHT + _BUS, first_y), (_RIGHT + _BUS, y), (_MIDDLE, y)]))
    for x, edge, stage in ((_WIDTH - 6, _RIGHT, "dispatch"), (6, _LEFT, "products")):
        from_y, to_y = middles["power"], middles[stage]
        drawn += _arrow([(edge, from_y), (x, from_y), (x, to_y), (edge, to_y)], is_feedback=True)
    svg = tag(
        "svg",
        *drawn,
        viewBox=f"0 0 {_WIDTH} {y + 2:g}",
        role="img",
        aria_label="Block diagram of the controller",
        style="max-width:420px;min-width:0;font-size:12px",
    )
    caption = "Dashed lines feed back the measured power, limits and state of charge."
    return tag("figure", svg, tag("figcaption", caption), style="break-inside:auto")


def _box(block: _Block, top: float) -> tuple[Html, float]:
    lines = [(line, True) for line in textwrap.wrap(block.title, _COLUMNS - 5)]
    for text in block.lines:
        lines += [
            (line, False) for line in textwrap.wrap(text, _COLUMNS, subsequent_indent="\xa0" * 2)
        ]
    height = _LINE * len(lines) + 10
    frame = tag(
        "rect",
        x=_LEFT,
        y=top,
        width=_RIGHT - _LEFT,
        height=height,
        rx=3,
        fill="#f3f7fb",
        stroke=BLUE,
    )
    texts = (
        tag(
            "text",
            line,
            x=_LEFT + 7,
            y=top + 1 + _LINE * row,
            style="fill:#1c2530;font-size:12px" + ";font-weight:600" * is_title,
        )
        for row, (line, is_title) in enumerate(lines, 1)
    )
    return tag("g", frame, *texts), height


def _wire(points: Sequence[tuple[float, float]], is_feedback: bool = False) -> Html:
    return tag(
        "polyline",
        points=" ".join(f"{x:g},{y:g}" for x, y in points),
        fill="none",
        stroke=GREY if is_feedback else BLUE,
        stroke_width=1.4,
        stroke_dasharray="4 3" if is_feedback else None,
    )


def _arrow(points: Sequence[tuple[float, float]], is_feedback: bool = False) -> Iterator[Html]:
    (from_x, from_y), (x, y) = points[-2:]
    dx, dy = (x > from_x) - (x < from_x), (y > from_y) - (y < from_y)
    head = [(x, y), *((x - 7 * dx + side * dy, y - 7 * dy + side * dx) for side in (-4, 4))]
    yield _wire(points, is_feedback)
    corners = " ".join(f"{x:g},{y:g}" for x, y in head)
    yield tag("polygon", points=corners, fill=GREY if is_feedback else BLUE)
