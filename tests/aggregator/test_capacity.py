"""An asset's status, capacity, forecast and reliability, through the API."""

import json
import time

import pytest

from aggregator.store.archive import Batch
from benchmarks.pool_cases import frame
from gateway.flexframe.forecast import Capacity, Forecast
from gateway.flexframe.records import rfc3339
from tests.peers import wait_for

T0 = time.time() // 60 * 60 - 600


def sample(up_kw, down_kw, **more):
    """A battery at rest beside 30 kW of PV, with the names that the first release gave."""
    pv = {"power_kw": 30, "available_kw": 30, "up_kw": 30, "down_kw": 30}
    ders = {"battery": {"power_kw": 0, "up_kw": up_kw, "down_kw": down_kw}, "pv": pv}
    site = {"baseline_kw": 30, "power_kw": 30, "min_kw": -down_kw, "max_kw": up_kw + 30}
    return site | {"ders": ders, "products": {}, "test": None} | more


def forecast(issued_s, up_kw, down_kw):
    """For four minutes from T0. Each median is twice the firm offer."""
    offer = Capacity(
        up_kw=[[up_kw, up_kw, 2 * up_kw, 3 * up_kw]] * 4,
        down_kw=[[down_kw, down_kw, 2 * down_kw, 3 * down_kw]] * 4,
        firm_up_kw=[up_kw] * 4,
        firm_down_kw=[down_kw] * 4,
    )
    times = {"issued_at": rfc3339(issued_s), "start": rfc3339(T0), "step_s": 60}
    return Forecast(site=offer, ders={"battery": offer}, **times).model_dump_json().encode()


@pytest.fixture
def pool(make_pool):
    pool, api = make_pool()
    for kind in ("battery", "pv"):
        pool.fleet.hear("a", f"frames/{kind}", frame("a", kind, 0, 50).model_dump_json().encode())
    for ref in ("a", "a:battery", "a:pv", "other"):
        api.post("/assets/", json={"ref": ref})
    return pool, api


def test_capacity_is_judged_by_the_last_forecast_before_each_period(pool, make_pool):
    pool, api = pool
    # The third minute has samples for only half of its time, and the fourth has none.
    bodies = [sample(8, 20)] * 60 + [sample(8, 20, max_kw=25)] * 60 + [sample(8, 20)] * 30
    samples = [each | {"seq": n + 1, "time": rfc3339(T0 + n)} for n, each in enumerate(bodies)]
    for issued_s, up_kw in (T0 - 3600, 10), (T0 + 30, 4):
        pool.fleet.hear("a", "forecast", forecast(issued_s, up_kw, 20))
        pool._forecasts.keep_new()
    with pool.running():
        payload = json.dumps({"stream": "s", "samples": samples}).encode()
        pool.archive.waiting.put(Batch("a", payload, False, lambda: None))
        wait_for(lambda: pool.archive.stored)
    _, api = make_pool()
    period = {"from": rfc3339(T0), "to": rfc3339(T0 + 300)}

    def rows(asset, fields):
        found = api.get(f"/assets/{asset}/data", params=period | {"step": 60, "fields": fields})
        return [row[2:] for row in found.json()["rows"]]

    assert rows("a:battery", "capacity_up_kw,forecast_up_kw,firm_up_kw,power_kw") == [
        [8, 20, 10, 0],
        [8, 8, 4, 0],
        [8, 8, 4, 0],
        [None, 8, 4, None],
        [None, None, None, None],
    ]
    # An export limit of 25 kW leaves that much upwards, and that much PV to curtail.
    assert rows("a", "capacity_up_kw,capacity_down_kw")[:2] == [[38, 50], [25, 45]]
    found = api.get("/assets/a:battery/reliability", params=period).json()
    assert [each["reliability_pct"] for each in found["periods"]] == [80, 200, None, None]
    assert (found["reliability_pct"], found["periods_unknown"]) == (90, 2)
    assert "samples" in found["periods"][2]["unknown"]
    found = api.get("/assets/a:pv/reliability").json()
    assert (found["reliability_pct"], found["unknown"]) == (None, "no forecast covers that time")
    assert api.get("/assets/a/reliability?from=soon").status_code == 422


def test_a_status_is_unknown_without_a_live_sample(pool):
    pool, api = pool

    def status(ref):
        return api.get(f"/assets/{ref}/status").json()

    assert "no site" in status("other")["unknown"]
    pool.fleet.hear("a", "online", b"true")
    assert "no live sample" in status("a")["unknown"]
    pool.fleet.hear("a", "live", json.dumps(sample(8, 20)).encode())
    known = {"state": "idle", "power_kw": 30, "capacity_up_kw": 38, "unknown": None}
    assert known.items() <= status("a").items()
    assert (status("a:battery")["capacity_down_kw"], status("a:battery")["soc_pct"]) == (20, None)
    pool.fleet.hear("a", "online", b"false")
    assert (status("a")["power_kw"], status("a")["unknown"]) == (None, "its site is offline")
    assert api.get("/assets/none/status").status_code == 404
