"""A site's link to the broker, which can be cut as a mobile link is: neither end is told."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Link:
    port: int
    is_up: asyncio.Event
    """While it is clear, nothing passes either way, not even the end of a connection."""


@contextlib.asynccontextmanager
async def link_to(host: str, port: int) -> AsyncIterator[Link]:
    is_up, carried = asyncio.Event(), set[asyncio.Task[None]]()
    is_up.set()

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer):
            with contextlib.suppress(OSError):
                while data := await reader.read(65536):
                    await is_up.wait()
                    writer.write(data)
                    await writer.drain()
            await is_up.wait()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await is_up.wait()
            far_reader, far_writer = await asyncio.open_connection(host, port)
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        carried.add(task := asyncio.create_task(carry(reader, writer)))
        task.add_done_callback(carried.discard)

    server = await asyncio.start_server(accept, host, 0)
    try:
        yield Link(server.sockets[0].getsockname()[1], is_up)
    finally:
        server.close()
        for task in carried:
            task.cancel()
        await asyncio.gather(*carried, return_exceptions=True)
