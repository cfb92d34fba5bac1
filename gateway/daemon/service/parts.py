"""What the service process is made of.

To add a part, give it `alarms` and `run()`, and add one `self._slot(...)` to `Parts`. It is then
started, stopped, asked for its alarms, and kept or rebuilt at a reload. A part that calls another
looks it up in its slot each time, since a reload may have replaced it.
"""

import asyncio
import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from gateway.config.site import Site
from gateway.daemon import discovery
from gateway.daemon.service.certificate_watch import CertificateWatch
from gateway.daemon.service.control_link import ControlLink
from gateway.daemon.service.forecasting import Forecasting
from gateway.daemon.service.frame_publisher import FramePublisher
from gateway.daemon.service.proof_keeper import ProofKeeper
from gateway.daemon.service.reload import Reloader
from gateway.daemon.service.slot import Job, P, Part, Slot, files, with_files
from gateway.daemon.service.speed_keeper import SpeedKeeper
from gateway.daemon.service.status_publisher import StatusPublisher
from gateway.daemon.service.trust_keeper import TrustKeeper
from gateway.daemon.service.unmatched_lockouts import UnmatchedLockouts
from gateway.flexframe.records import Alarm, Sample
from gateway.local_api.orders import order_list, with_unmet
from gateway.local_api.replies import OrderList, Status
from gateway.orders.handler import OrderHandler
from gateway.orders.parsing import id_in
from gateway.store.detail import DetailWriter
from gateway.store.recorder import Recorder
from gateway.uplink.iec104 import SiteStation
from gateway.uplink.mqtt import Inbox, MqttUplink
from gateway.uplink.mqtt.resender import Resender

if TYPE_CHECKING:
    from gateway.uplink.modbus.server import ModbusServer
    from gateway.uplink.web.server import WebServer


