import csv
import json
from contextlib import closing
from datetime import datetime
from itertools import pairwise

import pytest
from pytest import approx

from gateway.analysis.export import survey
from gateway.config.site import load_site
from gateway.config.store import StoreSettings
from gateway.control.active_orders import Orders
from gateway.daemon.control.disturbances import Disturbances
from gateway.flexframe.records import rfc3339
from gateway.store.database import Database
from gateway.store.detail import DetailWriter, read_detail
from gateway.store.files import database_path
from gateway.store.pending import Entry
from gateway.store.rows import pack
from hil.simulation.site import Simulation
from tests.cli.in_process import dergate
from tests.peers import wait_for
from tests.sites import write_site

NOON_S = datetime.fromisoformat("2026-06-01T12:00:00Z").timestamp()


def recorded(site, seconds, frequency_hz, orders=None):
    """Yields the sample of each tick, and what is kept of them at 10 Hz."""
    simulation, watch = Simulation(load_site(site)), Disturbances(50, 0.1)
    simulation.orders = orders or simulation.orders
    for tick in range(10 * seconds):
        simulation.advance(tick / 10)
        simulation.step(frequency_hz(tick / 10) + tick % 2 * 1e-4)
        sample = simulation.sample(rfc3339(NOON_S + tick / 10))
        yield sample, watch.add(tick / 10, sample)


@pytest.fixture
def site(tmp_path):
    """Three minutes, with 49.7 Hz from 60 to 65 s, and nothing from 150 to 160 s."""
    site = write_site(tmp_path, extra='[tso]\narea = "FI"\ntimezone = "CET"')
    state, entries = tmp_path / "state", []
    with closing(Database(database_path(state))) as db:
        with closing(DetailWriter(state, StoreSettings())) as detail:
            ticks = recorded(site, 180, lambda s: 49.7 if 60 <= s < 65 else 49.92)
            for tick, (sample, kept) in enumerate(ticks):
                if kept:
                    detail.add(kept)
                if tick % 10 == 0 and not 1500 <= tick < 1600:
                    entries.append(Entry("a", len(entries) + 1, "sample", pack("sample", sample)))
        db.commit(entries, {})
    return site


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_csv_has_ten_rows_a_second_from_ten_seconds_before_a_disturbance(site, tmp_path):
    done = dergate("export", site, "--out", tmp_path / "a.csv", "--json")
    assert (json.loads(done.stdout)["gaps"], json.loads(done.stdout)["missing_s"]) == (1, 10)
    rows = read(tmp_path / "a.csv")
    times = [datetime.fromisoformat(row["time"]).timestamp() - NOON_S for row in rows]
    assert all(a < b for a, b in pairwise(times))
    assert [at for at in times if 50 <= round(at, 1) < 94] == approx(
        [n / 10 for n in range(500, 940)], abs=1e-4
    )
    assert [at for at in times if at < 49.5] == list(range(50))
    deepest = next(row for row in rows if row["time"].endswith("12:01:04.000Z"))
    assert float(deepest["products.fcr_d_up.activation_kw"]) == 20
    assert dergate("replay", site, tmp_path / "a.csv", "--out", tmp_path / "b.csv").returncode == 0


def test_the_operation_log_has_the_tsos_names_units_and_line_ends(site, tmp_path):
    period = "--from", "2026-06-01 12:00:30", "--to", "2026-06-01T15:02+03:00"
    assert dergate("export", site, "--format", "tso", "--out", tmp_path, *period).returncode == 0
    log = tmp_path / "mall-1_Fcrn_Operation_FI_CET_20260601T1300-20260601T1301_1000ms.csv"
    assert len(list(tmp_path.glob("mall-1_*.csv"))) == 3
    first = read(log)[0]
    assert (first["DateTime"], "ApplFreqSig" in first) == ("20260601T130030.000", False)
    figures = [float(first[name]) for name in ("InsAcPow", "GridFreq", "Cap_Fcrn", "RegStr_Fcrn")]
    assert figures == approx([0.016, 49.92, 0.02, 0.2], abs=2e-5)
    assert log.read_bytes().count(b"\r\n") == log.read_bytes().count(b"\n")


def test_disturbances_are_listed(site):
    (found,) = json.loads(dergate("export", site, "--disturbances", "--json").stdout)[
        "disturbances"
    ]
    assert (found["start"][11:19], found["least_hz"]) == ("12:00:49", 49.7)


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (["--from", "2h"], 1, "nothing was recorded"),
        (["--to", "9999-12-31"], 2, "outside the years"),
        (["--from", "last week"], 2, "--from"),
        (["--from", "2026-06-01", "--to", "2026-06-01"], 2, "must be after"),
    ],
)
def test_a_bad_period_writes_nothing(site, tmp_path, options, status, cause):
    done = dergate("export", site, "--out", tmp_path / "a.csv", *options)
    assert (done.returncode, cause in done.stderr) == (status, True)
    assert not (tmp_path / "a.csv").exists()


def test_ffr_is_recorded_until_a_quarter_of_an_hour_after(tmp_path):
    ticks = recorded(
        write_site(tmp_path), 1000, lambda s: 49.6 if 20 < s < 21 else 50, Orders({"ffr": 9})
    )
    kept = [sample["time"] for _, chunk in ticks for sample in chunk]
    assert kept[0] <= rfc3339(NOON_S + 10.4)
    assert rfc3339(NOON_S + 927) <= kept[-1] <= rfc3339(NOON_S + 940)


def test_old_detail_goes_and_a_damaged_file_is_set_aside(tmp_path):
    (tmp_path / "detail.db").write_bytes(b"not a database" * 100)
    with closing(DetailWriter(tmp_path, StoreSettings(retention_days=1))) as detail:
        for hours in (0, 20, 30):
            detail.add([{"time": rfc3339(3600 * hours)}])
    assert [each["time"][8:13] for each in read_detail(tmp_path, 0, 1e9)] == ["01T20", "02T06"]
    assert len(list(tmp_path.glob("detail.corrupt-*.db"))) == 1


def test_the_daemon_records_a_disturbance_at_ten_hertz(tmp_path, meter, battery, start_daemon):
    site = write_site(tmp_path, meter.address, battery.address)
    daemon = start_daemon(site)
    daemon.wait_status(lambda status: status["seq"] and status["seq"] > 1, "two samples")
    meter.show(49.7)
    wait_for(lambda: battery.setpoint_kw == approx(40, abs=0.01), 20, "the answer")
    seq = daemon.status()["seq"]
    daemon.wait_status(lambda status: status["seq"] > seq + 1, "two more")
    daemon.stop()
    assert dergate("export", site, "--out", tmp_path / "a.csv").returncode == 0
    frequencies = [row["frequency_hz"] for row in read(tmp_path / "a.csv")]
    assert min(frequencies.count("50.0"), frequencies.count("49.7")) >= 5


def test_a_field_that_comes_as_another_goes_gets_its_column():
    sample = {"time": "", "products": {}, "ders": {}}
    found = survey([(0, sample | {"seq": 1}), (0.1, sample | {"power_error_kw": -4})])
    assert "power_error_kw" in found.columns
