"""What a device's flash budget owes, kept so that a crash loop cannot wear the flash out.

Its times are monotonic, so no step of the wall clock refills the budget. After a reboot only the
time since the boot is known to have passed, and so only that counts.
"""

import asyncio
import contextlib
from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel, FiniteFloat, ValidationError

from gateway.drivers.flash import DAY_S
from gateway.state import json_file

SAVE_S = 0.2
"""A write to flash waits this long for its record, and then goes ahead without it."""
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class _Saved(BaseModel):
    device: str
    boot: str
    at_s: FiniteFloat
    owed_s: dict[str, FiniteFloat]


class FlashRecord:
    def __init__(self, state_dir: Path, name: str, device: str) -> None:
        self._file, self._device, self._boot = state_dir / "flash" / f"{name}.json", device, ""
        with contextlib.suppress(OSError):
            self._boot = BOOT_ID.read_text().strip()
        self._unsaved: _Saved | None = None
        self._saving: asyncio.Task[None] | None = None

    def paid_until(self) -> dict[str, float]:
        """Empty where the file is damaged, or is another device's."""
        try:
            saved = _Saved.model_validate(json_file.read(self._file))
        except ValidationError:
            return {}
        since_s = saved.at_s if saved.boot == self._boot else 0.0
        owed_s = saved.owed_s if saved.device == self._device else {}
        return {place: since_s + min(each, 2 * DAY_S) for place, each in owed_s.items()}

    async def keep(self, now: float, paid_until: Mapping[str, float]) -> None:
        """A disk that has not finished the last save is not waited for again."""
        owed_s = {place: until - now for place, until in paid_until.items() if until > now}
        self._unsaved = _Saved(device=self._device, boot=self._boot, at_s=now, owed_s=owed_s)
        if self._saving is None or self._saving.done():
            self._saving = asyncio.create_task(self._save())
            await asyncio.wait([self._saving], timeout=SAVE_S)

    async def _save(self) -> None:
        while saved := self._unsaved:
            self._unsaved = None
            with contextlib.suppress(OSError):
                await asyncio.to_thread(self._write, saved)

    def _write(self, saved: _Saved) -> None:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        json_file.write(self._file, saved.model_dump())
