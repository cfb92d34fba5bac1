"""A period of the database as rows: one a second, and ten a second around disturbances."""

import csv
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TextIO

from gateway.analysis.gaps import GAP_S, MAX_BLANK_ROWS, MISSING_AFTER, MISSING_BEFORE, SOLD_BEFORE
from gateway.store.detail import read_detail, unix_s
from gateway.store.history import History

_UNSTORED_S = 10.0
"""The newest samples are still on their way to the database."""
_SAME_RECORD_S = 0.5
_LEADING = ("time", "frequency_hz", "setpoint_kw", "power_kw", "baseline_kw")

Period = tuple[datetime | None, datetime | None]
Row = tuple[float, dict[str, Any]]


@dataclass(slots=True)
class Survey:
    """What a period holds. Products and DERs can come and go within it."""

    rows: int = 0
    first_s: float = math.inf
    last_s: float = -math.inf
    gaps: int = 0
    missing_s: float = 0.0
    is_all_detail: bool = True
    columns: dict[str, None] = field(default_factory=lambda: dict.fromkeys(_LEADING))
    sold: dict[str, None] = field(default_factory=dict)
    first_cells: dict[str, float] = field(default_factory=dict)
    last_cells: dict[str, float] = field(default_factory=dict)
    """What the first and the last row say of an outage beyond them."""
    before: dict[str, Any] | None = None
    """The last sample before an outage at the start."""


@dataclass(slots=True)
class Disturbance:
    start_s: float
    end_s: float
    min_hz: float = math.inf
    max_hz: float = -math.inf


def rows(
    state_dir: Path,
    start: datetime | None,
    end: datetime | None,
    progress: Callable[[int], None] = lambda samples: None,
) -> Iterator[Row]:
    detail = detail_rows(state_dir, start, end)
    ahead, behind_s = next(detail, None), -math.inf
    with History(state_dir) as history:
        for number, sample in enumerate(history.samples(start, end), 1):
            if number % 1000 == 0:
                progress(1000)
            at_s = unix_s(sample)
            while ahead and ahead[0] <= at_s:
                yield ahead
                behind_s = ahead[0]
                ahead = next(detail, None)
            if is_between_records(behind_s, at_s, ahead[0] if ahead else math.inf):
                yield at_s, sample
    if ahead:
        yield ahead
        yield from detail


def lead_in(state_dir: Path, start: datetime | None, span_s: float) -> Iterator[Row]:
    """The rows just before a period, whose requests the power may still be answering."""
    last_s = -math.inf
    for row in rows(state_dir, start - timedelta(seconds=span_s), start) if start else ():
        if row[0] > last_s:
            last_s = row[0]
            yield row


def is_between_records(behind_s: Any, at_s: Any, ahead_s: Any) -> Any:
    """Whether a sample adds to the 10 Hz rows on its two sides. It takes numbers or arrays."""
    return (ahead_s - behind_s >= _SAME_RECORD_S) & (at_s - behind_s > 0.05)


def detail_rows(state_dir: Path, start: datetime | None, end: datetime | None) -> Iterator[Row]:
    """In order of time, so without those that a step of the clock has laid over others."""
    start_s, end_s = start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf
    last_s = -math.inf
    for sample in read_detail(state_dir, start_s, end_s):
        if (at_s := unix_s(sample)) > last_s:
            yield (last_s := at_s), sample


def disturbances(
    state_dir: Path, start: datetime | None, end: datetime | None
) -> list[Disturbance]:
    found: list[Disturbance] = []
    for at_s, sample in detail_rows(state_dir, start, end):
        if not found or at_s - found[-1].end_s > GAP_S:
            found.append(Disturbance(at_s, at_s))
        last = found[-1]
        last.end_s = at_s
        if (hz := sample["frequency_hz"]) is not None:
            last.min_hz, last.max_hz = min(last.min_hz, hz), max(last.max_hz, hz)
    return found


