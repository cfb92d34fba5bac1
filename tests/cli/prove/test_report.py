"""Deliveries with known faults, and the worked examples, through the command."""

import json
import math
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from gateway.analysis.delivery import timeline
from gateway.analysis.delivery.series import Lookback
from gateway.analysis.recordings import sifting, text
from gateway.config.site import load_site
from gateway.control.active_orders import Orders
from gateway.flexframe.forecast import Capacity, Forecast
from gateway.flexframe.records import rfc3339
from gateway.store import forecasts
from gateway.store.database import Database
from gateway.store.files import database_path
from gateway.store.pending import Entry
from gateway.store.rows import pack
from hil.grid import Grid, alternating_trips
from hil.simulation.site import Simulation
from tests.chromium import shown
from tests.cli.in_process import dergate
from tests.control.mixed import BATTERY, PV, write_mixed
from tests.sites import write_site

NOON_S = datetime.fromisoformat("2026-06-01T12:00:00Z").timestamp()


def judged(source, *options):
    done = dergate("report", source, "--out", source.parent / "out", *options)
    assert done.returncode == 0, done.stderr
    return json.loads((source.parent / "out" / "kpis.json").read_text())


@pytest.fixture
def csv(tmp_path):
    def judge(product, seconds, *columns, names="setpoint_kw,power_kw", options=(), step=1):
        """A row is left out where its first column gives None."""
        rows = [[second, *(each(second) for each in columns)] for second in range(0, seconds, step)]
        lines = [
            f"{rfc3339(NOON_S + at)},{','.join(map(str, rest))}"
            for at, *rest in rows
            if rest[0] is not None
        ]
        (tmp_path / "d.csv").write_text("\n".join([f"time,{names}", *lines]))
        return judged(tmp_path / "d.csv", "--product", product, *options)

    return judge


def hump(second):
    return 100 * (100 <= second < 600)


@pytest.mark.parametrize(
    ("given", "quality_pct"),
    [
        (lambda s: hump(s - 29), 100),
        (lambda s: hump(s - 40), 100 - 2 * 10 / 10),
        (lambda s: 0.99 * hump(s), 100),
        (lambda s: 0.98 * hump(s), 100 - 470 / 10),
        (lambda s: 1.25 * hump(s), 100),
        (lambda s: 1.26 * hump(s), 100 - 500 / 10),
        (lambda s: hump(s) - 6 * (s >= 900), 90),
        (lambda s: "" if 200 <= s < 250 else hump(s), 95),
    ],
    ids=["in-time", "late", "within-meter", "under", "at-edge", "over", "offset", "blank"],
)
def test_fcr_with_a_known_fault_gets_its_known_score(csv, given, quality_pct):
    assert csv("fcr", 1000, hump, given)["activation_quality_pct"] == approx(quality_pct)


def lag(share, at_s):
    """A first-order lag that has that share of a step at that time."""
    return lambda s: 1 - (1 - share) ** (s / at_s)


def behind_the_test_ramp(share):
    """FCR-D's request takes 1.67 s to be full, and its 7.5 s count from the start of that."""
    return lambda s: min(share * s / 7.5, 1)


@pytest.mark.parametrize(
    ("product", "rise_s", "meets", "misses", "options"),
    [
        ("fcr_d_up", 0, lag(0.86, 7.5), lag(0.84, 7.5), ()),
        ("fcr_d_down", 5 / 3, behind_the_test_ramp(0.86), behind_the_test_ramp(0.83), ()),
        ("fcr_d", 0, lambda s: s >= 4.3, lambda s: s >= 4.6, ()),
        ("fcr_n", 0, lag(0.63, 60), lag(0.61, 60), ()),
        ("fcr_ce", 0, lambda s: min(s / 30, 1), lambda s: min(s / 30, 1) ** 1.1, ()),
        ("ffr", 0, lambda s: s >= 1.3, lambda s: s >= 1.4, ()),
        ("ffr", 0, lambda s: s >= 0.7, lambda s: s >= 0.8, ("--ffr-full-s", 0.7)),
    ],
)
def test_a_plant_just_too_slow_for_the_rule_is_not_perfect(
    tmp_path, product, rise_s, meets, misses, options
):
    kw, scores = -50 if product.endswith("down") else 50, []
    for plant in (meets, misses):
        rows = ["time,setpoint_kw,power_kw"]
        for at_s in (tick / 10 for tick in range(-200, 700)):
            asked = min(at_s / rise_s, 1) if rise_s else 1
            rows.append(f"{at_s + 20:.1f},{kw * asked * (at_s >= 0)},{kw * plant(max(at_s, 0))}")
        (tmp_path / "d.csv").write_text("\n".join(rows))
        scores.append(judged(tmp_path / "d.csv", "--product", product, *options))
    assert [each["unjudged_s"] for each in scores] == [0, 0]
    assert scores[1]["activation_quality_pct"] < scores[0]["activation_quality_pct"] == 100


