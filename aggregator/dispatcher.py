"""Registers the sites that it finds, and keeps a job running for each accepted order."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np
import structlog

from aggregator.delivery import given_kw
from aggregator.fleet import Fleet, Key
from aggregator.jobs import outbox
from aggregator.jobs.bids import BidsJob
from aggregator.jobs.fcr_d import FcrDJob
from aggregator.jobs.job import Job, Means
from aggregator.jobs.power import PowerJob
from aggregator.jobs.power_factor import MeteredPowerFactorJob, PowerFactorJob
from aggregator.jobs.price import PriceJob
from aggregator.jobs.record import Dispatch, Share
from aggregator.jobs.reserve import ReserveJob
from aggregator.link.broker_link import Link
from aggregator.model import SAMPLED, Asset, Assignment, ControlArea, Entry, GridCap, Market, Order
from aggregator.store.database import Database, DatabaseError
from aggregator.store.registry import Member, Registry
from gateway.flexframe.frame import Frame

TICK_S = 0.5
BOOKED_TICK_S = 5.0
"""For an order that is far ahead, and has nothing to send."""
GATHER_S = 2.0
"""After a connect the retained frames take a moment, and meanwhile every site looks lost."""
RETURN_S = 7.0
"""After an outage of the broker, the sites take up to 5 s to try it again."""
_BY_PRODUCT: dict[str, type[Job]] = {
    "power": PowerJob,
    "power_factor": PowerFactorJob,
    "fcr_d_up": FcrDJob,
    "fcr_d_down": FcrDJob,
}
_BY_METHOD: dict[str, type[Job]] = {"price": PriceJob, "bids": BidsJob}

log = structlog.get_logger()


class Dispatcher:
    def __init__(
        self,
        database: Database,
        link: Link,
        fleet: Fleet,
        lease_s: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._database, self._link, self._fleet = database, link, fleet
        self._means = Means(fleet, lease_s, self._measured_kwh)
        self._clock, self._timeline = clock, self._means.timeline
        self._jobs: dict[str, Job] = {}
        self._ended: set[str] = set()
        """Those that a frame may still show."""
        self._looked_at: dict[str, float] = {}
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
                self.tick(is_gathered)
            except DatabaseError as error:
                log.error("the pool's database fails", cause=str(error))
                stop.wait(5)

    def tick(self, is_gathered: bool = True) -> None:
        """Every order decides, then all is saved at once, and only then is anything sent."""
        self._register()
        read_at = self._clock()
        with Registry.opened(self._database) as registry:
            jobs = self._open_jobs(registry)
            due = [job for job in jobs if is_gathered and self._is_due(job)]
            members: dict[tuple[str, str], list[Member]] = {}
            scopes = [_scope(registry, job.order, members, self._clock()) for job in due]
            caps = registry.all(GridCap)
        sites, lease_s = self._fleet.sites(), self._means.lease_s
        online = frozenset(name for name, site in sites.items() if site.online)
        self._means.caps.note(caps, sites, self._timeline, list(self._jobs), self._clock(), lease_s)
        usable = self._fleet.usable()
        for job, scope in zip(due, scopes, strict=True):
            with _isolated(job):
                if job.order.status != "accepted" or job.record.note:
                    job.cancel(self._clock(), online)
                elif not read_at < job.order.end_s <= self._clock():  # It may have been extended.
                    job.tick(self._clock(), self._frames(job, scope, usable), online)
            self._note(job)
        for job in due:
            with _isolated(job):
                job.align(self._clock())
        self._save(due if is_gathered else jobs)
        outbox.deliver(self._link, [job.outbox for job in due], self._clock(), online)
        for ref in [job.order.ref for job in due if job.record.is_over]:
            del self._jobs[ref], self._saved[ref], self._looked_at[ref]
            self._ended.add(ref)
        for ref in [ref for ref in self._ended if not self._timeline.shows(ref, self._clock())]:
            self._ended.remove(ref)
            self._timeline.forget(ref)

    def _open_jobs(self, registry: Registry) -> list[Job]:
        known, orders = self._jobs, registry.open_orders()
        self._ended |= known.keys() - {order.ref for order in orders}
        self._jobs = {each.ref: known.get(each.ref) or self._job(registry, each) for each in orders}
        self._ended -= self._jobs.keys()
        for order in orders:
            job = self._jobs[order.ref]
            if order != job.order or order.ref not in known:
                job.follow(order, self._clock())
                self._looked_at[order.ref] = 0.0
                self._note(job)
        return list(self._jobs.values())

    def _job(self, registry: Registry, order: Order) -> Job:
        market = registry.get(Market, order.market)
        kind = _BY_METHOD.get(market.method) or _BY_PRODUCT.get(market.product, ReserveJob)
        kind = MeteredPowerFactorJob if order.imbalance and order.imbalance.meter else kind
        return kind(
            order, market, Dispatch.model_validate(registry.dispatch(order.ref)), self._means
        )

    def _is_due(self, job: Job) -> bool:
        now, ref = self._clock(), job.order.ref
        is_soon = now >= job.order.start_s - self._means.lease_s - BOOKED_TICK_S
        if is_soon or job.record.outbox or now - self._looked_at[ref] >= BOOKED_TICK_S:
            self._looked_at[ref] = now
        return self._looked_at[ref] == now

    def _frames(
        self, job: Job, scope: list[set[str]], usable: dict[Key, Frame]
    ) -> dict[Key, Frame]:
        """The DERs that the job may use, each as it would be with none of the pool's orders."""
        timeline, now, product = self._timeline, self._clock(), job.market.product
        return {
            key: frame
            if product == "power_factor"
            else timeline.unsold(frame, product, now, self._means.lease_s)
            for key, frame in usable.items()
            if all({key[0], ":".join(key)} & assets for assets in scope)
            if not (job.holds_ders and timeline.is_taken(frame, job.order, now, job.shares_ders))
        }

    def _note(self, job: Job) -> None:
        self._timeline.note(job.order.ref, job.market.product, job.record, not job.shares_ders)

    def _save(self, jobs: list[Job]) -> None:
        for job in jobs:
            job.record.state = "failed" if job.record.note else job.record.state
        bodies = {job.order.ref: job.record.model_dump_json() for job in jobs}
        if changed := {ref: body for ref, body in bodies.items() if body != self._saved.get(ref)}:
            with Registry.opened(self._database, writes=True) as registry:
                for ref, body in changed.items():
                    if registry.find(Order, ref):
                        registry.note_dispatch(ref, body)
            self._saved |= changed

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


@contextlib.contextmanager
def _isolated(job: Job) -> Iterator[None]:
    """One order's fault must not stop the others."""
    try:
        yield
    except DatabaseError:
        raise
    except Exception as error:
        log.exception("an order failed", order=job.order.ref)
        job.record.note = f"it failed, and was withdrawn: {error}"


def _scope(
    registry: Registry, order: Order, members: dict[tuple[str, str], list[Member]], now: float
) -> list[set[str]]:
    """A DER or its site must be in each of these sets for the order's whole time."""
    groups: list[Entry] = [registry.get(Market, order.market)]
    groups += [registry.get(ControlArea, order.control_area)] if order.control_area else []
    for each in groups:
        if (each.kind, each.ref) not in members:
            members[each.kind, each.ref] = registry.members(each)
    from_s = max(order.start_s, now)
    return [
        {
            asset
            for asset, start_s, end_s in members[each.kind, each.ref]
            if start_s <= from_s and end_s >= order.end_s
        }
        for each in groups
    ]
