"""One plant's power, in the forms that portals and loggers give it."""

from datetime import UTC, datetime, timedelta
from itertools import accumulate

import pytest
from pytest import approx

from gateway.analysis.forecast import from_csv
from gateway.analysis.recordings import ReadOptions, RecordingError

DAY_KW = [0] * 7 + [1, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1] + [0] * 6
KW = DAY_KW * 3
START = datetime(2024, 6, 13, tzinfo=UTC)
TOTAL = list(accumulate(KW, initial=0))


def rows(values, step_h=1, before="", shift_s=0):
    times = (START + timedelta(hours=n * step_h, seconds=shift_s) for n in range(len(values)))
    return [f"{t:%F %T},{before}{v}" for t, v in zip(times, values, strict=True) if v is not None]


def quarters(values):
    return [value for value in values for _ in range(4)]


ONE, TWO = rows([kw / 4 for kw in KW], before="A,"), rows([kw * 3 / 4 for kw in KW], before="B,")
SUM = {"sum_over": "Inverter"}
FORMS = {
    "watts, whatever --unit says": ("Power (W)", rows([1000 * kw for kw in KW]), {"unit": "MW"}),
    "Wh a quarter": ("E (Wh)", rows(quarters([250 * kw for kw in KW]), 0.25), {"unit": "W"}),
    "the rate changes": (
        "kWh",
        rows(quarters([kw / 4 for kw in KW[:36]]), 0.25) + rows(KW)[36:],
        {},
    ),
    "stamped at the end": ("kWh", rows(KW, shift_s=3600), {"stamped": "end"}),
    "a total that is none": ("Total yield kWh", rows(KW), {}),
    "counter": ("Value [MWh]", rows([41 + kwh / 1000 for kwh in TOTAL]), {}),
    "counter of each day": ("Today (kWh)", rows(list(accumulate(DAY_KW[:-1], initial=0)) * 3), {}),
    "counter that runs down": ("kWh", rows([-kwh for kwh in TOTAL]), {"negate": True}),
    "counter with no heading": ("Value", rows(TOTAL), {"quantity": "counter", "unit": "kWh"}),
    "kW h": ("PV (kW·h)", rows(quarters([kw / 4 for kw in KW]), 0.25), {}),
    "a unit in the label": ("entity_id,state", rows(TOTAL, before="sensor.roof_kwh,"), {}),
    "negative": ("power_kw", rows([-kw for kw in KW]), {"negate": True}),
    "a column of units": ("Value,Unit", rows([f"{1000 * kw},W" for kw in KW]), {"unit": "kW"}),
    "devices in turn": ("Inverter,kW", sorted(ONE + TWO), SUM),
    "devices in blocks": ("Inverter,kW", ONE + TWO, SUM),
    "devices polled apart": (
        "Inverter,kW",
        sorted(ONE + rows([kw * 3 / 4 for kw in KW], 1, "B,", 2)),
        SUM,
    ),
    "one device": ("Inverter,kW", sorted(ONE + rows(KW, before="C,")), {"where": "Inverter=C"}),
}


@pytest.fixture
def hourly(saved):
    def read(header, lines, options):
        path = saved("\n".join([f"time,{header}", *lines]))
        periods, _ = from_csv.power(path, ReadOptions(**options), 3600)
        assert periods.first * 3600 == START.timestamp()
        return [None if kw != kw else kw for kw in periods.values.tolist()]

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_power(hourly, form):
    found = hourly(*FORMS[form])
    assert found[:23] + found[24:47] == approx(2 * DAY_KW[:23])


@pytest.mark.parametrize(
    ("counts", "unknown"),
    [
        ([(kwh + 50) % 100 for kwh in TOTAL], [35]),
        ([kwh if n < 35 else kwh - TOTAL[35] for n, kwh in enumerate(TOTAL)], [34]),
        ([0 if n == 35 else kwh for n, kwh in enumerate(TOTAL)], [34, 35]),
        ([kwh + 9000 * (n > 35) for n, kwh in enumerate(TOTAL)], [35]),
        ([None if 15 < n < 33 else kwh for n, kwh in enumerate(TOTAL)], range(15, 33)),
    ],
    ids=["roll-over", "reset", "stray zero", "new meter", "gap"],
)
def test_a_counters_accidents_are_unknown_power(hourly, counts, unknown):
    expected = [None if n in unknown else kw for n, kw in enumerate(KW)]
    assert hourly("kWh", rows(counts), {}) == expected


def test_a_missing_row_does_not_halve_the_energy_before_it(hourly):
    holed = [None if n == 12 else kw for n, kw in enumerate(KW)]
    assert hourly("kWh", rows(holed), {}) == holed


def test_a_net_counter_that_falls_at_night_is_a_counter(hourly):
    net = [500 + kwh - n / 100 for n, kwh in enumerate(TOTAL)]
    assert hourly("kWh", rows(net), {})[10:13] == approx([3.99, 4.99, 5.99])


@pytest.mark.parametrize("first", [0, 1])
def test_a_title_may_give_the_unit_and_a_column_the_hour(saved, first):
    lines = [f"2024-06-{13 + n // 24};{n % 24 + first};{1000 * kw}" for n, kw in enumerate(KW)]
    path = saved("\n".join(["All values in Wh", "Date;Hour;Roof", *lines]))
    periods, _ = from_csv.power(path, ReadOptions(), 3600)
    assert (periods.first * 3600, periods.values.tolist()) == (START.timestamp(), approx(KW))


def test_a_file_may_begin_with_a_long_night_of_words(saved):
    path = saved("\n".join(["time,PV (W)", *rows(["Nachtmodus"] * 420 + ["1500.5"] * 60, 1 / 60)]))
    periods, (note,) = from_csv.power(path, ReadOptions(), 3600)
    assert (periods.first % 24, periods.values.tolist()) == (7, approx([1.5005]))
    assert "'Nachtmodus'" in note