def test_the_slowest_fcr_n_is_perfect_over_a_whole_swing(csv):
    def given(second):
        return -100 + 200 * lag(0.63, 60)(max(second - 20, 0))

    found = csv("fcr_n", 500, lambda s: 100 if s >= 20 else -100, given, step=2)
    assert (found["activation_quality_pct"], found["unjudged_s"]) == (100, 0)


def ramp(second):
    return min(max(second - 129, 0) / 3, 90)


@pytest.mark.parametrize(
    ("is_kept", "given", "options", "quality_pct", "unjudged_s"),
    [
        (lambda s: True, ramp, ("--from", rfc3339(NOON_S + 200)), 100, 0),
        (lambda s: s >= 200, ramp, (), 100, 183),
        (lambda s: not 90 <= s < 200, ramp, (), 100 * 307 / 417, 183),
        (lambda s: s >= 200, lambda s: ramp(s) * (s < 450), (), 100 * 67 / 217, 183),
        (lambda s: s >= 200, lambda s: 90 * (s < 250), (), 100 * 50 / 400, 0),
    ],
    ids=["lead-in", "begins-inside", "after-a-gap", "fails-later", "had-arrived"],
)
def test_an_answer_to_an_unseen_request_is_neither_a_miss_nor_perfect(
    csv, is_kept, given, options, quality_pct, unjudged_s
):
    """The ramp comes within 5 % of the request and 1 % for the meter at 383 s."""
    found = csv("afrr_up", 600, lambda s: step(s) if is_kept(s) else None, given, options=options)
    assert found["unjudged_s"] == unjudged_s
    assert found["activation_quality_pct"] == approx(quality_pct, abs=1e-3)


def test_a_miss_after_a_pulse_belongs_to_the_pulse(csv):
    found = csv("fcr_d_up", 600, lambda s: 50 * (s % 60 >= 54), lambda s: 0)
    shares = [found[f"activation_quality_{key}_pct"] for key in ("active", "up", "down", "zero")]
    assert shares == [0, 0, None, 100]


def test_requests_too_brief_to_test_the_plant_prove_nothing(csv, tmp_path):
    """aFRR owes nothing for its first 30 s."""
    found = csv("afrr_up", 1000, lambda s: 50 * (s % 500 >= 480), lambda s: 0)
    assert found["activation_quality_active_pct"] is None
    assert (found["tested_s"], found["untested_s"]) == (0, 40)
    assert "does not show that it delivers" in (tmp_path / "out" / "report.html").read_text()


def test_missing_rows_count_as_not_delivered_and_are_shown(csv, tmp_path):
    found = csv("fcr", 1000, lambda s: None if 700 <= s < 800 else hump(s), hump)
    assert (found["activation_quality_pct"], found["availability_pct"], found["missing_s"]) == (
        90,
        90,
        100,
    )
    # Nothing was requested at the gap's ends, so it costs its share of the period.
    assert found["activation_quality_up_pct"] == approx(90, abs=1e-3)
    assert found["activation_quality_down_pct"] is None
    assert (
        "100 s of 1,000 s count as not delivered" in (tmp_path / "out" / "report.html").read_text()
    )


