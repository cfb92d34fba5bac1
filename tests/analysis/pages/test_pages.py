from xml.etree import ElementTree

from gateway.analysis import pages
from gateway.analysis.pages.plots import thinned

NASTY = "\"><img src=x onerror='y'>&"


def test_text_stays_text_in_every_block():
    line = pages.Line(NASTY, [0, 1], [0, 1], marks=[NASTY, NASTY])
    body = pages.section(
        NASTY,
        NASTY,
        pages.table([NASTY, pages.Number(NASTY)], [[NASTY, pages.badge(NASTY, "bad")]]),
        pages.facts({NASTY: NASTY}),
        pages.columns(pages.banner(NASTY, NASTY, "note"), pages.tag("b") + NASTY),
        pages.xy_plot(NASTY, [line], NASTY, NASTY, shapes=[pages.Shape(NASTY, [(0, 0)])]),
        anchor=NASTY,
    )
    tree = ElementTree.fromstring(body)
    assert tree.get("id") == tree.find("h2").text == NASTY
    assert "<img" not in pages.page(NASTY, body)


def test_thinning_keeps_one_sample_extremes_and_gaps():
    values = [0.0] * 50_000
    values[12_345], values[12_346], values[40_000] = 9, -4, None
    thin = thinned(pages.Line("", range(50_000), values), (0, 49_999), 500)
    assert len(thin.x) < 2000
    assert {(12_345, 9), (12_346, -4), (40_000, None)} <= set(zip(thin.x, thin.y, strict=True))


def test_a_missing_value_breaks_the_line_and_empty_series_still_plot():
    broken = pages.time_plot("", [pages.Line("", range(5), [1, 1, None, 1, 1])], "", "")
    assert broken.count("<polyline") == 2
    for values in ([], [None], [float("nan"), 3]):
        plot = pages.time_plot("", [pages.Line("", range(len(values)), values)], "", "")
        assert "<svg" in plot
        assert "nan," not in plot
