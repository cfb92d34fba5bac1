"""The pool's station, with the client of hat-drivers as the TSO."""

import asyncio
import contextlib
import math
import threading

import pytest
from pydantic import ValidationError

from aggregator.settings import PoolStation
from aggregator.signal.station import TsoStation
from tests.aggregator.test_activations import held  # noqa: F401
from tests.peers import HOST, free_port, wait_for
from tests.uplink.iec104.test_iec104 import connected


@pytest.fixture
def pool(held):  # noqa: F811
    return held


@contextlib.contextmanager
def listening(pool, **table):
    settings = PoolStation(**{"listen": f"{HOST}:{free_port()}", "allow": [HOST]} | table)
    station, stop = TsoStation(settings, pool.pool.activator), threading.Event()
    (thread := threading.Thread(target=station.run, args=(stop,))).start()
    try:
        wait_for(lambda: station.status()["up"], 20, "the station")
        yield settings.port
    finally:
        stop.set()
        thread.join()


async def test_a_setpoint_is_followed_and_the_totals_are_shown(pool):
    points = {"set_afrr_kw": {"scale": 0.001}}
    with listening(pool, points=points) as port:
        async with connected(port) as tso:
            assert not await tso.command(2003, math.nan)
            assert not await tso.command(2003, 1e30)
            assert pool.step() == {}
            assert await tso.command(2003, 0.1)
            assert await tso.command(2004, -5)
            assert pool.step() == {"a": 60, "b": 40}
            pool.given_kw = {"a": 58.0, "b": 40.0}
            pool.step()
            await tso.spontaneous(1009, lambda data: data.value.value == 98)
            shown = {at: each.data.value.value for at, each in (await tso.interrogate()).items()}
            expected = {1002: 112, 1003: 14, 1021: 100, 1031: -5, 1201: 100, 1202: 100, 1222: 0}
            assert {at: shown[at] for at in expected} == expected
            for site in "ab":
                pool.pool.fleet.hear(site, "online", b"false")
            pool.step()
            await tso.spontaneous(1022, lambda data: data.value.value == 100)
            shown = await tso.interrogate()
            assert [shown[at].data.quality.invalid for at in (1002, 1009)] == [True, True]
            assert [shown[at].data.value.value for at in (1020, 1201)] == [2, 0]


async def test_a_station_for_one_area_moves_only_its_sites(pool):
    with listening(pool, control_area="FI") as port:
        async with connected(port) as tso:
            assert await tso.command(2003, 100)
    assert pool.step() == {"b": 40}


async def test_a_master_that_is_not_allowed_is_turned_away(pool):
    with listening(pool, allow=["192.0.2.1"]) as port:
        reader, writer = await asyncio.open_connection(HOST, port)
        assert await asyncio.wait_for(reader.read(), 20) == b""
        writer.close()


def test_it_is_off_by_default_and_needs_an_allow_list(make_pool):
    assert make_pool()[1].get("/status").json()["iec104"] is None
    with pytest.raises(ValidationError, match="allow"):
        PoolStation(listen=f"{HOST}:2404")
    with pytest.raises(ValidationError, match='there is no "set_baseline_kw"'):
        PoolStation(listen=f"{HOST}:2404", allow=[HOST], points={"set_baseline_kw": {}})
