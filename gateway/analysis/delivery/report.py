"""The deliveries of one period, judged: as figures, as a page, and as a few lines."""

import math
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from gateway.analysis.delivery import dashboard
from gateway.analysis.delivery.corridor import Tolerances, corridor
from gateway.analysis.delivery.kpis import Figures, kpis
from gateway.analysis.delivery.series import Delivery
from gateway.analysis.pages import Html
from gateway.flexframe.records import rfc3339

_ROW = "{:<12}{:>12}{:>10}{:>11}{:>10}{:>11}"


class Report:
    def __init__(self, title: str, tolerances: Tolerances) -> None:
        self.title, self.ders = title, dict[str, Figures]()
        self.earnings: float | None = None
        self._tolerances = tolerances
        self._products: dict[str, Figures] = {}
        self._pages: list[Html] = []
        self._span: dict[str, Any] = {"start": None, "end": None}

    def add(self, deliveries: Iterable[Delivery]) -> None:
        for delivery in deliveries:
            band = corridor(delivery, self._tolerances)
            self._products[delivery.product] = found = kpis(delivery, band, self._tolerances)
            self._pages.append(dashboard.product_pages(delivery, band, found))
            ends_s = float(delivery.time_s[0]), float(delivery.time_s[-1] + delivery.lasts_s[-1])
            self._span = dict(
                zip(self._span, map(rfc3339, ends_s) if delivery.dated else ends_s, strict=True)
            )
            del delivery, band

    def figures(self) -> Figures:
        """With several products, the top level has those of the one that did worst."""
        earned = [each["earnings"] for each in self.ders.values() if each["earnings"] is not None]
        earnings = sum(earned) if earned else self.earnings
        worst = min(
            self._products, key=lambda name: self._products[name]["overall_pct"] or 0, default=None
        )
        top = self._products[worst] if worst else {"activation_quality_pct": None}
        whole = {"product": worst, **self._span, **top, "earnings": earnings}
        figures: Figures = _rounded(whole | {"products": self._products, "ders": self.ders})
        return figures

    def page(self) -> str:
        earnings = self.figures()["earnings"]
        about = {
            "Period": "{start} to {end}".format(**self._span)
            if self._products
            else "No product was sold"
        }
        absolute, meter = 100 * self._tolerances.absolute, 100 * self._tolerances.meter
        about["Tolerances"] = f"{absolute:g} % of capacity, and {meter:g} % for the meter"
        about |= {} if earnings is None else {"Earnings under price control": f"{earnings:,.2f}"}
        about["Evaluator"] = f"dergate {version('dergate')}"
        return dashboard.page(f"Delivery report: {self.title}", about, self._pages, self.ders)

    def summary(self) -> list[str]:
        lines = [_ROW.format("product", "capacity", "quality", "available", "overall", "missing")]
        for name, each in self._products.items():
            shares = [
                dashboard.figure(each[f"{key}_pct"], "%")
                for key in ("activation_quality", "availability", "overall")
            ]
            capacity, missing = f"{each['capacity_kw']:.6g} kW", f"{each['missing_s']:.0f} s"
            lines.append(_ROW.format(name, capacity, *shares, missing))
        return lines if self._products else ["no product was sold"]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    if isinstance(value, float):
        return round(value, 4) + 0.0 if math.isfinite(value) else None
    return value
