import sqlite3
import time
from contextlib import closing

import pytest
from starlette.testclient import TestClient

from benchmarks.pool_cases import frame
from gateway.flexframe.forecast import Capacity, Forecast
from gateway.flexframe.records import rfc3339

SOON = rfc3339(time.time() + 86400)
TRADE = {"market": "m", "quantity_kw": 20, "start": SOON, "period_s": 900}
RECORDS = {
    "assets": {"ref": "a"},
    "control-areas": {"ref": "FI"},
    "markets": {"ref": "m", "least_bid_kw": 10},
    "offers": {"ref": "f", **TRADE},
    "orders": {"ref": "o", "offer": "f", **TRADE},
    "enrolments": {"ref": "e", "asset": "a", "market": "m"},
    "assignments": {"ref": "s", "asset": "a", "control_area": "FI"},
    "measurement-types": {"ref": "heat_kw"},
    "data-points": {"ref": "d", "asset": "a", "measurement_type": "heat_kw"}
    | {"time": "2030-01-01T00:00:00Z", "value": 4},
}


@pytest.fixture
def api(make_pool):
    pool, client = make_pool()
    for kind, record in RECORDS.items():
        assert client.post(f"/{kind}/", json=record).status_code == 201
    client.pool = pool
    return client


def everything(tmp_path):
    with closing(sqlite3.connect(tmp_path / "pool" / "pool.db")) as db:
        return db.execute("SELECT * FROM records").fetchall()


def test_every_record_is_listed_changed_and_deleted_and_survives_a_restart(api, make_pool):
    for kind, record in RECORDS.items():
        path = f"/{kind}/{record['ref']}/"
        assert api.put(path, json=record | {"name": "x"}).json()["name"] == "x"
        assert api.patch(path, json={"name": "<b>'Å"}).status_code == 200
        assert f"/{kind}/{{ref}}/" in api.get("/openapi.json").json()["paths"]
    _, api = make_pool()
    for kind, record in reversed(RECORDS.items()):
        path = f"/{kind}/{record['ref']}/"
        assert api.get(path).json()["name"] == "<b>'Å"
        assert api.get(path).json() in api.get(f"/{kind}/").json()
        assert (api.delete(path).status_code, api.get(path).status_code) == (204, 404)


