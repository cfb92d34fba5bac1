"""One DER: what it can do at this moment, and why not more."""

from gateway.control.products.product import clamp
from gateway.control.spec import DerSpec
from gateway.control.storage import ChargeLimits
from gateway.flexframe.reading import Reading
from gateway.flexframe.records import Alarm


class Unit:
    def __init__(self, spec: DerSpec) -> None:
        self.spec = spec
        self.power_kw: float | None = None
        self.soc_pct: float | None = None
        self.low_kw = self.high_kw = self.baseline_kw = 0.0
        self._fault: tuple[str, str] | None = None
        self._charge = ChargeLimits(spec, spec.storage) if spec.storage else None

    def observe(self, now: float, reading: Reading | None) -> None:
        spec = self.spec
        self._fault = self._take(now, reading)
        if self._fault:
            self.low_kw = self.high_kw = self.baseline_kw = 0.0
            return
        self.low_kw, self.high_kw = spec.min_kw, spec.max_kw
        if self._charge and self.soc_pct is not None:
            low_kw, high_kw = self._charge.range_kw(now, self.soc_pct)
            self.low_kw, self.high_kw = max(spec.min_kw, low_kw), min(spec.max_kw, high_kw)
        self.baseline_kw = clamp(spec.baseline_kw, self.low_kw, self.high_kw)

    def _take(self, now: float, reading: Reading | None) -> tuple[str, str] | None:
        if reading is None or now - reading.at_s > self.spec.stale_after_s:
            self.power_kw = self.soc_pct = None
            return "der_offline", "gives no readings"
        self.power_kw = reading.power_kw
        soc_pct = reading.soc_pct
        self.soc_pct = soc_pct if soc_pct is not None and 0 <= soc_pct <= 100 else None
        if self.power_kw is None:
            return "der_value_missing", "does not report its power"
        if self._charge and self.soc_pct is None:
            return "der_value_missing", "reports no state of charge between 0 and 100 %"
        if not reading.takes_setpoints:
            return "der_write_failed", "does not take setpoints"
        return None

    def alarm(self) -> Alarm | None:
        if self._fault:
            code, text = self._fault
        elif self.high_kw < self.spec.max_kw:
            code, text = "soc_low", "is at its lower charge limit, and discharge is cut"
        elif self.low_kw > self.spec.min_kw:
            code, text = "soc_high", "is at its upper charge limit, and charging is cut"
        else:
            return None
        return Alarm(code=code, subject=self.spec.name, message=f"{self.spec.name} {text}")
