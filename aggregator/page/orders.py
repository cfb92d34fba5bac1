"""Each order in one row: what it requests now, and what the sites' live samples show of it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aggregator.fleet import Heard, Key
from aggregator.jobs.gauge import sampled_kw
from aggregator.jobs.record import Dispatch, Share
from aggregator.model import Market, Order
from aggregator.page.sites import SILENT_S, Stake
from aggregator.signal.standing import Standing

OFF_SHARE, NOISE_KW = 0.05, 0.5
"""Power that is within either of its request is not shown as off."""
SETTLE_S = 3.0
"""For so long after its share has changed, only a site's own word counts against it."""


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

    def shares(self, now_s: float) -> list[Share]:
        """Those in force, and those for power that a site may not know to have ended."""
        if self.market.product == "power_factor" or self.record.is_over:
            return []
        return [
            share
            for share in self.record.shares
            if share.start_s <= now_s < (share.last_s if self.is_power else share.end_s)
        ]


@dataclass(slots=True)
class Measured:
    requested_kw: float = 0.0
    delivered_kw: float = 0.0
    """For a reserve, the maintained capacity."""
    unknown_kw: float = 0.0
    """The shares of the sites that give no measurement."""
    is_whole: bool = True
    is_blind: bool = False
    """Whether none of its sites gives one."""


def measure(
    orders: list[Booked], lives: Mapping[str, Heard | None], now: float, now_s: float
) -> tuple[dict[str, Measured], dict[str, Stake]]:
    """By order and by site. `lives` has only fresh samples, and `now` is monotonic."""
    shares = {each.order.ref: each.shares(now_s) for each in orders}
    total_kw = _totals_kw(orders, shares, now_s)
    found: dict[str, Measured] = {}
    stakes: dict[str, Stake] = defaultdict(Stake)
    for each in orders:
        product, ref, heard = each.market.product, each.order.ref, []
        if product == "power_factor" or not (shares[ref] or each.runs(now_s)):
            continue
        total = found[ref] = Measured(each.runs(now_s) * each.order.steps_kw[each.step(now_s)])
        for share in reversed(shares[ref]):
            step = share.step_at(now_s)
            kw = share.amounts[step] if share.amounts else 0.0
            if now_s >= share.end_s:
                if (product, share.key) in total_kw:  # A newer share accounts for that DER.
                    continue
                total_kw[product, share.key] = kw
            if share.amounts and not kw:
                continue
            age_s = now_s - max(share.start_s, share.origin_s + step * share.step_s)
            live, stake = lives.get(share.site), stakes[share.site]
            if live and now - live.at > max(SILENT_S, age_s - SETTLE_S):
                live = None  # A metered site's last sample is older than this share.
            given_kw = _given_kw(live, share, product, kw, total_kw[product, share.key])
            stake.is_member = True
            stake.share_kw += kw * each.is_power
            heard.append(given_kw is not None)
            if given_kw is None:
                total.unknown_kw += kw
                stake.lacking_kw += abs(kw)
            else:
                total.delivered_kw += given_kw
                if kw and now_s < share.end_s and age_s > SETTLE_S and _is_off(given_kw, kw):
                    stake.lacking_kw += abs(kw - given_kw)
        total.is_blind, total.is_whole = bool(heard) and not any(heard), all(heard)
    return found, dict(stakes)


def _totals_kw(
    orders: list[Booked], shares: Mapping[str, list[Share]], now_s: float
) -> dict[tuple[str, Key], float]:
    """By product, what all orders want of each DER or site."""
    found: dict[tuple[str, Key], float] = defaultdict(float)
    for each in orders:
        for share in shares[each.order.ref]:
            if now_s < share.end_s:
                found[each.market.product, share.key] += share.kw_at(now_s)
    return found


def measure_signal(signal: Standing, stakes: dict[str, Stake]) -> Measured:
    """Also adds each site's activation to its stake."""
    for name, site in signal.sites.items():
        stakes.setdefault(name, Stake()).share_kw += site.told_kw
    is_blind = signal.measured_kw is None and bool(signal.requested_kw)
    is_blind |= signal.assumed_kw is None
    measured_kw, assumed_kw = signal.measured_kw or 0.0, signal.assumed_kw or 0.0
    return Measured(signal.requested_kw or 0.0, measured_kw, assumed_kw, is_blind=is_blind)


def _given_kw(
    live: Heard | None, share: Share, product: str, kw: float, total_kw: float
) -> float | None:
    """Orders that share a DER or a site's reserve also share its error."""
    if not live:
        return None
    if not share.amounts:  # It follows a price.
        return live.number("ders", share.der or "", "power_kw")
    if (found_kw := sampled_kw(share, live, product, total_kw)) is None:
        return None
    error_kw = found_kw - total_kw if share.der else min(found_kw - total_kw, 0.0)
    return kw + error_kw * abs(kw) / (abs(kw) + abs(total_kw - kw))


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
    if measured and not measured.is_whole and record.state != "short":
        return "unknown"
    if measured and record.state == "met" and _is_off(measured.delivered_kw, measured.requested_kw):
        changed_s = order.start_s + each.step(now_s) * order.step_s
        for terms in record.terms[-1:]:
            changed_s = max(changed_s, terms.from_s) if terms.steps_kw == order.steps_kw else now_s
        is_new = now_s - changed_s < (each.market.ramp_s if each.is_power else SETTLE_S)
        return "ramping" if is_new else "off"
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
