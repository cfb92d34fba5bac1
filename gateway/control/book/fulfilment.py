"""Which running orders cannot be met, and by how much."""

from collections.abc import Iterator

from gateway.control.book.book import OrderBook
from gateway.control.book.order import Order
from gateway.control.controller import Controller, Decision
from gateway.control.products.product import clamp
from gateway.control.reactive import asked_kvar, running_kw
from gateway.flexframe.records import Alarm

TOLERANCE = 0.005


def order_alarms(
    book: OrderBook, controller: Controller, decision: Decision, now: float
) -> Iterator[Alarm]:
    if behind_s := book.clock.behind_s:
        message = f"the clock is {behind_s:.0f} s before a time already seen: timed orders are held"
        yield Alarm(code="clock_wrong", message=message)
    if not book.running:
        return
    outcome = _Outcome(book, controller, decision)
    for each in book.running.values():
        order = each.order
        if cause := outcome.miss(order, now - each.started_at):
            message = f"the {order.type} {order.id} cannot be met: {cause}"
            yield Alarm(code="order_unmet", subject=order.id, message=message)


class _Outcome:
    def __init__(self, book: OrderBook, controller: Controller, decision: Decision) -> None:
        self._book, self._controller, self._decision = book, controller, decision
        self._units = {unit.name: unit for unit in controller.units}
        self._maintained_kw = controller.maintained_kw()
        self._slack_kw = TOLERANCE * sum(unit.spec.rated_kw for unit in controller.units)

    def miss(self, order: Order, elapsed_s: float) -> str | None:
        if order.type == "reserve":
            return self._reserve(order.product or "")
        if order.type == "activation":
            return self._activation(order)
        if order.power_kw and (cause := self._power(order, order.power_at(elapsed_s))):
            return cause
        return self._reactive(order) if order.is_reactive else None

    def _reserve(self, product: str) -> str | None:
        sold_kw, has_kw = self._book.orders.sold_kw[product], self._maintained_kw.get(product, 0.0)
        return f"{has_kw:.1f} of {sold_kw:g} kW is there" if has_kw < sold_kw - 1e-3 else None

    def _activation(self, order: Order) -> str | None:
        asked_kw = order.power_kw[0]
        if self._controller.orders.activation_kw.get(order.product or "") != asked_kw:
            return "another source, or a test, is in force"
        target_kw, units = self._decision.setpoint_kw, self._units.values()
        sure_kw = clamp(target_kw, *(sum(unit.sure[side] for unit in units) for side in (0, 1)))
        short_kw = self._decision.shortfall_kw + target_kw - sure_kw
        is_short = short_kw * asked_kw > 0 and abs(short_kw) > self._slack_kw
        return f"the site is {abs(short_kw):.1f} kW short" if is_short else None

    def _power(self, order: Order, asked_kw: float) -> str | None:
        set_by = self._book.resolution.set_by
        winner = set_by.get(order.der) or set_by.get(None)
        if winner and winner.key != order.key:
            return None if winner.source == order.source else f"{winner.source} control is in force"
        bases = self._controller.baselines.unshifted_kw
        if order.der is None:
            ends = (sum(unit.sure[side] for unit in bases) for side in (0, 1))
            has_kw, slack_kw = clamp(sum(bases.values()), *ends), self._slack_kw
        elif unit := self._units.get(order.der):
            if unit.is_locked or unit.fault:
                return f"{unit.name} {unit.fault[1] if unit.fault else 'is locked out'}"
            has_kw, slack_kw = clamp(bases[unit], *unit.sure), TOLERANCE * unit.spec.rated_kw
        else:
            return f"the site no longer has {order.der}"
        is_off = abs(has_kw - asked_kw) > slack_kw
        return f"it asks for {asked_kw:g} kW, and {has_kw:z.1f} kW is possible" if is_off else None

    def _reactive(self, order: Order) -> str | None:
        asked, setpoints = self._book.orders.reactive.get(order.der), self._decision.reactive_kvar
        if asked != (order.reactive_kvar, order.power_factor) or asked is None:
            return "another order for reactive power is in force"
        unit = self._units.get(order.der or "")
        wanted = asked_kvar(asked, running_kw(unit) if unit else self._decision.setpoint_kw)
        has = setpoints.get(order.der, 0.0) if order.der else sum(setpoints.values())
        is_off = abs(has - wanted) > self._slack_kw
        return f"it asks for {wanted:.1f} kvar, and {has:z.1f} is possible" if is_off else None
