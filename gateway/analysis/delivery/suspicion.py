"""A gap hides the requests that would show a plant to be late, so its record must decide."""

import numpy as np

from gateway.analysis.delivery.series import Array, Delivery, Mask
from gateway.analysis.delivery.timeline import Window

_MAX_MISSING = 0.25
"""With a larger share of the recent data missing, too little is left to clear any plant."""


class _Timer:
    """Seconds since the last reset, window after window."""

    def __init__(self, elapsed_s: float) -> None:
        self.elapsed_s = elapsed_s

    def run(self, lasts_s: Array, resets: Mask) -> Array:
        total_s = np.cumsum(lasts_s)
        found: Array = total_s - np.maximum.accumulate(np.where(resets, total_s, -self.elapsed_s))
        self.elapsed_s = float(found[-1])
        return found

    def skip(self, lasts_s: Array, runs: Mask, resets: Mask) -> None:
        """To the end of these rows, where nobody needs the times on the way."""
        first = len(resets) - int(resets[::-1].argmax()) if resets.any() else 0
        since_s = float(lasts_s[first:].sum(where=runs[first:]))
        self.elapsed_s = since_s if first else self.elapsed_s + since_s


class Suspicion:
    """One product's record. Its timers stand still while data is missing."""

    def __init__(self, full_s: float) -> None:
        self._full_s, self._memory_s = full_s, 2 * full_s
        self._since_miss, self._short = _Timer(np.inf), _Timer(0.0)

    def after_gaps(
        self,
        delivery: Delivery,
        window: Window,
        *,
        is_asked: Mask,
        is_short: Mask,
        is_late: Mask,
        is_outside: Mask,
    ) -> Mask:
        """The own rows, soon after a gap, in which the plant gets no benefit of the doubt."""
        own, is_missing = window.own, delivery.is_missing
        if delivery.is_blind is not None:
            is_missing |= delivery.is_blind
        has_gap, found = is_missing[own], np.zeros_like(is_late)
        if is_missing.any():
            time_s, lost_s = window.time_s, window.lasts_s * is_missing
            total_s = np.cumsum(lost_s) - lost_s
            lost_s = total_s[own] - np.interp(time_s[own] - self._memory_s, time_s, total_s)
            has_gap = has_gap | (lost_s > 1e-4)
            found = is_short & (lost_s > _MAX_MISSING * self._memory_s + 1e-4)
        is_seen = ~is_missing[own] & (delivery.capacity_kw[own] > 0)
        # After a gap, even a good plant may be outside, as it answers what the gap hides.
        is_excused = has_gap if delivery.in_doubt is None else has_gap | delivery.in_doubt[own]
        missed = is_seen & (is_late | (is_outside & ~is_excused))
        is_asked, is_short = is_asked & is_seen, is_short & is_seen
        if not has_gap.any():
            self._since_miss.skip(window.lasts_s[own], is_seen, missed)
            self._short.skip(window.lasts_s[own], is_short, is_asked & ~is_short)
            return has_gap
        if self._since_miss.elapsed_s < self._memory_s or missed.any():
            found |= self._since_miss.run(window.lasts_s[own] * is_seen, missed) < self._memory_s
        if is_short.any() or self._short.elapsed_s:
            short_s = self._short.run(window.lasts_s[own] * is_short, is_asked & ~is_short)
            found |= short_s > self._full_s
        return found & has_gap
