"""The report's sections on the application and on the hour of operation."""

from collections.abc import Iterator

from gateway.analysis.pages import Html, Line, badge, table, tag, time_plot
from gateway.analysis.pages.plots import GREY, ORANGE
from gateway.analysis.prequal.pack.contents import Pack
from gateway.analysis.prequal.pack.data import Figures
from gateway.analysis.prequal.pack.diagram import LAWS, block_diagram
from gateway.analysis.prequal.pack.operation import Operation
from gateway.analysis.prequal.plan import TITLES
from gateway.analysis.prequal.results import Results
from gateway.flexframe.records import rfc3339

_SOURCES = (
    "Each figure is marked: measured, by `dergate commission` or in service; typed, which is the "
    "applicant's statement; profile, which is typed in the device's profile; or default, which is "
    "dergate's own value where nothing is stated."
)
_BASELINE = (
    "The baseline is the sum of the DERs' setpoints before any activation: an order's, or else "
    "each DER's own. For PV and wind it is at most the available power. It gives way towards zero "
    "as far as the reserves and the grid limit need room. It is calculated by the controller, and "
    "is logged as CalcBaseline."
)
_ENERGY = (
    "The batteries count as one reservoir, with FCR-D's energy at its ends. Thresholds are minutes "
    "of full activation. Below its threshold, normal energy management (NEM) shifts the baseline "
    "by the mean of its last 300 one-second requests; Nordic FCR makes none outside 49.9 to 50.1 "
    "Hz. Alert energy management (AEM) moves the droop's reference to the mean frequency of the "
    "last 300 s, and the maintained capacity is then 0."
)
_DISPATCH = (
    "One gateway at the site measures the frequency and controls the DERs, with no need of an "
    "uplink. It shares each activation among the DERs that are fast enough, in merit order. If "
    "the site is bid in a pool, the aggregator describes its own system."
)
_LOGGING = (
    "The gateway stores a sample each second, and ten a second around disturbances. Logs give the "
    "power to 1 W and the frequency to 0.1 mHz; their accuracy is that of the meters."
)


def application(pack: Pack, results: Results) -> Iterator[Html]:
    data = pack.data
    yield tag("p", _SOURCES)
    yield _figures(data.entity)
    if pack.cover_letter:
        yield tag("p", f"The cover letter is {pack.cover_letter}.")
    yield tag("h3", "Block diagram of the controller")
    yield block_diagram(data, results.subject.power)
    yield tag("h3", "How the response and the baseline are calculated")
    yield tag("p", "The steady-state responses add. C is the capacity sold, and f the frequency.")
    yield tag("ul", *(tag("li", f"{TITLES[name]}: {LAWS[name]}") for name in data.products))
    yield from (tag("p", text) for text in (_BASELINE, _DISPATCH, _LOGGING))
    if results.subject.storage_kwh:
        yield tag("h3", "Energy management")
        yield tag("p", _ENERGY)
    for title, tables in (
        ("Settings of", {TITLES[name]: each for name, each in data.products.items()}),
        ("Frequency source", data.sources),
        ("DER", data.ders),
    ):
        for name, figures in tables.items():
            yield tag("h3", f"{title} {name}")
            yield _figures(figures)


def _figures(figures: Figures) -> Html:
    marks = {"measured": badge("measured", "good"), "missing": badge("missing", "note")}
    rows = (
        [each.name, each.text, marks.get(each.source, each.source)] for each in figures.values()
    )
    return table(["Item", "Value", "Source"], rows)


def hour_figures(product: str, hour: Operation, log: str) -> Iterator[Html]:
    first_s, samples = hour.rows[0][0], [sample for _, sample in hour.rows]
    sold_kw = sorted({sample["products"][product]["sold_kw"] for sample in samples})
    sold = f"{sold_kw[0]:g}" + f" to {sold_kw[-1]:g}" * (len(sold_kw) > 1)
    is_synced = all(sample["clock_synced"] for sample in samples)
    clock = "" if is_synced else " The gateway's clock was not synchronised throughout."
    about = f"From {rfc3339(first_s)}, on the real frequency, with {sold} kW sold.{clock}"
    yield tag("small", f"{about} Log: {log}")
    minutes = [(time_s - first_s) / 60 for time_s, _ in hour.rows]
    frequency = Line("", minutes, [sample["frequency_hz"] for sample in samples], ORANGE)
    yield time_plot("The grid's frequency", [frequency], "Time, min", "Hz", size=(960, 125))
    lines = [
        Line("measured", minutes, hour.response.values),
        Line("due from all products", minutes, hour.due.values, GREY, dashed=True),
    ]
    yield time_plot("Power less baseline", lines, "Time, min", "kW")