@pytest.mark.parametrize(
    ("waits_s", "missing_s"),
    [
        ([0.1] * 600 + [1] * 300 + [0.1] * 50 + [1] * 2 + [0.1] * 50, 0),
        ([1] * 300 + [60] * 20 + [4] * 50, 0),
        ([0.05, 0.95] * 100, 0),
        ([0.1] * 600 + [1] * 50 + [31] + [1] * 50, 30),
        ([10] * 200 + [1] * 50 + [11] + [1] * 50, 10),
        ([0.1] * 50 + [5.1] + [0.1] * 50, 5),
        ([1] * 100 + [601] * 2 + [1] * 100, 1200),
        ([10] * 60 + [900] * 8 + [10] * 60, 0),
        ([900] * 3 + [10] * 60, 0),
        ([1] * 100 + [11, 31, 21, 51, 6, 41] * 2 + [1] * 100, 310),
        ([86400] * 3, 3 * 23 * 3600),
    ],
)
def test_a_change_of_rate_is_no_gap_and_a_gap_still_is(tmp_path, waits_s, missing_s):
    rows = [f"{rfc3339(NOON_S + at_s)},5,5" for at_s in np.cumsum([0, *waits_s])]
    (tmp_path / "d.csv").write_text("\n".join(["time,setpoint_kw,power_kw", *rows]))
    assert judged(tmp_path / "d.csv", "--product", "fcr")["missing_s"] == approx(missing_s)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Frequency (Hz)", 49.9, ""),
        ("frequency", 59.9, 0),
        ("f [mHz]", 49900, 65535),
        ("Frequency deviation (mHz)", 0, -50000),
    ],
)
def test_a_frequency_counts_under_any_heading_and_only_if_plausible(csv, heading, good, bad):
    columns = hump, hump, lambda s: bad if s >= 800 else good
    found = csv("fcr", 1000, *columns, names=f"setpoint_kw,power_kw,{heading}", step=10)
    assert (found["activation_quality_pct"], found["blind_s"]) == (80, 200)


def test_a_shortfall_counts_under_any_heading_and_unit(csv):
    names = "setpoint_kw,power_kw,Shortfall (MW)"
    found = csv("fcr", 1000, hump, hump, lambda s: hump(s) / 1000, names=names, step=10)
    assert (found["capacity_kw"], found["activation_quality_pct"]) == (200, 53)


@pytest.mark.parametrize(
    ("peak_kw", "share", "capacity_kw"),
    [(65535, 0, 100), (65535, 1, 100), (300, 0, 100), (300, 1, 300)],
)
def test_a_wild_row_does_not_set_the_capacity(csv, tmp_path, peak_kw, share, capacity_kw):
    def request(second):
        return peak_kw if second == 50 else hump(second)

    found = csv("afrr", 1000, request, lambda s: share * request(s), step=10)
    is_noted = "wild request" in (tmp_path / "out" / "report.html").read_text()
    assert (found["capacity_kw"], is_noted) == (capacity_kw, capacity_kw != peak_kw)


@pytest.mark.parametrize(
    ("product", "request_kw", "wait_s", "lag_s"),
    [
        ("fcr_d_up", lambda s: 50 * (60 <= s < 88), 2, 2),
        ("fcr_d_down", lambda s: -50 * (60 <= s < 70), 4, 1),
        ("fcr_n", lambda s: 20 * math.sin(s * math.tau / 50), 2, 35),
        ("fcr_n", lambda s: 20 * math.sin(s * math.tau / 10), 0, 60),
        ("fcr", lambda s: 50 * (60 <= s < 80), 29, 1),
    ],
)
def test_a_slow_plant_is_perfect_and_a_dead_one_is_not(csv, product, request_kw, wait_s, lag_s):
    given_kw = [0] * (wait_s + 1)
    for second in range(150):
        given_kw.append(given_kw[-1] + (request_kw(second) - given_kw[-1]) / lag_s)
    assert csv(product, 150, request_kw, lambda s: given_kw[s + 1])["activation_quality_pct"] == 100
    assert csv(product, 150, request_kw, lambda s: 0)["activation_quality_pct"] < 97


