"""A connection to one broker, which is made again whenever it ends."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import structlog
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from aggregator.link.login import TURN_S, Login, Session, hang_up
from gateway.config.broker_address import BrokerAddress
from gateway.config.mqtt import MqttSettings

_PAUSES_S = (1.0, 2.0, 4.0)
_FILTERS_A_PACKET = 8

log = structlog.get_logger()
Hear = Callable[[MQTTMessage, Callable[[], object]], None]
"""Takes a message, and what acknowledges it, which any thread may call later."""


class Outgoing(NamedTuple):
    topic: str
    payload: str
    stale_at: float
    """By the monotonic clock. After this it is no longer sent."""
    refuse: Callable[[str], None]


class Connection:
    def __init__(
        self,
        mqtt: MqttSettings,
        broker: BrokerAddress,
        client_id: str,
        filters: Sequence[tuple[str, int]],
        hear: Hear,
        lose: Callable[[], None] = lambda: None,
        left_to_group: Sequence[str] = (),
    ) -> None:
        """`filters` are the topic filters to subscribe to, each with its QoS.

        Those `left_to_group` are given up, but only where the broker has shared subscriptions.
        """
        self.url = broker.url
        self.session: Session | None = None
        self.fault: str | None = "it has not answered yet"
        """Why the pool does not hear all that it should through this broker."""
        self._filters, self._hear, self._lose = filters, hear, lose
        self._left_to_group = left_to_group
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._login = Login(mqtt, broker, client_id, self._stop)
        self._thread = threading.Thread(target=self._run, name=client_id, daemon=True)
        self._waiting: deque[Outgoing] = deque()
        self._open: dict[int, Outgoing] = {}
        self._answered: deque[tuple[int, ReasonCode]] = deque()
        self._asked: dict[int | None, Sequence[tuple[str, int]]] = {}

    @property
    def is_connected(self) -> bool:
        return self.session is not None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join()

    def publish(self, message: Outgoing) -> None:
        """With no connection nothing is queued: it would be stale."""
        if self.session:
            self._waiting.append(message)
            self._send_waiting()

    def _run(self) -> None:
        failures, has_session = 0, False
        while not self._stop.is_set():
            try:
                session = self._login.open(self._prepare)
                if has_session and not session.is_resumed:
                    log.warning("the broker has lost the session and its queue", broker=self.url)
                failures, has_session = 0, True
                self._serve(session)
                self._fail("the connection was closed")
            except OSError as error:
                self._fail(error.strerror or str(error))
            except Exception as error:  # Or the pool would stay deaf for good.
                log.exception("the link failed", broker=self.url)
                self._fail(f"the link failed: {error}")
            self._stop.wait(_PAUSES_S[min(failures, len(_PAUSES_S) - 1)])
            failures += 1

    def _serve(self, session: Session) -> None:
        log.info("connected", broker=self.url, protocol=session.protocol)
        for weakness in session.terms.weaknesses():
            log.warning("the broker is limited", broker=self.url, cause=weakness)
        try:
            self.fault, self._asked = None, {}
            self._subscribe(session)
            self.session = session
            while not self._stop.is_set() and not session.client.loop(TURN_S):
                if self._answered or self._waiting:
                    self._send_waiting()
        finally:
            with self._lock:
                self.session = None
                self._take_answers()
                # A site gives a repeated command no second effect.
                self._waiting.extendleft(reversed(self._open.values()))
                self._open.clear()
            hang_up(session.client)
            self._lose()

    def _fail(self, cause: str) -> None:
        if cause != self.fault and not self._stop.is_set():
            log.warning("the link to the broker fails", broker=self.url, cause=cause)
        self.fault = cause

    def _prepare(self, client: Client) -> None:
        client.on_message = self._on_message
        client.on_subscribe = self._on_subscribe
        # paho holds a lock here that `publish` takes, so this must not wait for ours.
        client.on_publish = lambda _, __, mid, reason, ___: self._answered.append((mid, reason))

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        """A client serves one connection. So a late acknowledgement goes nowhere, and the broker
        sends that message again."""
        self._hear(message, partial(client.ack, message.mid, message.qos))

    def _subscribe(self, session: Session) -> None:
        packets: list[list[tuple[str, int]]] = []
        given_up = self._left_to_group if session.terms.has_shared else ()
        kept = [] if given_up else [(topic, 1) for topic in self._left_to_group]
        if kept:
            log.warning(
                "with no shared subscriptions, the pool stores the samples", broker=self.url
            )
        for topic, qos in (*kept, *self._filters):
            last = packets[-1] if packets else []
            if cause := session.terms.forbids(topic):
                self._deny(topic, cause)
            elif 0 < len(last) < _FILTERS_A_PACKET and session.terms.fits(topic, *dict(last)):
                last.append((topic, qos))
            else:
                packets.append([(topic, qos)])
        self._asked = {session.client.subscribe(each)[1]: each for each in packets}
        for topic in given_up:
            session.client.unsubscribe(topic)

    def _on_subscribe(self, _: Any, __: Any, mid: int, reasons: list[ReasonCode], ___: Any) -> None:
        for (topic, _qos), reason in zip(self._asked.pop(mid, ()), reasons, strict=False):
            if reason.is_failure:
                self._deny(topic, str(reason))

    def _deny(self, topic: str, cause: str) -> None:
        if not self.fault:
            self._fail(f"it refuses the subscription to {topic}: {cause}")

    def _take_answers(self) -> None:
        while self._answered:
            mid, reason = self._answered.popleft()
            if (message := self._open.pop(mid, None)) and reason.is_failure:
                message.refuse(f"the broker refused it: {reason}")

    def _send_waiting(self) -> None:
        with self._lock:
            self._take_answers()
            session = self.session
            while session and self._waiting and len(self._open) < session.terms.max_open:
                message, terms = self._waiting.popleft(), session.terms
                if not terms.fits(message.topic, message.payload):
                    message.refuse(f"the broker takes at most {terms.max_packet_bytes} bytes")
                elif time.monotonic() < message.stale_at:
                    sent = session.client.publish(message.topic, message.payload, terms.max_qos)
                    if terms.max_qos:
                        self._open[sent.mid] = message
