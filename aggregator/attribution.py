"""A site's one measurement, shared among its products as the gateway's own report shares it."""

import numpy as np

from aggregator.store.registry import Registry
from aggregator.store.series import Values, sampled_fields
from gateway.analysis.delivery import sharing
from gateway.analysis.delivery.rules import Tolerances
from gateway.analysis.delivery.samples import claim
from gateway.analysis.delivery.timeline import Window
from gateway.control.products import PRODUCTS

_KEYS = "sold_kw", "maintained_kw", "activation_kw"


class SiteSeconds:
    """A site's samples over consecutive seconds."""

    def __init__(self, registry: Registry, site: str, seconds: Values) -> None:
        paths = [["products", name, key] for name in PRODUCTS for key in _KEYS]
        found = sampled_fields(registry, site, [["power_kw"], ["setpoint_kw"], *paths], seconds)
        self.power_kw, setpoint_kw = found[:2]
        table = np.nan_to_num(found[2:]).reshape(len(PRODUCTS), len(_KEYS), -1)
        self.products = dict(zip(PRODUCTS, table, strict=True))
        """Each one's sold and maintained capacity, and its activation; 0 where none is known."""
        self._baseline_kw = setpoint_kw - table[:, 2].sum(0)
        self._window, is_gap = Window(seconds, np.ones(len(seconds))), np.isnan(setpoint_kw)
        self._claims = {
            name: claim(name, self._window, Tolerances(), sold, has, np.where(is_gap, np.nan, kw))
            for name, (sold, has, kw) in self.products.items()
            if sold.any() or kw.any()
        }

    def given_kw(self, product: str) -> Values:
        """Its change from the baseline for that product; NaN where it was not heard."""
        moved_kw = self.power_kw - self._baseline_kw
        if product not in self._claims:
            return np.where(np.isnan(moved_kw), np.nan, 0.0)
        room_kw = sharing.baseline_room_kw(self._window, self._baseline_kw)
        return np.asarray(sharing.given_kw(self._claims, moved_kw, room_kw)[product], float)

    def lag_kw(self) -> Values:
        """Two rows: how far below and above their activations its reserves may be on their way."""
        found = np.zeros((2, len(self.power_kw)))
        for each in self._claims.values():
            found += np.nan_to_num(np.array(each.range_kw) - each.activation_kw)
        return found
