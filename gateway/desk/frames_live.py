"""The running site's frames, and their publishing."""

import asyncio
import json
import time
from collections.abc import Callable
from typing import Any

from gateway.config.site import Site
from gateway.desk.desk import Desk
from gateway.desk.frames import FrameBuilder, Moment
from gateway.desk.frames_pace import OFFER_S, Pace
from gateway.flexframe.records import Sample


class LiveFrames:
    def __init__(self, site: Site, desk: Desk) -> None:
        self._builder, self._desk = FrameBuilder(site), desk
        self._is_testing = False
        self._metered = bool(site.settings.mqtt and site.settings.mqtt.metered)
        self._has_sample = asyncio.Event()

    def note(self, sample: Sample) -> None:
        self._is_testing = sample["test"] is not None
        self._has_sample.set()

    async def all(self) -> dict[str, dict[str, Any]]:
        await self._has_sample.wait()
        names = [name for name in self._builder.ders if name in self._desk.states]
        return {name: self._frame(name) for name in names}

    async def publish(self, send: Callable[[str, str], None]) -> None:
        paces = {
            name: Pace(der.rated_kw, self._metered) for name, der in self._builder.ders.items()
        }
        # Until the first sample it is not known whether a test is running.
        await self._has_sample.wait()
        while True:
            for name, pace in paces.items():
                if name not in self._desk.states:  # A reload has just removed it.
                    continue
                if pace.is_due(frame := self._frame(name), time.monotonic()):
                    send(name, json.dumps(frame, separators=(",", ":")))
                # A command need not wait for the frames of a large site.
                await asyncio.sleep(0)
            await asyncio.sleep(OFFER_S)

    def _frame(self, name: str) -> dict[str, Any]:
        desk = self._desk
        moment = Moment(time.time(), self._is_testing, desk.clock_is_wrong)
        state, bids, window = desk.states[name], desk.bids(name), desk.startup(name)
        return self._builder.frame(name, state, moment, bids, window).as_published()
