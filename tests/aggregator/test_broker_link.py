"""A pool at two brokers, under a topic prefix."""

import json
import queue
from types import SimpleNamespace

from aggregator.fleet import Fleet
from aggregator.link.broker_link import Link
from aggregator.link.whereabouts import Whereabouts
from aggregator.settings import PoolFile
from tests.peers import Mosquitto, Subscriber, free_port, wait_for


def is_online(fleet):
    return fleet._sites["a"].online


def test_a_site_is_commanded_at_the_broker_where_it_is_online(tmp_path):
    door = free_port()
    with (
        Mosquitto(tmp_path) as first,
        Mosquitto(tmp_path, extra=f"listener {door} 127.0.0.1\nprotocol websockets") as second,
        Subscriber(first.port, "x/y/a/commands") as at_first,
        Subscriber(second.port, "x/y/a/commands") as at_second,
    ):
        mqtt = {"url": first.url, "fallback_url": f"ws://127.0.0.1:{door}", "topic_prefix": "x/y"}
        fleet, archive = Fleet(), SimpleNamespace(waiting=queue.Queue())
        link = Link(PoolFile.model_validate({"mqtt": mqtt}), fleet, archive)
        at_first.publish("x/y/a/online", "false", retain=True)
        at_second.publish("x/y/a/online", "true", retain=True)
        link.start()
        try:
            wait_for(lambda: is_online(fleet))
            sent = link.send("a", "cancel", order="1")
            wait_for(lambda: at_second.payloads("commands"))
            at_second.publish("x/y/a/samples", "{}")
            assert archive.waiting.get(timeout=10).site == "a"
            at_first.publish("x/y/a/acks", json.dumps({"id": sent.id, "status": "accepted"}))
            wait_for(lambda: sent.ack)
            second.stop()
            wait_for(lambda: not is_online(fleet))
            at_first.publish("x/y/a/online", "true", retain=True)
            wait_for(lambda: is_online(fleet))
            link.send("a", "cancel", order="2")
            wait_for(lambda: at_first.payloads("commands"))
        finally:
            link.stop()
    assert [each["order"] for each in at_first.payloads("commands")] == ["2"]


def test_what_the_other_broker_says_late_changes_nothing():
    whereabouts = Whereabouts(fleet := Fleet())
    whereabouts.hear(0, "a", "online", b"true", False)
    whereabouts.hear(1, "a", "online", b"true", False)
    whereabouts.hear(1, "a", "live", b"{}", False)
    for leaf, payload, is_stored in [
        ("online", b"false", False),
        ("online", b"true", True),
        ("live", b"{}", False),
    ]:
        whereabouts.hear(0, "a", leaf, payload, is_stored)
        assert (whereabouts.of("a"), is_online(fleet)) == (1, True)
    whereabouts.lose(0)
    assert is_online(fleet)
