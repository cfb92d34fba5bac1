"""What the sites have last said of themselves."""

import contextlib
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pydantic_core import from_json

from gateway.flexframe.delivery import verdict
from gateway.flexframe.forecast import Forecast
from gateway.flexframe.frame import Frame

LIVE_S = 90.0
"""A metered site sends its live sample once a minute."""
Key = tuple[str, str]


@dataclass(frozen=True)
class Heard:
    """A message, and when it came by the monotonic clock. Most are replaced before any is read."""

    at: float
    payload: bytes

    @cached_property
    def fields(self) -> dict[str, Any]:
        """As the site sent them, so any may be missing or of another type."""
        with contextlib.suppress(ValueError):
            if isinstance(found := from_json(self.payload, allow_inf_nan=False), dict):
                return found
        return {}

    def number(self, *path: str) -> float | None:
        found: Any = self.fields
        for key in path:
            found = found.get(key) if isinstance(found, dict) else None
        return float(found) if type(found) in (int, float) and abs(found) < 1e12 else None


@dataclass(slots=True)
class Site:
    online: bool = False
    frames: dict[str, Frame] = field(default_factory=dict)
    forecast: Forecast | None = None
    live: Heard | None = None
    status: Heard | None = None
    live_gap_s: float = 0.0
    """Between its last two live samples."""

    @property
    def state(self) -> str | None:
        """Whether it delivers what it has sold, by its newest live sample."""
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
            if self.online and self.live and time.monotonic() - self.live.at < LIVE_S:
                return verdict(self.live.fields)
        return None


class Fleet:
    """The link's thread writes, and any thread reads copies."""

    def __init__(self) -> None:
        self.changed = threading.Event()
        """Set when a site or a DER comes or goes, or a command is refused."""
        self._sites: dict[str, Site] = defaultdict(Site)
        self._lock = threading.Lock()

    def hear(self, name: str, leaf: str, payload: bytes) -> None:
        """Raises ValueError for a payload that is not what its topic should have."""
        with self._lock:
            site = self._sites[name]
            if leaf == "live":
                before, site.live = site.live, Heard(time.monotonic(), payload)
                site.live_gap_s = site.live.at - before.at if before else 0.0
            elif leaf == "status":
                site.status = Heard(time.monotonic(), payload)
            elif leaf == "online":
                site.online = payload.strip() == b"true"
                self.changed.set()
            elif leaf == "forecast":
                site.forecast = Forecast.model_validate_json(payload) if payload else None
            elif leaf.startswith("frames/"):
                self._take_frame(site, (name, leaf.removeprefix("frames/")), payload)

    def _take_frame(self, site: Site, key: Key, payload: bytes) -> None:
        before = site.frames.pop(key[1], None)
        frame = Frame.model_validate_json(payload) if payload else None
        # The broker's ACL vouches for the topic, and for nothing in the payload.
        if frame and (frame.type.site, frame.type.name) == key:
            site.frames[key[1]] = frame
        if not (before and frame) or before.status.unavailable != frame.status.unavailable:
            self.changed.set()

    def sites(self) -> dict[str, Site]:
        with self._lock:
            return {
                name: replace(each, frames=dict(each.frames))
                for name, each in self._sites.items()
                if each.frames
            }

    def usable(self) -> dict[Key, Frame]:
        return {
            (name, der): frame
            for name, site in self.sites().items()
            for der, frame in site.frames.items()
            if site.online and frame.status.unavailable is None and frame.active_power
        }

    def site(self, name: str) -> Site:
        with self._lock:
            found = self._sites.get(name, Site())
            return replace(found, frames=dict(found.frames))

    def frame(self, key: Key) -> Frame | None:
        with self._lock:
            return self._sites[key[0]].frames.get(key[1])

    def has_stopped(self, name: str) -> bool:
        """Whether its gateway has said that it released its DERs."""
        with self._lock:
            site = self._sites[name]
            return bool(site.status and site.status.fields.get("state") == "stopped")

    def power_kw(self, key: Key) -> float | None:
        with self._lock:
            live = self._sites[key[0]].live
        is_fresh = live and time.monotonic() - live.at < LIVE_S
        return live.number("ders", key[1], "power_kw") if live and is_fresh else None


def flexibility(frames: list[Frame]) -> dict[str, Any]:
    powers = [frame.active_power for frame in frames if frame.active_power]
    reserves_kw: dict[str, float] = defaultdict(float)
    for power in powers:
        for product, kw in power.reserves_kw.items():
            reserves_kw[product] += kw
    return {
        "sites": len({frame.type.site for frame in frames}),
        "ders": len(frames),
        "power_kw": round(sum(each.power_kw or 0 for each in powers), 3),
        "up_kw": round(sum(each.up_kw for each in powers), 3),
        "down_kw": round(sum(each.down_kw for each in powers), 3),
        "reserves_kw": {product: round(kw, 3) for product, kw in reserves_kw.items()},
    }
