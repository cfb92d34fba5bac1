import asyncio

import pytest

from gateway.config.address import Endpoint
from gateway.drivers.modbus.link import BusyError, LinkError, RefusedError, SlowError, link_for
from tests.modbus_peer import ModbusPeer


@pytest.fixture
def peer():
    with ModbusPeer() as device:
        device.tables[3] |= {0: 11, 1: 22}
        yield device


@pytest.fixture
async def link(peer):
    made = link_for(Endpoint("127.0.0.1", peer.port))
    running = asyncio.create_task(made.run())
    await made.connected.wait()
    yield made
    running.cancel()
    await asyncio.wait([running])


async def test_a_late_reply_does_not_answer_the_next_request(peer, link):
    held = []
    peer.tamper = held.append
    with pytest.raises(LinkError, match="no answer"):
        await link.read(1, "holding", 0, 1, 0.05)
    peer.tamper = lambda frame: held.append(frame) or (b"".join(held) if len(held) > 1 else None)
    assert await link.read(1, "holding", 1, 1, 10) == [22]


async def test_a_short_reply_is_no_value(peer, link):
    peer.tamper = lambda frame: frame[:5] + b"\x05" + frame[6:8] + b"\x02" + frame[9:11]
    with pytest.raises(LinkError, match="asked for 2 registers, and got 1"):
        await link.read(1, "holding", 0, 2, 10)


async def test_half_a_register_is_no_value(peer, link):
    peer.tamper = lambda frame: frame[:5] + b"\x06" + frame[6:8] + b"\x03" + frame[9:12]
    with pytest.raises(LinkError):
        await link.read(1, "holding", 0, 2, 10)


async def test_a_reply_from_another_unit_is_no_value_and_the_error_names_that_unit(peer, link):
    peer.tamper = lambda frame: frame[:6] + b"\x09" + frame[7:]
    with pytest.raises(LinkError, match="unit 1 was asked, and the reply has the unit id 9"):
        await link.read(1, "holding", 0, 1, 10)


async def test_a_unit_whose_replies_come_late_is_called_slow_until_one_is_in_time(peer, link):
    held = [None]
    peer.tamper = lambda frame: held.append(frame) or held[-2]
    with pytest.raises(LinkError, match="no answer"):
        await link.read(1, "holding", 0, 1, 0.05)
    with pytest.raises(SlowError, match=r"is slow: .* timeout_s is 0.05; raise") as slow:
        await link.read(1, "holding", 0, 1, 0.05)
    assert slow.value.took_s > 0.05
    peer.tamper = lambda frame: frame
    await link.read(1, "holding", 0, 1, 10)
    peer.tamper = lambda _: None
    with pytest.raises(LinkError, match="no answer"):
        await link.read(1, "holding", 0, 1, 0.01)


async def test_busy_is_told_from_a_refusal_of_the_register(peer, link):
    peer.tamper = lambda frame: frame[:5] + b"\x03" + frame[6:7] + b"\x83\x06"
    with pytest.raises(BusyError, match="register 0: device busy"):
        await link.read(1, "holding", 0, 1, 10)


@pytest.mark.parametrize(
    "tamper",
    [
        lambda _: b"HTTP/1.1 400 Bad Request\r\n\r\n",
        lambda frame: frame[:7] + b"\x04" + frame[8:],
        lambda frame: frame[:8] + b"\x7e" + frame[9:],
        lambda frame: frame[:5] + b"\x02" + frame[6:8],
    ],
)
async def test_a_garbled_reply_is_no_value_and_the_link_starts_afresh(peer, link, tamper):
    peer.tamper = tamper
    with pytest.raises(LinkError, match="not Modbus TCP"):
        await link.read(1, "holding", 0, 1, 10)
    peer.tamper = lambda frame: frame
    await link.connected.wait()
    assert await link.read(1, "holding", 0, 1, 10) == [11]


async def test_a_refusal_names_the_register_and_keeps_the_connection(peer, link):
    with pytest.raises(RefusedError, match="register 7: illegal address"):
        await link.read(1, "holding", 7, 1, 10)
    assert await link.read(1, "holding", 0, 1, 10) == [11]
    assert peer.accepted == 1


async def test_a_write_overtakes_waiting_reads(peer, link):
    answers = await asyncio.gather(
        link.read(1, "holding", 0, 1, 10),
        link.read(1, "holding", 0, 1, 10),
        link.write(1, 0, [99], 6, 10),
    )
    assert answers[:2] == [[11], [99]]


async def test_an_unanswered_write_is_not_sent_again(peer, link):
    peer.tamper = lambda frame: None if frame[7] == 16 else frame
    with pytest.raises(LinkError):
        await link.write(1, 0, [1, 2], 16, 0.05)
    await link.read(1, "holding", 0, 1, 10)
    assert peer.writes == [(16, 0, b"\x00\x01\x00\x02")]


async def test_a_half_open_connection_is_replaced(peer, link):
    peer.tamper = lambda _: None
    for _ in range(3):
        with pytest.raises(LinkError):
            await link.read(1, "holding", 0, 1, 0.02)
    await link.connected.wait()
    assert link.connections == 2


async def test_a_closed_connection_fails_its_request_at_once(peer, link):
    peer.tamper = lambda _: peer.stop()
    with pytest.raises(LinkError, match="closed the connection"):
        await link.read(1, "holding", 0, 1, 1000)


async def test_a_dead_unit_does_not_cost_its_neighbours_the_connection(peer, link):
    peer.tamper = lambda frame: frame if frame[6] == 1 else None
    await link.read(1, "holding", 0, 1, 10)
    for _ in range(4):
        with pytest.raises(LinkError):
            await link.read(9, "holding", 0, 1, 0.01)
    assert await link.read(1, "holding", 0, 1, 10) == [11]
    assert peer.accepted == 1


async def test_a_quiet_time_and_a_bridges_gap_are_kept(peer):
    loop, times = asyncio.get_running_loop(), []
    peer.tamper = lambda frame: times.append(loop.time()) or frame
    link, started = link_for(Endpoint("127.0.0.1", peer.port, gap_s=0.05)), loop.time()
    link.pace(1, 0, 0.1)
    running = asyncio.create_task(link.run())
    await link.connected.wait()
    for unit in (1, 2):
        await link.read(unit, "holding", 0, 1, 10)
    running.cancel()
    assert times[0] - started >= 0.1
    assert times[1] - times[0] >= 0.05


async def test_reconnecting_neither_spins_nor_gives_up(peer, link, monkeypatch):
    waits, sleep = [], asyncio.sleep

    async def note(delay_s):
        waits.append(delay_s)
        if len(waits) == 8:
            peer.start()
        await sleep(0)

    # A connection that the peer has yet to accept would outlive its stop.
    await link.read(1, "holding", 0, 1, 10)
    monkeypatch.setattr(asyncio, "sleep", note)
    peer.stop()
    while link.connections < 2:
        await sleep(0.01)
    assert waits[:8] == [0.1, 0.2, 0.4, 0.8, 1, 1, 1, 1]
    assert await link.read(1, "holding", 0, 1, 10) == [11]
