"""Each site in one row, and which is the worst. What a site sends may be missing or of any type."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from aggregator.fleet import LIVE_S, Heard, Site
from gateway.config.mqtt import METERED_S
from gateway.control.products import PRODUCTS

STATES = (
    "not_delivering",
    "reduced",
    "derated",
    "silent",
    "offline",
    "unknown",
    "alarm",
    "testing",
    "delivering",
    "idle",
)
"""From the worst to the best."""
SILENT_S = 4.0
MAX_ALARMS, MAX_TEXT = 3, 200
_DERATINGS = ("der_derated", "der_not_following")


@dataclass(slots=True)
class Stake:
    """A site's part in the running orders."""

    share_kw: float = 0.0
    """Of the orders for power, and of the TSO's signal."""
    lacking_kw: float = 0.0
    """Of any order: what is measured to be off, or is not measured at all."""
    is_member: bool = False


def fresh(site: Site | None, now: float) -> Heard | None:
    """Its live sample, unless the next is overdue. `now` is monotonic."""
    if not (site and site.online and site.live):
        return None
    is_metered = abs(site.live_gap_s - METERED_S) < SILENT_S
    return site.live if now - site.live.at < (LIVE_S if is_metered else SILENT_S) else None


@dataclass(frozen=True, slots=True)
class Ranked:
    name: str
    site: Site
    stake: Stake
    state: str
    lacking_kw: float

    def row(self, now: float) -> dict[str, Any]:
        live, alarms = self.site.live or Heard(now, b""), _alarms(self.site)
        return {
            "site": self.name[:MAX_TEXT],
            "state": self.state,
            "lacking_kw": round(self.lacking_kw, 3),
            "contact_s": round(max(0.0, now - live.at), 1) if self.site.live else None,
            "share_kw": round(self.stake.share_kw, 3),
            **{key: live.number(key) for key in ("power_kw", "soc_pct")},
            "reserves": {name: [sold, held] for name, sold, held in _reserves(live)},
            "limits": list(_limits(self.site))[:MAX_ALARMS],
            "alarms": [
                {key: str(each.get(key) or "")[:MAX_TEXT] for key in ("code", "message", "remedy")}
                for each in alarms[:MAX_ALARMS]
            ],
            "alarm_count": len(alarms),
        }


def worst_first(sites: dict[str, Site], stakes: dict[str, Stake], now: float) -> list[Ranked]:
    """Those that lack the most of what is sold come first, and the rest follow by their state."""
    ranked = [_judged(name, site, stakes.get(name, Stake()), now) for name, site in sites.items()]
    # In whole kW, or noise would shuffle the rows under the operator's hand.
    return sorted(
        ranked, key=lambda each: (-round(each.lacking_kw), STATES.index(each.state), each.name)
    )


def _judged(name: str, site: Site, stake: Stake, now: float) -> Ranked:
    if not (live := fresh(site, now)):
        return Ranked(name, site, stake, "silent" if site.online else "offline", stake.lacking_kw)
    lacking_kw = max(
        stake.lacking_kw,
        sum(max(0.0, sold - (held or 0.0)) for _, sold, held in _reserves(live)),
        *(abs(live.number(key) or 0.0) for key in ("power_error_kw", "shortfall_kw")),
    )
    state, alarms = site.state or "unknown", _alarms(site)
    if state in ("delivering", "idle"):
        if lacking_kw > 1e-3:
            state = "reduced"
        elif any(_limits(site)) or any(each.get("code") in _DERATINGS for each in alarms):
            state = "derated"
        elif alarms:
            state = "alarm"
        elif live.number("power_kw") is None:
            state = "unknown"
        elif stake.is_member:
            state = "delivering"
    return Ranked(name, site, stake, state, lacking_kw)


def _reserves(live: Heard) -> Iterator[tuple[str, float, float | None]]:
    """Each product that it has sold, with the sold and the maintained kW."""
    products = live.fields.get("products")
    for name in products if isinstance(products, dict) else ():
        if name in PRODUCTS and (sold_kw := live.number("products", name, "sold_kw")):
            yield name, sold_kw, live.number("products", name, "maintained_kw")


def _limits(site: Site) -> Iterator[dict[str, Any]]:
    """The DERs that report a limit below their rating. A gateway has no alarm for an idle one."""
    for der, frame in site.frames.items():
        if power := frame.active_power:
            for way, limit_kw, rated_kw in (
                ("discharge", power.max_discharge_kw, power.max_kw),
                ("charge", power.max_charge_kw, -power.min_kw),
            ):
                if limit_kw is not None and limit_kw < 0.99 * rated_kw:
                    yield {"der": der[:MAX_TEXT], "way": way, "kw": limit_kw, "rated_kw": rated_kw}


def _alarms(site: Site) -> list[dict[str, Any]]:
    """The causes before their effects."""
    alarms = site.status.fields.get("alarms") if site.status else None
    known = [each for each in alarms if isinstance(each, dict)] if isinstance(alarms, list) else []
    return sorted(known, key=lambda each: bool(each.get("cause")))
