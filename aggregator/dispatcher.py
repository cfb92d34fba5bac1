"""Registers the sites that it finds, and keeps a job running for each accepted order."""

import contextlib
import threading
import time

import numpy as np
import structlog

from aggregator.delivery import given_kw
from aggregator.fleet import Fleet, Key
from aggregator.jobs import neighbours
from aggregator.jobs.bids import BidsJob
from aggregator.jobs.coalition import PowerFactorJob, PowerJob, ReserveJob
from aggregator.jobs.job import Dispatch, Job, Means, Share
from aggregator.jobs.price import PriceJob
from aggregator.link.broker_link import Link
from aggregator.model import SAMPLED, Asset, Assignment, ControlArea, Entry, Market, Order
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Registry

TICK_S = 0.5
GATHER_S = 2.0
"""After a connect the retained frames take a moment, and meanwhile every site looks lost."""
RETURN_S = 7.0
"""After an outage of the broker, the sites take up to 5 s to try it again."""
_BY_PRODUCT: dict[str, type[Job]] = {"power": PowerJob, "power_factor": PowerFactorJob}
_BY_METHOD: dict[str, type[Job]] = {"price": PriceJob, "bids": BidsJob}

log = structlog.get_logger()


class Dispatcher:
    def __init__(self, database: Database, link: Link, fleet: Fleet, lease_s: float) -> None:
        self._database, self._link, self._fleet = database, link, fleet
        self._means = Means(link, fleet, lease_s, self._measured_kwh)
        self._jobs: dict[str, Job] = {}
        self._ended: list[Job] = []
        """Those that a frame may still show."""
        self._saved: dict[str, str] = {}
        self._registered: set[Key] = set()
        with Registry.opened(database, writes=True) as registry:
            for each in SAMPLED:
                registry.suggest(each)

    def run(self, stop: threading.Event) -> None:
        away_at, is_gathered = time.monotonic(), False
        while not stop.is_set():
            self._fleet.changed.wait(TICK_S)
            self._fleet.changed.clear()
            if not self._link.is_connected:
                away_at, is_gathered = time.monotonic(), False
            elif not is_gathered:
                all_are_back = all(site.online for site in self._fleet.sites().values())
                is_gathered = time.monotonic() - away_at >= (GATHER_S if all_are_back else RETURN_S)
            try:
                self._register()
                if is_gathered:
                    self.tick()
            except DatabaseError as error:
                log.error("the pool's database fails", cause=str(error))
                stop.wait(5)

    def tick(self) -> None:
        with Registry.opened(self._database) as registry:
            orders = registry.open_orders()
            self._jobs = {
                each.ref: self._jobs.get(each.ref) or self._job(registry, each) for each in orders
            }
            due = [
                each
                for each in orders
                if each.start_s - self._jobs[each.ref].notice_s <= time.time()
            ]
            scopes = {each.ref: _scope(registry, each) for each in due}
        online = frozenset(name for name, site in self._fleet.sites().items() if site.online)
        self._ended = [job for job in self._ended if self._is_shown(job)]
        for order in orders:
            job = self._jobs[order.ref]
            try:
                if order.status != "accepted" or job.record.note:
                    job.cancel(time.time(), online)
                elif order.ref in scopes:
                    self._advance(job, scopes[order.ref], online)
            except DatabaseError:
                raise
            except Exception as error:  # One order's fault must not stop the others.
                log.exception("an order failed", order=order.ref)
                job.record.note = f"it failed, and was withdrawn: {error}"
            self._save(order.ref, job.record)

    def _job(self, registry: Registry, order: Order) -> Job:
        market = registry.get(Market, order.market)
        kind = _BY_METHOD.get(market.method) or _BY_PRODUCT.get(market.product, ReserveJob)
        return kind(
            order, market, Dispatch.model_validate(registry.dispatch(order.ref)), self._means
        )

    def _advance(self, job: Job, scope: list[set[str]], online: frozenset[str]) -> None:
        frames = {
            key: frame
            for key, frame in self._fleet.usable().items()
            if all({key[0], ":".join(key)} & assets for assets in scope)
        }
        jobs, now = [*self._ended, *self._jobs.values()], time.time()
        job.next_starts_s = neighbours.next_starts_s(job, jobs)
        job.tick(now, neighbours.free_frames(job, jobs, frames, now), online)

    def _is_shown(self, job: Job) -> bool:
        lease_s, now = self._means.lease_s, time.time()
        return any(now < neighbours.shown_until_s(share, lease_s) for share in job.record.shares)

    def _save(self, ref: str, record: Dispatch) -> None:
        record.state = "failed" if record.note else record.state
        if (body := record.model_dump_json()) != self._saved.get(ref):
            with Registry.opened(self._database, writes=True) as registry:
                if registry.find(Order, ref):
                    registry.note_dispatch(ref, body)
            self._saved[ref] = body
        if record.is_over:
            del self._saved[ref]
            self._ended.append(self._jobs.pop(ref))

    def _register(self) -> None:
        found = {
            (name, der): frame
            for name, site in self._fleet.sites().items()
            for der, frame in site.frames.items()
            if (name, der) not in self._registered
        }
        if not found:
            return
        with Registry.opened(self._database, writes=True) as registry:
            for (site, der), frame in found.items():
                with contextlib.suppress(ValueError):  # A name that no gateway can have.
                    registry.suggest(Asset(ref=f"{site}:{der}", name=frame.type.kind))
                    area = frame.connection_point.control_area
                    if registry.suggest(Asset(ref=site, name="site")) and area:
                        ref = "-".join(area.split())
                        registry.suggest(ControlArea(ref=ref, name=area))
                        registry.suggest(
                            Assignment(ref=f"{site}@{ref}", asset=site, control_area=ref)
                        )
        self._registered |= found.keys()

    def _measured_kwh(self, share: Share) -> float:
        seconds = np.arange(share.start_s + 0.5, share.end_s)
        with Registry.opened(self._database) as registry:
            power_kw = given_kw(registry, share, seconds, share.amounts[0])
        return float(np.nansum(power_kw)) / 3600


def _scope(registry: Registry, order: Order) -> list[set[str]]:
    """A DER or its site must be in each of these sets for the order's whole time."""
    groups: list[Entry] = [registry.get(Market, order.market)]
    groups += [registry.get(ControlArea, order.control_area)] if order.control_area else []
    from_s = max(order.start_s, time.time())
    return [
        {
            asset
            for asset, start_s, end_s in registry.members(each)
            if start_s <= from_s and end_s >= order.end_s
        }
        for each in groups
    ]
