"""A device served as a real Modbus TCP server on loopback, with its profile's register map."""

import asyncio
import math
from collections.abc import Callable, Mapping
from typing import Protocol, cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.config.profile import Point, Profile
from gateway.drivers.registers import decode, encode
from hil.plants.plant import Plant


class Device(Protocol):
    def read(self, now: float) -> Mapping[str, float | None]:
        """Its values by point name."""
        ...

    def write(self, now: float, point: str, value: float) -> None: ...


class MeterDevice:
    def __init__(self, frequency_hz: Callable[[float], float | None]) -> None:
        self._frequency_hz = frequency_hz

    def read(self, now: float) -> Mapping[str, float | None]:
        return {"frequency": self._frequency_hz(now)}

    def write(self, now: float, point: str, value: float) -> None:
        """A meter's settings change nothing that it measures."""


class PlantDevice:
    """Lets go when its revert timer runs out; with none set, it holds its last setpoint."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._revert_at = math.inf

    def read(self, now: float) -> Mapping[str, float | None]:
        if now >= self._revert_at:
            self.plant.command(self._revert_at, self.plant.settings.release_kw)
            self._revert_at = math.inf
        self.plant.advance(now)
        plant = self.plant
        return {
            "power": plant.power_kw,
            "soc": plant.soc_pct,
            "reactive_power": plant.reactive_kvar,
            "available_power": plant.stated_kw,
        }

    def write(self, now: float, point: str, value: float) -> None:
        self.read(now)
        if point == "power_setpoint":
            self.plant.command(now, value)
        elif point == "reactive_setpoint":
            self.plant.reactive_kvar = value
        elif point == "switch":
            self.plant.command(now, (self.plant.low_kw or self.plant.high_kw) if value else 0.0)
        elif point == "revert_timer":
            self._revert_at = now + value if value else math.inf


class Emulator:
    def __init__(self, profile: Profile, device: Device, port: int = 0, unit: int = 1) -> None:
        self.port = port
        self._profile, self._device, self._unit = profile, device, unit
        self._server: ModbusTcpServer | None = None

    @property
    def address(self) -> str:
        return f"modbus-tcp://127.0.0.1:{self.port}?unit={self._unit}"

    async def start(self) -> None:
        bits = [SimData(0, values=False, datatype=DataType.BITS)]
        tables = bits, bits, self._table("holding"), self._table("input")
        device = SimDevice(self._unit, simdata=tables, action=self._access)
        self._server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self._server.serve_forever(background=True)
        self.port = cast(asyncio.Server, self._server.transport).sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if self._server:
            await self._server.shutdown()  # type: ignore[no-untyped-call]

    def _table(self, table: str) -> list[SimData]:
        """Registers that the profile does not name do not exist, as on many real devices."""
        addresses = {
            point.address + offset
            for point in self._profile.points.values()
            if point.table == table
            for offset in range(point.words)
        }
        registers = [SimData(each, datatype=DataType.REGISTERS) for each in sorted(addresses)]
        return registers or [SimData(0, datatype=DataType.INVALID)]

    async def _access(
        self,
        function: int,
        first: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function not in (3, 4, 6, 16):
            return ExcCodes.ILLEGAL_FUNCTION
        now = asyncio.get_running_loop().time()
        table = "input" if function == 4 else "holding"
        values = {} if written else self._device.read(now)
        for name, point in self._profile.points.items():
            offset = point.address - address
            if point.table != table or not -point.words < offset < count:
                continue
            if written:
                if not 0 <= offset <= count - point.words:
                    return ExcCodes.ILLEGAL_ADDRESS
                value = decode(point, written[offset : offset + point.words])
                if value is None:
                    return ExcCodes.ILLEGAL_VALUE
                self._device.write(now, name, value)
            elif name in values:
                if (words := _words(point, values[name])) is None:
                    return ExcCodes.DEVICE_FAILURE
                registers[point.address - first : point.address - first + point.words] = words
        return None


def _words(point: Point, value: float | None) -> list[int] | None:
    if value is not None:
        low, high = point.span
        return encode(point, min(max(value, low), high))
    return encode(point, math.nan) if point.is_float else None
