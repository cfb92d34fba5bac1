"""From the orders' records and the sites' own messages to what the follower is given."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from aggregator.fleet import Heard, Site
from aggregator.jobs.record import Dispatch, Share
from aggregator.methods.coalition.offer import DEFAULT_COSTS_PER_KWH
from aggregator.model import Assignment, Market, Order
from aggregator.signal.terms import LEASE_S, PRODUCTS, SIDES, Holding, Product, Report, Side
from aggregator.store.registry import Registry
from gateway.control.products.frr import MfrrRules
from gateway.flexframe.frame import Frame

LASTING_H = 0.25
LATE_S = 3.0
"""A sample that is older when it comes shows a slow link or a slow clock, which would prolong a
lease."""
AHEAD_S = 60.0
_USUAL_RAMP_S = MfrrRules().ramp_s
_NAMES = {f"{product}_{side}" for product in PRODUCTS for side in SIDES.values()}


class Span(NamedTuple):
    """A site's share of one step of one order. The times are Unix times."""

    order: str
    ordered_kw: float
    site: str
    share_kw: float
    start_s: float
    end_s: float


@dataclass(frozen=True, slots=True)
class Book:
    """What the orders hold about now."""

    spans: Mapping[str, Sequence[Span]] = field(default_factory=dict)
    """By product, such as `afrr_up`."""
    areas: Mapping[str, frozenset[str]] = field(default_factory=dict)
    """By site."""


def read_book(registry: Registry, wall_s: float) -> Book:
    spans: dict[str, list[Span]] = defaultdict(list)
    for order in registry.open_orders():
        if order.status == "accepted" and order.start_s < wall_s + AHEAD_S:
            product = registry.get(Market, order.market).product
            if product in _NAMES:
                record = Dispatch.model_validate(registry.dispatch(order.ref) | {"frames": {}})
                spans[product] += _spans(order, record, wall_s)
    areas: dict[str, set[str]] = defaultdict(set)
    for each in registry.all(Assignment) if spans else ():
        if each.span_s[0] <= wall_s < each.span_s[1]:
            areas[each.asset.partition(":")[0]].add(each.control_area)
    return Book(dict(spans), {site: frozenset(found) for site, found in areas.items()})


def _spans(order: Order, record: Dispatch, wall_s: float) -> Iterable[Span]:
    """A share keeps the steps with which it was planned, also where the order has changed since."""
    record.anchor(order.start_s, order.step_s)
    times: dict[str, Any] = {
        "start_s": order.start_s,
        "end_s": order.end_s,
        "origin_s": order.start_s,
    }
    ordered = Share(site="", amounts=order.steps_kw, step_s=order.step_s, **times)
    reach = wall_s - LEASE_S, wall_s + AHEAD_S
    order_edges_s = {*reach, *ordered.edges_s(*reach)}
    for share in record.shares:
        for start_s, end_s in pairwise(sorted({*order_edges_s, *share.edges_s(*reach)})):
            at_s = (start_s + end_s) / 2
            if (ordered_kw := ordered.kw_at(at_s)) > 0 and (share_kw := share.kw_at(at_s)) > 0:
                yield Span(order.ref, ordered_kw, share.site, share_kw, start_s, end_s)


def holdings(
    product: Product,
    book: Book,
    sites: Mapping[str, Site],
    engaged: Collection[str],
    now: float,
    wall_s: float,
) -> dict[str, Holding]:
    """Of each site that holds capacity, just did, or is `engaged`. `wall_s` is Unix time `now`."""
    names = {sign: f"{product}_{side}" for sign, side in SIDES.items()}
    held = {sign: _held(book.spans.get(name, ()), wall_s) for sign, name in names.items()}
    found = {}
    for name in sorted({*held[1], *held[-1], *engaged}):
        site = sites.get(name) or Site()
        givers = {sign: _givers(site, each) for sign, each in names.items()}
        sides = {}
        for sign, each in names.items():
            own = held[sign].get(name) or _Held(until_s=wall_s)
            said_kw = site.live.number("products", each, "maintained_kw") if site.live else None
            sides[sign] = Side(
                own.sold_kw,
                own.share_kw or own.ended_kw,
                min(own.share_kw, max(0.0, said_kw or 0.0)),
                now + own.until_s - wall_s,
                _cost_per_kwh(givers[sign], sign),
                *_charge(givers[sign], sign, site.live),
                _ramp_s(site, each) if product == "mfrr" else 0.0,
            )
        used = [givers[sign] for sign in SIDES if sides[sign].share_kw] or [givers[1]]
        powers = {f.type.name: f.active_power for each in used for f, _ in each if f.active_power}
        found[name] = Holding(
            sides,
            _report(site.live, names.values(), wall_s - now) if site.live else None,
            site.online,
            max((each.delay_s + each.write_interval_s for each in powers.values()), default=0.0),
            sum(each.ramp_kw_per_s or math.inf for each in powers.values()) or math.inf,
            bool(powers) and all(each.steps_kw for each in powers.values()),
            book.areas.get(name, frozenset()),
        )
    return found


