"""Every command passes here, whatever its source: it is checked, stored, handed on and logged.

Commands are taken one at a time, in a thread, so neither a disk nor a long schedule holds up the
service's loop. `orders` mirrors control's book, and only that thread changes it.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NoReturn, TypeVar

import structlog

from gateway.config import fitness
from gateway.config.site import Site
from gateway.control.book.order import RANK, RENEWED, Order, Source
from gateway.control.reporting.speeds import Measured, as_response, on_default_model
from gateway.flexframe.commands import (
    Ack,
    AnyCommand,
    Cancel,
    CareCommand,
    Command,
    Resend,
    Reserve,
    rejected,
)
from gateway.flexframe.records import Alarm, rfc3339
from gateway.flexframe.state import DerState
from gateway.frames import offers
from gateway.orders import leases, parsing, repeats
from gateway.orders.admission import Admission
from gateway.orders.conversion import to_order
from gateway.orders.journal import log_answer
from gateway.orders.parsing import RejectedError
from gateway.orders.rate_limit import RateLimit
from gateway.orders.resends import Resends
from gateway.store.files import StoreError
from gateway.store.orders import Answer, OrderStore

PER_S, BURST = 50, 1000
MAX_OPEN_ORDERS = 3000
MAX_OPEN_STEPS = 30_000
MAX_OPEN_LIMITS = 1000
FLOOD_LOG_S = 10.0
RETRY_S = 3.0

T = TypeVar("T")
log = structlog.get_logger()


class OrderHandler:
    def __init__(
        self,
        site: Site,
        hand_over: Callable[[list[Order]], None],
        offer: leases.Offer | None = None,
    ) -> None:
        """`hand_over` gives control new orders, and known ones with an earlier end.

        Leases go by `offer`, which a control in the same process does not need.
        """
        self.orders: dict[str, Order] = {}
        self.states: Mapping[str, DerState] = {}
        self.care: Callable[[CareCommand], AbstractContextManager[None]] = _no_care
        self.clock_is_wrong = False
        self.under_test: frozenset[str] = frozenset()
        self._site, self._spec, self._hand_over = site, site.spec(), hand_over
        self._admission = Admission(self._spec, site.standing_orders().sold_kw)
        self.headroom = self._admission.headroom
        self._store = OrderStore(site.settings.site.state_dir)
        self._thread = ThreadPoolExecutor(1, "orders")
        self.resends = Resends(site.settings.site.state_dir, self._store, self._thread)
        self._rates = {source: RateLimit(PER_S, BURST) for source in RANK}
        self._number = self._flooded = 0
        self._flood_logged_at = -FLOOD_LOG_S
        book = leases.Book(
            orders=lambda: self.orders,
            over_the_rate=self._over_the_rate,
            in_thread=self._in_thread,
            admit=self._admit_lease,
            mirror=self._mirror,
            store=self._store_local,
        )
        self.leases = leases.Leases(book, hand_over, offer)

    async def open(self, in_control: Iterable[Order], ended: Iterable[tuple[str, int]]) -> None:
        """Either side may have missed the other's last word, or lost its file."""
        self._hand_over(await self._in_thread(lambda: self._reconcile([*in_control], {*ended})))
        ders = self._site.settings.ders
        await self.leases.end_where(lambda order: order.source == "local" and order.der not in ders)

    async def run(self) -> None:
        """Takes up what the disk could not give or take before."""

        def retry() -> list[Order]:
            self._store.retry()
            return self._reconcile([*self.orders.values()], set()) if self._store.is_unread else []

        while True:
            await asyncio.sleep(RETRY_S)
            self._hand_over(await self._in_thread(retry))

    def get_room_from(self, make_room: Callable[[bool], None]) -> None:
        self._store.file.make_room = make_room

    def change_to(self, site: Site) -> None:
        spec = site.spec()
        admission = Admission(spec, site.standing_orders().sold_kw)
        self.headroom = admission.headroom

        def between_commands() -> None:
            self._site, self._spec, self._admission = site, spec, admission

        self._thread.submit(between_commands)

    async def close(self) -> None:
        await self._in_thread(self._store.close)

    @property
    def alarms(self) -> list[Alarm]:
        return self._store.alarms

    @property
    def measured(self) -> Measured:
        speeds = {name: state["speed"] for name, state in self.states.items()}
        return {name: as_response(s) for name, s in speeds.items() if s["source"] == "measured"}

    async def submit(self, payload: bytes, *, retained: bool = False) -> Ack:
        command_id = parsing.id_in(payload)
        if refusal := self._over_the_rate("mqtt", command_id):
            return refusal
        return await self._decide(lambda: self._take(payload, command_id, retained))

    def note_ended(self, key: str, number: int) -> None:
        def forget() -> None:
            if (order := self.orders.get(key)) and order.number == number:
                self.orders = {k: each for k, each in self.orders.items() if k != key}
                if order.source not in RENEWED:
                    self._store.close_order(key)

        self._thread.submit(forget)

    def bids(self, der: str, age: int = 0) -> list[offers.Bid]:
        # During a reload, control may already tell of a DER that this site lacks.
        if der not in self.states or der not in self._site.settings.ders or self.clock_is_wrong:
            return []
        settings, orders = self._site.settings.ders[der], self.orders.values()
        found = offers.bids(der, settings, self.states[der], orders, time.time(), age)
        return [bid for bid in found if bid.id not in self._store.awarded]

    def startup(self, der: str) -> offers.StartWindow | None:
        startup = next((each.startup for each in self._spec.ders if each.name == der), None)
        orders = self.orders.values()
        return (
            offers.start_window(self._spec, der, startup, orders, time.time()) if startup else None
        )

    async def _in_thread(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, job)

    async def _decide(self, job: Callable[[], tuple[Ack, list[Order]]]) -> Ack:
        async def whole() -> Ack:
            ack, changed = await self._in_thread(job)
            if changed:
                self._hand_over(changed)
            log_answer(ack, changed, "mqtt")
            return ack

        # What is stored must reach control, even if the connection that brought it is gone.
        return await asyncio.shield(whole())

    def _over_the_rate(self, source: Source, command_id: str | None) -> Ack | None:
        now = time.monotonic()
        if self._rates[source].allows(now):
            return None
        self._flooded += 1
        if now - self._flood_logged_at >= FLOOD_LOG_S:
            log.warning("commands refused for their rate", source=source, in_all=self._flooded)
            self._flood_logged_at = now
        reason = f"too many commands: the limit is {PER_S} a second after a burst of {BURST}"
        return rejected(command_id, "rate_limited", reason)

    def _reconcile(self, in_control: list[Order], ended: set[tuple[str, int]]) -> list[Order]:
        stored: dict[str, Order] = {}
        for values in self._store.open():
            # Control passes over a damaged order too.
            with suppress(TypeError, KeyError):
                order = Order.from_dict(values)
                stored[order.key] = order
        self.resends.resume()
        for key, number in ended:
            if key in stored and stored[key].number == number:
                self._store.close_order(stored.pop(key).key)
        on_disk = set(stored)
        changed, known = [], {order.key for order in in_control}
        for order in in_control:
            if order.key not in stored and self._store.has_closed(order.key, order.number):
                changed.append(leases.ended(order))
            elif stored.setdefault(order.key, order) != order:
                changed.append(stored[order.key])
        self._store.restore(
            [o.as_dict() for k, o in stored.items() if k not in on_disk and o.source not in RENEWED]
        )
        self.orders = stored
        self._number = max((order.number for order in stored.values()), default=0)
        return changed + [order for key, order in stored.items() if key not in known]

    def _take(
        self, payload: bytes, found_id: str | None, retained: bool
    ) -> tuple[Ack, list[Order]]:
        wall_s, keep_s, content = time.time(), 0.0, repeats.digest(payload)
        try:
            command: AnyCommand | RejectedError = parsing.parse(payload)
        except RejectedError as error:
            command = error
        if not isinstance(command, RejectedError):
            found_id, keep_s = command.id, command.expires_at.timestamp()
        try:
            if found_id and (first := self._first_answer(found_id)):
                return repeats.answer_again(first, command, content, self.orders.values()), []
            if isinstance(command, RejectedError):
                raise command
            _check_freshness(command, retained, wall_s)
            if isinstance(command, Resend):
                return self.resends.start(command, content), []
            if isinstance(command, Cancel) and command.order in self.resends.open:
                return self.resends.cancel(command, content), []
            if isinstance(command, CareCommand):
                with self.care(command):
                    ack = Ack(id=command.id, status="accepted")
                    self._store.accept([], ack, keep_s, content)
                return ack, []
            changed = self._admit(command, "mqtt", wall_s)
            ack = self._accepted(command, changed[-1])
            self._store.accept([order.as_dict() for order in changed], ack, keep_s, content)
            self._mirror(changed)
        except RejectedError as error:
            ack = rejected(found_id, error.code, str(error))
            if error.code not in ("busy", "unwritable"):  # These may be sent again as they are.
                self._store.note_rejection(ack, wall_s, content)
            return ack, []
        except StoreError as error:
            return self._unstored(command, found_id, error)
        return ack, changed

    def _first_answer(self, command_id: str) -> Answer | None:
        first, order = self._store.answer(command_id), self.orders.get(f"mqtt/{command_id}")
        if order is None or (first and (first.digest or first.order)):
            return first
        # An open order can outlive its answer, which may be lost or pruned.
        first = first or Answer(Ack(id=command_id, status="accepted"))
        return first._replace(order=order.as_dict(), end_s=order.end_s)

    def _unstored(
        self, command: AnyCommand | RejectedError, command_id: str | None, error: StoreError
    ) -> tuple[Ack, list[Order]]:
        reason, ended = f"it cannot be stored: {error}", []
        if isinstance(command, Cancel) and (order := self.orders.get(f"mqtt/{command.order}")):
            ended = [leases.ended(order)]
            self._store.restore([order.as_dict() for order in ended])
            self._mirror(ended)
            reason += "; the order was ended, but may return after a restart"
        return rejected(command_id, "unwritable", reason), ended

    def _admit_lease(
        self, lease_id: str, fields: dict[str, Any], lease_s: float, source: Source
    ) -> tuple[Ack, list[Order]]:
        now = datetime.fromtimestamp(int(time.time() * 1000) / 1000, UTC)
        end = now + timedelta(seconds=lease_s)
        try:
            command = parsing.validate(fields | {"id": lease_id, "expires_at": end, "end": end})
            assert not isinstance(command, CareCommand), "none of those has an end"
            changed = self._admit(command, source, now.timestamp())
        except RejectedError as error:
            return rejected(lease_id, error.code, str(error)), []
        return self._accepted(command, changed[-1]), changed

    def _admit(self, command: Command, source: Source, wall_s: float) -> list[Order]:
        """The orders that it cuts short, and last the one that it makes."""
        if isinstance(command, Cancel):
            return [self._cancelled(command, wall_s)]
        if source == "mqtt" and self.clock_is_wrong:
            raise RejectedError(
                "clock_wrong", "the gateway's clock is wrong, so it takes no timed orders"
            )
        bids = (bid for der in self.states for age in (0, 1) for bid in self.bids(der, age))
        self._number = max(self._number + 1, int(wall_s * 1000))
        order = to_order(self._spec, command, source, self._number, wall_s, bids)
        if order.type == "reserve" and order.product and any(order.power_kw):
            for _, cause in fitness.unfit(self._site, [order.product]):
                raise RejectedError("infeasible", f"infeasible: {cause.partition(';')[0]}")
        others = {k: o for k, o in self.orders.items() if k != order.key and o.end_s > wall_s}
        if source == "mqtt":
            _check_space(order, others.values())
        cut = [_cut(older, order, wall_s) for older in others.values() if order.replaces(older)]
        states = self.states.items()
        self._admission.unproved = unproved = frozenset(n for n, s in states if s["unproved"])
        self._admission.locked = unproved.union(n for n, s in states if s["locked_out"])
        self._admission.under_test = self.under_test
        self._admission.measured = self.measured
        last = self.orders.get(order.key)
        is_renewal = source in RENEWED and bool(last and last.end_s > wall_s and order.renews(last))
        self._admission.check(
            order, (others | {o.key: o for o in cut}).values(), wall_s, is_renewal
        )
        return [*cut, order]

    def _accepted(self, command: Command, order: Order) -> Ack:
        product = order.product if isinstance(command, Reserve) and any(order.power_kw) else None
        if product and (names := on_default_model(self._spec, self.measured, product)):
            reason = (
                f"{product} rests on the default model of {', '.join(names)}: "
                "that speed is neither measured nor typed, so the response may be too slow"
            )
            return Ack(id=command.id, status="accepted", reason=reason, code="default_model")
        return Ack(id=command.id, status="accepted")

    def _cancelled(self, command: Cancel, wall_s: float) -> Order:
        order = self.orders.get(f"mqtt/{command.order}")
        if order is None:
            raise RejectedError("unknown_order", f'there is no open order "{command.order}"')
        if order.type == "startup" and order.start_s <= wall_s:
            raise RejectedError(
                "conflict", f"{order.der} has started, and its run cannot be broken off"
            )
        at_s = command.start.timestamp() if command.start else wall_s
        is_later = at_s > max(wall_s, order.start_s) and order.type != "startup"
        return replace(order, end_s=min(order.end_s, at_s) if is_later else order.start_s)

    def _store_local(self, changed: list[Order]) -> None:
        """A technician is obeyed also where the disk fails. A station's renewals would wear it."""
        if local := [order.as_dict() for order in changed if order.source == "local"]:
            self._store.restore(local)

    def _mirror(self, changed: list[Order]) -> None:
        """A new dict each time, since the loop's thread reads it."""
        orders = self.orders | {order.key: order for order in changed}
        self.orders = {key: order for key, order in orders.items() if order.end_s > order.start_s}


