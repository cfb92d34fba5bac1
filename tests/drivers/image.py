"""Registers filled in by hand, behind a link that needs no socket."""

import asyncio
import contextlib
import struct

from gateway.config.site import load_site
from gateway.drivers.flash_record import FlashRecord
from gateway.drivers.modbus.link import RefusedError
from gateway.drivers.poller import Poller
from gateway.drivers.saved_settings import SavedSettings
from gateway.drivers.writer import Writer

BATTERY = 'kind = "battery"\nmin_kw = -9\nmax_kw = 9\ncapacity_kwh = 10\n'


def words(code, value, low_first=False):
    packed = struct.pack(">" + code, value)
    found = list(struct.unpack(f">{len(packed) // 2}H", packed))
    return found[::-1] if low_first else found


def load(folder, profile, der=None, unit=1, more=""):
    """A site whose device `x` has that profile: a DER with the given keys, or else a meter."""
    address = f'address = "modbus-tcp://127.0.0.1:502?unit={unit}"'
    other = 'profile = "janitza-umg604"\naddress = "modbus-tcp://127.0.0.1:1"'
    filler = f'[ders.y]\nprofile = "sungrow-sh"\naddress = "modbus-tcp://127.0.0.1:2"\n{BATTERY}'
    text = f'site.id = "s"\n{more}\n[{"ders" if der else "meters"}.x]\n'
    text += f'profile = "{profile}"\n{address}\n'
    text += f"{der}\n[meters.m]\n{other}\n" if der else filler
    text += f'\n[frequency]\nsources = ["{"m" if der else "x"}"]\n'
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


class Image:
    """A register that was not put there is refused. `writes` has (function, address, words)."""

    problem, connections = None, 1

    def __init__(self, unit=1, **tables):
        self.unit, self.cells, self.reads, self.writes = unit, {}, [], []
        self.connected = asyncio.Event()
        self.connected.set()
        for table, entries in tables.items():
            self.put(table, entries)

    def put(self, table, entries, unit=None):
        for address, values in entries.items():
            for at, word in enumerate(values if isinstance(values, list) else [values], address):
                self.cells[unit or self.unit, table, at] = word
        return self

    def holding(self, address, count=1, unit=None):
        return [self.cells[unit or self.unit, "holding", address + n] for n in range(count)]

    async def read(self, unit, table, address, count, timeout_s):
        self.reads.append((address, count))
        try:
            return [self.cells[unit, table, at] for at in range(address, address + count)]
        except KeyError:
            raise RefusedError(f"register {address}: illegal address") from None

    async def write(self, unit, address, values, function, timeout_s):
        table = "coil" if function == 5 else "holding"
        if any((unit, table, address + n) not in self.cells for n in range(len(values))):
            raise RefusedError(f"register {address}: illegal address")
        self.put(table, {address: [int(bool(values[0]))] if function == 5 else values}, unit)
        self.writes.append((function, address, values))


class Driven:
    def __init__(self, site, link):
        self.link, self.reading = link, None
        self.poller = Poller(site.devices["x"], site.profiles["x"], link, self._take)
        if der := site.settings.ders.get("x"):
            whose = site.settings.site.state_dir, "x", str(der.address)
            self.writer = Writer(der, link, self.poller, SavedSettings(*whose), FlashRecord(*whose))

    def _take(self, reading):
        self.reading = reading

    async def read(self):
        self.poller._slow_at = 0
        await self.poller._poll()
        return self.reading

    async def ask(self, power_kw, kvar=None, renewing=False):
        """Returns the writes that this setpoint took."""
        await self.read()
        return await self._writes(self._deliver(power_kw, kvar, renewing))

    async def _deliver(self, power_kw, kvar, renewing):
        writer = self.writer
        writer.set(power_kw, kvar)
        is_spent = not writer.takes_setpoints(asyncio.get_running_loop().time())
        await writer._deliver(renewing or writer._taken_in is None, is_spent)

    async def release(self):
        return await self._writes(self.writer.release())

    async def _writes(self, job):
        with contextlib.suppress(AttributeError):
            self.link.writes.clear()
        await job
        return list(getattr(self.link, "writes", []))
