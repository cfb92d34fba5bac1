"""One HTTP request and its answer, on a connection that then closes."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote

import h11

from gateway import page_kit

MAX_HEAD_BYTES = 16 * 1024
REQUEST_S = 5.0
SEND_S = 30.0
_LINGER_S = 1.0

_ALWAYS = (("Connection", "close"), *page_kit.headers())


@dataclass(frozen=True, slots=True, repr=False)
class Request:
    method: str
    path: str
    parameters: list[tuple[str, str]]
    headers: dict[bytes, bytes]


@dataclass(frozen=True, slots=True)
class Response:
    body: bytes
    content_type: str = "application/json"
    status: int = 200
    headers: tuple[tuple[str, str], ...] = ()


def as_json(value: object, status: int = 200, *headers: tuple[str, str]) -> Response:
    return Response(json.dumps(value).encode() + b"\n", status=status, headers=headers)


def refusal(status: int, message: str, *headers: tuple[str, str]) -> Response:
    return as_json({"error": message}, status, *headers)


async def exchange(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    answer: Callable[[Request], Awaitable[Response]],
) -> None:
    """Raises OSError where the client leaves, or is too slow."""
    connection, is_head = h11.Connection(h11.SERVER, MAX_HEAD_BYTES), False
    try:
        async with asyncio.timeout(REQUEST_S):
            request = await _receive(connection, reader)
    except h11.RemoteProtocolError as error:
        # Its own words can quote a header, and so a token.
        message = f"a request is HTTP/1.1, of at most {MAX_HEAD_BYTES // 1024} KiB"
        response = refusal(error.error_status_hint, message)
    else:
        response, is_head = await answer(request), request.method == "HEAD"
    content = ("Content-Type", response.content_type), ("Content-Length", str(len(response.body)))
    head = h11.Response(
        status_code=response.status,
        reason=HTTPStatus(response.status).phrase,
        headers=[*content, *response.headers, *_ALWAYS],
    )
    writer.transport.set_write_buffer_limits(0)
    writer.write(connection.send(head))
    if not is_head:
        writer.write(connection.send(h11.Data(response.body)))
    async with asyncio.timeout(SEND_S):
        await writer.drain()
    writer.write_eof()
    # Closing with input unread would reset the connection, and could lose the answer.
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_S):
            for _ in range(16):
                await reader.read(MAX_HEAD_BYTES)


async def _receive(connection: h11.Connection, reader: asyncio.StreamReader) -> Request:
    room = MAX_HEAD_BYTES
    while (event := connection.next_event()) is h11.NEED_DATA:
        if not room:
            raise h11.RemoteProtocolError("too long", error_status_hint=431)
        data = await reader.read(room)
        room -= len(data)
        connection.receive_data(data)
    if not isinstance(event, h11.Request):
        raise ConnectionResetError
    path, _, query = event.target.decode("latin-1").partition("?")
    # A "+" is a time's offset from UTC here, and never a space.
    parameters = parse_qsl(query.replace("+", "%2B"), keep_blank_values=True)
    return Request(event.method.decode(), unquote(path), parameters, dict(event.headers))
