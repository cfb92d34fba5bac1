"""The pipe between the two processes: JSON objects, one a line, each with its `type`.

| From | Type | Meaning |
|---|---|---|
| control | `hello` | The first line: the run's id, the site, and control's orders and state |
| control | `sample`, `event` | A numbered record to store |
| control | `state` | Each second and after each order: every DER's state |
| control | `ended` | An order has ended |
| control | `detail` | Some seconds of samples at 10 Hz, around a disturbance |
| control | `reply` | The answer to the `request` of that id |
| control | `reload` | Read the site file anew |
| control | `stop` | Store what is pending, and end |
| service | `report` | Each second: the last number stored, alarms, and the uplink's state |
| service | `orders` | New orders, and known ones with an earlier end |
| service | `site` | The site to run from now on |
| service | `request` | A question from the local socket |
"""

import asyncio
import base64
import json
import pickle
import socket
from collections.abc import AsyncIterator
from typing import Any, Self

from gateway.config.site import Site

MAX_LINE_BYTES = 16 * 1024 * 1024
CONGESTED_BYTES = 64 * 1024

Message = dict[str, Any]


def line(message: Message) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


def pack(site: Site) -> str:
    """Only ever between the daemon's own two processes, so that both hold the very same site."""
    return base64.b64encode(pickle.dumps(site)).decode()


def unpack(text: str) -> Site:
    site: Site = pickle.loads(base64.b64decode(text))
    return site


class Pipe:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    @classmethod
    async def over(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_connection(sock=end, limit=MAX_LINE_BYTES))

    @property
    def congested(self) -> bool:
        return self._writer.transport.get_write_buffer_size() > CONGESTED_BYTES

    def send(self, data: bytes) -> None:
        """Never waits. A sender of more than the odd line looks at `congested` first."""
        if not self._writer.is_closing():
            self._writer.write(data)

    async def messages(self) -> AsyncIterator[Message]:
        """Ends when the other process does."""
        try:
            while (data := await self._reader.readline()).endswith(b"\n"):
                yield json.loads(data)
        except ConnectionError:
            return

    def close(self) -> None:
        self._writer.transport.abort()
