"""amqtt, with changes to how it hands out retained messages, and to a login that is given up."""

import asyncio
import contextlib
from typing import Any

from amqtt.broker import Broker
from amqtt.session import Session


class DemoBroker(Broker):  # type: ignore[misc]
    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        """A client that tries MQTT 5 first hangs up before amqtt has refused it."""
        with contextlib.suppress(OSError):
            await super().stream_connected(reader, writer, listener_name)

    async def _handle_message_delivery(
        self, client_session: Session, handler: Any, wait_deliver: asyncio.Future[Any]
    ) -> Any:
        """A retained command keeps its flag, as it would under MQTT 5's Retain As Published."""
        message = wait_deliver.result()
        is_retained = message and message.publish_packet and message.publish_packet.retain_flag
        if not (is_retained and message.data and message.topic.endswith("/commands")):
            return await super()._handle_message_delivery(client_session, handler, wait_deliver)
        await self.retain_message(client_session, message.topic, message.data, message.qos)
        for session, qos in [
            each
            for topic_filter, listeners in self._subscriptions.items()
            if self._matches(message.topic, topic_filter)
            for each in listeners
        ]:
            if session.transitions.state == "connected" and (target := self._get_handler(session)):
                sending = target.mqtt_publish(message.topic, message.data, qos, retain=True)
                self._tasks_queue.append(asyncio.ensure_future(sending))
        return True

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt would send a new client what matches the subscriptions of all the others."""
        if any(each is session for each, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)
