"""The alarm for a lock-out whose DER an edit of the site file has taken away."""

import asyncio

from gateway.config.site import Site
from gateway.flexframe.records import Alarm
from gateway.state import lockouts

LOOK_S = 2.0


class UnmatchedLockouts:
    def __init__(self, site: Site) -> None:
        self.alarms: list[Alarm] = []
        self._settings = site.settings

    async def run(self) -> None:
        state_dir = self._settings.site.state_dir
        while True:
            self.alarms = [
                Alarm(
                    code="lockout_unmatched",
                    subject=name,
                    message=f"{name} is locked out, but no DER has its name or its address",
                )
                for name in await asyncio.to_thread(lockouts.unmatched, state_dir, self._settings)
            ]
            await asyncio.sleep(LOOK_S)