@pytest.mark.parametrize(
    ("row", "hint"), [("50,250,200", "include the baseline"), ("50,-50,0", "--negate")]
)
def test_the_terminal_tells_of_a_misread_file_and_of_what_is_assumed(tmp_path, row, hint):
    (tmp_path / "d.csv").write_text(f"time,setpoint_kw,power_kw,baseline_kw\n0,{row}\n1,{row}")
    done = dergate("report", tmp_path / "d.csv", "--out", tmp_path, "--product", "fcr")
    assert hint in done.stderr
    assert "  100.0 % (assumed)  " in done.stdout


def test_a_files_time_without_a_frequency_is_not_delivered_by_fcr(csv):
    columns = hump, hump, lambda s: "" if s >= 800 else 49.9
    for product, quality_pct in (("fcr_n", 80), ("afrr", 100)):
        found = csv(product, 1000, *columns, names="setpoint_kw,power_kw,frequency_hz")
        assert found["activation_quality_pct"] == quality_pct


@pytest.mark.parametrize("product", ["ffr", "afrr", "mfrr"])
def test_a_file_scores_alike_in_windows_of_any_size(csv, monkeypatch, product):
    def request(second):
        return None if second % 1000 > 980 else (second // 950 % 3 + (second % 2500 < 99)) * 30

    columns = request, lambda s: (request(s - 200) or 0) + s % 3
    whole = csv(product, 7000, *columns, step=5)
    monkeypatch.setattr(timeline, "WINDOW_ROWS", 20)
    monkeypatch.setattr(sifting, "GRID_CHARS", 2000)
    monkeypatch.setattr(text, "_BLOCK", 2000)
    assert csv(product, 7000, *columns, step=5) == whole


def test_a_dead_plant_gets_no_credit_for_a_release_or_for_idle_time(csv, tmp_path):
    found = csv("fcr", 1000, hump, lambda s: 0, step=10)
    times = found["activation_times"]
    assert (times["changes"], times["within_time_pct"], times["least_s"]) == (1, 0, None)
    assert (
        "delivered 0.0 % of the 500 s that tested it"
        in (tmp_path / "out" / "report.html").read_text()
    )


def test_an_arrival_in_time_is_late_if_it_missed_a_stage(csv):
    found = csv("fcr_d", 200, hump, lambda s: min(max(s - 100, 0) * 5, 100))
    assert found["activation_times"]["within_time_pct"] == 0


def test_a_comparison_that_cannot_fail_is_refused_or_noted(tmp_path):
    (tmp_path / "d.csv").write_text("time,setpoint_kw,power_kw\n0,50,0\n1,50,0")
    command = "report", tmp_path / "d.csv", "--out", tmp_path, "--product", "fcr"
    assert "both setpoint and power" in dergate(*command, "--power-column", "setpoint_kw").stderr
    assert "exceeds the tolerance" in dergate(*command, "--capacity-kw", 5000).stderr


def test_activation_times_and_deviations(csv):
    found = csv("fcr", 1000, hump, lambda s: 103 * (112 <= s < 645))
    times = {
        "changes": 2,
        "never_reached": 0,
        "least_s": 12,
        "greatest_s": 45,
        "within_time_pct": 50,
    }
    assert found["activation_times"] == times
    deviation = found["deviation"]
    assert (deviation["greatest_kw"], deviation["greatest_pct"]) == (103, 3)
    assert deviation["histogram_s"] == [0, 0, 0, 0, 0, 455, 0, 470, 0, 0, 15]


def test_pv_is_judged_from_its_available_power(csv):
    """20 kW sold. For the last 100 s only 10 kW is available, so nothing can be held back."""

    def available(second):
        return 10 if second >= 900 else 80

    def baseline(second):
        return max(0, available(second) - 20)

    def setpoint(second):
        return baseline(second) + hump(second) / 5

    def power(second):
        return setpoint(second) - 4 * (200 <= second < 300)

    names = "setpoint_kw,power_kw,baseline_kw,available_kw"
    found = csv("fcr_d_up", 1000, setpoint, power, baseline, available, names=names)
    assert (found["activation_quality_pct"], found["availability_pct"]) == (90, 90)
    assert found["least_lost_energy_kwh"] == approx((400 * 20 + 100 * 10) / 3600, abs=1e-3)
    assert found["lost_energy_kwh"] == approx((400 * 20 + 100 * 10 + 100 * 4) / 3600, abs=1e-3)


def test_the_overall_figure_weighs_by_time(csv):
    names = "setpoint_kw,power_kw,baseline_kw,available_kw"
    columns = lambda s: 100 + hump(s), lambda s: 100 + hump(s) * (not 200 <= s < 400)
    columns += lambda s: 100, lambda s: 200
    found = csv("fcr", 1000, *columns, names=names, options=("--capacity-kw", 100))
    assert found["overall_pct"] == approx((80 * 500 + 100 * 1000) / 1500, abs=1e-3)


def test_an_assumed_availability_counts_only_as_far_as_the_plant_delivered(csv):
    found = csv("fcr", 1000, hump, lambda s: hump(s) * (not 200 <= s < 400))
    assert found["overall_pct"] == approx((80 * 500 + 60 * 1000) / 1500, abs=1e-3)
    assert csv("ffr", 1000, lambda s: 50 * (500 <= s < 510), lambda s: 0)["overall_pct"] < 1


def test_a_narrow_miss_leaves_an_assumed_availability_whole(csv):
    found = csv("fcr", 1000, hump, lambda s: hump(s) * (0.98 if 200 <= s < 400 else 1))
    assert found["overall_pct"] == approx((80 * 500 + 100 * 1000) / 1500, abs=1e-3)


@pytest.mark.parametrize("gain", [0.55, 0.9])
def test_a_plant_that_never_arrives_gets_no_credit_for_its_release(csv, gain):
    times = csv("fcr_ce", 1000, hump, lambda s: gain * hump(s))["activation_times"]
    assert (times["within_time_pct"], times["greatest_s"]) == (0, None)


@pytest.mark.parametrize(("gain", "within_pct"), [(0.95, 100), (0.93, 0)])
def test_afrr_has_arrived_within_the_5_pct_that_it_may_lack(csv, gain, within_pct):
    found = csv("afrr", 1000, hump, lambda s: gain * hump(s), step=10)
    assert found["activation_times"]["within_time_pct"] == within_pct


@pytest.mark.parametrize(("gain", "offset_kw"), [(0.95, 0), (1.09, 0), (1, 4)])
@pytest.mark.parametrize("levels_kw", [(0, 20), (70, 100), (-100, 100)])
def test_a_delivery_inside_the_corridor_is_in_time(csv, levels_kw, gain, offset_kw):
    def asked(second):
        return levels_kw[second // 600 % 2]

    columns = asked, lambda s: gain * asked(s) + offset_kw
    found = csv("afrr", 1800, *columns, step=10, options=("--capacity-kw", 100))
    times = found["activation_times"]
    assert found["activation_quality_pct"] == 100
    assert (times["changes"], times["within_time_pct"]) == (2, 100)


def test_an_assumed_availability_that_nothing_tested_gives_no_overall_figure(csv, tmp_path):
    found = csv("ffr", 100, lambda s: 0, lambda s: 0, options=("--capacity-kw", 50))
    assert found["overall_pct"] is None
    assert "Nothing tested the plant" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("window_rows", [40, 30_000])
@pytest.mark.parametrize("blank", [None, ""])
@pytest.mark.parametrize(("from_s", "seen_s"), [(50, 450), (300, 400), (550, 450)])
def test_a_gap_counts_in_full_against_a_request_at_either_end(
    csv, monkeypatch, window_rows, blank, from_s, seen_s
):
    monkeypatch.setattr(timeline, "WINDOW_ROWS", window_rows)
    monkeypatch.setattr(sifting, "GRID_CHARS", 2000)
    monkeypatch.setattr(text, "_BLOCK", 2000)
    found = csv("fcr", 1000, lambda s: blank if from_s <= s < from_s + 100 else hump(s), hump)
    assert found["activation_quality_up_pct"] == approx(100 * seen_s / (seen_s + 100), abs=1e-3)


def step(second):
    return 90 * (second >= 100)


def test_afrr_may_wait_30_s_and_then_ramp_for_270(csv):
    found = csv("afrr", 1000, step, lambda s: min(max(s - 129, 0) / 3, 90))
    assert found["activation_quality_pct"] == 100
    energy = found["afrr_energy"]
    assert (energy["accepted_up_kwh"], energy["penalised_up_kwh"]) == approx(
        (90 * 735 / 3600, 0), abs=0.03
    )


def test_afrr_that_is_not_given_is_penalised_and_more_than_asked_is_not_paid(csv):
    idle = csv("afrr_up", 1000, step, lambda s: 0, options=["--accuracy-pct", 0])
    assert idle["afrr_energy"]["penalised_up_kwh"] == approx(0.95 * 90 * 735 / 3600, abs=0.03)
    assert idle["activation_times"]["never_reached"] == 1
    eager = csv("afrr", 1000, lambda s: -step(s), lambda s: -2 * step(s))
    assert eager["afrr_energy"]["accepted_down_kwh"] == approx(90 * 900 / 3600)


def test_the_french_mfrr_example_comes_out_also_in_megawatts_under_other_names(csv):
    columns = lambda s: (5.5, 0)[s // 600], lambda s: (9.6, 1.9)[s // 600], lambda s: 11
    options = ["--setpoint-column", "Consigne", "--power-column", "Mesure", "--unit", "MW"]
    check = csv("mfrr", 1200, *columns, names="Consigne,Mesure,baseline", options=options, step=60)[
        "mfrr_settlement"
    ]
    periods = [
        [each[key] for key in ("realised_kw", "error_kw", "requested_kw")]
        for each in check["periods"]
    ]
    assert np.array(periods) == approx(
        np.array([[1400, 4100, 5500], [9100, 1900, 11000]]), abs=0.01
    )
    assert [each["success"] for each in (*check["periods"], check)] == [False, True, False]
    assert [check[f"{key}_kwh"] for key in ("realised", "error", "requested")] == approx(
        [1750, 1000, 2750]
    )


def test_a_rolling_extreme_matches_a_plain_search():
    dice = np.random.default_rng(1)
    time_s, values = np.cumsum(dice.uniform(0.1, 9, 400)), dice.normal(size=400)
    ends_s = np.append(time_s[1:], math.inf)
    expected = [values[(time_s <= at) & (ends_s > at - 60)].max() for at in time_s]
    assert Lookback(time_s, 60).pick(np.fmax, values).tolist() == expected


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("time,setpoint_kw,power_kw\n0,1,1\n1,1,1", ["--product", "fcrn"], '"fcr_n"'),
        ("time,setpoint_kw,power_kw\n0,1,1\n1,1,1", [], "needs --product"),
        ("time,setpoint_kw,power_kw\n0,0,0\n1,0,0", ["--product", "fcr"], "--capacity-kw"),
        (
            "time,setpoint_kw,power_kw,ffr_kw\n0,1,1,1\n1,1,1,1",
            ["--product", "afrr"],
            "none of afrr",
        ),
        ("time,setpoint_kw\n0,1\n1,1", ["--product", "fcr"], "power_kw"),
    ],
)
def test_bad_input_is_named(tmp_path, text, options, cause):
    (tmp_path / "d.csv").write_text(text)
    done = dergate("report", tmp_path / "d.csv", "--out", tmp_path / "out", *options)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def record(site, seconds, each_second=lambda simulation, second: None, change=lambda sample: None):
    """The bench's grid, with a trip each minute, through the controller into the site's store."""
    loaded, grid, entries = load_site(site), Grid(alternating_trips, noise_mw=60), []
    simulation = Simulation(loaded)
    for tick in range(5 * seconds):
        simulation.advance(tick / 5)
        if tick % 5 == 0:
            each_second(simulation, tick // 5)
        simulation.step(grid.frequency_hz(tick / 5))
        if tick % 5 == 0:
            change(sample := simulation.sample(rfc3339(NOON_S + tick / 5)))
            entries.append(Entry("a", len(entries) + 1, "sample", pack("sample", sample)))
    with closing(Database(database_path(loaded.settings.site.state_dir))) as database:
        database.commit(entries, {})
    return site


def test_twenty_minutes_of_the_benchs_fcr_scores_100(tmp_path):
    found = judged(record(write_site(tmp_path), 1200))
    assert list(found["products"]) == ["fcr_n", "fcr_d_up", "fcr_d_down"]
    for each in found["products"].values():
        assert (each["activation_quality_pct"], each["availability_pct"], each["overall_pct"]) == (
            100,
            100,
            100,
        )


def test_the_report_shows_in_a_browser(csv, tmp_path):
    csv("fcr", 1000, hump, lambda s: hump(s - 40))
    assert "98.0 %" in shown(tmp_path / "out" / "report.html")


def test_an_empty_battery_is_not_excused_by_its_own_cut_and_a_period_beyond_the_data_is_missing(
    tmp_path,
):
    def empty(simulation, second):
        simulation.plants["bess"].soc_pct = 4
        simulation.orders = Orders({"afrr_up": 30, "afrr_down": 30}, {"afrr": 20})

    site = record(write_site(tmp_path), 600, empty)
    found = judged(
        site, "--product", "afrr", "--from", rfc3339(NOON_S), "--to", rfc3339(NOON_S + 800)
    )
    assert (found["activation_quality_pct"], found["missing_s"]) == (0, 200)
    assert (found["availability_up_pct"], found["availability_down_pct"]) == (0, 75)
    assert dergate("report", site, "--product", "ffr", "--out", tmp_path).returncode == 1


def test_reliability_is_against_the_stored_forecast_and_earnings_follow_the_price(tmp_path):
    site = write_mixed(tmp_path, "reserves.afrr_up_kw = 110", {"roof": PV, "bess": BATTERY})
    record(site, 1800, change=lambda sample: sample["ders"]["roof"].update(price_per_kwh=0.2))

    def issue(at_s, offers_kw):
        roof = Capacity(up_kw=[], down_kw=[], firm_up_kw=offers_kw, firm_down_kw=offers_kw)
        times = {"issued_at": rfc3339(at_s), "start": rfc3339(NOON_S), "step_s": 900}
        forecasts.save(tmp_path / "state", Forecast(**times, site=roof, ders={"roof": roof}), 1e9)

    issue(NOON_S - 9000, [1, 1])
    issue(NOON_S - 3600, [100, 40])
    issue(NOON_S + 1000, [1, 1])
    found = judged(site)
    roof = found["ders"]["roof"]
    assert (roof["reliability_pct"], roof["least_reliability_pct"], roof["forecast_periods"]) == (
        90,
        80,
        2,
    )
    assert found["earnings"] == approx(0.2 * 70 / 2, abs=0.01)
    assert found["lost_energy_kwh"] == approx(10 / 2, abs=0.01)
    assert found["ders"]["bess"]["reliability_pct"] is None


def test_a_replay_is_judged_product_by_product_and_not_excused_by_its_cuts(tmp_path):
    """At 49.5 Hz the 20 kW of FCR-N fit the inverter, and the 40 kW of FCR-D do not."""
    rows = [f"{second},{49.5 + second % 2 / 1e4 if second >= 60 else 50}" for second in range(200)]
    (tmp_path / "f.csv").write_text("\n".join(["time_s,frequency_hz", *rows]))
    site = write_site(tmp_path, change={"max_kw = 100": "max_kw = 40"})
    assert dergate("replay", site, tmp_path / "f.csv", "--out", tmp_path / "r.csv").returncode == 0
    normal, up = (judged(tmp_path / "r.csv", "--product", name) for name in ("fcr_n", "fcr_d_up"))
    assert (normal["capacity_kw"], normal["activation_quality_pct"]) == (20, 100)
    assert (up["capacity_kw"], up["activation_quality_pct"]) == approx(
        (40, 100 * 67.5 / 200), abs=1
    )
