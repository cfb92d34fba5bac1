"""An imperfect site's bad quarter of an hour, judged from its database and from its exports."""

import json
import math
from contextlib import closing
from datetime import datetime
from unittest import mock

import pytest
from pytest import approx

from gateway.analysis import context
from gateway.analysis.delivery import timeline
from gateway.config.site import load_site
from gateway.config.store import StoreSettings
from gateway.control.active_orders import Orders, Test
from gateway.daemon.control.disturbances import Disturbances
from gateway.flexframe.records import rfc3339
from gateway.store import history
from gateway.store.database import Database
from gateway.store.detail import DetailWriter
from gateway.store.files import database_path
from gateway.store.pending import Entry
from gateway.store.rows import pack
from hil.simulation.site import Simulation
from tests.cli.in_process import dergate
from tests.control.mixed import BATTERY, PV, write_mixed
from tests.sites import write_site

NOON_S = datetime.fromisoformat("2026-10-25T00:55:00Z").timestamp()
"""Five minutes before Europe's clocks go back."""
SOLD = {"mfrr_up": 10, "afrr_up": 20, "fcr_n": 20, "ffr": 5, "fcr_d_up": 30, "fcr_d_down": 30}


def store(site, samples, detail=()):
    entries = [Entry("a", n, "sample", pack("sample", s)) for n, s in enumerate(samples, 1)]
    with closing(Database(database_path(site.parent / "state"))) as database:
        database.commit(entries, {})
    with closing(DetailWriter(site.parent / "state", StoreSettings())) as writer:
        for chunk in filter(None, detail):
            writer.add(chunk)
    return site


