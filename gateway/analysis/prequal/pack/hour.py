"""The mandatory hour of real operation (TR 5.4). It comes from the database, and nowhere else.

By default it is the newest whole hour, however the site did in it: nothing picks a good one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, cast

from gateway.analysis.prequal.trace import MAX_GAP_S
from gateway.flexframe.records import Sample, rfc3339
from gateway.store.detail import unix_s
from gateway.store.files import StoreError, database_path
from gateway.store.history import History

HOUR_S, DAY_S = 3600, 86400
YEAR_S = 365 * DAY_S
SEARCHED_DAYS = 14
_WHOLE_S = HOUR_S - 1.5
"""From the first to the last of an hour's rows, each of which stands for a second."""
_SITE = [("frequency_hz",), ("power_kw",), ("test",)]

Rows = list[tuple[float, Sample]]


@dataclass(frozen=True, slots=True)
class NoHour:
    cause: str


def find_hours(
    state_dir: Path, products: Sequence[str], named_s: Sequence[float], now_s: float
) -> dict[str, Rows | NoHour]:
    """Of several named hours, each product gets the first that serves it."""
    if not database_path(state_dir).exists():
        return dict.fromkeys(products, NoHour("the daemon has recorded nothing"))
    try:
        with History(state_dir) as history:
            starts: dict[str, float | NoHour] = _newest(history, [] if named_s else products, now_s)
            for product in products if named_s else ():
                tried = [_named(history, product, start_s, now_s) for start_s in named_s]
                starts[product] = next((s for s in tried if not isinstance(s, NoHour)), tried[0])
            rows = {s: _rows(history, s) for s in {*starts.values()} if not isinstance(s, NoHour)}
    except StoreError as error:
        return dict.fromkeys(products, NoHour(str(error)))
    return {name: s if isinstance(s, NoHour) else rows[s] for name, s in starts.items()}


def _period(start_s: float, end_s: float) -> tuple[datetime, datetime]:
    return datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC)


def _rows(history: History, start_s: float) -> Rows:
    samples = history.samples(*_period(start_s, start_s + HOUR_S))
    return [(unix_s(sample), cast(Sample, sample)) for sample in samples]


def _series(
    history: History, products: Sequence[str], start_s: float, end_s: float
) -> Iterator[tuple[Any, ...]]:
    sold = [("products", product, "sold_kw") for product in products]
    return history.series([*_SITE, *sold], *_period(start_s, end_s))


def _flaw(hz: float | None, power_kw: float | None, test: str | None, sold_kw: float | None) -> str:
    if test:
        return "a test was running"
    if hz is None:
        return "the frequency was not trusted"
    if power_kw is None:
        return "the power was not measured"
    return "" if sold_kw else "it was not sold"


def _named(history: History, product: str, start_s: float, now_s: float) -> float | NoHour:
    if start_s < now_s - YEAR_S:
        return NoHour(f"the hour from {rfc3339(start_s)} is over a year old")
    times_s = [start_s - 0.5]
    for time_s, *values in _series(history, [product], start_s, start_s + HOUR_S):
        if time_s - times_s[-1] > MAX_GAP_S:
            break
        if flaw := _flaw(*values):
            return NoHour(f"at {rfc3339(time_s)} {flaw}")
        times_s.append(time_s)
    if times_s[1:] and times_s[-1] - times_s[1] >= _WHOLE_S:
        return start_s
    return NoHour(f"the recording has a gap after {rfc3339(max(times_s[-1], start_s))}")


def _newest(history: History, products: Sequence[str], now_s: float) -> dict[str, float | NoHour]:
    """Day by day backwards, through `SEARCHED_DAYS` of those that have any record."""
    found: dict[str, float | NoHour] = {}
    known, longest_s = set(history.fields()), dict.fromkeys(products, 0.0)
    left = [product for product in products if ("products", product, "sold_kw") in known]
    end_s, days = now_s + 1, 0
    while left and days < SEARCHED_DAYS and end_s > now_s - YEAR_S:
        start_s = max(end_s - DAY_S - HOUR_S, now_s - YEAR_S)
        days += bool(history.count(*_period(end_s - DAY_S, end_s)))
        since_s: dict[str, float] = {}
        last_s = 0.0
        for time_s, hz, power_kw, test, *sold in _series(history, left, start_s, end_s):
            if time_s - last_s > MAX_GAP_S:
                since_s.clear()
            last_s = time_s
            for product, sold_kw in zip(left, sold, strict=True):
                if _flaw(hz, power_kw, test, sold_kw):
                    since_s.pop(product, None)
                    continue
                span_s = time_s - since_s.setdefault(product, time_s)
                longest_s[product] = max(longest_s[product], span_s)
                if span_s >= _WHOLE_S:
                    found[product] = max(since_s[product], time_s - HOUR_S + 0.25)
        left, end_s = [product for product in left if product not in found], end_s - DAY_S
    cause = "the longest stretch with it sold, a trusted frequency and no test lasts {:.0f} min"
    return {p: found.get(p) or NoHour(cause.format(longest_s[p] // 60)) for p in products}
