"""The pool as an IEC 104 station: it shows the totals, and each setpoint is a signal."""

import asyncio
import threading
import time
from typing import Any

import structlog

from aggregator.settings import PoolStation
from aggregator.signal.activator import Activator
from aggregator.signal.standing import SiteStanding
from aggregator.signal.terms import PRODUCTS, Product
from gateway.iec104.commands import Setpoint
from gateway.iec104.image import Snapshot
from gateway.iec104.station import Station

MAX_KW = 1e9
_LOOK_S = 0.2
_SETS: dict[str, Product] = {f"set_{product}_kw": product for product in PRODUCTS}

log = structlog.get_logger()


class TsoStation:
    def __init__(self, settings: PoolStation, activator: Activator) -> None:
        """Raises CredentialError."""
        settings.tls_context()
        self._area, self._activator = settings.control_area, activator
        self._station = Station(settings, 0.0, self._obey, self._look)

    def status(self) -> dict[str, Any]:
        station = self._station
        found = {"listen": station.settings.listen, "up": station.is_up, "fault": station.fault}
        return found | {"connections": station.masters}

    def run(self, stop: threading.Event) -> None:
        asyncio.run(self._serve(stop))

    async def _serve(self, stop: threading.Event) -> None:
        async with asyncio.TaskGroup() as group:
            serving, shown_at, fault = group.create_task(self._station.run()), None, None
            while not stop.is_set():
                if shown_at != self._activator.stepped_at:
                    shown_at = self._activator.stepped_at
                    self._station.refresh_soon()
                if fault != self._station.fault and (fault := self._station.fault):
                    log.error("the IEC 104 station is down", cause=fault)
                await asyncio.sleep(_LOOK_S)
            serving.cancel()

    async def _obey(self, setpoint: Setpoint) -> bool:
        if is_sound := abs(setpoint.value) <= MAX_KW:
            power_kw = round(setpoint.value, 3)
            self._activator.request(_SETS[setpoint.name], self._area, power_kw, setpoint.lease_s)
        return is_sound

    async def _look(self) -> Snapshot:
        """It is as old as the follower's last step, so a follower that hangs shows as stale."""
        age_s = time.monotonic() - self._activator.stepped_at
        found: dict[str, float | None] = {}
        sites: dict[str, SiteStanding] = {}
        is_read = True
        for product in PRODUCTS:
            each = self._activator.standing(product, self._area)
            sites |= each.sites
            is_read &= each.held_up_kw is not None
            found |= {
                f"{product}_kw": each.measured_kw,
                f"{product}_requested_kw": each.requested_kw or 0.0,
                f"{product}_assumed_kw": each.assumed_kw,
                f"{product}_up_maintained_kw": each.available_up_kw,
                f"{product}_down_maintained_kw": each.available_down_kw,
                f"{product}_up_sold_kw": each.held_up_kw,
                f"{product}_down_sold_kw": each.held_down_kw,
            }
        measured = [each for each in sites.values() if each.power_kw is not None]
        found["sites_unmeasured"] = len(sites) - len(measured) if is_read else None
        if measured or (is_read and not sites):
            found["power_kw"] = sum(each.power_kw or 0.0 for each in measured)
            found["baseline_kw"] = sum(each.baseline_kw or 0.0 for each in measured)
        return Snapshot(time.time() - age_s, found.get)
