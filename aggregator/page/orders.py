"""Each order in one row: what it requests now, and what the sites' live samples show of it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from aggregator.fleet import Heard
from aggregator.jobs.job import Dispatch, Share
from aggregator.model import Market, Order
from aggregator.page.sites import Stake
from aggregator.signal.standing import Standing

OFF_SHARE, NOISE_KW = 0.05, 0.5
"""Power that is within both of its request is not shown as off."""


@dataclass(frozen=True, slots=True)
class Booked:
    order: Order
    market: Market
    record: Dispatch

    @property
    def is_power(self) -> bool:
        return self.market.product == "power"

    @property
    def is_open(self) -> bool:
        return self.order.status == "accepted" and not (self.record.is_over or self.record.note)

    def runs(self, now_s: float) -> bool:
        return self.is_open and self.order.start_s <= now_s < self.order.end_s

    def step(self, now_s: float) -> int:
        step = int((now_s - self.order.start_s) // self.order.step_s)
        return min(max(step, 0), len(self.order.steps_kw) - 1)

    def shares(self, now_s: float) -> Iterator[tuple[Share, float | None]]:
        """Those in force, each with its kW. A DER that follows a price has none."""
        step = self.step(now_s)
        if self.market.product != "power_factor":
            for share in self.record.shares:
                if share.start_s <= now_s < share.end_s:
                    yield share, share.amounts[step] if step < len(share.amounts) else None


@dataclass(slots=True)
class Measured:
    requested_kw: float = 0.0
    delivered_kw: float = 0.0
    """For a reserve, the maintained capacity."""
    unknown_kw: float = 0.0
    """The shares of the sites that give no measurement."""
    is_blind: bool = False
    """Whether none of its sites gives one."""


def measure(
    orders: list[Booked], lives: Mapping[str, Heard | None], now_s: float
) -> tuple[dict[str, Measured], dict[str, Stake]]:
    """By running order and by site. `lives` has only samples that are fresh."""
    running = [e for e in orders if e.runs(now_s) and e.market.product != "power_factor"]
    sold_kw: dict[tuple[str, str], float] = defaultdict(float)
    for each in running:
        for share, kw in each.shares(now_s):
            sold_kw[share.site, each.market.product] += kw or 0.0
    found: dict[str, Measured] = {}
    stakes: dict[str, Stake] = defaultdict(Stake)
    for each in running:
        total = found[each.order.ref] = Measured(each.order.steps_kw[each.step(now_s)])
        product, heard = each.market.product, []
        for share, kw in each.shares(now_s):
            live, stake = lives.get(share.site), stakes[share.site]
            if kw == 0:
                continue
            if each.is_power:
                given_kw = _given_kw(live, share, kw) if live else None
                stake.share_kw += kw or 0.0
            else:
                given_kw = live.number("products", product, "maintained_kw") if live else None
                if given_kw and kw:  # The site has one figure for all its orders of a product.
                    given_kw = kw * min(1.0, given_kw / sold_kw[share.site, product])
            stake.is_member = True
            heard.append(given_kw is not None)
            if given_kw is None:
                total.unknown_kw += kw or 0.0
                stake.lacking_kw += abs(kw or 0.0)
            else:
                total.delivered_kw += given_kw
                if kw and _is_off(given_kw, kw):
                    stake.lacking_kw += abs(kw - given_kw)
        total.is_blind = bool(heard) and not any(heard)
    return found, dict(stakes)


def measure_signal(signal: Standing, stakes: dict[str, Stake]) -> Measured:
    """Also adds each site's activation to its stake."""
    for name, site in signal.sites.items():
        stakes.setdefault(name, Stake()).share_kw += site.told_kw
    is_blind = signal.measured_kw is None and bool(signal.requested_kw)
    return Measured(
        signal.requested_kw or 0.0, signal.measured_kw or 0.0, signal.assumed_kw, is_blind=is_blind
    )


def _given_kw(live: Heard, share: Share, requested_kw: float | None) -> float | None:
    """As `delivery.given_kw` has it from the stored samples."""
    power_kw, wanted_kw, sent_kw = (
        live.number("ders", share.der or "", key)
        for key in ("power_kw", "request_kw", "setpoint_kw")
    )
    if power_kw is None:
        return None
    wanted_kw = sent_kw if wanted_kw is None else wanted_kw
    if requested_kw is None or wanted_kw is None:
        return power_kw - share.baseline_kw
    site_kw = (live.number("setpoint_kw") or 0.0) - (live.number("baseline_kw") or 0.0)
    beyond_kw = wanted_kw - share.baseline_kw - requested_kw
    return power_kw - share.baseline_kw - min(max(beyond_kw, min(site_kw, 0)), max(site_kw, 0))


def _is_off(given_kw: float, requested_kw: float) -> bool:
    return abs(given_kw - requested_kw) > max(OFF_SHARE * abs(requested_kw), NOISE_KW)


def _state(each: Booked, measured: Measured | None, now_s: float) -> str:
    """`met` needs both the dispatcher's word and the newest samples."""
    order, record = each.order, each.record
    if record.note or order.status != "accepted":
        return "failed" if record.note else order.status
    if now_s >= order.end_s:
        return "done"
    if now_s < order.start_s:
        return {"met": "booked"}.get(record.state, record.state)
    if measured and (measured.is_blind or measured.unknown_kw):
        return "unknown"
    if measured and record.state == "met" and _is_off(measured.delivered_kw, measured.requested_kw):
        is_new = (now_s - order.start_s) % order.step_s < each.market.ramp_s
        return "ramping" if each.is_power and is_new else "off"
    return record.state


def row(each: Booked, measured: Measured | None, now_s: float) -> dict[str, Any]:
    order, record = each.order, each.record
    is_measured = measured and not measured.is_blind
    refusals = [f"{site} refused: {why}" for site, why in list(record.refusals.items())[-1:]]
    return {
        "ref": order.ref,
        "name": order.name,
        "market": order.market,
        "product": each.market.product,
        "start_s": order.start_s,
        "end_s": order.end_s,
        "steps": len(order.steps_kw),
        "state": _state(each, measured, now_s),
        "is_running": each.runs(now_s),
        "requested_kw": order.steps_kw[each.step(now_s)],
        "delivered_kw": round(measured.delivered_kw, 3) if measured and is_measured else None,
        "unknown_kw": round(measured.unknown_kw, 3) if measured else 0.0,
        "short_kw": record.short_kw,
        "reason": (record.note or record.short_reason or "".join(refusals))[:300],
        "sites": len({share.site for share in record.shares if share.end_s > now_s}),
    }
