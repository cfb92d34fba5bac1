"""A device served as a real Modbus TCP server on loopback, with its profile's register map."""

import asyncio
import contextlib
import struct

from gateway.config.profile import Profile
from hil.registers import Device, Refusal, RegisterImage

_TABLES = {1: "coil", 3: "holding", 4: "input", 5: "coil", 6: "holding", 16: "holding"}


def answer(image: RegisterImage, now: float, unit: int, request: bytes) -> bytes:
    function = request[0]
    try:
        if function not in _TABLES:
            raise Refusal(1)
        address, count = struct.unpack_from(">HH", request, 1)
        if function in (5, 6, 16):
            one = int(bool(count)) if function == 5 else count
            words = [*struct.unpack(f">{count}H", request[6:])] if function == 16 else [one]
            image.write(now, unit, _TABLES[function], address, words)
            return request[:5]
        if not 1 <= count <= 125:
            raise Refusal(3)
        words = image.read(now, unit, _TABLES[function], address, count)
        data = struct.pack(f">{count}H", *words)
        if function == 1:
            data = sum(bit << n for n, bit in enumerate(words)).to_bytes((count + 7) // 8, "little")
        return bytes([function, len(data)]) + data
    except (Refusal, struct.error) as error:
        return bytes([function | 0x80, error.code if isinstance(error, Refusal) else 3])


class Emulator:
    def __init__(self, profile: Profile, device: Device, port: int = 0, unit: int = 1) -> None:
        self.port = port
        self.image, self._unit = RegisterImage(profile, device, unit), unit
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.StreamWriter] = set()

    @property
    def address(self) -> str:
        return f"modbus-tcp://127.0.0.1:{self.port}?unit={self._unit}"

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        for client in list(self._clients):
            client.close()
        await asyncio.sleep(0)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.add(writer)
        with (
            contextlib.closing(writer),
            contextlib.suppress(OSError, EOFError, asyncio.CancelledError),
        ):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                if length < 2:
                    break
                request = await reader.readexactly(length - 1)
                body = answer(self.image, asyncio.get_running_loop().time(), unit, request)
                writer.write(struct.pack(">HHHB", transaction, 0, len(body) + 1, unit) + body)
        self._clients.discard(writer)
