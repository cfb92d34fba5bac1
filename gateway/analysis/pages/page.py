"""The page and its blocks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from gateway.analysis.pages.markup import Html, Number, join, tag

Tone = Literal["good", "bad", "note"]

_STYLE = """
*{box-sizing:border-box;print-color-adjust:exact;-webkit-print-color-adjust:exact}
body{font:14px/1.45 system-ui,sans-serif;color:#1c2530;background:#fff;max-width:1000px;
margin:0 auto;padding:28px 20px;overflow-wrap:break-word}
h1{font-size:26px;margin:0 0 12px}
h2{font-size:20px;margin:34px 0 10px;padding-bottom:4px;border-bottom:2px solid #1c2530}
h3{font-size:15px;margin:22px 0 4px}
h2,h3{break-after:avoid}
a{color:#0b62a8}
table{border-collapse:collapse;width:100%;margin:8px 0;font-variant-numeric:tabular-nums}
th,td{text-align:left;padding:4px 10px;border-bottom:1px solid #e1e5ea}
th{font-size:12px;color:#55606e;border-bottom-color:#98a2af}
.number{text-align:right;white-space:nowrap}
tr,figure,.banner{break-inside:avoid}
dl{display:grid;grid-template-columns:max-content 1fr;gap:2px 18px;margin:12px 0}
dt,small{color:#55606e}small{font-size:12px}dd{margin:0}
.good{color:#14632f;background:#e3f4e8}.bad{color:#a11a1a;background:#fde7e7}
.note{color:#6b4a00;background:#fff4d6}
.badge{font-size:12px;font-weight:600;padding:1px 8px;border-radius:9px;white-space:nowrap}
.banner{padding:10px 14px;margin:8px 0;border-left:4px solid}
.banner strong{display:block;font-size:16px}
.columns{display:grid;grid-template-columns:1fr 1fr;gap:0 20px;align-items:start}
figure{margin:14px 0;container-type:inline-size}figure small{display:block;font-size:12px}
figcaption{display:flex;flex-wrap:wrap;gap:0 14px;align-items:baseline;font-size:12px;color:#55606e}
figcaption b{color:#1c2530;font-size:14px}
figcaption i{display:inline-block;width:16px;margin-right:5px;vertical-align:middle}
.plot{margin:8px 14px 0}.plot small{margin-top:20px;text-align:center}
.plot>svg{display:block;width:100%;overflow:visible;font-size:12px}svg text{fill:#55606e}
polyline{vector-effect:non-scaling-stroke}.wide{display:none}
@container (min-width:600px){.wide{display:inline}.narrow{display:none}}
.cards{display:flex;gap:12px;margin:12px 0}.cards div{flex:1;padding:10px 14px}
.cards strong{display:block;font-size:26px;white-space:nowrap}
.bars{display:grid;grid-template-columns:max-content 1fr max-content;gap:3px 10px;margin:10px 0}
.bars i{display:block;height:100%;background:#0b62a8}
.sheet+.sheet{break-before:page}
@media screen and (max-width:640px){.columns{display:block}td,th{padding:4px 3px}
table{font-size:12px}th.number{white-space:normal}td{overflow-wrap:anywhere}
td:not(.number){min-width:3.6em}.badge{padding:1px 5px}
body{padding:16px 12px}h1{font-size:22px}.table{overflow-x:auto}
dl{display:block}dd{margin-bottom:6px}
.cards{gap:6px}.cards div{display:grid;align-content:space-between;padding:8px}
.cards strong{font-size:18px}}
@media print{body{padding:0;font-size:11px}}
@page{margin:14mm}
"""
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none';style-src 'unsafe-inline'">
"""


def page(title: str, *blocks: str) -> Html:
    head = join(Html(_HEAD), tag("title", title), tag("style", Html(_STYLE)))
    return join(head, tag("body", tag("h1", title), *blocks), Html("</html>\n"))


def section(title: str, *blocks: str, anchor: str | None = None) -> Html:
    return tag("section", tag("h2", title), *blocks, "\n", id=anchor)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """A column whose heading is a `Number` is aligned to the right."""
    styles = ["number" if isinstance(heading, Number) else None for heading in headings]

    def row(name: str, cells: Sequence[str]) -> Html:
        pairs = zip(cells, styles, strict=True)
        return tag("tr", *(tag(name, cell, class_=style) for cell, style in pairs))

    body = (row("td", cells) for cells in rows)
    whole = tag("table", tag("thead", row("th", headings)), tag("tbody", *body))
    return tag("div", whole, class_="table")


def facts(items: Mapping[str, str]) -> Html:
    return tag("dl", *(join(tag("dt", name), tag("dd", value)) for name, value in items.items()))


def badge(text: str, tone: Tone) -> Html:
    return tag("span", text, class_=f"badge {tone}")


def banner(headline: str, text: str, tone: Tone) -> Html:
    return tag("div", tag("strong", headline), text, class_=f"banner {tone}")


def cards(items: Iterable[tuple[str, str, Tone]]) -> Html:
    each = (tag("div", name, tag("strong", value), class_=tone) for name, value, tone in items)
    return tag("div", *each, class_="cards")


def bars(items: Iterable[tuple[str, float, str]]) -> Html:
    """Each has a name, a length in percent, and a text."""
    rows = (
        join(
            tag("small", name), tag("span", tag("i", style=f"width:{pct:.1f}%")), tag("small", text)
        )
        for name, pct, text in items
    )
    return tag("div", *rows, class_="bars")


def columns(*blocks: str) -> Html:
    """Two abreast."""
    return tag("div", *(tag("div", block) for block in blocks), class_="columns")
