"""Self-contained, printable HTML reports: no script, and nothing fetched.

A plain `str` is always text, and is escaped. Only `Html`, which these functions return, is markup.
"""

from gateway.analysis.pages.markup import Html, Number, join, tag
from gateway.analysis.pages.page import (
    Tone,
    badge,
    banner,
    bars,
    cards,
    columns,
    facts,
    page,
    section,
    table,
)
from gateway.analysis.pages.plots import Line, Shape, time_plot, xy_plot

__all__ = [
    "Html",
    "Line",
    "Number",
    "Shape",
    "Tone",
    "badge",
    "banner",
    "bars",
    "cards",
    "columns",
    "facts",
    "join",
    "page",
    "section",
    "table",
    "tag",
    "time_plot",
    "xy_plot",
]
