"""A period of a site's database in arrays: the very rows that `dergate export` writes."""

import math
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from itertools import chain, compress
from pathlib import Path

import numpy as np
from pydantic_core import from_json

from gateway.analysis import export
from gateway.analysis.delivery.from_detail import columns_of, detail_blocks, json_number
from gateway.analysis.delivery.samples import Field
from gateway.analysis.delivery.series import Array, Block, Progress
from gateway.analysis.delivery.site import Site
from gateway.analysis.recordings.grid import Grid
from gateway.store.files import CorruptError
from gateway.store.history import History, Packed


def stored_blocks(
    state_dir: Path,
    history: History,
    site: Site,
    period: tuple[datetime | None, datetime | None],
    progress: Progress,
) -> Iterator[Block]:
    """With a row at each end of the period where the gateway had run before, and then did not."""
    start, end = period
    samples = history.packed(
        site.fields, *period, lambda page: _unpacked(history, page, site.fields, progress)
    )
    blocks = _merged(samples, detail_blocks(state_dir, *period, site.fields))
    last = next(blocks, None)
    if start and (before := export.before_outage(history, period, last[0][0] if last else None)):
        silent = site.silent(start.timestamp(), columns_of([before], site.fields))
        yield silent
        blocks, last = chain([last] if last else [], blocks), silent
    elif last:
        yield last
    for block in blocks:
        yield (last := block)
    if last and (missing_s := export.missing_after_s(float(last[0][-1]), end)):
        yield site.silent(last[0][-1] + missing_s, last[1])


def _unpacked(history: History, page: Packed, fields: Sequence[Field], progress: Progress) -> Block:
    try:
        times_ms, layouts = _column(page.times_ms), _column(page.layouts)
        columns = {place: _column(text) / 1e6 for place, text in page.millionths.items()}
        values = np.full((len(fields), len(times_ms)), np.nan, np.float32)
        lines = page.rests.splitlines(keepends=True) if np.ptp(layouts) else None
        for layout in np.unique(layouts) if lines else layouts[:1]:
            is_own = layouts == layout
            rows = np.flatnonzero(is_own) if lines else slice(None)
            rests = b"".join(compress(lines, is_own.tolist())) if lines else page.rests
            named, places, width = history.places(int(layout), fields)
            for index, place in named.items():
                values[index, rows] = columns[place][rows]
            for index, numbers in zip(places, _rests(rests, width, places.values()), strict=True):
                values[index, rows] = numbers
    except (ValueError, TypeError, LookupError) as error:
        raise CorruptError(f"cannot read {history.path}: a sample is damaged: {error}") from error
    progress(len(times_ms))
    if (np.diff(times_ms) < 0).any():  # SQLite does not promise the order in which it joins.
        order = np.argsort(times_ms, kind="stable")
        times_ms, values = times_ms[order], values[:, order]
    return times_ms / 1000, values


def _column(text: bytes) -> Array:
    grid = Grid(text, ",", 1)
    found = grid.numbers(0, ".", json_number)
    if not grid.sound.all():
        raise ValueError("a column holds no number")
    return found


def _rests(rests: bytes, width: int, places: Collection[int]) -> list[Array]:
    """Flat JSON arrays are lines of cells, unless a text in them has a comma."""
    grid = Grid(rests, ",", width, bracketed=True)
    found: list[Array] = [grid.numbers(place, ".", json_number) for place in places]
    if grid.sound.all():
        return found
    rows = list(map(from_json, rests.splitlines()))
    if any(len(row) != width for row in rows):
        raise ValueError("a row does not fit its layout")
    return [np.array([row[place] for row in rows], float) for place in places]


def _merged(samples: Iterator[Block], detail: Iterator[Block]) -> Iterator[Block]:
    """As `export.rows`. Of samples with one time, as after a step of the clock, the first stays."""
    ahead, behind_s, last_s = next(detail, None), -math.inf, -math.inf
    for time_s, values in samples:
        is_kept = np.diff(time_s, prepend=last_s) > 0
        last_s, parts = time_s[-1], []
        while ahead and ahead[0][0] <= last_s:
            stop = int(np.searchsorted(ahead[0], last_s, "right"))
            parts.append((ahead[0][:stop], ahead[1][:, :stop]))
            is_used = stop == len(ahead[0])
            ahead = next(detail, None) if is_used else (ahead[0][stop:], ahead[1][:, stop:])
        next_s = ahead[0][0] if ahead else math.inf
        around_s = np.concatenate([[behind_s], *(part[0] for part in parts), [next_s]])
        behind_s, after = around_s[-2], np.searchsorted(around_s, time_s, "right")
        is_kept &= export.is_between_records(around_s[after - 1], time_s, around_s[after])
        if parts or not is_kept.all():
            parts.append((time_s[is_kept], values[:, is_kept]))
            time_s, values = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            order = np.argsort(time_s, kind="stable")
            time_s, values = time_s[order], values.take(order, axis=1)
        if len(time_s):
            yield time_s, values
    if ahead:
        yield ahead
        yield from detail