def _no_care(_: CareCommand) -> NoReturn:
    raise RejectedError("not_allowed", "this gateway has no remote care")


def _check_freshness(command: AnyCommand, retained: bool, wall_s: float) -> None:
    if retained:
        raise RejectedError(
            "retained", "retained: a command must be published with the retain flag off"
        )
    if command.expires_at.timestamp() <= wall_s:
        raise RejectedError("expired", f"expired: the gateway's time is {rfc3339(wall_s)}")


def _check_space(order: Order, others: Collection[Order]) -> None:
    """Limits are counted apart, so that a book full of other orders cannot keep one out."""
    limits = sum(each.type == "limit" for each in others)
    if order.type == "limit":
        if limits >= MAX_OPEN_LIMITS:
            raise RejectedError(
                "book_full", f"the order book is full: it holds {MAX_OPEN_LIMITS} open limits"
            )
        return
    steps = sum(len(each.power_kw) for each in (order, *others))
    if len(others) - limits >= MAX_OPEN_ORDERS or steps > MAX_OPEN_STEPS:
        most = f"{MAX_OPEN_ORDERS} open orders with {MAX_OPEN_STEPS} values"
        raise RejectedError("book_full", f"the order book is full: it holds {most}")


def _cut(older: Order, newer: Order, wall_s: float) -> Order:
    """An order that is to end at once gets no length at all, which no clock can misplace."""
    if older.type == "startup" and older.start_s <= wall_s:
        raise RejectedError("conflict", f"{older.der} has already started in this window")
    is_later = newer.start_s > max(wall_s, older.start_s) and older.type != "startup"
    return replace(older, end_s=newer.start_s if is_later else older.start_s)
