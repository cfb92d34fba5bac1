"""Sites on virtual time behind slow links, and the pool's side of those links.

Each site is the real order book and controller on the bench's plants, and sends its real frames
and samples. The broker is a delay each way. Admission is left out: every command is accepted.
"""

import heapq
import itertools
import json
import math
import random
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

from aggregator.fleet import Heard, Site
from aggregator.signal.holdings import Book, Span, holdings
from aggregator.signal.terms import Activation, Area, Holding, Product, Signal
from gateway.config.site import load_site
from gateway.control.book.book import OrderBook
from gateway.control.book.order import Order
from gateway.control.reporting.flexibility import der_states
from gateway.flexframe.records import rfc3339
from gateway.frames.build import FrameBuilder, Moment
from hil.simulation.site import Simulation

PROFILES = Path(__file__).parents[2] / "hil" / "profiles"
EPOCH_S = 2.2e9
POLL_S, FRAMES_S = 0.5, 30.0
_PROFILE = {"battery": "battery", "pv": "pv"}
_SITE = """
site.id = "{name}"
frequency = {{ sources = ["main"], frozen_after_s = 0 }}
meters.main = {{ profile = "{profiles}/meter.toml", address = "modbus-tcp://127.0.0.1:1" }}
{tables}
[ders.unit]
kind = "{kind}"
profile = "{profiles}/{profile}.toml"
address = "modbus-tcp://127.0.0.1:2"
{keys}
"""


class Strategy(Protocol):
    def step(
        self, now: float, signals: Mapping[Area, Signal], holdings: Mapping[str, Holding]
    ) -> list[Activation]: ...

    def note_answer(self, now: float, activation: Activation, is_accepted: bool | None) -> None: ...

    def engaged(self, now: float) -> set[str]: ...


class VirtualSite:
    def __init__(
        self,
        name: str,
        kind: str,
        keys: str,
        sold_kw: Mapping[str, float],
        link_s: float = 0.1,
        tables: str = "",
    ) -> None:
        """One DER with those `keys`. A message takes from `link_s` to twice that, each way."""
        with tempfile.TemporaryDirectory() as folder:
            facts = {"name": name, "kind": kind, "keys": keys, "tables": tables}
            text = _SITE.format(profiles=PROFILES, profile=_PROFILE.get(kind, "plant"), **facts)
            (path := Path(folder, "site.toml")).write_text(text)
            site = load_site(path)
        self.name, self.sold_kw, self.link_s = name, sold_kw, link_s
        self.simulation, self._frames = Simulation(site), FrameBuilder(site)
        self.book = OrderBook(site.spec(), sold_kw, 0.0, lambda *_: None)
        self.heard, self.is_linked, self.commands = Site(online=True), True, 0
        self.given_kws = 0.0
        """The true energy beyond the baseline."""
        self._baseline_kw = 0.0
        self.step(0.0)

    @property
    def given_kw(self) -> float:
        return self.simulation.power_kw - self._baseline_kw

    def advance(self, now: float) -> None:
        span_s = now - self.simulation.now
        self.given_kws += self.simulation.advance(now) - self._baseline_kw * span_s

    def step(self, now: float) -> None:
        self.advance(now)
        self.book.tick(now, EPOCH_S + now, True)
        self.simulation.orders = self.book.orders
        self._baseline_kw = self.simulation.step(50.0).baseline_kw

    def take(self, now: float, product: Product, activation: Activation) -> None:
        self.commands += 1
        times = EPOCH_S + now, EPOCH_S + activation.ends_at
        kw = (activation.power_kw,)
        for key, each in [*self.book.running.items()]:
            if each.order.product == product:
                self.book.end(key, "it was replaced")
        number = self.commands
        order = Order(str(number), "mqtt", "activation", number, *times, None, product, kw)
        self.book.put(order, now, EPOCH_S + now)
        self.step(now)

    def send_frames(self, now: float) -> None:
        states = der_states(self.simulation.controller, self.book.resolution, now)
        for der, state in states.items() if self.is_linked else ():
            self.heard.frames[der] = self._frames.frame(der, state, Moment(EPOCH_S + now), (), None)


class VirtualFleet:
    def __init__(self, sites: Sequence[VirtualSite], product: Product = "afrr") -> None:
        """One order for each direction holds all that the sites have sold."""
        self.sites, self.now = {each.name: each for each in sites}, 0.0
        self._product, self._random = product, random.Random(1)
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = itertools.count()
        self._arrivals: dict[tuple[str, bool], float] = {}
        spans: dict[str, list[Span]] = {}
        for site in sites:
            for name, kw in site.sold_kw.items():
                spans.setdefault(name, []).append(Span(name, math.inf, site.name, kw, 0, math.inf))
            self._at(self._random.random(), partial(self._poll, site, 0))
        self.book = Book(spans)

    @property
    def given_kw(self) -> float:
        return sum(each.given_kw for each in self.sites.values())

    def second(self, strategy: Strategy | None, signals: Mapping[Area, Signal]) -> float:
        """Steps the strategy, and lets a second pass. Returns the true mean power in it."""
        now, sites = self.now, self.sites.values()
        if strategy:
            heard, engaged = {each.name: each.heard for each in sites}, strategy.engaged(now)
            found = holdings(self._product, self.book, heard, engaged, now, EPOCH_S + now)
            for each in strategy.step(now, signals, found):
                self._carry(self.sites[each.site], False, partial(self._deliver, strategy, each))
        before_kws = sum(each.given_kws for each in sites)
        while self._due[0][0] < now + 1:
            self.now, _, action = heapq.heappop(self._due)
            action()
        self.now = now + 1
        for site in sites:
            site.advance(self.now)
        return sum(each.given_kws for each in sites) - before_kws

    def _at(self, at: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (at, next(self._numbers), action))

    def _carry(self, site: VirtualSite, is_up: bool, action: Callable[[], None]) -> None:
        """Messages keep their order. A link that is cut gives no sign of it."""
        if site.is_linked:
            at = self.now + site.link_s * (1 + self._random.random())
            at = max(at, self._arrivals.get((site.name, is_up), 0.0))
            self._arrivals[site.name, is_up] = at
            self._at(at, action)

    def _deliver(self, strategy: Strategy, activation: Activation) -> None:
        site = self.sites[activation.site]
        site.take(self.now, self._product, activation)
        self._carry(site, True, lambda: strategy.note_answer(self.now, activation, True))

    def _poll(self, site: VirtualSite, count: int) -> None:
        site.step(self.now)
        if count % round(FRAMES_S / POLL_S) == 2:
            site.send_frames(self.now)
        if count % round(1 / POLL_S) == 0:
            payload = json.dumps(site.simulation.sample(rfc3339(EPOCH_S + self.now))).encode()
            self._carry(site, True, lambda: setattr(site.heard, "live", Heard(self.now, payload)))
        self._at(self.now + POLL_S, partial(self._poll, site, count + 1))
