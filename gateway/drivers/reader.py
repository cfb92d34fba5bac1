"""Reads a device's points through its profile. The daemon and the tools both use this."""

from functools import partial
from typing import Protocol

from gateway.config.blocks import FACTOR, Block, blocks, reads
from gateway.config.devices import DeviceSettings
from gateway.config.point import Point
from gateway.config.profile import PART, Profile
from gateway.drivers.modbus.link import BusyError, LinkError, RefusedError
from gateway.drivers.modbus.registers import decode, power_of_ten
from gateway.drivers.nameplate import inscribed
from gateway.drivers.sunspec import chain, mapping
from gateway.drivers.sunspec.discovery import Discovery
from gateway.flexframe.state import Nameplate

Values = dict[str, float | None]

SILENT_REST = 300
"""In slow reads: how long an optional register that has never answered is left alone."""


class Readable(Protocol):
    async def read(
        self, unit: int, table: str, address: int, count: int, timeout_s: float
    ) -> list[int]: ...


class Reader:
    def __init__(
        self,
        profile: Profile,
        link: Readable,
        unit: int,
        timeout_s: float,
        settings: DeviceSettings | None = None,
    ) -> None:
        """`settings` shape a profile that is discovered. Without them, it only measures."""
        self.profile = self._given = profile
        self.values: Values = {}
        self.refusal: str | None = None
        self.models: list[chain.Model] = []
        self.discoveries = 0
        device = profile.device
        self.identity = {"manufacturer": device.manufacturer, "model": device.model}
        self.nameplate = Nameplate()
        self._unread = list(profile.nameplate)
        self._heard: set[str] = set()
        self._refused: set[int] = set()
        self._rests: dict[str, int] = {}
        self._link, self._unit, self._timeout_s = link, unit, timeout_s
        self._settings = settings
        self._parts: list[str] = []
        self._blocks: list[Block] | None = None
        self.discovery = Discovery(partial(self.words, None, "holding"), profile, settings)

    def forget(self) -> None:
        """After a gap it may be another device, or the same with another map."""
        self._blocks = None
        self.discovery.forget()

    def point(self, name: str) -> Point:
        """For writing. A discovered map can be lost or replaced between any two requests."""
        if self._given.discover and self._blocks is None:
            raise LinkError("the device's SunSpec models have not been found anew")
        if name not in self.profile.points:
            raise LinkError(f"the device no longer has {name}")
        return self.profile.points[name]

    async def read(self, slow: bool = True) -> Values:
        """Raises LinkError where nothing could be read. A point that was refused is None."""
        if self._blocks is None or self.discovery.has_more:
            await self._resolve()
            slow = True
        assert self._blocks is not None
        refusal, answered = None, False
        due = [each for each in self._blocks if slow or not each.slow]
        for block in self._in_turn(due, slow) if self._rests or not self._heard else due:
            try:
                words = await self.words(block.unit, block.table, block.address, block.count)
            except RefusedError as error:
                self.values |= dict.fromkeys(block.points)
                answered |= not isinstance(error, BusyError) and await self._take_apart(block)
                if isinstance(error, BusyError) or not self._may_lack(block, 0):
                    refusal = error
            except LinkError:
                if not (self._heard and self._may_lack(block, SILENT_REST)):
                    raise
            else:
                answered = True
                self._decode(block, words)
                if slow:
                    self._heard.update(block.points)
                    self._refused.discard(block.address)
        if refusal and not answered:
            raise refusal
        if slow or refusal:
            self.refusal = str(refusal) if refusal else self.discovery.lack
        self._derive()
        return self.values

    def _derive(self) -> None:
        if self._parts:
            parts = [self.values.get(name) for name in self._parts]
            self.values["power"] = None if None in parts else sum(filter(None, parts), 0.0)
        if "stored_energy" in self.values:
            left_kwh, full_kwh = self.values["stored_energy"], self.values.get("full_energy")
            self.values["soc"] = _charge_pct(left_kwh, full_kwh)

    async def read_nameplate(self, at_most: int = 4) -> None:
        """Each entry is asked for once after a gap. One that cannot be read is left out."""
        for key in self._unread[:at_most]:
            each = self._given.nameplate[key]
            try:
                words = await self.words(each.unit, each.table, each.address, each.words)
            except BusyError:
                continue
            except LinkError:
                words = []
            self._unread = [other for other in self._unread if other != key]
            if text := inscribed(each, words):
                self.nameplate = self.nameplate.copy()
                self.nameplate[key] = self.identity[key.replace("firmware", "version")] = text

    async def words(self, unit: int | None, table: str, address: int, count: int) -> list[int]:
        unit = self._unit if unit is None else unit
        try:
            return await self._link.read(unit, table, address, count, self._timeout_s)
        except BusyError:
            return await self._link.read(unit, table, address, count, self._timeout_s)

    def times(self, name: str) -> float | None:
        """The scale that the device reports for a point that is written."""
        factor = 1.0 if self.profile.points[name].factor is None else self.values.get(FACTOR + name)
        reference = self._reference(self.profile.points[name])
        return factor * reference if factor and reference else None

    def _reference(self, point: Point) -> float | None:
        return (self.values.get(point.percent_of) or 0.0) / 100 if point.percent_of else 1.0

    async def _resolve(self) -> None:
        if self._given.discover:
            self.models, self.profile, _ = await self.discovery.take()
            self.identity = mapping.identity(self.models)
            self.nameplate = mapping.nameplate(self.models)
            self.discoveries += 1
        points = self.profile.points
        self._parts = [] if "power" in points else [n for n in points if n.startswith(PART)]
        self._blocks, self.values = reads(self.profile), {}
        self._unread = list(self._given.nameplate)

    def _may_lack(self, block: Block, rest: int) -> bool:
        """Optional registers that have never answered cost the device nothing, and little time."""
        if any(name in self._heard or not each.optional for name, each in block.points.items()):
            return False
        self._rests |= dict.fromkeys(block.points, rest)
        return True

    def _in_turn(self, due: list[Block], slow: bool) -> list[Block]:
        """Silence at an optional register means something only once another has answered."""
        if not self._heard:
            return sorted(due, key=lambda block: all(p.optional for p in block.points.values()))
        return [block for block in due if not self._is_resting(block, slow)]

    def _is_resting(self, block: Block, slow: bool) -> bool:
        if not all(name in self._rests for name in block.points):
            return False
        left = self._rests[next(iter(block.points))] - slow
        for name in block.points:
            self._rests[name] = left
            if left < 0:
                del self._rests[name]
        return left >= 0

    async def _take_apart(self, block: Block) -> bool:
        """One register that this firmware lacks must not cost its neighbours."""
        singles = [
            blocks({name: point}, self.profile.bus)[0] for name, point in block.points.items()
        ]
        answered, taken = False, 0
        for single in singles if len(singles) > 1 else ():
            try:
                self._decode(
                    single,
                    await self.words(single.unit, single.table, single.address, single.count),
                )
                answered, taken = True, taken + 1
            except RefusedError:
                continue
        # A block that was refused once, and whose every point answers, gets another chance.
        is_lasting = taken < len(singles) or block.address in self._refused
        self._refused.add(block.address)
        # A release reads beside the poller, which may have changed the blocks meanwhile.
        if answered and is_lasting and self._blocks and block in self._blocks:
            place = self._blocks.index(block)
            self._blocks[place : place + 1] = singles
        return answered

    def _decode(self, block: Block, words: list[int]) -> None:
        for name, point in block.points.items():
            start = point.address - block.address
            own = words[start : start + point.words]
            times = self._reference(point) if point.percent_of else 1.0
            if point.factor is not None:
                times = (times or 0.0) * (power_of_ten(words[point.factor - block.address]) or 0.0)
            if name.startswith(FACTOR):
                self.values[name] = power_of_ten(own[0])
            else:
                self.values[name] = decode(point, own, times) if times else None


def _charge_pct(left_kwh: float | None, full_kwh: float | None) -> float | None:
    """The two are separate estimates, so a full battery may show a little more than it holds."""
    if left_kwh is None or not full_kwh:
        return None
    soc_pct = 100 * left_kwh / full_kwh
    return 100.0 if 100 < soc_pct <= 105 else soc_pct
