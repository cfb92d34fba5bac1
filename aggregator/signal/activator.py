"""Runs the followers on the real clock, and sends what they decide.

One thread follows. Others read the orders and store the signal, so a slow database never holds
up a signal.
"""

import threading
import time
from contextlib import suppress

import structlog

from aggregator.fleet import Fleet
from aggregator.link.broker_link import Link, Sent
from aggregator.signal.follower import Follower
from aggregator.signal.history import History
from aggregator.signal.holdings import Book, holdings, read_book
from aggregator.signal.standing import Standing, standing
from aggregator.signal.terms import PRODUCTS, Activation, Area, Part, Product, Signal
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry

TICK_S = 1.0
GAP_S = 0.2
"""Between two steps. A gateway so gets at most 10 commands a second, of the 50 that it takes."""

log = structlog.get_logger()


class Activator:
    def __init__(self, database: Database, link: Link, fleet: Fleet) -> None:
        self.history = History(database)
        self.jobs = self.follow, self.watch_orders, self.history.run
        self.stepped_at = time.monotonic()
        self._database, self._link, self._fleet = database, link, fleet
        self._followers = {each: Follower(each, self.stepped_at) for each in PRODUCTS}
        self._signals: dict[Product, dict[Area, Signal]] = {each: {} for each in PRODUCTS}
        self._parts: dict[Product, dict[str, Part]] = {}
        self._unanswered: list[tuple[Product, Activation, Sent]] = []
        self._refusals: dict[Product, dict[str, str | None]] = {each: {} for each in PRODUCTS}
        self._book: Book | None = None
        self._lock, self._has_news = threading.Lock(), threading.Event()

    def request(self, product: Product, area: Area, power_kw: float, lease_s: float) -> None:
        """From any thread. It replaces the signal of that product and area."""
        with self._lock:
            signals = self._signals[product]
            if area not in signals:
                log.info("a signal has begun", product=product, control_area=area)
            self._signals[product] = signals | {area: Signal(power_kw, time.monotonic() + lease_s)}
            self.history.note(product, area, power_kw, time.time(), lease_s)
        self._has_news.set()

    def standing(self, product: Product, area: Area) -> Standing:
        now = time.monotonic()
        signals = self._in_force(product, now)
        parts, refusals = self._parts.get(product), self._refusals[product]
        return standing(product, area, signals, parts, refusals, time.time() - now)

    def standings(self) -> list[Standing]:
        """For each product the pool's, and that of each area which has a signal of its own."""
        return [
            self.standing(product, area)
            for product in PRODUCTS
            for area in (None, *sorted(filter(None, self._in_force(product, time.monotonic()))))
        ]

    def follow(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._has_news.clear()
            self.step()
            if not stop.wait(GAP_S):
                self._has_news.wait(self.stepped_at + TICK_S - time.monotonic())

    def watch_orders(self, stop: threading.Event) -> None:
        """While the database fails, no order can change, and the dispatcher logs the cause."""
        while not stop.is_set():
            with suppress(DatabaseError):
                self.read_orders()
            stop.wait(TICK_S / 2)
        self._has_news.set()

    def read_orders(self) -> None:
        with Registry.opened(self._database) as registry:
            before, self._book = self._book, read_book(registry, time.time())
        if before is None:
            self._has_news.set()

    def step(self) -> None:
        self._note_answers()
        sites = self._fleet.sites()
        now, wall_s, book = time.monotonic(), time.time(), self._book
        if book is None:
            self.stepped_at = now
            return
        for product, follower in self._followers.items():
            found = holdings(product, book, sites, follower.engaged(now), now, wall_s)
            for each in follower.step(now, self._in_force(product, now), found):
                terms = {"power_kw": each.power_kw, "end": wall_s + each.ends_at - now}
                sent = self._link.send(each.site, "activation", None, product=product, **terms)
                self._unanswered.append((product, each, sent))
            self._parts[product] = follower.parts(now)
        self.history.note_up(wall_s)
        self.stepped_at = now

    def _in_force(self, product: Product, now: float) -> dict[Area, Signal]:
        with self._lock:
            signals = self._signals[product]
            self._signals[product] = found = {a: s for a, s in signals.items() if now < s.lapses_at}
        for area in signals.keys() - found.keys():
            log.info("a signal has lapsed", product=product, control_area=area)
        return found

    def _note_answers(self) -> None:
        waiting, self._unanswered = self._unanswered, []
        for product, activation, sent in waiting:
            if not (sent.refusal or sent.ack):
                self._unanswered.append((product, activation, sent))
                continue
            is_accepted = sent.ack.status == "accepted" if sent.ack else None
            self._followers[product].note_answer(time.monotonic(), activation, is_accepted)
            if activation.power_kw:
                self._refusals[product][sent.site] = sent.refusal