def test_a_sum_needs_every_device(hourly):
    assert hourly("Inverter,kW", ONE + TWO[:12] + TWO[13:], SUM)[11:14] == [5, None, 5]


@pytest.mark.parametrize(
    ("header", "lines", "options", "cause"),
    [
        ("power_kw", rows(TOTAL), {}, "running counter.*--quantity counter"),
        ("Value", rows([500 + kwh + n % 2 / 100 for n, kwh in enumerate(TOTAL)]), {}, "counter"),
        ("kWh", rows([500 + kw for kw in KW]), {}, "--quantity energy or --quantity counter"),
        ("kW", rows(KW) + rows([1] * 9, 24)[4:], {}, "around 2024-06-19 are a day apart"),
        ("kW", sorted(rows(KW) + rows([2 * kw for kw in KW])), {}, "several devices"),
        ("Nr,power_kw", sorted(rows(KW, 1, "1,") + rows(KW, 1, "2,", 2)), {}, "--sum-over Nr"),
        ("Nr,power_kw", rows(KW * 8, 1, "1,") + rows(KW * 8, 1, "2,"), {}, "--sum-over Nr"),
        ("Inverter,kW", ONE + rows([0], before="A.,"), SUM, "'a.' has a row at only 1"),
        ("Value,Unit", rows([f"{kw},{'kW' if kw else 'W'}" for kw in KW]), {}, "several units"),
        ("Yield", rows(KW), {"unit": "W"}, "named like energy"),
        ("kWh", rows(KW), {"quantity": "power"}, "which is energy"),
        ("Power (kVA)", rows(KW), {}, "which is no power"),
        ("kWh", rows([20, 25, 22, 24], 24), {}, "a day apart"),
        ("power_kw", rows(KW, 24), {}, "a day apart"),
        ("power_kw", rows([-kw for kw in KW]), {}, "no value .* is above 0.*--negate"),
        ("power_kw", rows([0.01 - kw for kw in KW]), {}, "mostly below 0.*--negate"),
        ("Inverter,kW", ONE + rows([kw / 4 for kw in KW], before="B,"), {}, "--sum-over Inverter"),
        ("Dach,kW", ONE + TWO, {}, "--sum-over Dach"),
        ("Inverter,kW", ONE + rows(KW, before="Total,"), SUM, "--where Inverter=Total"),
        (*FORMS["devices polled apart"][:2], {}, "--sum-over Inverter"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_would_make_a_wrong_offer_is_refused(hourly, header, lines, options, cause):
    with pytest.raises(RecordingError, match=cause):
        hourly(header, lines, options)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("From - To", "{0:%F %R} - {1:%F %R}"),
        ("Interval", "{0:%F %R}-{1:%R}"),
        ("Date,Interval", "{0:%F},{0:%R} - {1:%R}"),
        ("Start,End", "{0:%FT%TZ},{1:%FT%TZ}"),
    ],
)
def test_energy_is_of_the_interval_that_its_row_states(saved, header, spelling):
    starts = [START + timedelta(hours=n) for n in range(len(KW))]
    spans = [spelling.format(each, each + timedelta(minutes=15)) for each in starts]
    lines = [f"{span},{kw / 4}" for span, kw in zip(spans, KW, strict=True)]
    path = saved("\n".join([f"{header},kWh", *lines]))
    periods, _ = from_csv.power(path, ReadOptions(), 3600)
    assert (periods.first * 3600, periods.values.tolist()) == (START.timestamp(), KW)
    with pytest.raises(RecordingError, match="--stamped does not apply"):
        from_csv.power(path, ReadOptions(stamped="end"), 3600)


VARIED = [kw * (1 + n / 100) for n, kw in enumerate(KW)]


@pytest.mark.parametrize("wild", [65535, -999, 80])
def test_a_wild_value_is_named_and_passed_over(saved, wild):
    path = saved("\n".join(["time,kW", *rows([*VARIED[:4], wild, *VARIED[5:]])]))
    periods, notes = from_csv.power(path, ReadOptions(), 3600)
    assert periods.values.tolist() == approx([0] * 4 + [float("nan"), *VARIED[5:]], nan_ok=True)
    assert f"{wild} at 2024-06-13T04:00" in notes[0]


@pytest.mark.parametrize(
    ("header", "lines", "options", "cause"),
    [
        ("kW", rows([kw or 65535 for kw in VARIED]), {}, "give --missing 65535"),
        ("kW", sorted(rows(KW) + rows(KW, shift_s=7)), {}, "2 at a time, 7 s apart"),
        ("Yield (kWh/kWp)", rows(KW), {}, "multiply the values by the plant's kWp"),
        ("power_kw", rows(KW), {"quantity": "energy"}, "of power; leave out --quantity"),
        ("power_kw", rows(KW), {"quantity": "counter"}, "of power; leave out --quantity"),
    ],
)
def test_what_would_give_a_wrong_power_is_refused(hourly, header, lines, options, cause):
    with pytest.raises(RecordingError, match=cause):
        hourly(header, lines, options)


@pytest.mark.parametrize(
    "spelling",
    ["{:%a %b %e %T UTC %Y}", "{:%a %b %e %T %Y}", "{:%a %d %b %r +0000 %Y}"],
)
def test_the_year_may_come_after_the_time(saved, spelling):
    lines = [f"{spelling.format(START + timedelta(hours=n))};{kw}" for n, kw in enumerate(DAY_KW)]
    periods, _ = from_csv.power(saved("\n".join(["time;kW", *lines])), ReadOptions(), 3600)
    assert (periods.first * 3600, periods.values.tolist()) == (START.timestamp(), DAY_KW)