class Parts:
    def __init__(self, site: Site, control: ControlLink) -> None:
        self.site, self.control = site, control
        self.seq: int | None = None
        self._slots: list[Slot[Any]] = []
        self._ending: set[asyncio.Task[None]] = set()
        settings, state_dir = site.settings, site.settings.site.state_dir

        # These last as long as the process, and `change_to` tells them of a new site.
        self.handler = OrderHandler(site, control.hand_over, control.offer)
        control.on_change = self._refresh_station
        self.recorder = Recorder(state_dir, settings.store, outbox=settings.mqtt is not None)
        self.handler.get_room_from(self.recorder.make_room)
        self.detail = DetailWriter(state_dir, settings.store)
        self.speeds = SpeedKeeper(site, lambda: self.handler.measured)
        self.trust = TrustKeeper(site, control.ask)
        self.proofs = ProofKeeper(site)
        self.frames = FramePublisher(site, self.handler)
        self.reloader = Reloader(control, lambda: self.site, self.handler)
        self._inbox = Inbox(self.handler.submit, id_in)
        self._resender = Resender(self.handler.resends, self.recorder)
        self.publisher = StatusPublisher(self)

        self.mqtt = self._slot(
            self._mqtt,
            basis=lambda site: (site.settings.site.id, with_files(site.settings.mqtt)),
            update=lambda mqtt, site: mqtt.reload(site.settings.ders),
        )
        self.station = self._slot(
            self._station,
            basis=lambda site: (table := site.settings.iec104) and (table.interface, files(table)),
            update=_update_station,
        )
        self.modbus = self._slot(self._modbus, basis=lambda site: site.settings.modbus_server)
        self.web = self._slot(
            self._web,
            basis=lambda site: with_files(site.settings.web),
            update=lambda web, site: web.change_to(site.settings),
        )
        self.certificates = self._slot(
            CertificateWatch, basis=lambda _: None, update=CertificateWatch.change_to
        )
        self._slot(UnmatchedLockouts)
        self._slot(self._frame_sender)
        self._slot(self._forecasting)
        self._slot(lambda site: Job(partial(discovery.announce, site)))

    def _mqtt(self, site: Site) -> MqttUplink | None:
        settings = site.settings
        if not settings.mqtt:
            return None
        return MqttUplink(
            settings.site.id,
            settings.mqtt,
            self.recorder,
            self._inbox,
            settings.ders,
            self._resender,
        )

    def _station(self, site: Site) -> SiteStation | None:
        settings = site.settings
        if not settings.iec104:
            return None
        lease = self.handler.leases.lease
        return SiteStation(settings.iec104, settings.rated_kw, lease, self.control.status)

    def _refresh_station(self) -> None:
        if station := self.station.part:
            station.refresh_soon()

    def _modbus(self, site: Site) -> "ModbusServer | None":
        if not site.settings.modbus_server:
            return None
        from gateway.uplink.modbus.server import ModbusServer

        return ModbusServer(site.settings.modbus_server, self.handler.leases, self.control.status)

    def _web(self, site: Site) -> "WebServer | None":
        if not site.settings.web:
            return None
        from gateway.uplink.web.server import WebServer

        return WebServer(site.settings.web, site.settings, self.status)

    def _frame_sender(self, _: Site) -> Job | None:
        mqtt = self.mqtt.part
        return Job(partial(self.frames.publish, mqtt.frames.publish)) if mqtt else None

    def _forecasting(self, site: Site) -> Forecasting | None:
        if not site.settings.forecast:
            return None
        offer = self.mqtt.part.publish_forecast if self.mqtt.part else lambda _: None
        return Forecasting(site, offer, lambda: not self.handler.clock_is_wrong)

    def change_to(self, site: Site) -> None:
        self.site, settings = site, site.settings
        self.handler.change_to(site)
        self.recorder.change_to(settings.store, outbox=settings.mqtt is not None)
        self.detail.change_to(settings.store)
        for each in (self.speeds, self.trust, self.proofs, self.frames):
            each.change_to(site)

    def note(self, sample: Sample) -> None:
        self.frames.note_sample()
        if station := self.station.part:
            station.note(sample)
        if mqtt := self.mqtt.part:
            mqtt.publish_live({**sample, "seq": self.seq})

    @property
    def alarms(self) -> list[Alarm]:
        lasting = self.recorder, self.handler, self.detail, self.speeds, self.reloader
        found = [alarm for part in (*lasting, self._resender) for alarm in part.alarms]
        return found + [alarm for slot in self._slots if slot.part for alarm in slot.part.alarms]

    async def status(self) -> Status:
        return {
            **await self.control.status(),
            "seq": self.seq,
            "store": self.recorder.status(),
            "mqtt": self.mqtt.part.status() if self.mqtt.part else None,
            "service_pid": os.getpid(),
            "reloads": self.reloader.done,
            "iec104": self.station.part.status() if self.station.part else None,
            "modbus_server": self.modbus.part.status() if self.modbus.part else None,
            "web": self.web.part.status() if self.web.part else None,
        }

    async def orders(self) -> OrderList:
        status, standing_kw = await self.control.status(), self.site.standing_orders().sold_kw
        listed = order_list(
            status["orders"], self.handler.orders.values(), standing_kw, time.time()
        )
        return with_unmet(listed, status["alarms"], self.site.settings.ders)

    def fill_slots(self, group: asyncio.TaskGroup) -> None:
        """A new part waits for all that are ending, since it may take over the port of any."""
        ending = [*self._ending, *(slot.vacate_for(self.site) for slot in self._slots)]
        self._ending = waited_for = {task for task in ending if task and not task.done()}

        async def run(part: Part) -> None:
            if waited_for:
                await asyncio.wait(waited_for)
            await part.run()

        for slot in self._slots:
            slot.fill(self.site, lambda part: group.create_task(run(part)))

    def cancel(self) -> asyncio.Task[None] | None:
        """Returns MQTT's task, which needs the order handler until its commands are answered."""
        return {slot: slot.cancel() for slot in self._slots}[self.mqtt]

    def _slot(
        self,
        build: Callable[[Site], P | None],
        basis: Callable[[Site], object] = lambda _: object(),
        update: Callable[[P, Site], None] = lambda *_: None,
    ) -> Slot[P]:
        """With no `basis`, each reload builds the part anew."""
        self._slots.append(slot := Slot(build, basis, update))
        return slot


def _update_station(station: SiteStation, site: Site) -> None:
    assert site.settings.iec104
    station.change_to(site.settings.iec104, site.settings.rated_kw)
