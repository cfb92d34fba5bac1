"""The gateway as an IEC 104 station: it shows samples, and each setpoint is a leased order."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, Protocol

from gateway.config.iec104 import Iec104Settings
from gateway.flexframe.commands import Ack
from gateway.flexframe.records import Alarm, Sample
from gateway.iec104.commands import Setpoint
from gateway.iec104.image import Snapshot
from gateway.iec104.station import Station
from gateway.local_api.replies import Iec104Status
from gateway.local_api.requests import RequestError
from gateway.uplink import values

Fresh = Callable[[], Awaitable[Sample]]
"""Raises RequestError."""


class Lease(Protocol):
    async def __call__(
        self,
        fields: dict[str, Any],
        lease_s: float,
        peer: str,
        *,
        deadline: float,
        is_wanted: Callable[[], bool],
    ) -> Ack: ...


class SiteStation(Station):
    def __init__(
        self, settings: Iec104Settings, rated_kw: float, lease: Lease, fresh: Fresh
    ) -> None:
        super().__init__(settings, rated_kw, partial(_order, lease), partial(_look, fresh))

    def note(self, sample: Sample) -> None:
        self.show(_snapshot(sample))

    @property
    def alarms(self) -> list[Alarm]:
        return [Alarm(code="iec104_down", message=self.fault)] if self.fault else []

    def status(self) -> Iec104Status:
        return {"listen": self.settings.listen, "up": self.is_up, "connections": self.masters}


def _snapshot(sample: Sample) -> Snapshot:
    unix_s = datetime.fromisoformat(sample["time"]).timestamp()
    return Snapshot(unix_s, lambda name: values.shown(name, sample))


async def _look(fresh: Fresh) -> Snapshot | None:
    with suppress(RequestError):
        return _snapshot(await fresh())
    return None


async def _order(lease: Lease, setpoint: Setpoint) -> bool:
    ack = await lease(
        values.command_fields(setpoint.name, values.as_meant(setpoint.value)),
        setpoint.lease_s,
        setpoint.peer,
        deadline=setpoint.deadline,
        is_wanted=setpoint.is_wanted,
    )
    return ack.status == "accepted"
