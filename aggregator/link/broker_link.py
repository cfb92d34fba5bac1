"""The pool's connection to each broker, with a session that outlives it."""

import json
import threading
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import structlog
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from aggregator.fleet import Fleet
from aggregator.link.whereabouts import Whereabouts
from aggregator.settings import PoolFile
from aggregator.store.archive import Archive, Batch
from gateway import websocket
from gateway.config.broker_address import BrokerAddress
from gateway.flexframe.commands import Ack
from gateway.flexframe.records import rfc3339

ANSWER_S = 5.0
_KEPT = ("samples", "samples/gzip")
_OF_THE_MOMENT = ("online", "status", "frames/+", "forecast", "acks", "live")

log = structlog.get_logger()


class Sent:
    """A command. One that gets no answer before it expires can no longer be accepted."""

    def __init__(self, site: str, command_id: str | None = None) -> None:
        self.site, self.id = site, command_id or uuid.uuid4().hex
        self.ack: Ack | None = None
        self.given_up_at = time.monotonic() + ANSWER_S + 1

    @property
    def refusal(self) -> str | None:
        if self.ack:
            return self.ack.reason or "rejected" if self.ack.status == "rejected" else None
        return "no answer" if self.is_given_up else None

    @property
    def is_given_up(self) -> bool:
        return time.monotonic() > self.given_up_at

    @property
    def was_looked_at(self) -> bool:
        return bool(self.ack) and not (self.refusal or "").startswith(("busy", "too many commands"))


class _Connection:
    def __init__(
        self,
        settings: PoolFile,
        broker: BrokerAddress,
        client_id: str,
        hear: Callable[[str, str, MQTTMessage, Callable[[], None]], None],
        lose: Callable[[], None],
    ) -> None:
        self.is_connected = False
        self._settings, self._broker, self._hear, self._lose = settings, broker, hear, lose
        self._count, self._has_told = 0, False
        mqtt = settings.mqtt
        self._prefix = f"{mqtt.topic_prefix}/"
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=False, manual_ack=True
        )
        if broker.tls:
            client.tls_set_context(mqtt.tls_context())
        if broker.path:
            websocket.carry(client, broker.host, broker.port, broker.path)
        client.username_pw_set(mqtt.username, mqtt.read_password())
        client.reconnect_delay_set(1, 4)
        client.max_inflight_messages_set(500)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message, client.on_connect_fail = self._on_message, self._tell_away

    def start(self) -> None:
        broker = self._broker
        self._client.connect_async(broker.host, broker.port, self._settings.mqtt.keepalive_s)
        self._client.loop_start()

    def stop(self) -> None:
        self._has_told = True
        self._client.disconnect()
        self._client.loop_stop()

    def command(self, site: str, payload: str) -> None:
        if self.is_connected:
            self._client.publish(f"{self._prefix}{site}/commands", payload, qos=1)

    def _on_connect(self, client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            log.error("the broker refused the connection", cause=str(reason))
            return
        self.is_connected, self._count = True, self._count + 1
        self._has_told = False
        log.info("connected", broker=self._broker.url)
        for site in self._settings.pool.sites or ["+"]:
            topics = [(leaf, 1) for leaf in _KEPT] + [(leaf, 0) for leaf in _OF_THE_MOMENT]
            client.subscribe([(f"{self._prefix}{site}/{leaf}", qos) for leaf, qos in topics])

    def _on_disconnect(self, *_: Any) -> None:
        self.is_connected = False
        self._lose()
        self._tell_away()

    def _tell_away(self, *_: Any) -> None:
        if not self._has_told:
            log.warning("no connection to the broker; trying again", broker=self._broker.url)
        self._has_told = True

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        acknowledge = partial(self._acknowledge, self._count, message.mid, message.qos)
        # The session may still hold the subscriptions of an earlier prefix.
        if message.topic.startswith(self._prefix):
            site, _, leaf = message.topic.removeprefix(self._prefix).partition("/")
            self._hear(site, leaf, message, acknowledge)
        else:
            acknowledge()

    def _acknowledge(self, count: int, mid: int, qos: int) -> None:
        """After a reconnect the broker sends it again, and that one is acknowledged in its turn."""
        if count == self._count:
            self._client.ack(mid, qos)


class Link:
    def __init__(self, settings: PoolFile, fleet: Fleet, archive: Archive) -> None:
        self.unreadable = 0
        self._fleet, self._archive = fleet, archive
        self._whereabouts = Whereabouts(fleet)
        self._sent: dict[str, Sent] = {}
        self._lock = threading.Lock()
        client_id = settings.mqtt.client_id or f"dergate-pool-{settings.pool.id}"
        self._connections = [
            _Connection(
                settings,
                broker,
                # In a cluster, two connections of one id would throw each other off.
                f"{client_id}-fallback" if number else client_id,
                partial(self._hear, number),
                partial(self._whereabouts.lose, number),
            )
            for number, broker in enumerate(settings.mqtt.brokers)
        ]

    @property
    def is_connected(self) -> bool:
        return any(each.is_connected for each in self._connections)

    def start(self) -> None:
        for each in self._connections:
            each.start()

    def stop(self) -> None:
        for each in self._connections:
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
        self._connections[self._whereabouts.of(site)].command(site, json.dumps(command))
        return sent

    def _hear(
        self, broker: int, site: str, leaf: str, got: MQTTMessage, acknowledge: Callable[[], None]
    ) -> None:
        payload = bytes(got.payload)
        if leaf in _KEPT:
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
