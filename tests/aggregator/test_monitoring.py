"""Health, metrics, TLS and the API's viewer."""

import re
import ssl
import threading

import httpx
import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families
from starlette.testclient import TestClient

from aggregator import health
from aggregator.store.database import DatabaseError
from aggregator.store.registry import Registry
from benchmarks.pool_cases import frame
from gateway.config.mqtt import CredentialError
from tests.peers import Mosquitto, free_port, wait_for


def test_health_is_false_for_the_part_that_fails(tmp_path, make_pool, monkeypatch):
    def failing():
        answer = api.get("/healthz")
        parts = {part for part, works in answer.json().items() if not works}
        assert answer.status_code == (503 if parts else 200)
        return parts - {"healthy"}

    def full(*_):
        raise DatabaseError("the disk is full")

    with Mosquitto(tmp_path) as broker:
        pool, api = make_pool(broker.url)
        with pool.running():
            wait_for(lambda: not failing())
            with monkeypatch.context() as patch:
                patch.setattr(Registry, "put", full)
                pool.health.probe()
                wait_for(lambda: failing() == {"database"})
                assert "full" in api.get("/status").json()["faults"]["database"]
            pool.health.probe()
            with monkeypatch.context() as patch:
                patch.setattr(health, "STALL_S", 0)
                wait_for(lambda: failing() == {"threads"})
            broker.stop()
            wait_for(lambda: failing() == {"broker"})
        assert "threads" in failing()


def test_metrics_are_read_by_prometheus_own_parser(make_pool):
    pool, api = make_pool()
    pool.fleet.hear("a", "frames/battery", frame("a", "battery", -5, 7).model_dump_json().encode())
    pool.fleet.hear("a", "online", b"true")
    api.post("/markets/", json={"ref": "m"})
    terms = {"quantity_kw": 1, "start": "2999-01-01T00:00:00Z", "period_s": 60}
    api.post("/orders/", json={"ref": "o", "market": "m", "status": "accepted"} | terms)
    found = {
        (each.name.removeprefix("dergate_pool_"), *sorted(each.labels.values())): each.value
        for family in text_string_to_metric_families(api.get("/metrics").text)
        for each in family.samples
    }
    assert found["up_kw", "pool"] == 7
    assert found["healthy", "broker", "pool"] == 0
    assert found["sites_in_state", "pool", "unknown"] == 1
    assert found["order_state", "o", "pool", "waiting"] == 1
    assert ("order_short_kw", "o", "pool") not in found


def test_the_viewer_and_health_need_no_token_and_no_internet(make_pool):
    stranger = TestClient(make_pool()[0].app, "http://pool.example")
    files = re.findall(r'(?:src|href)="([^"]+)"', stranger.get("/docs").text)
    assert len(files) == 3
    assert all(each.startswith("/") and stranger.get(each).is_success for each in files)
    assert [stranger.get(each).status_code for each in ("/healthz", "/metrics")] == [503, 401]


def test_with_a_certificate_the_api_speaks_only_https(tmp_path, make_pool):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    web = {"listen": f"127.0.0.1:{free_port()}", "cert_file": str(tmp_path / "api.pem")}
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(web["cert_file"])
    with pytest.raises(CredentialError, match="does not hold the key"):
        make_pool(web=web)
    issued.private_key_and_cert_chain_pem.write_to_path(web["cert_file"])
    pool, _ = make_pool(web=web)
    (server := threading.Thread(target=pool.serve)).start()
    try:
        wait_for(lambda: pool.health.workers)
        assert httpx.get(
            f"https://{web['listen']}/status", verify=trust, trust_env=False
        ).is_success
        with pytest.raises(httpx.TransportError):
            httpx.get(f"http://{web['listen']}/status", trust_env=False)
    finally:
        pool._on_failure()
        server.join()