def survey(period: Iterable[Row]) -> Survey:
    found, shape = Survey(), None
    for at_s, sample in period:
        if found.rows and at_s - found.last_s > GAP_S:
            found.gaps, found.missing_s = found.gaps + 1, found.missing_s + at_s - found.last_s - 1
        found.rows, found.first_s, found.last_s = found.rows + 1, min(found.first_s, at_s), at_s
        found.is_all_detail &= "seq" not in sample
        found.sold |= {name: None for name, each in sample["products"].items() if _is_owed(each)}
        parts = [*sample["products"].items(), *sample["ders"].items()]
        if shape != (shape := ([*sample], [(name, [*part]) for name, part in parts])):
            found.columns |= dict.fromkeys(_flat(sample))
    return found


def before_outage(history: History, period: Period, first_s: float | None) -> dict[str, Any] | None:
    """The last sample before a period that begins in an outage. `first_s` is its first row's."""
    start, end = period
    if start is None:
        return None
    if first_s is None:
        is_late = missing_after_s(start.timestamp(), end) > 0
    else:
        is_late = first_s - start.timestamp() > GAP_S
    return history.sample_before(start) if is_late else None


def missing_after_s(last_s: float, end: datetime | None) -> float:
    """A row stands for one second."""
    wait_s = min(end.timestamp(), time.time() - _UNSTORED_S) - last_s if end else 0.0
    return wait_s - 1 if wait_s > GAP_S else 0.0


def add_edges(found: Survey, history: History, period: Period) -> None:
    start, end = period
    if start and (before := before_outage(history, period, found.first_s)):
        found.before = before
        found.first_cells[MISSING_BEFORE] = round(found.first_s - start.timestamp(), 3)
        for name, each in before["products"].items():
            found.columns |= dict.fromkeys(f"products.{name}.{key}" for key in each)
            found.first_cells[f"products.{name}.{SOLD_BEFORE}"] = each["sold_kw"]
    if missing_s := missing_after_s(found.last_s, end):
        found.last_cells[MISSING_AFTER] = round(missing_s, 3)
    for cells, key in ((found.first_cells, MISSING_BEFORE), (found.last_cells, MISSING_AFTER)):
        found.gaps += key in cells
        found.missing_s += cells.get(key, 0)
        found.columns |= dict.fromkeys(cells)


def blank_times(found: Survey) -> tuple[list[float], list[float]]:
    """Where a TSO's log has blank rows, to show an outage at its start and at its end.

    A long outage has several, as a lone row far from all others would pass for a damaged time.
    """
    before_s = found.first_cells.get(MISSING_BEFORE, 0)
    after_s = found.last_cells.get(MISSING_AFTER, 0)
    first, last = (MAX_BLANK_ROWS if each > 60 else int(each > 0) for each in (before_s, after_s))
    return (
        [found.first_s - before_s + n for n in range(first)],
        [found.last_s + after_s - n for n in reversed(range(last))],
    )


def silent(sample: dict[str, Any]) -> dict[str, Any]:
    """What still holds of a sample during the outage that follows it."""
    products = {name: {"sold_kw": each["sold_kw"]} for name, each in sample["products"].items()}
    return {"products": products, "clock_synced": sample.get("clock_synced")}


def _is_owed(product: dict[str, float]) -> bool:
    """aFRR and mFRR can be activated without a sale."""
    return bool(product["sold_kw"] or product["activation_kw"] or product.get("shortfall_kw"))


def write_csv(period: Iterable[Row], found: Survey, out: TextIO) -> None:
    writer = csv.DictWriter(out, list(found.columns), extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for number, (_, sample) in enumerate(period, 1):
        # Of a sample's texts only a test's name is free, and it must not become a formula.
        if (test := sample.get("test")) and not test[0].isalnum():
            sample = sample | {"test": f"'{test}"}
        cells = _flat(sample)
        if number == 1:
            cells |= found.first_cells
        if number == found.rows:
            cells |= found.last_cells
        writer.writerow(cells)


def _flat(sample: dict[str, Any]) -> dict[str, Any]:
    flat = {key: value for key, value in sample.items() if not isinstance(value, dict)}
    for table in ("products", "ders"):
        for name, part in sample[table].items():
            flat |= {f"{table}.{name}.{key}": value for key, value in part.items()}
    return flat
