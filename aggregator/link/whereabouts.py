"""At which broker each site is. What the other one still retains of it is out of date."""

import contextlib
import threading
import time

from aggregator.fleet import Fleet

_SILENT_S = 3.0


class Whereabouts:
    """Brokers go by their number, and each has a thread that calls this."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._lock = fleet, threading.Lock()
        self._at: dict[str, int] = {}
        self._live_at: dict[str, float] = {}
        self._offline: set[str] = set()
        self._elsewhere: dict[tuple[int, str], dict[str, bytes]] = {}

    def of(self, site: str) -> int:
        return self._at.get(site, 0)

    def hear(self, broker: int, site: str, leaf: str, payload: bytes, is_stored: bool) -> None:
        with self._lock:
            is_online = leaf == "online" and payload.strip() == b"true"
            if self._at.setdefault(site, broker) != broker:
                if leaf != "live":
                    self._elsewhere.setdefault((broker, site), {})[leaf] = payload
                # Between bridged brokers, `live` comes from both.
                is_silent = time.monotonic() - self._live_at.get(site, -_SILENT_S) >= _SILENT_S
                says_so = is_online and (not is_stored or site in self._offline)
                if not (says_so or (leaf == "live" and is_silent)):
                    return
                self._move(site, broker)
            if leaf == "live":
                self._live_at[site] = time.monotonic()
            self._tell(site, leaf, payload)

    def lose(self, broker: int) -> None:
        with self._lock:
            for site in [site for site, at in self._at.items() if at == broker]:
                self._tell(site, "online", b"false")
            self._elsewhere = {k: v for k, v in self._elsewhere.items() if k[0] != broker}

    def _move(self, site: str, broker: int) -> None:
        self._at[site] = broker
        for leaf, payload in self._elsewhere.pop((broker, site), {}).items():
            with contextlib.suppress(ValueError):
                self._tell(site, leaf, payload)

    def _tell(self, site: str, leaf: str, payload: bytes) -> None:
        if leaf == "online":
            (self._offline.discard if payload.strip() == b"true" else self._offline.add)(site)
        self._fleet.hear(site, leaf, payload)
