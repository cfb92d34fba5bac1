"""Connecting with the best protocol that the broker speaks.

MQTT 3.1.1 cannot report a denied publish. So it is used only straight after the broker has said
that it does not speak MQTT 5: never after silence, a closed connection or any other refusal.
"""

import asyncio
from typing import Any

import aiomqtt

from gateway.config.mqtt import MqttSettings
from gateway.uplink.mqtt.link import Link, NoAnswerError, RefusedError, packet_limit

_ANSWER_S = 10.0
_FIRST_ANSWER_S = 0.5


class Dialler:
    def __init__(self, settings: MqttSettings, client_id: str, will: aiomqtt.Will) -> None:
        self._settings = settings
        self._client_id = client_id
        self._will = will
        self._speaks_5 = False

    async def connect(self) -> Link:
        settings = self._settings
        password, tls = await asyncio.to_thread(
            lambda: (settings.read_password(), settings.tls_context())
        )
        anonymous = {"identifier": f"{self._client_id}-ask", "tls_context": tls}
        site = {
            "identifier": self._client_id,
            "tls_context": tls,
            "will": self._will,
            "username": settings.username,
            "password": password,
        }
        if settings.protocol != "auto":
            return await self._open(settings.protocol, site)
        try:
            link = await self._open("5", site, _ANSWER_S if self._speaks_5 else _FIRST_ANSWER_S)
        except RefusedError as refusal:
            self._speaks_5 = not refusal.wrong_protocol
            if self._speaks_5:
                raise
            return await self._open("3.1.1", site)
        except NoAnswerError:
            self._speaks_5 = await self._ask_for_5(anonymous)
            return await self._open("5" if self._speaks_5 else "3.1.1", site)
        self._speaks_5 = True
        return link

    async def _ask_for_5(self, options: dict[str, Any]) -> bool:
        """Some older brokers, amqtt among them, misread an MQTT 5 CONNECT and wait for more of
        it. With no will and no user it reads as 3.1.1 too, and they answer it."""
        try:
            link = await self._open("5", options)
        except RefusedError as refusal:
            return not refusal.wrong_protocol
        except NoAnswerError:
            # It may be an MQTT 5 broker that hangs up on strangers.
            return True
        link.abort()
        return True

    async def _open(
        self, version: str, options: dict[str, Any], answer_s: float | None = None
    ) -> Link:
        settings = self._settings
        if version == "5" and "will" in options:
            options = options | {"properties": packet_limit()}
        link = Link(
            settings.host,
            settings.port,
            version,
            keepalive=settings.keepalive_s,
            timeout=max(30, 2 * settings.keepalive_s),
            **options,
        )
        await link.open(answer_s or _ANSWER_S)
        return link
