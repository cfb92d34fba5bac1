"""What the page shows. The orders are measured each second, however many pages are open."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import structlog

from aggregator.fleet import Fleet, Site
from aggregator.jobs.record import Dispatch
from aggregator.model import Market, Order
from aggregator.page import orders, sites
from aggregator.page.orders import Booked, Measured
from aggregator.signal.standing import Standing
from aggregator.store.database import Database
from aggregator.store.registry import RefusedError, Registry

HISTORY_S, STALE_S = 300, 4.0
REREAD_S = 10.0
"""How old the record of an order that is not running may be."""
REACH_S = 86400.0
"""An order that ended longer ago is left out."""

log = structlog.get_logger()


@dataclass(frozen=True)
class _Look:
    """One moment, so that the sites and the orders on the page agree."""

    at: float
    time_s: float
    orders: list[dict[str, Any]]
    signals: list[dict[str, Any]]
    fleet: dict[str, Site]
    stakes: dict[str, sites.Stake]

    @cached_property
    def ranked(self) -> list[sites.Ranked]:
        return sites.worst_first(self.fleet, self.stakes, self.at)


class Overview:
    def __init__(
        self,
        name: str,
        database: Database,
        fleet: Fleet,
        signals: Callable[[], list[Standing]],
        health: Callable[[], dict[str, Any]],
    ) -> None:
        self._name, self._database, self._fleet, self._health = name, database, fleet, health
        self._signals = signals
        self._booked: dict[str, Booked] = {}
        self._were_open: set[str] = set()
        self._history: deque[dict[str, Any]] = deque(maxlen=HISTORY_S)
        self._look: _Look | None = None
        self._reread_at = self._asked_at = -math.inf
        self._fault: str | None = None
        self._lock = threading.Lock()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self.look(time.monotonic(), time.time())
                self._fault = None
            except Exception as error:  # The page then says so, and dispatch goes on.
                if not self._fault:
                    log.exception("the page's figures cannot be made")
                self._fault = str(error)
            stop.wait(1.0)

    def look(self, now: float, now_s: float) -> None:
        self._read(now, now_s)
        booked, fleet = list(self._booked.values()), self._fleet.sites()
        lives = {name: sites.fresh(site, now) for name, site in fleet.items()}
        measured, stakes = orders.measure(booked, lives, now, now_s)
        # The running ones first, and then by how near to now they are.
        booked.sort(
            key=lambda e: (not e.runs(now_s), max(e.order.start_s - now_s, now_s - e.order.end_s))
        )
        rows = [orders.row(each, measured.get(each.order.ref), now_s) for each in booked]
        power = [each for ref, each in measured.items() if self._booked[ref].is_power]
        reserves = [each for ref, each in measured.items() if not self._booked[ref].is_power]
        signals = [e for e in self._signals() if e.requested_kw is not None or e.sites]
        power += [orders.measure_signal(each, stakes) for each in signals]
        signal_rows = [each.model_dump(exclude={"sites"}) for each in signals]
        with self._lock:
            self._history.append(
                {"time_s": round(now_s, 3), "power": _sum(power), "reserves": _sum(reserves)}
            )
            self._look = _Look(now, now_s, rows, signal_rows, fleet, stakes)

    def _read(self, now: float, now_s: float) -> None:
        is_due = now - self._reread_at >= REREAD_S
        with Registry.opened(self._database) as registry:
            found = {each.ref: each for each in registry.open_orders()}
            is_open = set(found)
            if is_due and now - self._asked_at < REREAD_S:
                found, self._reread_at = {e.ref: e for e in registry.all(Order)}, now
            else:
                for ref, each in self._booked.items():
                    if ref not in found and (
                        order := registry.find(Order, ref) if ref in self._were_open else each.order
                    ):
                        found[ref] = order
            booked = {}
            for ref, order in found.items():
                if order.end_s < now_s - REACH_S:
                    continue
                known = self._booked.get(ref)
                is_near = order.start_s < now_s + REREAD_S or self._reread_at == now
                if (
                    not known
                    or known.order != order
                    or (ref in self._were_open and ref not in is_open)
                    or (ref in is_open and (is_near or known.record.state == "waiting"))
                ):
                    record = Dispatch.model_validate(registry.dispatch(ref) | {"frames": {}})
                    record.anchor(order.start_s, order.step_s)
                    known = Booked(order, registry.get(Market, order.market), record)
                booked[ref] = known
        self._booked, self._were_open = booked, is_open

    def answer(
        self, now: float, since_s: float, site_count: int, order_count: int, state: str, find: str
    ) -> dict[str, Any]:
        with self._lock:
            self._asked_at, look = now, self._look
            if not look or now - look.at > STALE_S:
                raise RefusedError(503, self._fault or "the pool has no figures of this moment")
            ranked, history = look.ranked, list(self._history)
        found = [e for e in ranked if state in ("", e.state) and find.lower() in e.name.lower()]
        counts = Counter(each.state for each in ranked)
        return self._health() | {
            "pool": self._name,
            "time_s": look.time_s,
            "history": [each for each in history[:-1] if each["time_s"] > since_s] + history[-1:],
            "signals": look.signals,
            "site_states": {each: counts[each] for each in sites.STATES if counts[each]},
            "sites": [each.row(look.at) for each in found[:site_count]],
            "sites_left_out": max(0, len(found) - site_count),
            "order_states": Counter(each["state"] for each in look.orders if each["is_running"]),
            "orders": look.orders[:order_count],
            "orders_left_out": max(0, len(look.orders) - order_count),
        }


def _sum(parts: list[Measured]) -> list[float | None]:
    """The requested, the delivered and the unknown kW."""
    is_blind = any(e.is_blind for e in parts) and all(
        e.is_blind or not e.requested_kw for e in parts
    )
    return [
        round(sum(each.requested_kw for each in parts), 3),
        None if is_blind else round(sum(each.delivered_kw for each in parts), 3),
        round(sum(each.unknown_kw for each in parts), 3),
    ]
