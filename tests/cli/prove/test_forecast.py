import csv
import json
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from gateway.analysis.forecast.offers import pooled
from gateway.analysis.forecast.periods import Periods
from gateway.analysis.forecast.production import Production
from gateway.control.book.order import Order
from gateway.flexframe.forecast import Capacity, Forecast
from gateway.flexframe.records import rfc3339
from gateway.store.database import Database
from gateway.store.files import database_path
from gateway.store.orders import OrderStore
from gateway.store.pending import Entry
from gateway.store.rows import pack
from tests.cli.in_process import dergate
from tests.control.mixed import BATTERY, PV, relay, write_mixed
from tests.peers import Mosquitto, Subscriber, wait_for
from tests.sites import real_data, write_site


def sun(hour):
    return 80 * max(0.0, np.sin(np.pi * (hour % 24 - 6) / 12))


def forecast(*arguments):
    done = dergate("forecast", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("has_weather", "max_pct"), [(False, 14), (True, 8)])
def test_the_backtest_on_real_pv_meets_its_targets(has_weather, max_pct):
    weather = ["--weather", real_data("pv/serf_east_psm3_data.csv")] * has_weather
    scores = forecast(
        real_data("pv/serf_east_15min_ac_power.csv"), "--backtest", "--unit", "W", *weather
    )
    assert scores["baseline_48h"]["nrmse_pct"] == approx(17.9, abs=0.1)
    assert scores["nrmse_pct"] <= max_pct
    assert scores["offer_held_pct"] >= 98
    assert scores["mean_offer_kw"] > 0.02 * scores["mean_daylight_kw"]


@pytest.mark.parametrize("has_weather", [False, True])
def test_nothing_after_the_time_of_issue_is_seen(has_weather):
    dice = np.random.default_rng(1)
    sky = np.array([sun(hour) for hour in range(24 * 60)]) * dice.uniform(0.2, 1, 24 * 60)
    power = sky * dice.uniform(0.8, 1, len(sky))
    day, issued = np.arange(24 * 50, 24 * 51), 24 * 50 - 12

    def outlook(changed_from):
        values = np.where(np.arange(len(power)) < changed_from, power, 0.01 * power)
        weather = Periods(0, 3600, sky) if has_weather else None
        return Production(Periods(0, 3600, values), weather).outlook(day, issued).quantiles

    assert (outlook(issued) == outlook(10**6)).all()
    assert (outlook(issued - 3) != outlook(10**6)).any()
    assert (np.diff(outlook(issued)) >= 0).all()


def test_a_few_days_give_no_firm_offer_and_say_so(tmp_path):
    rows = [
        f"{rfc3339(1e9 // 86400 * 86400 + 3600 * hour)},{1000 * sun(hour)}" for hour in range(96)
    ]
    (tmp_path / "pv.csv").write_text("\n".join(["time,Power (W)", *rows]))
    done = dergate("forecast", tmp_path / "pv.csv", "--out", tmp_path / "f.csv", "--step-min", 15)
    assert "too little history" in done.stdout
    with (tmp_path / "f.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), rows[0]["time"]) == (96, "2001-09-13T00:00:00.000Z")
    assert ({row["firm_up_kw"] for row in rows}, float(rows[50]["up_p50_kw"])) == ({"0.0"}, 80)


def test_a_site_learns_its_pv_and_knows_the_rest_from_limits_and_orders(tmp_path):
    small = BATTERY.replace("1000", "200")
    site = write_mixed(
        tmp_path, "connection.export_kw = 150", {"roof": PV, "bess": small, "heater": relay()}
    )
    state, today_s = tmp_path / "state", time.time() // 86400 * 86400
    times = np.arange(today_s - 30 * 86400, today_s, 120)
    samples = [
        {"time": rfc3339(at), "ders": {"roof": {"available_kw": sun(at // 3600)}}} for at in times
    ]
    with closing(Database(database_path(state))) as database:
        database.commit(
            [Entry("a", n + 1, "sample", pack("sample", s)) for n, s in enumerate(samples)], {}
        )
    start_s = today_s + 86400 + 2.5 * 3600
    order = Order("a", "mqtt", "setpoint", 1, start_s, start_s + 60, "bess", power_kw=(70.0,))
    with closing(OrderStore(state)) as orders:
        orders.restore([order.as_dict()])
    found = forecast(site, "--product-h", 1)
    ders = found["ders"]
    assert ders["bess"]["firm_up_kw"][1:4] == [90, 30, 90]
    assert (set(ders["heater"]["firm_up_kw"]), set(ders["heater"]["firm_down_kw"])) == ({10}, {0})
    assert (ders["roof"]["up_kw"][12], ders["roof"]["firm_up_kw"][0]) == ([40, 80, 80, 80], 0)
    assert found["site"]["up_kw"][12] == [140, 160, 160, 160]
    assert forecast(site, "--product-h", 4)["ders"]["bess"]["firm_down_kw"][0] == 22.5


def test_a_pool_offers_each_sites_min_less_the_largest():
    def site(*kw):
        offer = Capacity(up_kw=[], down_kw=[], firm_up_kw=list(kw), firm_down_kw=[5] * 3)
        return Forecast(issued_at=rfc3339(0), start=rfc3339(3600), step_s=3600, site=offer, ders={})

    sites = [site(10, 8, 0), site(30, 40, 0), site(7, 9, 0)]
    assert pooled(sites, 3600, 10800) == (8 + 7, 10)
    assert (pooled(sites, 0, 7200), pooled([], 0, 1)) == ((0, 0), (0, 0))


def test_the_daemon_stores_and_publishes_tomorrows_forecast(tmp_path, meter, battery, start_daemon):
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as aggregator:
        extra = f'[forecast]\n[mqtt]\nurl = "{broker.url}"'
        daemon = start_daemon(write_site(tmp_path, meter.address, battery.address, extra))
        (found,) = wait_for(lambda: aggregator.payloads("forecast"), 100, "the forecast")
        daemon.stop()
    tomorrow = datetime.fromisoformat(found["issued_at"]).astimezone(UTC).date() + timedelta(days=1)
    assert (found["start"][:10], found["site"]["firm_up_kw"]) == (str(tomorrow), [100] * 24)
    assert [json.loads(each.read_text()) for each in tmp_path.glob("state/forecasts/*")] == [found]
