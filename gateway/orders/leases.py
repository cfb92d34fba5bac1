"""Leases: their way to control, their ends, and those for which a new site file has no place.

A lease takes effect by its deadline or not at all, and is accepted only once control has it.
Deadlines are on the monotonic clock, which all processes of a machine share.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

from gateway.config.site import Site
from gateway.config.site_file import SiteFile
from gateway.control.book.order import Order, Source
from gateway.flexframe.commands import Ack, rejected
from gateway.orders.journal import log_answer
from gateway.state.lockouts import places

TAKE_S = 1.5
"""The longest that control is given, however far off the deadline is."""
GRACE_S = 0.25
"""For the answer to a lease that control took at the last moment."""
_LOOK_S = 0.02
_KINDS = {
    "reactive_kvar": "reactive",
    "power_factor": "reactive",
    "import_kw": "import_limit",
    "export_kw": "export_limit",
}
"""A lease with one of these fields runs beside the others of its type."""

T = TypeVar("T")
Offer = Callable[[list[Order], float], Awaitable[bool]]
"""Whether control has taken the orders. It passes over those that come after the deadline."""


class InThread(Protocol):
    def __call__(self, job: Callable[[], T]) -> Awaitable[T]: ...


@dataclass(frozen=True, slots=True)
class Book:
    """What leases need of the order handler. The last three run only on its thread."""

    orders: Callable[[], Mapping[str, Order]]
    over_the_rate: Callable[[Source, str | None], Ack | None]
    in_thread: InThread
    admit: Callable[[str, dict[str, Any], float, Source], tuple[Ack, list[Order]]]
    mirror: Callable[[list[Order]], None]
    store: Callable[[list[Order]], None]


class Leases:
    def __init__(
        self, book: Book, hand_over: Callable[[list[Order]], None], offer: Offer | None
    ) -> None:
        self._book, self._hand_over, self._offer = book, hand_over, offer
        self._turn = asyncio.Lock()
        self._leasing: set[asyncio.Task[None]] = set()
        self._peers: dict[str, str] = {}

    async def lease(
        self,
        fields: dict[str, Any],
        lease_s: float,
        peer: str,
        source: Source = "iec104",
        *,
        deadline: float = math.inf,
        is_wanted: Callable[[], bool] = lambda: True,
    ) -> Ack:
        """An order from now for so many seconds. It replaces the last one of its kind.

        It acts only if control has it by the monotonic `deadline`, and while it `is_wanted`.
        """
        if refusal := self._book.over_the_rate(source, None):
            return refusal
        lease_id = _lease_id(fields, source)
        job = partial(self._book.admit, lease_id, fields, lease_s, source)
        return await self._in_time(job, lease_id, source, peer, deadline, is_wanted)

    async def end_lease(
        self, fields: dict[str, Any], source: Source, deadline: float = math.inf
    ) -> Ack:
        """Ends the lease that one with these fields would replace."""
        lease_id = _lease_id(fields, source)

        def end() -> tuple[Ack, list[Order]]:
            order = self._book.orders().get(f"{source}/{lease_id}")
            return Ack(id=lease_id, status="accepted"), [ended(order)] if order else []

        return await self._in_time(end, lease_id, source, None, deadline, lambda: True)

    async def end_local(self, ders: Collection[str]) -> None:
        # A lock-out waits for this, and should not queue behind a long command for nothing.
        if any(order.source == "local" for order in self._book.orders().values()):
            await self.end_where(lambda order: order.source == "local" and order.der in ders)

    async def end_orphans(self, old: Site, new: Site) -> None:
        await self.end_where(
            lambda each: is_orphan(each, self._peers.get(each.key), old.settings, new.settings)
        )

    async def end_where(self, is_to_end: Callable[[Order], bool]) -> None:
        def end() -> list[Order]:
            found = [ended(each) for each in self._book.orders().values() if is_to_end(each)]
            self._book.mirror(found)
            self._book.store(found)
            return found

        async with self._turn:
            if found := await self._book.in_thread(end):
                self._hand_over(found)

    async def _in_time(
        self,
        job: Callable[[], tuple[Ack, list[Order]]],
        lease_id: str,
        source: Source,
        peer: str | None,
        deadline: float,
        is_wanted: Callable[[], bool],
    ) -> Ack:
        """One at a time, so that a change which control has not taken can be undone."""
        late = rejected(
            lease_id, "expired", "expired: it did not reach the control process in time"
        )
        answer: Ack | None = None

        def decide() -> tuple[Ack, list[Order], list[Order]]:
            ack, changed = job()
            undoing = _undoing(changed, self._book.orders())
            self._book.mirror(changed)
            return ack, changed, undoing

        async def whole() -> None:
            nonlocal answer
            async with self._turn:
                ack, changed, undoing = await self._book.in_thread(decide)
                is_due = not answer and is_wanted() and time.monotonic() < deadline
                if changed and is_due and self._offer:
                    is_due = await _is_taken(self._offer, changed, deadline, is_wanted)
                    if not (is_due := is_due and not answer):
                        self._hand_over(undoing)  # It may hang between taking and answering.
                elif changed and is_due:
                    self._hand_over(changed)
                if changed and not is_due:
                    ack = late
                answer = answer or ack
                log_answer(ack, changed, source, peer)
                if not is_due:
                    await self._book.in_thread(partial(self._book.mirror, undoing))
                elif changed:
                    self._peers |= {changed[-1].key: peer} if peer else {}
                    await self._book.in_thread(partial(self._book.store, changed))

        # It runs to its end even if the connection that brought it is gone, or the disk hangs.
        self._leasing.add(task := asyncio.create_task(whole()))
        task.add_done_callback(self._leasing.discard)
        left_s = deadline + GRACE_S - time.monotonic()
        if (await asyncio.wait([task], timeout=None if math.isinf(left_s) else left_s))[0]:
            task.result()
        answer = answer or late
        return answer


def _lease_id(fields: dict[str, Any], source: Source) -> str:
    kind = next((_KINDS[key] for key in fields if key in _KINDS), fields["type"])
    return ":".join(filter(None, (source, kind, fields.get("product"), fields.get("der"))))


def ended(order: Order) -> Order:
    """No length at all, which no clock can misplace."""
    return replace(order, end_s=order.start_s)


async def _is_taken(
    offer: Offer, orders: list[Order], deadline: float, is_wanted: Callable[[], bool]
) -> bool:
    deadline = min(deadline, time.monotonic() + TAKE_S)
    answer = asyncio.ensure_future(offer(orders, deadline))
    try:
        while not answer.done() and is_wanted() and time.monotonic() < deadline + GRACE_S:
            await asyncio.wait([answer], timeout=_LOOK_S)
        return answer.done() and answer.result()
    finally:
        answer.cancel()


def _undoing(changed: Iterable[Order], before: Mapping[str, Order]) -> list[Order]:
    """Puts a book back as it was, whether or not it has taken the change."""
    keys = {order.key: order for order in changed}
    return [*map(ended, keys.values()), *(before[key] for key in keys if key in before)]


def is_orphan(order: Order, peer: str | None, old: SiteFile, new: SiteFile) -> bool:
    """Whether its DER has gone, or its sender may command no more. A limit runs out its lease.

    `peer` is None for a lease that is older than this process: it may be anyone's.
    """
    if order.source == "local":
        place = places(new).get(order.der or "")
        return place is None or place != places(old).get(order.der or "")
    if order.source == "mqtt" or order.type == "limit":
        return False
    if order.source == "iec104":
        if not (station := new.iec104) or peer:
            return not (station and peer and station.admits(peer))
        return not (old.iec104 and {*old.iec104.allow} <= {*station.allow})
    if not (server := new.modbus_server) or peer:
        return not (server and peer and server.obeys(peer))
    return not (old.modbus_server and {*old.modbus_server.allow_write} <= {*server.allow_write})