ORDER = {"ref": "new", "status": "accepted", **TRADE}


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "cause"),
    [
        ("POST", "/assets/", {"ref": "a"}, 409, "already"),
        ("POST", "/assets/", {"ref": "../x"}, 422, "ref"),
        ("POST", "/assets/", {"ref": "b", "colour": 1}, 422, "colour"),
        ("POST", "/assets/", b"{", 422, "JSON"),
        ("POST", "/assets/", b"[" * 100_000, 400, "body"),
        ("POST", "/assets/", b" " * 300_000, 413, "256 KiB"),
        ("POST", "/assets/", b'{"ref": "b", "name": "\\ud800"}', 422, "name"),
        ("POST", "/markets/", b'{"ref": "n", "margin_kw": NaN}', 422, "margin_kw"),
        ("POST", "/markets/", {"ref": "n", "product": "fcr_n", "method": "bids"}, 422, "power"),
        ("POST", "/orders/", ORDER | {"market": "none"}, 422, "market"),
        ("POST", "/orders/", ORDER | {"quantity_kw": 5}, 422, "minimum bid"),
        ("POST", "/orders/", ORDER | {"quantity_kw": "20"}, 422, "quantity_kw"),
        ("POST", "/orders/", ORDER | {"quantity_kw": [20] * 289}, 422, "288"),
        ("POST", "/orders/", ORDER | {"start": "2020-01-01T00:00:00Z"}, 422, "over"),
        ("POST", "/orders/", ORDER | {"start": "2040-01-01T00:00:00"}, 422, "start"),
        ("PUT", "/assets/a/", {"ref": "b"}, 422, "cannot be changed"),
        ("PUT", "/assets/b/", {"ref": "b"}, 404, '"b"'),
        ("PATCH", "/orders/o/", {"period_s": -1}, 422, "period_s"),
        ("DELETE", "/assets/a/", None, 409, "refers"),
        ("GET", "/assets/a/data?fields=nothing", None, 422, "nothing"),
        ("GET", "/assets/a/data?from=1900-01-01", None, 422, "from"),
        ("GET", "/orders/o/kpis", None, 409, "delivered"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_says_why_and_changes_nothing(
    api, tmp_path, method, path, body, status, cause
):
    before = everything(tmp_path)
    sent = {"content": body} if isinstance(body, bytes) else {"json": body}
    answer = api.request(method, path, headers={"Content-Type": "application/json"}, **sent)
    assert (answer.status_code, cause in answer.json()["detail"]) == (status, True), answer.text
    assert everything(tmp_path) == before


def test_an_accepted_order_can_only_be_cancelled(api):
    assert api.patch("/orders/o/", json={"status": "accepted"}).status_code == 200
    assert api.patch("/orders/o/", json={"price_per_kwh": 3}).status_code == 409
    assert api.patch("/orders/o/", json={"quantity_kw": 5}).status_code == 422
    assert api.patch("/orders/o/", json={"quantity_kw": 30}).status_code == 200
    assert api.patch("/markets/m/", json={"product": "ffr"}).status_code == 409
    assert api.delete("/orders/o/").status_code == 409
    assert api.patch("/orders/o/", json={"status": "cancelled"}).status_code == 200


def test_writes_need_the_token_and_so_do_reads_under_another_name(api):
    near, far = (TestClient(api.pool.app, f"http://{host}") for host in ("localhost", "pool.test"))
    assert near.get("/assets/").status_code == 200
    assert near.post("/assets/", json={"ref": "b"}).status_code == 401
    assert near.delete("/offers/f/", headers={"Authorization": "Bearer no"}).status_code == 401
    assert far.get("/assets/").status_code == 401
    assert far.get("/assets/", headers=api.headers).status_code == 200


def test_an_areas_data_is_its_assets_summed_and_then_resampled(api):
    api.post("/assets/", json={"ref": "b"})
    api.post("/assignments/", json={"ref": "t", "asset": "b", "control_area": "FI"})
    for ref, asset, second, value in ("1", "b", 0, 6), ("2", "b", 1, 2):
        point = {"ref": ref, "asset": asset, "time": f"2030-01-01T00:00:0{second}Z", "value": value}
        api.post("/data-points/", json=RECORDS["data-points"] | point)
    query = (
        "from=2030-01-01&to=2030-01-01T00:00:04Z&step=2&fields=heat_kw&stats=mean,least,greatest"
    )
    rows = api.get(f"/control-areas/FI/data?{query}").json()["rows"]
    assert [row[1:] for row in rows] == [[2, 6, 2, 10], [0, None, None, None]]
    assert ",2,6.0,2.0,10.0" in api.get(f"/control-areas/FI/data?{query}&format=csv").text


def test_flexibility_is_summed_over_the_sites_that_are_online(api):
    for site, kw, online in ("a", 10, b"true"), ("b", 20, b"true"), ("c", 40, b"false"):
        point = {"nominal_hz": 50, "grid_location": "node-1"}
        shown = frame(site, "battery", -kw, kw, 5, connection_point=point)
        api.pool.fleet.hear(site, "frames/battery", shown.model_dump_json().encode())
        api.pool.fleet.hear(site, "online", online)
    found = api.get("/flexibility").json()
    assert (found["pool"]["up_kw"], found["pool"]["down_kw"]) == (20, 40)
    assert found["control_areas"]["FI"]["up_kw"] == 5
    assert found["connection_points"]["node-1"]["sites"] == 2


def test_the_firm_offer_survives_the_loss_of_the_largest_site(api):
    for site, kw in ("a", 10), ("b", 20), ("c", 40):
        api.pool.fleet.hear(site, "frames/pv", frame(site, "pv", 0, 50).model_dump_json().encode())
        offer = Capacity(up_kw=[], down_kw=[], firm_up_kw=[0, 0], firm_down_kw=[kw, kw / 2])
        times = {"start": "2030-01-01T00:00:00Z", "issued_at": "2029-12-31T00:00:00Z"}
        forecast = Forecast(step_s=3600, site=offer, ders={}, **times)
        api.pool.fleet.hear(site, "forecast", forecast.model_dump_json().encode())
    found = api.get("/firm-offer?start=2030-01-01T00:00:00Z&end=2030-01-01T02:00:00Z").json()
    assert found == {"up_kw": 0, "down_kw": 15, "sites": 3}
