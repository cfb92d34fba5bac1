"""The pool's connection, against mosquitto, amqtt, and a peer that announces what they do not."""

import asyncio
import contextlib
import queue
import socket
import time

import pytest

from aggregator.link.connection import Connection, Outgoing
from gateway.config.mqtt import MqttSettings
from tests.peers import HOST, Mosquitto, Subscriber, free_port, wait_for


@contextlib.contextmanager
def connected(url, filters=(("s/+", 1),), **table):
    mqtt, heard = MqttSettings(url=url, **table), queue.Queue()
    link = Connection(mqtt, mqtt.brokers[0], "pool", filters, lambda *got: heard.put(got))
    link.start()
    try:
        yield link, heard
    finally:
        link.stop()


def message(topic, payload="x", refusals=None):
    return Outgoing(topic, payload, time.monotonic() + 60, (refusals or queue.Queue()).put)


def test_what_was_not_acknowledged_comes_again_whichever_protocol_follows(tmp_path):
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port, "none") as site:
        with connected(broker.url, protocol="3.1.1") as (link, heard):
            wait_for(lambda: link.session)
            link.publish(message("s/a", "1"))
            assert heard.get(timeout=10)[0].payload == b"1"
        site.publish("s/a", "2")
        for expected in (b"1", b"2"), (b"2",):
            with connected(broker.url) as (link, heard):
                got = [heard.get(timeout=10) for _ in expected]
                assert tuple(each.payload for each, _ in got) == expected
                assert wait_for(lambda: link.session).protocol == "5"
                got[0][1]()


def test_a_denied_or_oversized_command_is_refused_with_its_cause(tmp_path):
    # With an unlimited queue, Debian's mosquitto 2.0.11 hangs up after each denial.
    refusals, extra = queue.Queue(), "max_packet_size 200\nmax_queued_messages 100"
    with (
        Mosquitto(tmp_path, acl="topic readwrite s/#", extra=extra) as broker,
        connected(broker.url) as (link, heard),
    ):
        session = wait_for(lambda: link.session)
        link.publish(message("other", refusals=refusals))
        assert "Not authorized" in refusals.get(timeout=10)
        link.publish(message("s/a", "x" * 200, refusals))
        assert "200 bytes" in refusals.get(timeout=10)
        link.publish(message("s/a"))
        assert heard.get(timeout=10)
        assert link.session is session


async def test_a_broker_without_mqtt_5_gets_3_1_1():
    from amqtt.broker import Broker

    address = f"{HOST}:{free_port()}"
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker(
        {"listeners": {"default": {"type": "tcp", "bind": address}}, "plugins": plugins}
    )
    await broker.start()

    def talk():
        with connected(f"mqtt://{address}") as (link, heard):
            assert wait_for(lambda: link.session).protocol == "3.1.1"
            link.publish(message("s/a"))
            assert heard.get(timeout=10)[0].payload == b"x"

    try:
        await asyncio.to_thread(talk)
    finally:
        await broker.shutdown()


@contextlib.contextmanager
def announcing(properties, **options):
    """Gives the link, the broker's socket, and a function that reads one short packet."""
    with (
        socket.create_server((HOST, 0)) as server,
        connected(f"mqtt://{HOST}:{server.getsockname()[1]}", protocol="5", **options) as (link, _),
        server.accept()[0] as peer,
        peer.makefile("rb") as file,
    ):
        peer.settimeout(10)

        def read():
            first, size = file.read(2)
            return first, file.read(size)

        read()
        peer.sendall(bytes([0x20, 3 + len(properties), 0, 0, len(properties), *properties]))
        wait_for(lambda: link.session)
        yield link, peer, read


def test_receive_maximum_and_server_keep_alive_are_kept():
    with announcing([0x21, 0, 2, 0x13, 0, 1], filters=(), keepalive_s=600) as (link, peer, read):
        for topic in "abc":
            link.publish(message(topic))
        packets = [read() for _ in range(3)]
        assert [first for first, _ in packets] == [0x32, 0x32, 0xC0]
        peer.sendall(b"\x40\x02" + packets[0][1][3:5])
        assert read()[1][:3] == b"\0\x01c"


@pytest.mark.parametrize("forbidden", ["s/+", "$share/g/s"])
def test_nothing_is_sent_that_the_broker_has_ruled_out(forbidden):
    filters = [(forbidden, 1), ("s/a", 1)]
    with announcing([0x24, 0, 0x28, 0, 0x2A, 0], filters=filters) as (link, _, read):
        link.publish(message("a"))
        assert read()[1][3:] == b"\0\x03s/a\x01"
        assert read()[0] == 0x30
        assert forbidden in link.fault
