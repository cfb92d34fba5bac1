"""All that is behind the connection and is no DER. Consumption is negative."""


class SiteLoad:
    def __init__(self, now: float) -> None:
        self._since_s, self._over_s = now, 0.0
        self._from_kw = self._to_kw = self._before_kws = 0.0
        self.reactive_kvar = 0.0

    def change(self, now: float, power_kw: float, over_s: float = 0.0, kvar: float = 0.0) -> None:
        self.reactive_kvar = kvar
        self._before_kws, self._from_kw = self.injected_kws(now), self.power_kw(now)
        self._since_s, self._over_s, self._to_kw = now, over_s, power_kw

    def power_kw(self, now: float) -> float:
        span_s = max(now - self._since_s, 0.0)
        if span_s >= self._over_s:
            return self._to_kw
        return self._from_kw + (self._to_kw - self._from_kw) * span_s / self._over_s

    def injected_kws(self, now: float) -> float:
        span_s = now - self._since_s
        ramp_s = min(span_s, self._over_s)
        ramp_kws = (self._from_kw + self.power_kw(now)) / 2 * ramp_s
        return self._before_kws + ramp_kws + self._to_kw * (span_s - ramp_s)
