"""The service process: the store, the uplink and the local socket. It ends with control.

Its standard input is the pipe to the control process.
"""

import asyncio
import itertools
import json
import signal
import socket
import sys
from collections.abc import AsyncIterator

import structlog

from gateway.config.mqtt import MqttSettings
from gateway.config.section import Section
from gateway.config.site_file import SiteSettings
from gateway.config.store import StoreSettings
from gateway.daemon.logs import logging_to_stderr
from gateway.daemon.pipe import Message, Pipe, line
from gateway.store.recorder import Recorder
from gateway.uplink.local_server import LocalServer
from gateway.uplink.mqtt import MqttUplink

ANSWER_S = 1.5


class _Settings(Section):
    site: SiteSettings
    store: StoreSettings
    mqtt: MqttSettings | None


class _Service:
    def __init__(self, pipe: Pipe, run: str, settings: _Settings) -> None:
        site, mqtt = settings.site, settings.mqtt
        self._pipe, self._run = pipe, run
        self._recorder = Recorder(site.state_dir, settings.store, outbox=mqtt is not None)
        self._uplink = MqttUplink(site.id, mqtt, self._recorder) if mqtt else None
        self._local = LocalServer(site.state_dir, self._answer)
        self._ids = itertools.count()
        self._replies: dict[int, asyncio.Future[Message]] = {}
        self._seq: int | None = None

    async def run(self, messages: AsyncIterator[Message]) -> None:
        await self._recorder.open()
        async with asyncio.TaskGroup() as group:
            jobs = [self._recorder.run(), self._local.run(), self._report()]
            jobs += [self._uplink.run()] if self._uplink else []
            tasks = [group.create_task(job) for job in jobs]
            following = group.create_task(self._follow(messages))
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, following.cancel)
            await asyncio.wait([following])
            for task in tasks:
                task.cancel()
            await self._recorder.close()

    async def _follow(self, messages: AsyncIterator[Message]) -> None:
        async for message in messages:
            kind = message["type"]
            if kind == "stop":
                return
            if kind == "reply":
                waiting = self._replies.get(message["id"])
                if waiting and not waiting.done():
                    waiting.set_result(message["reply"])
                continue
            seq = self._recorder.add(self._run, message["number"], kind, message["record"])
            if kind == "sample":
                self._seq = seq
                if self._uplink:
                    self._uplink.publish_live({**message["record"], "seq": seq})

    async def _report(self) -> None:
        while True:
            alarms = self._recorder.alarms + self._local.alarms
            alarms += self._uplink.alarms if self._uplink else []
            listed = [alarm.model_dump() for alarm in alarms]
            if not self._pipe.congested:
                stored = self._recorder.stored
                self._pipe.send(line({"type": "report", "stored": stored, "alarms": listed}))
            await asyncio.sleep(1)

    async def _answer(self, request: Message) -> Message:
        number = next(self._ids)
        self._replies[number] = asyncio.get_running_loop().create_future()
        try:
            if not self._pipe.congested:
                self._pipe.send(line({"type": "request", "id": number, "request": request}))
            async with asyncio.timeout(ANSWER_S):
                reply = await self._replies[number]
        except TimeoutError:
            return {"error": "the control process does not answer"}
        finally:
            del self._replies[number]
        if request.get("ask") == "status":
            mqtt = self._uplink.status() if self._uplink else None
            reply |= {"seq": self._seq, "store": self._recorder.status(), "mqtt": mqtt}
        return reply


async def _serve() -> None:
    pipe = await Pipe.over(socket.socket(fileno=sys.stdin.fileno()))
    messages = pipe.messages()
    if hello := await anext(messages, None):
        settings = _Settings.model_validate_json(json.dumps(hello["settings"]))
        await _Service(pipe, hello["run"], settings).run(messages)


def main() -> int:
    with logging_to_stderr("service"):
        try:
            asyncio.run(_serve())
        except Exception:
            structlog.get_logger().exception("the service process failed")
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
