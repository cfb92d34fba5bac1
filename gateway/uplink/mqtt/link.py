"""One connection to a broker. The only module that reaches into aiomqtt and paho.

aiomqtt alone discards the reason code of a PUBACK, lets a call wait out its timeout on a
connection that has ended, and leaves the socket of a failed attempt open.
"""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

T = TypeVar("T")

MAX_PACKET_BYTES = 8 * 2**20
_READ_BYTES = 64 * 1024

# Each failure is reported once, as an alarm, and not again at every attempt.
_QUIET = logging.Logger("mqtt", logging.CRITICAL)


class LinkError(Exception):
    """The connection failed or ended."""


class NoAnswerError(LinkError):
    """The broker was reached, but stayed silent or hung up."""


class RefusedError(LinkError):
    def __init__(self, reason: ReasonCode) -> None:
        super().__init__(f"the broker refused the connection: {reason}")
        self.wrong_protocol = reason == "Unsupported protocol version"


def packet_limit() -> Properties:
    """For an MQTT 5 login: the broker discards what is larger."""
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.MaximumPacketSize = MAX_PACKET_BYTES
    return properties


class Link(aiomqtt.Client):
    """Used for one connection and never again: a reused client sends failed publishes anew."""

    def __init__(self, host: str, port: int, version: str, **options: Any) -> None:
        super().__init__(
            host,
            port,
            protocol=aiomqtt.ProtocolVersion.V5 if version == "5" else aiomqtt.ProtocolVersion.V311,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
            **options,
        )
        self.version = version
        self.max_packet_bytes: int | None = None
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._refusal: ReasonCode | None = None
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}
        self.hear: Callable[[str, bytes, bool], None] = lambda topic, payload, retained: None
        self._read = self._client._sock_recv
        self._client._sock_recv = self._read_within_limit  # type: ignore[method-assign]
        self._connected.add_done_callback(lambda done: done.cancelled() or done.exception())
        self._disconnected.add_done_callback(lambda done: self._end(str(done.exception())))

    async def open(self, answer_s: float) -> None:
        usual_s, self.timeout = self.timeout, answer_s
        try:
            await self.__aenter__()
        except BaseException as error:
            self.abort()
            if isinstance(error, aiomqtt.MqttError):
                raise RefusedError(self._refusal) if self._refusal else LinkError(error) from None
            raise
        self.timeout = usual_s

    async def send(
        self, topic: str, payload: str | bytes, *, qos: int, retain: bool = False
    ) -> str | None:
        """None once the broker has taken it (at QoS 0, once it is written), or else why not."""
        if self._ended.done():
            raise LinkError(self._ended.result())
        message = self._client.publish(topic, payload, qos, retain)
        return await self._answer_to(message.rc, message.mid)

    async def listen(self, topic: str, qos: int) -> str | None:
        """None once the broker has granted the subscription, or else why not."""
        if self.version != "5":
            return await self._answer_to(*self._client.subscribe(topic, qos))
        # By default a broker clears the retain flag on what it passes on at once.
        options = SubscribeOptions(qos, noLocal=True, retainAsPublished=True)
        return await self._answer_to(*self._client.subscribe(topic, options=options))

    def stop_listening(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    async def _answer_to(self, result: int, mid: int | None) -> str | None:
        if result != MQTT_ERR_SUCCESS or mid is None:
            raise LinkError("the connection was lost")
        answer = self._answers[mid] = self._loop.create_future()
        try:
            reason = await self._wait_for(answer, None)
        finally:
            del self._answers[mid]
        return str(reason) if reason.is_failure else None

    async def watch(self) -> None:
        """Raises when the connection ends."""
        raise LinkError(await asyncio.shield(self._ended))

    async def leave(self) -> None:
        """Disconnects in good order, so that the broker discards the will."""
        self._client.disconnect()
        await asyncio.wait([self._ended], timeout=self.timeout)

    def abort(self) -> None:
        """Drops the connection, so that the broker publishes the will."""
        self._end("the connection was given up")
        self._loop.call_soon(self._client._sock_close)

    def _end(self, why: str) -> None:
        if not self._ended.done():
            self._ended.set_result(why)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        answer = asyncio.ensure_future(fut)
        either: list[asyncio.Future[Any]] = [answer, self._ended]
        try:
            await asyncio.wait(
                either, timeout=timeout or self.timeout, return_when=asyncio.FIRST_COMPLETED
            )
            if answer.done():
                return answer.result()
        finally:
            answer.cancel()
        raise NoAnswerError(self._ended.result() if self._ended.done() else "it does not answer")

    def _read_within_limit(self, bufsize: int) -> bytes:
        """MQTT 3.1.1 has no packet limit, and paho would gather 256 MB. The middle is left out."""
        packet = self._client._in_packet["packet"]
        del packet[MAX_PACKET_BYTES:-_READ_BYTES]
        return self._read(min(bufsize, _READ_BYTES))

    def _client_connect(self) -> None:
        super()._client_connect()
        # This thread cannot be cancelled, and may connect after the attempt was given up.
        if self._ended.done():
            self._loop.call_soon_threadsafe(self.abort)

    def _on_connect(
        self,
        client: Any,
        userdata: Any,
        flags: Any,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        if reason_code.is_failure:
            self._refusal = reason_code
        self.max_packet_bytes = getattr(properties, "MaximumPacketSize", None)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self,
        client: Any,
        userdata: Any,
        flags: Any,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        told = reason_code.is_failure and reason_code != "Unspecified error"
        self._end(f"the connection ended: {reason_code}" if told else "the connection was closed")

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Properties
    ) -> None:
        if (answer := self._answers.get(mid)) and not answer.done():
            answer.set_result(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_subscribe(
        self,
        client: Any,
        userdata: Any,
        mid: int,
        reason_codes: list[ReasonCode],
        properties: Properties | None = None,
    ) -> None:
        if (answer := self._answers.get(mid)) and not answer.done():
            answer.set_result(reason_codes[0])

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self.hear(message.topic, bytes(message.payload), bool(message.retain))

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                self._end(str(error))

        def register() -> None:
            # By now the socket may be closed, and its number may belong to another.
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(register)
