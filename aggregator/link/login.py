"""Logging in with the best protocol that the broker speaks, to a session that is kept.

MQTT 3.1.1 cannot report a denied command. So, as at a site, it is used only straight after the
broker has said that it does not speak MQTT 5.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from aggregator.link.terms import NEVER_S, Terms
from gateway import websocket
from gateway.config.broker_address import BrokerAddress
from gateway.config.mqtt import MqttSettings

RECEIVE_MAXIMUM = 1000
"""How many messages may wait for the disk."""
TURN_S = 0.2
_ANSWER_S, _FIRST_ANSWER_S = 10.0, 0.5


class NoAnswerError(OSError):
    pass


class RefusedError(OSError):
    pass


class WrongProtocolError(RefusedError):
    pass


class Session(NamedTuple):
    client: Client
    protocol: str
    terms: Terms
    is_resumed: bool


class Login:
    def __init__(
        self, mqtt: MqttSettings, broker: BrokerAddress, client_id: str, stop: threading.Event
    ) -> None:
        self._mqtt, self._broker, self._client_id, self._stop = mqtt, broker, client_id, stop
        self._tls = mqtt.tls_context() if broker.tls else None
        self._password = mqtt.read_password()
        self._speaks_5 = False

    def open(self, prepare: Callable[[Client], None]) -> Session:
        """Raises OSError. `prepare` comes first, since queued messages follow the CONNACK."""
        if self._mqtt.protocol != "auto":
            return self._log_in(self._mqtt.protocol, prepare)
        try:
            session = self._log_in("5", prepare, _ANSWER_S if self._speaks_5 else _FIRST_ANSWER_S)
        except WrongProtocolError:
            self._speaks_5 = False
        except NoAnswerError:
            self._speaks_5 = self._ask_for_5()
        else:
            self._speaks_5 = True
            return session
        return self._log_in("5" if self._speaks_5 else "3.1.1", prepare)

    def _ask_for_5(self) -> bool:
        """Some older brokers, amqtt among them, misread an MQTT 5 CONNECT and wait for more of
        it. With no properties and no user it reads as 3.1.1 too, and they answer it."""
        try:
            hang_up(self._connect(self._client("5", f"{self._client_id}-ask"), "5", {}).client)
        except (RefusedError, NoAnswerError) as error:
            return not isinstance(error, WrongProtocolError)
        return True

    def _log_in(
        self, protocol: str, prepare: Callable[[Client], None], answer_s: float = _ANSWER_S
    ) -> Session:
        client = self._client(protocol, self._client_id)
        client.username_pw_set(self._mqtt.username, self._password)
        prepare(client)
        wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        wishes.SessionExpiryInterval, wishes.ReceiveMaximum = NEVER_S, RECEIVE_MAXIMUM
        options = {"clean_start": False, "properties": wishes} if protocol == "5" else {}
        return self._connect(client, protocol, options, answer_s)

    def _client(self, protocol: str, client_id: str) -> Client:
        is_5, broker = protocol == "5", self._broker
        client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if is_5 else False,
            protocol=MQTTProtocolVersion.MQTTv5 if is_5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if self._tls:
            client.tls_set_context(self._tls)
        if broker.path:
            websocket.carry(client, broker.host, broker.port, broker.path)
        # paho fixes its window before the broker has announced one, so the connection keeps it.
        client.max_inflight_messages_set(0)
        # With this set, only the thread that calls `loop` writes to the socket.
        client.on_socket_register_write = lambda *_: None
        return client

    def _connect(
        self, client: Client, protocol: str, options: dict[str, Any], answer_s: float = _ANSWER_S
    ) -> Session:
        answers: list[Any] = []
        client.on_connect = lambda _, __, *answer: answers.append(answer)
        client.connect(self._broker.host, self._broker.port, self._mqtt.keepalive_s, **options)
        until = time.monotonic() + answer_s
        while not (answers or self._stop.is_set()) and time.monotonic() < until:
            if client.loop(TURN_S):
                break
        if not answers:
            hang_up(client)
            raise NoAnswerError(f"it does not answer an MQTT {protocol} login")
        flags, reason, announced = answers[0]
        if reason.is_failure:
            hang_up(client)
            is_version = reason == "Unsupported protocol version"
            kind = WrongProtocolError if is_version else RefusedError
            raise kind(f"it refused the MQTT {protocol} login: {reason}")
        if hasattr(announced, "ServerKeepAlive"):
            client._keepalive = announced.ServerKeepAlive  # paho 2.1 does not take it by itself.
        # A 3.1.1 broker may grant a shared subscription as an ordinary one, which nothing matches.
        terms = Terms.announced(announced) if protocol == "5" else Terms(has_shared=False)
        return Session(client, protocol, terms, flags.session_present)


def hang_up(client: Client) -> None:
    """Acknowledgements that are still queued go first."""
    with contextlib.suppress(OSError):
        client.disconnect()
        client.loop_write()
    if sock := client.socket():
        sock.close()
