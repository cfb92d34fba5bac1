"""When the status is worth publishing again. A change that must wait is sent later, never lost."""

from gateway.flexframe.status import GatewayStatus
from gateway.orders.rate_limit import RateLimit

REPEAT_S = 900.0
BURST = 10
HEALTH_S, ORDERS_S, DETAIL_S = 10.0, 10.0, 60.0
"""The time between two publications, by what has changed, once a burst is used up."""
METERED_HEALTH_S = 300.0
BACKLOG = 30
"""A smaller change in the unsent samples is only that of a batch filling up."""


class StatusFilter:
    def __init__(self, metered: bool) -> None:
        # Apart, so that a stream of activations does not delay an alarm.
        self._health = RateLimit(1 / (METERED_HEALTH_S if metered else HEALTH_S), BURST)
        self._orders = RateLimit(1 / (REPEAT_S if metered else ORDERS_S), BURST)
        self._detail_s = REPEAT_S if metered else DETAIL_S
        self._last: GatewayStatus | None = None
        self._last_at = 0.0

    def is_due(self, status: GatewayStatus, now: float) -> bool:
        """A status that is due is taken to be published."""
        last, age_s = self._last, now - self._last_at
        is_due = (
            last is None
            or age_s >= REPEAT_S
            or (_health(status) != _health(last) and self._health.allows(now))
            or (_orders(status) != _orders(last) and self._orders.allows(now))
            or (_detail(status) != _detail(last) and age_s >= self._detail_s)
            or (abs(_unsent(status) - _unsent(last)) > BACKLOG and age_s >= self._detail_s)
        )
        if is_due:
            self._last, self._last_at = status, now
        return is_due


def _health(status: GatewayStatus) -> object:
    alarms = [(a["code"], a["subject"], a["since"], a["cause"]) for a in status["alarms"]]
    disk = status["disk"]["writable"], status["disk"]["stream"]
    return status["state"], alarms, disk, status["clock"], status["certificates"]


def _orders(status: GatewayStatus) -> object:
    """A control centre renews its lease every few seconds, which is no news."""
    orders = [o if o["source"] in ("mqtt", "local") else o["id"] for o in status["orders"]]
    return orders, status["orders_running"], status["orders_waiting"], status["resends_open"]


def _detail(status: GatewayStatus) -> object:
    return status["alarms"], status["orders"]


def _unsent(status: GatewayStatus) -> int:
    return status["disk"]["unsent_samples"]
