"""Each past day, forecast from what was known at noon the day before, and scored."""

from collections.abc import Callable
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np

from gateway.analysis.forecast import offers
from gateway.analysis.forecast.periods import Periods, day_of, numbers_of
from gateway.analysis.forecast.production import DARK, Production
from gateway.flexframe.forecast import QUANTILES

NOTICE_S = 12 * 3600


def backtest(
    history: Periods,
    weather: Periods | None,
    zone: tzinfo,
    from_day: int,
    periods_per_product: int,
    progress: Callable[[int], None] = lambda _: None,
) -> dict[str, Any] | None:
    """None where the history has no power from that day on. The first day is day 1."""
    step_s, production = history.step_s, Production(history, weather)
    day = day_of(history.first * step_s, zone) + timedelta(days=from_day - 1)
    days = []
    while (numbers := numbers_of(day, zone, step_s))[0] < history.end:
        actual = history.at(numbers)
        if not np.isnan(actual).all():
            found = production.outlook(numbers, int(numbers[0]) - NOTICE_S // step_s).quantiles
            before = history.at(numbers - 2 * history.per_day)
            days.append(
                np.column_stack([actual, before, offers.firm(found, periods_per_product), found])
            )
        day += timedelta(days=1)
        progress(1)
    rows = np.concatenate(days) if days else np.empty((0, 3 + len(QUANTILES)))
    rows = rows[~np.isnan(rows[:, 0])]
    if not rows[:, 0].any():
        return None
    actual, before, firm, found = rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:]
    peak = history.peak
    is_light = (actual > DARK * peak) | (found[:, QUANTILES.index(0.5)] > DARK * peak) | (firm > 0)

    def scores(middle: Any, quantiles: Any, offer: Any) -> dict[str, float | None]:
        if np.isnan(middle).all():
            return dict.fromkeys(("nrmse_pct", "pinball_pct", "offer_held_pct", "mean_offer_kw"))
        misses = actual[:, None] - quantiles
        pinball = np.maximum(np.multiply(QUANTILES, misses), np.subtract(QUANTILES, 1) * misses)
        offer = np.nan_to_num(offer)[is_light]
        return {
            "nrmse_pct": 100 * float(np.sqrt(np.nanmean((middle - actual) ** 2))) / peak,
            "pinball_pct": 100 * float(np.nanmean(pinball)) / peak,
            "offer_held_pct": 100 * float(np.mean(actual[is_light] >= offer)),
            "mean_offer_kw": float(offer.mean()),
        }

    below = 100 * (actual[is_light, None] < found[is_light]).mean(axis=0)
    return {
        "days": len(days),
        "daylight_periods": int(is_light.sum()),
        "peak_kw": peak,
        "mean_daylight_kw": float(actual[is_light].mean()),
        **scores(found[:, QUANTILES.index(0.5)], found, firm),
        "below_quantile_pct": {
            f"{q:g}": float(pct) for q, pct in zip(QUANTILES, below, strict=True)
        },
        "baseline_48h": scores(before, before[:, None], before),
    }
