"""The deliveries of one period, judged: as figures, as a page, and as a few lines."""

import math
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from gateway.analysis.delivery import dashboard
from gateway.analysis.delivery.corridor import Corridors
from gateway.analysis.delivery.course import Course
from gateway.analysis.delivery.kpis import Figures, Kpis, outside
from gateway.analysis.delivery.rules import Tolerances
from gateway.analysis.delivery.series import Delivery
from gateway.analysis.delivery.timeline import ALWAYS, Period, Window

_COLUMNS = {
    "product": 12,
    "capacity": 12,
    "quality": 10,
    "available": 11,
    "overall": 10,
    "missing": 11,
}
"""With their least widths."""


class Report:
    """`add` each window in turn, and then `finish`."""

    def __init__(self, title: str, tolerances: Tolerances) -> None:
        self.title, self.ders, self.tolerances = title, dict[str, Figures](), tolerances
        self.dated = True
        self.period: Period = ALWAYS
        """Rows before it are only what the corridor rests on."""
        self.earnings: float | None = None
        self.notes: list[str] = []
        self.unknown: str | None = None
        """Why it is not known, for some of the period, what was sold."""
        self.products: dict[str, Figures] = {}
        """Each that was sold, once finished."""
        self._judges: dict[str, tuple[Corridors, Kpis, Course]] = {}
        self._ends_s: list[float] = []

    def add(self, window: Window, deliveries: Iterable[Delivery]) -> None:
        time_s, lasts_s = window.own_times()
        self._ends_s = [*(self._ends_s[:1] or [float(time_s[0])]), float(time_s[-1] + lasts_s[-1])]
        for whole in deliveries:
            if (name := whole.product) not in self._judges:
                kpis = Kpis(name, self.dated, self.tolerances)
                self._judges[name] = Corridors(name, self.tolerances), kpis, Course()
            corridors, kpis, course = self._judges[name]
            band, delivery = corridors.next(whole, window), whole.part(window.own, time_s, lasts_s)
            failed, unjudged = outside(delivery, band)
            kpis.add(delivery, band, failed, unjudged)
            course.add(delivery, band, failed)

    def finish(self) -> None:
        found = {name: kpis.figures() for name, (_, kpis, _) in self._judges.items()}
        self.products = {
            name: _rounded(each) for name, each in found.items() if each["provision_s"]
        }
        self.notes += [
            f"No request of {name} exceeds the tolerance, which is "
            f"{100 * self.tolerances.absolute:g} % of {each['capacity_kw']:g} kW, so its quality "
            "says little of the plant. Check that this is the capacity that was sold."
            for name, each in self.products.items()
            if 0 < self._judges[name][1].peak_share <= self.tolerances.absolute
        ]

    @property
    def has_rows(self) -> bool:
        return bool(self._ends_s)

    @property
    def _span(self) -> dict[str, Any]:
        ends = [dashboard.stamp(each) if self.dated else each for each in self._ends_s]
        return dict(zip(("start", "end"), ends or (None, None), strict=True))

    def figures(self) -> Figures:
        """With several products, the top level has those of the one that did worst."""
        earned = [each["earnings"] for each in self.ders.values() if each["earnings"] is not None]
        earnings = _rounded(sum(earned) if earned else self.earnings)
        products = self.products
        worst = min(products, key=lambda name: _rank(products[name]), default=None)
        top = products[worst] if worst else {"activation_quality_pct": None}
        whole = {"product": worst, **_rounded(self._span), **top, "earnings": earnings}
        return whole | {"products": products, "ders": _rounded(self.ders)}

    def page(self) -> str:
        earnings = self.figures()["earnings"]
        about = {
            "Period": "{start} to {end}".format(**self._span)
            if self.products
            else "No product could be judged"
            if self.unknown
            else "No product was sold"
        }
        absolute, meter = 100 * self.tolerances.absolute, 100 * self.tolerances.meter
        about["Tolerances"] = f"{absolute:g} % of capacity, and {meter:g} % for the meter"
        about |= {} if earnings is None else {"Earnings under price control": f"{earnings:,.2f}"}
        about["Evaluator"] = f"dergate {version('dergate')}"
        sheets = [
            dashboard.product_pages(name, self._judges[name][2], found, self.dated)
            for name, found in self.products.items()
        ]
        title = f"Delivery report: {self.title}"
        return dashboard.page(title, about, self.notes, sheets, self.ders)

    def summary(self) -> list[str]:
        rows = [list(_COLUMNS)]
        for name, each in self.products.items():
            shares = [
                str(dashboard.figure(each[f"{key}_pct"], "%"))
                for key in ("activation_quality", "availability", "overall")
            ]
            if not each["availability_is_known"]:
                shares[1] += " (assumed)"
            capacity, missing = f"{each['capacity_kw']:.6g} kW", f"{each['missing_s']:.0f} s"
            rows.append([name, capacity, *shares, missing])
        first, *widths = (
            max(least, *(len(row[place]) + 2 for row in rows))
            for place, least in enumerate(_COLUMNS.values())
        )
        lines = [row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in rows]
        lines += [
            f"{name}: {dashboard.unjudged(each)}"
            for name, each in self.products.items()
            if each["unjudged_s"]
        ]
        lines += [
            f"{name}: {text}"
            for name, each in self.products.items()
            if (text := dashboard.while_activated(each))
        ]
        return lines if self.products else [self.unknown or "no product was sold"]


def _rank(found: Figures) -> tuple[float, float]:
    """The worst is the lowest. A product that could not be judged is not a perfect one."""
    overall_pct = found["overall_pct"]
    return found["availability_pct"] if overall_pct is None else overall_pct, -found["unjudged_s"]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    if isinstance(value, float):
        return round(float(value), 4) + 0.0 if math.isfinite(value) else None
    return value
