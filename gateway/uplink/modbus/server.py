"""The listening socket: who is admitted, how many, and what each request leads to."""

import asyncio
import socket
import time
from collections.abc import Sequence

import structlog

from gateway.config.modbus_server import ModbusServerSettings
from gateway.flexframe.records import Alarm, rfc3339
from gateway.listener import Listener
from gateway.local_api.replies import ModbusServerStatus
from gateway.throttle import Throttle
from gateway.uplink.modbus import protocol, registers
from gateway.uplink.modbus.connection import Connection, ProtocolError
from gateway.uplink.modbus.leases import Handler, Leases
from gateway.uplink.modbus.protocol import Code, RefusedError
from gateway.uplink.modbus.snapshot import AskControl, Snapshot

MAX_CONNECTIONS = 8
LOG_S = 60.0

log = structlog.get_logger()


class ModbusServer:
    def __init__(self, settings: ModbusServerSettings, handler: Handler, ask: AskControl) -> None:
        self._settings = settings
        self._snapshot = Snapshot(ask)
        self._leases = Leases(handler, settings.lease_s, self._snapshot.outdate)
        self._clients: dict[Connection, asyncio.Task[None]] = {}
        self._listener = Listener(settings.host, settings.port)
        self._last_refusal: str | None = None
        self._throttle = Throttle(LOG_S)

    @property
    def alarms(self) -> list[Alarm]:
        if not (fault := self._listener.fault):
            return []
        message = f"the Modbus server cannot listen on {self._settings.listen}: {fault}"
        return [Alarm(code="modbus_server_down", message=message)]

    def status(self) -> ModbusServerStatus:
        return {
            "listen": self._settings.listen,
            "up": self._listener.bound_port is not None,
            "connections": len(self._clients),
            "last_refusal": self._last_refusal,
        }

    async def run(self) -> None:
        try:
            await self._listener.run(self._admit)
        finally:
            for task in self._clients.values():
                task.cancel()

    async def _admit(self, end: socket.socket, peer: str) -> None:
        client = Connection(end, peer, self._settings.obeys(peer))
        if not self._settings.admits(peer):
            self._refuse("allow", peer, "it is not in allow")
        elif not self._make_room(client):
            self._refuse("full", peer, f"all {MAX_CONNECTIONS} connections belong to writers")
        else:
            self._log("connection", "modbus connection", peer=peer, status="accepted")
            self._clients[client] = task = asyncio.create_task(self._serve(client))
            task.add_done_callback(lambda _: self._forget(client, end))
            return
        end.close()

    def _make_room(self, newcomer: Connection) -> bool:
        """A PLC that restarts leaves its connections open, and must not be shut out by them."""
        if len(self._clients) < MAX_CONNECTIONS:
            return True
        candidates = [each for each in self._clients if newcomer.may_write or not each.may_write]
        if candidates:
            self._clients.pop(min(candidates, key=lambda each: each.heard_at)).cancel()
        return bool(candidates)

    def _forget(self, client: Connection, end: socket.socket) -> None:
        self._clients.pop(client, None)
        end.close()

    async def _serve(self, client: Connection) -> None:
        try:
            await client.serve(self._answer)
        except* ProtocolError as errors:
            self._refuse("protocol", client.peer, str(errors.exceptions[0]))
        except* OSError:
            pass

    async def _answer(self, frame: bytes, client: Connection, arrived_at: float) -> bytes:
        async def write(address: int, words: Sequence[int]) -> None:
            if not client.may_write:
                raise RefusedError(Code.ILLEGAL_FUNCTION, "it is not in allow_write")
            values = registers.from_words(address, words, self._settings.word_order)
            await self._leases.write(values, client.peer, arrived_at)
            self._log(f"write {address}", "command", peer=client.peer, status="accepted", **values)

        try:
            access = protocol.Access(registers.locate, self._read, write)
            return await protocol.answer(frame, access)
        except RefusedError as error:
            self._refuse(error.code.name, client.peer, str(error))
            return protocol.exception(frame, error.code)
        except Exception:
            self._log("fault", "a Modbus request failed", exc_info=True)
            return protocol.exception(frame, Code.DEVICE_FAILURE)

    async def _read(self, address: int, count: int) -> list[int]:
        wanted = registers.locate(address, count)
        return registers.to_words(wanted, await self._snapshot.status(), self._settings.word_order)

    def _refuse(self, kind: str, peer: str, reason: str) -> None:
        self._last_refusal = f"{rfc3339(time.time())} {peer}: {reason}"
        self._log(kind, "modbus refusal", peer=peer, status="rejected", reason=reason)

    def _log(self, kind: str, event: str, **facts: object) -> None:
        """A PLC repeats itself in every cycle, so each kind of line comes once a minute."""
        if self._throttle.is_due(kind):
            log.info(event, source="modbus", **facts)
