"""Commands to the sites, and what they say, through each broker."""

import json
import threading
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

from paho.mqtt.client import MQTTMessage

from aggregator.fleet import Fleet
from aggregator.link.connection import Connection, Outgoing
from aggregator.link.whereabouts import Whereabouts
from aggregator.settings import PoolFile
from aggregator.store.archive import LEAVES, Archive, Batch
from gateway.flexframe.commands import Ack
from gateway.flexframe.records import rfc3339

ANSWER_S = 5.0
_OF_THE_MOMENT = ("online", "status", "frames/+", "forecast", "acks", "live")


class Sent:
    """A command. One that gets no answer before it expires can no longer be accepted."""

    def __init__(self, site: str, command_id: str | None = None) -> None:
        self.site, self.id = site, command_id or uuid.uuid4().hex
        self.ack: Ack | None = None
        self.broker_refusal: str | None = None
        self.given_up_at = time.monotonic() + ANSWER_S + 1

    @property
    def refusal(self) -> str | None:
        if self.ack:
            return self.ack.reason or "rejected" if self.ack.status == "rejected" else None
        return self.broker_refusal or ("no answer" if self.is_given_up else None)

    @property
    def is_given_up(self) -> bool:
        return time.monotonic() > self.given_up_at


class Link:
    def __init__(self, settings: PoolFile, fleet: Fleet, archive: Archive) -> None:
        self.unreadable = 0
        self._fleet, self._archive = fleet, archive
        self._whereabouts = Whereabouts(fleet)
        self._sent: dict[str, Sent] = {}
        self._lock = threading.Lock()
        client_id = settings.mqtt.client_id or f"dergate-pool-{settings.pool.id}"
        self._prefix = f"{settings.mqtt.topic_prefix}/"
        kept, shed = (LEAVES, ()) if settings.pool.ingest else ((), LEAVES)
        leaves = [(leaf, 1) for leaf in kept] + [(leaf, 0) for leaf in _OF_THE_MOMENT]
        sites = settings.pool.sites or ["+"]
        filters = [(f"{self._prefix}{site}/{leaf}", qos) for site in sites for leaf, qos in leaves]
        self.connections = [
            Connection(
                settings.mqtt,
                broker,
                # In a cluster, two connections of one id would throw each other off.
                f"{client_id}-fallback" if number else client_id,
                filters,
                partial(self._hear, number),
                partial(self._whereabouts.lose, number),
                [f"{self._prefix}{site}/{leaf}" for site in sites for leaf in shed],
            )
            for number, broker in enumerate(settings.mqtt.brokers)
        ]

    @property
    def is_connected(self) -> bool:
        return any(each.is_connected for each in self.connections)

    def start(self) -> None:
        for each in self.connections:
            each.start()

    def stop(self) -> None:
        for each in self.connections:
            each.stop()

    def send(self, site: str, kind: str, command_id: str | None = None, **fields: Any) -> Sent:
        """`start` and `end` are Unix times. With no broker nothing is queued: it would be stale."""
        sent, now = Sent(site, command_id), time.monotonic()
        times = [(name, rfc3339(fields[name])) for name in ("start", "end") if name in fields]
        expires_at = rfc3339(time.time() + ANSWER_S)
        command = {"id": sent.id, "type": kind, "expires_at": expires_at} | fields | dict(times)
        with self._lock:
            self._sent.pop(sent.id, None)
            while (oldest := next(iter(self._sent.values()), None)) and oldest.given_up_at < now:
                del self._sent[oldest.id]
            self._sent[sent.id] = sent
        topic, refuse = f"{self._prefix}{site}/commands", partial(self._refuse, sent)
        message = Outgoing(topic, json.dumps(command), now + ANSWER_S, refuse)
        self.connections[self._whereabouts.of(site)].publish(message)
        return sent

    def _refuse(self, sent: Sent, cause: str) -> None:
        sent.broker_refusal = cause
        self._fleet.changed.set()

    def _hear(self, broker: int, got: MQTTMessage, acknowledge: Callable[[], object]) -> None:
        # The session may still hold the subscriptions of an earlier prefix.
        if not got.topic.startswith(self._prefix):
            acknowledge()
            return
        site, _, leaf = got.topic.removeprefix(self._prefix).partition("/")
        payload = bytes(got.payload)
        if leaf in LEAVES:
            self._archive.waiting.put(Batch(site, payload, leaf != "samples", acknowledge))
            return
        try:
            if leaf == "acks":
                self._take(site, Ack.model_validate_json(payload))
            else:
                self._whereabouts.hear(broker, site, leaf, payload, bool(got.retain))
        except ValueError:
            self.unreadable += 1
        acknowledge()

    def _take(self, site: str, ack: Ack) -> None:
        with self._lock:
            sent = self._sent.get(ack.id or "")
        if sent and sent.site == site:
            sent.ack = ack
            if ack.status == "rejected":
                self._fleet.changed.set()