@dataclass(slots=True)
class _Held:
    until_s: float
    """Until when the site has shares without a break."""
    sold_kw: float = 0.0
    share_kw: float = 0.0
    ended_kw: float = 0.0
    """Of shares that ended within a lease's time."""


def _held(spans: Sequence[Span], wall_s: float) -> dict[str, _Held]:
    shared_kw: dict[str, float] = defaultdict(float)
    for each in spans:
        shared_kw[each.order] += each.share_kw * (each.start_s <= wall_s < each.end_s)
    found: dict[str, _Held] = defaultdict(lambda: _Held(wall_s))
    for each in sorted(spans, key=lambda span: span.start_s):
        if each.start_s <= wall_s < each.end_s:
            own = found[each.site]
            own.share_kw += each.share_kw
            own.sold_kw += each.share_kw * min(1.0, each.ordered_kw / shared_kw[each.order])
        elif wall_s - LEASE_S < each.end_s <= wall_s:
            found[each.site].ended_kw += each.share_kw
        if each.site in found and each.start_s <= found[each.site].until_s + 1e-3:
            found[each.site].until_s = max(found[each.site].until_s, each.end_s)
    return dict(found)


def _report(live: Heard, names: Collection[str], epoch_s: float) -> Report | None:
    """A site's miss is shared among its products by their activations, or else by their volumes."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, OverflowError):
        at = min(live.at, datetime.fromisoformat(live.fields["time"]).timestamp() - epoch_s)
        activations, weights = {}, {}
        for name in live.fields["products"]:
            activations[name] = kw = live.number("products", name, "activation_kw") or 0.0
            weights[name] = abs(kw) + 0.01 * abs(live.number("products", name, "sold_kw") or 0.0)
        activation_kw = sum(activations.get(name, 0.0) for name in names)
        power_kw, setpoint_kw = live.number("power_kw"), live.number("setpoint_kw")
        is_whole = all(der["power_kw"] is not None for der in live.fields["ders"].values())
        measured_kw = None
        if is_whole and power_kw is not None and setpoint_kw is not None:
            total = sum(weights.values())
            own = sum(weights.get(name, 0.0) for name in names) / total if total else 1.0
            measured_kw = activation_kw + own * (power_kw - setpoint_kw)
        if live.at - at < LATE_S:
            return Report(at, activation_kw, measured_kw, power_kw, live.number("baseline_kw"))
    return None


def _givers(site: Site, product: str) -> list[tuple[Frame, float]]:
    """The DERs that the capacity rests on, with their parts; all, until their frames show it."""
    powers = [(frame, power) for frame in site.frames.values() if (power := frame.active_power)]
    found = [(frame, kw) for frame, p in powers if (kw := p.reserves_kw.get(product, 0.0)) > 0]
    return found or [(frame, kw) for frame, p in powers if (kw := p.max_kw - p.min_kw) > 0]


def _ramp_s(site: Site, product: str) -> float:
    """A gateway whose frames do not say is taken to have the default."""
    powers = (frame.active_power for frame in site.frames.values())
    said_s = (each.mfrr_ramp_s.get(product) for each in powers if each and each.mfrr_ramp_s)
    return max((s for s in said_s if s is not None and 0 <= s < math.inf), default=_USUAL_RAMP_S)


def _cost_per_kwh(givers: Sequence[tuple[Frame, float]], sign: int) -> float:
    total = 0.0
    for frame, kw in givers:
        usual = DEFAULT_COSTS_PER_KWH.get(frame.type.kind, DEFAULT_COSTS_PER_KWH["load"])[sign < 0]
        cost = frame.cost
        own = (cost.up_cost_per_kwh, cost.down_cost_per_kwh)[sign < 0] if cost else None
        total += kw * (usual if own is None else own)
    return total / sum(kw for _, kw in givers) if givers else 0.0


def _charge(
    givers: Sequence[tuple[Frame, float]], sign: int, live: Heard | None
) -> tuple[float, float]:
    """The power that lasts, and the share of the storage that is left."""
    lasting_kw = left_kwh = usable_kwh = 0.0
    for frame, kw in givers:
        storage = frame.energy_storage
        soc_pct = live.number("ders", frame.type.name, "soc_pct") if live else None
        if not storage or soc_pct is None:
            lasting_kw += kw
            continue
        edge_pct = storage.min_soc_pct if sign > 0 else storage.max_soc_pct
        left_kwh += storage.capacity_kwh * max(0.0, sign * (soc_pct - edge_pct)) / 100
        usable_kwh += storage.capacity_kwh * (storage.max_soc_pct - storage.min_soc_pct) / 100
    if usable_kwh <= 0:
        return math.inf, 0.5
    return lasting_kw + left_kwh / LASTING_H, min(1.0, left_kwh / usable_kwh)
