"""The status for the aggregator. It is made from memory, so that it can tell of a failed disk."""

import asyncio
import heapq
import shutil
import time
from importlib.metadata import version
from pathlib import Path
from typing import Protocol

from gateway.config.site import Site
from gateway.daemon.service.certificate_watch import CertificateWatch
from gateway.daemon.service.control_link import ControlLink
from gateway.daemon.service.slot import Slot
from gateway.daemon.service.status_filter import StatusFilter
from gateway.flexframe.delivery import verdict
from gateway.flexframe.records import Event, rfc3339
from gateway.flexframe.status import AlarmStatus, GatewayStatus, OrderStatus
from gateway.local_api.alarms import remedy
from gateway.local_api.orders import describe_waiting
from gateway.local_api.replies import ControlStatus
from gateway.local_api.requests import RequestError
from gateway.orders.handler import OrderHandler
from gateway.store.recorder import Recorder
from gateway.uplink.mqtt import MqttUplink

LOOK_S = 1.0
DISK_S = 0.5
"""A disk that takes longer to tell its free space is reported without it."""
SILENT_S = 5.0
"""Once control has not answered for this long, the state is not known."""
MAX_ORDERS, MAX_ORDERS_METERED = 100, 10
_UNWRITABLE = ("store_unwritable", "store_newer_format", "orders_unwritable")


class Sources(Protocol):
    """The parts of the service that the status tells of."""

    site: Site
    control: ControlLink
    handler: OrderHandler
    recorder: Recorder
    mqtt: Slot[MqttUplink]
    certificates: Slot[CertificateWatch]


class StatusPublisher:
    def __init__(self, parts: Sources) -> None:
        self._parts, self._version = parts, version("dergate")
        self._control: ControlStatus | None = None
        self._free_mb: int | None = None
        self._measuring: asyncio.Task[int | None] | None = None
        self._is_stopped = False
        self._unreleased: dict[str | None, AlarmStatus] = {}

    def note(self, event: Event) -> None:
        """A DER that could not be released is the one alarm that is still true after a stop."""
        if event.code == "release_failed" and event.kind == "cleared":
            self._unreleased.pop(event.subject, None)
        elif event.code == "release_failed":
            self._unreleased[event.subject] = {
                "code": event.code,
                "subject": event.subject,
                "message": event.message,
                "since": event.time,
                "remedy": remedy(event.code),
                "cause": None,
            }

    def note_stop(self) -> None:
        """Only for a stop in good order. After a kill, nobody knows what the DERs hold."""
        self._is_stopped = True
        if mqtt := self._parts.mqtt.part:
            mqtt.status_topic.publish(self._status("stopped", [*self._unreleased.values()], []))

    async def run(self) -> None:
        parts, heard_at = self._parts, time.monotonic()
        told, changes = None, StatusFilter(metered=False)
        while True:
            # Also at first: until the devices have answered, their alarms mean nothing.
            await asyncio.sleep(LOOK_S)
            if not parts.mqtt.part:
                continue
            try:
                self._control, heard_at = await parts.control.status(), time.monotonic()
            except RequestError:
                if time.monotonic() - heard_at < SILENT_S:
                    continue
            self._free_mb = await self._measure_disk()
            control, now = self._control, time.monotonic()
            state = verdict(control) if control and now - heard_at < SILENT_S else "unknown"
            alarms, running = (control["alarms"], control["orders"]) if control else ([], [])
            status = self._status(state, alarms, running)
            if (mqtt := parts.mqtt.part) and not self._is_stopped:
                # With no link, each is due, so that the next connection begins with a fresh one.
                if mqtt is not told or not mqtt.status()["connected"]:
                    told, changes = mqtt, StatusFilter(self._is_metered)
                if changes.is_due(status, now):
                    mqtt.status_topic.publish(status)

    async def _measure_disk(self) -> int | None:
        """Anew for each status. A failing disk may never answer, so it is asked once at a time."""
        if not self._measuring or self._measuring.done():
            state_dir = self._parts.site.settings.site.state_dir
            self._measuring = asyncio.create_task(asyncio.to_thread(_free_mb, state_dir))
        done, _ = await asyncio.wait([self._measuring], timeout=DISK_S)
        return self._measuring.result() if done else None

    @property
    def _is_metered(self) -> bool:
        mqtt = self._parts.site.settings.mqtt
        return bool(mqtt and mqtt.metered)

    def _status(
        self, state: str, alarms: list[AlarmStatus], running: list[OrderStatus]
    ) -> GatewayStatus:
        parts, wall_s = self._parts, time.time()
        begun = {(each["source"], each["id"]) for each in running}
        waiting = [
            order
            for order in parts.handler.orders.values()
            if order.source == "mqtt" and order.end_s > wall_s and ("mqtt", order.id) not in begun
        ]
        most = MAX_ORDERS_METERED if self._is_metered else MAX_ORDERS
        soonest = heapq.nsmallest(most, waiting, key=lambda order: (order.start_s, order.id))
        running = sorted(running, key=lambda each: (each["source"] == "mqtt", each["id"]))
        orders = [*running, *(describe_waiting(order, wall_s) for order in soonest)][:most]
        store, watch = parts.recorder.status(), parts.certificates.part
        faults = parts.recorder.alarms + parts.handler.alarms
        return {
            "time": rfc3339(wall_s),
            "version": self._version,
            "state": state,
            "alarms": _for_the_aggregator(alarms),
            "alarms_left_out": 0,
            "orders": orders,
            "orders_running": len(running),
            "orders_waiting": len(waiting),
            "orders_left_out": len(running) + len(waiting) - len(orders),
            "resends_open": len(parts.handler.resends.open),
            "disk": {
                "writable": self._free_mb != 0 and not any(a.code in _UNWRITABLE for a in faults),
                "free_mb": self._free_mb,
                "history_mb": store["size_mb"],
                "stream": store["stream"],
                "unsent_samples": store["unsent_samples"],
            },
            "clock": {
                "synced": bool(self._control and self._control["clock_synced"]),
                "wrong": parts.handler.clock_is_wrong,
            },
            "certificates": watch.status() if watch else [],
        }


def _free_mb(folder: Path) -> int | None:
    try:
        return shutil.disk_usage(folder).free // 10**6
    except OSError:
        return None


def _for_the_aggregator(alarms: list[AlarmStatus]) -> list[AlarmStatus]:
    """An outage is over by the time that a status can tell of it."""
    outage = "mqtt_disconnected"
    found: list[AlarmStatus] = [
        {**alarm, "cause": None} if alarm["cause"] and alarm["cause"]["code"] == outage else alarm
        for alarm in alarms
        if alarm["code"] != outage
    ]
    # Causes come first, since the end of a long list is left out.
    return sorted(found, key=lambda alarm: (alarm["code"] == "order_unmet", bool(alarm["cause"])))