def judged(source, *options):
    done = dergate("report", source, "--out", source.parent / "out", "--json", *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def exports(site, *period):
    folder = site.parent / f"exports{len(period)}"
    assert dergate("export", site, "--out", folder / "all.csv", *period).returncode == 0
    assert dergate("export", site, "--out", folder, "--format", "tso", *period).returncode == 0
    return folder / "all.csv", min(folder.glob("*_Operation_*"))


def flat(figures, *left_out):
    if not isinstance(figures, dict | list):
        return {(): figures}
    pairs = figures.items() if isinstance(figures, dict) else enumerate(figures)
    return {
        (key, *path): value
        for key, part in pairs
        if key not in left_out
        for path, value in flat(part, *left_out).items()
    }


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A trip at 60 s, no frequency from 150 s, a gap from 200 s, a test from 260 s, and an empty
    battery from 330 s, with aFRR called and mFRR not."""
    battery = BATTERY + "bench.noise_kw = 0.05\nbench.gain_error_pct = -3"
    ders = {"bess": battery, "roof": PV.replace("= 80", "= 3")}
    site = write_mixed(tmp_path_factory.mktemp("site"), 'tso.timezone = "CET"', ders)
    simulation, watch, samples, detail = Simulation(load_site(site)), Disturbances(50, 0.1), [], []
    for tick in range(4200):
        at_s = tick / 10
        hz = 49.65 if 60 <= at_s < 65 else 49.95 + 0.02 * math.sin(at_s / 9)
        test = Test("step", 50.1) if 260 <= at_s < 280 else None
        simulation.orders = Orders(
            {"fcr_n": 50} if test else SOLD, {"afrr": 15 * (at_s > 20)}, test
        )
        if at_s >= 330:
            simulation.plants["bess"].soc_pct = 4
        if tick % 5 and not 45 < at_s < 120:
            continue
        simulation.advance(at_s)
        simulation.step(None if 150 <= at_s < 180 else hz)
        sample = simulation.sample(rfc3339(NOON_S + at_s + tick % 7 / 1000))
        detail.append(watch.add(at_s, sample) if at_s < 120 else watch.flush(at_s))
        if tick % 10 == 0 and not 200 <= at_s < 240:
            samples.append(sample)
    return store(site, samples, detail)


@pytest.mark.parametrize(
    "period", [(), ("--from", rfc3339(NOON_S + 55), "--to", rfc3339(NOON_S + 90))]
)
def test_the_export_and_the_tso_log_score_as_the_database(site, period):
    plain, log = exports(site, *period)
    stored = judged(site, *period)
    assert list(stored["products"]) == list(SOLD)
    assert judged(plain) == stored
    ders_only = "ders", "lost_energy_kwh", "least_lost_energy_kwh"
    assert flat(judged(log), *ders_only) == approx(flat(stored, *ders_only), abs=2e-3)


def test_a_family_scores_alike_too(site):
    found = [judged(each, "--product", "fcr") for each in (site, exports(site)[0])]
    assert (found[0], found[0]["capacity_kw"]) == (found[1], 50)


def test_each_product_bears_its_own_faults(site):
    found = judged(site, "--from", rfc3339(NOON_S - 3600))["products"]
    assert [each["provision_s"] for each in found.values()] == approx([420] * 6, abs=0.1)
    for name, each in found.items():
        blind_s = 20 if "frr" in name else 50
        assert (each["blind_s"], each["missing_s"]) == approx((blind_s, blind_s + 40), abs=1.5)
    for name in ("mfrr_up", "fcr_d_down"):
        seen_pct = 100 * (1 - found[name]["missing_s"] / found[name]["provision_s"])
        assert found[name]["activation_quality_zero_pct"] == approx(seen_pct, abs=1e-3)
        assert found[name]["activation_quality_up_pct"] is None
    late = judged(site, "--from", rfc3339(NOON_S + 340))["products"]
    assert [name for name in SOLD if late[name]["activation_quality_pct"] < 100] == ["afrr_up"]
    # In its alert state FCR-N owes no power, and has no capacity.
    assert (late["fcr_n"]["overall_pct"], late["fcr_d_down"]["overall_pct"]) == (0, 100)


def test_the_result_does_not_depend_on_how_the_period_is_cut(site, monkeypatch):
    whole = judged(site)
    monkeypatch.setattr(timeline, "WINDOW_ROWS", 40)
    monkeypatch.setattr(history, "_PACKED_ROWS", 17)
    assert flat(judged(site)) == approx(flat(whole), abs=2e-4)


def test_a_period_that_begins_in_a_gap_is_missing_from_its_start(site):
    found = judged(site, "--from", rfc3339(NOON_S + 210), "--to", rfc3339(NOON_S + 250))
    assert (found["missing_s"], found["provision_s"]) == approx((30, 40), abs=0.1)


@pytest.mark.parametrize(
    ("start_s", "end_s", "missing_s"), [(30, 70, 30), (10, 50, 30), (30, 100, 50), (70, 9080, 9000)]
)
def test_an_export_keeps_an_outage_at_its_edge(tmp_path, start_s, end_s, missing_s):
    samples = [sample(s, {"fcr_n": 28, "ffr": 0}) for s in (*range(20), *range(60, 80))]
    for each in samples[20:]:
        del each["products"]["ffr"]
    site = store(write_site(tmp_path), samples)
    period = "--from", rfc3339(NOON_S + start_s), "--to", rfc3339(NOON_S + end_s)
    done = dergate("export", site, "--out", tmp_path / "a.csv", "--json", *period)
    assert (json.loads(done.stdout)["missing_s"], "outage" in done.stderr) == (missing_s, True)
    stored, log = judged(site, *period), exports(site, *period)[1]
    assert judged(tmp_path / "a.csv") == judged(log) == stored
    context.path_of(log).unlink()
    assert judged(log)["missing_s"] == missing_s


def test_a_period_inside_an_outage_is_not_delivered(site):
    found = judged(site, "--from", rfc3339(NOON_S + 210), "--to", rfc3339(NOON_S + 230))
    assert (found["missing_s"], found["provision_s"], found["overall_pct"]) == (20, 20, 0)


def test_a_period_that_begins_in_a_ramp_knows_the_request_before_it(tmp_path):
    def each_second(s):
        ramp_kw = min(max(s - 49, 0) / 9, 30)
        return sample(s, {"afrr_up": 30 * (s >= 20), "fcr_n": 28}, 28 + ramp_kw)

    site = store(write_site(tmp_path), map(each_second, range(200)))
    period = "--from", rfc3339(NOON_S + 100)
    stored, (plain, log) = judged(site, *period), exports(site, *period)
    for each in stored["products"].values():
        assert (each["overall_pct"], each["provision_s"], each["unjudged_s"]) == (100, 100, 0)
    assert judged(plain) == stored
    assert flat(judged(log)) == approx(flat(stored), abs=2e-3)
    context.path_of(plain).unlink()
    for each in judged(plain)["products"].values():
        assert (each["activation_quality_pct"], each["unjudged_s"]) == (None, 100)
    context.path_of(log).write_text("{")
    assert "line 1" in dergate("report", log, "--out", tmp_path).stderr


def test_a_log_that_comes_alone_is_judged_product_by_product(site, tmp_path):
    (tmp_path / "log.csv").write_bytes(exports(site)[1].read_bytes())
    found = judged(tmp_path / "log.csv")["products"]
    assert (found["fcr_d_up"]["capacity_kw"], found["afrr_up"]["capacity_kw"]) == (30, 20)
    assert found["afrr_up"]["availability_pct"] < 100 * 330 / 420


def sample(at_s, activations_kw, power_kw=None, lacking=(), **more):
    """As the first release stored it, with no product's own shortfall."""
    products = {
        name: {"sold_kw": 40.0, "maintained_kw": 40.0 * (name not in lacking), "activation_kw": kw}
        for name, kw in activations_kw.items()
    }
    total_kw = float(sum(activations_kw.values()))
    return {
        **dict.fromkeys(("applied_hz", "test", "soc_pct")),
        "time": rfc3339(NOON_S + at_s),
        "clock_synced": True,
        "frequency_hz": 49.93,
        "frequency_source": "a, b",
        "baseline_kw": 0.0,
        "shortfall_kw": 0.0,
        "power_kw": total_kw if power_kw is None else power_kw,
        "setpoint_kw": total_kw,
        "min_kw": -200.0,
        "max_kw": 200.0,
        "products": products,
        "ders": {},
        **more,
    }


def qualities(tmp_path, samples, *period):
    site = store(write_site(tmp_path), samples)
    found = [judged(site, *period), *map(judged, exports(site, *period))]
    found = [each["products"] for each in found]
    scores = [{name: p["activation_quality_pct"] for name, p in each.items()} for each in found]
    assert scores[0] == scores[1] == scores[2]
    return list(scores[0].values())


@pytest.mark.parametrize(
    ("each_second", "expected_pct"),
    [
        (lambda s: sample(s, {"fcr_n": 28, "fcr_d_up": 0}, 0), [0, 100]),
        (lambda s: sample(s, {"fcr_n": 0, "fcr_d_up": 0}, 9, frequency_hz=50), [0, 0]),
        (lambda s: sample(s, {"afrr_up": 30, "fcr_n": 28}, 40), [0, 0]),
        (lambda s: sample(s, {"afrr_up": 30, "fcr_n": 28}, 28, ["afrr_up"]), [0, 100]),
        (lambda s: sample(s, {"afrr_down": -30, "fcr_n": 28}, 28), [0, 100]),
        (
            lambda s: sample(s, {"mfrr_up": 30 * (s > 9), "fcr_n": 28}, 28 + max(s, 0) // 5),
            [100, 100],
        ),
        (
            lambda s: sample(s, {"fcr_n": 20, "fcr_d_up": 0}, None, SOLD, shortfall_kw=8),
            [0, 100],
        ),
        (
            lambda s: sample(
                s, {"fcr_n": 40, "fcr_d_up": 0}, None, SOLD, shortfall_kw=10, frequency_hz=49.8
            ),
            [100, 0],
        ),
        (lambda s: sample(s, {"afrr_up": 9, "fcr_n": 0}, frequency_hz=None), [100, 0]),
    ],
    ids=[
        "dead",
        "adrift",
        "both-short",
        "known-lack",
        "opposed",
        "slow",
        "cut-n",
        "cut-d",
        "blind",
    ],
)
def test_a_difference_is_charged_to_the_product_that_it_is_due_to(
    tmp_path, each_second, expected_pct
):
    """Just before the period, the site is seen to follow its requests."""
    samples = [*map(each_second, range(-24, 0, 2)), *map(each_second, range(60))]
    for each in samples[:10]:
        each["power_kw"] = each["setpoint_kw"]
    assert qualities(tmp_path, samples, "--from", rfc3339(NOON_S)) == expected_pct


def test_fcrs_lag_is_not_charged_to_afrr_whose_channel_is_closing(tmp_path):
    def each_second(s):
        afrr_kw = 30 * (s > 9)
        return sample(s, {"afrr_up": afrr_kw, "fcr_n": 40 * (s > 280)}, afrr_kw + 40 * (s > 300))

    assert qualities(tmp_path, map(each_second, range(320))) == [100, 100]


@pytest.mark.parametrize(
    ("step_s", "was_synced", "expected_pct"),
    [(1.7e9, False, 100), (100, True, 50), (-20.3, True, 100), (-20, True, 100)],
)
def test_only_the_clocks_first_leap_is_no_gap(tmp_path, step_s, was_synced, expected_pct):
    samples = [sample(s - step_s, {"mfrr_up": s / 4}, clock_synced=was_synced) for s in range(50)]
    samples += [sample(s, {"mfrr_up": s / 4}) for s in range(50, 100)]
    assert qualities(tmp_path, samples) == [expected_pct]


def test_samples_that_are_not_yet_stored_are_not_missing(tmp_path):
    site = store(write_site(tmp_path), [sample(s, {"fcr_n": 28}) for s in range(30)])
    with mock.patch("time.time", return_value=NOON_S + 35):
        assert judged(site, "--to", "2100-01-01")["missing_s"] == 0
