"""A site's samples from a file that `dergate export` wrote, in either format."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gateway.analysis import context
from gateway.analysis.delivery.samples import Field
from gateway.analysis.delivery.series import MAX_SIZE, Array, Block, Progress, known
from gateway.analysis.delivery.site import Site
from gateway.analysis.droops import DROOPS
from gateway.analysis.gaps import MAX_BLANK_ROWS, MISSING_AFTER, MISSING_BEFORE, SOLD_BEFORE
from gateway.analysis.recordings import Heading, ReadOptions, RecordingError
from gateway.analysis.recordings.numbers import FlagFormat
from gateway.analysis.recordings.opening import Opening
from gateway.analysis.tso_log import SERVICES

_TSO_POWERS = {
    "InsAcPow": "power_kw",
    "CalcBaseline": "baseline_kw",
    "Pmin": "min_kw",
    "Pmax": "max_kw",
}
_TSO_PRODUCT = {"Cap": "maintained_kw", "Activated": "activation_kw"}
_UNKNOWN_KW = 0.01
"""Stands for a capacity that was sold, of a size that the log does not give."""
_SAME_S = 5e-4

Source = tuple[Heading, float]
"""A column, and what its values are to be multiplied by."""


class Export:
    """`site.products` is empty for any other file."""

    def __init__(self, file: Opening) -> None:
        self._file, self.notes = file, list[str]()
        self._headings = {each.name: each for each in file.others}
        self._is_first = True
        self._is_log = "InsAcPow" in self._headings
        self._sources = self._of_log() if self._is_log else self._of_csv()
        is_whole = {("power_kw",), ("baseline_kw",), ("frequency_hz",)} <= {*self._sources}
        is_whole &= all(
            (*path[:2], field) in self._sources
            for path in self._sources
            if path[0] == "products"
            for field in ("maintained_kw", "activation_kw")
        )
        beside = context.read(file.layout.path) if is_whole else None
        self.head = beside[0] if beside else None
        self._entries = beside[1] if beside else iter(list[context.Entry]())
        sold = [("products", name, "sold_kw") for name in (self.head.products if self.head else ())]
        self.site = Site([*self._sources, *sold] if is_whole else ())
        self._places = {".".join(field): place for field, place in self.site.places.items()}
        self._ahead, lead_in = next(self._entries, None), []
        while self.head and self._ahead and self._ahead[0] < self.head.first_s - _SAME_S:
            lead_in.append(self._ahead)
            self._ahead = next(self._entries, None)
        self._lead_in, self._change = lead_in, (-np.inf, context.Values())

    def _of_csv(self) -> dict[Field, Source]:
        found: dict[Field, Source] = {}
        for name, heading in self._headings.items():
            nested = re.fullmatch(r"(products|ders)\.(.+)\.(\w+)", name)
            found[nested.groups() if nested else (name,)] = heading, 1.0
        return found

    def _of_log(self) -> dict[Field, Source]:
        headings = self._headings
        if "ApplFreqSig" in headings:
            return {}
        named: dict[Field, tuple[str, float]] = {(f,): (n, 1e3) for n, f in _TSO_POWERS.items()}
        named["frequency_hz",] = "GridFreq", 1.0
        for product, service in SERVICES.items():
            for name, field in _TSO_PRODUCT.items():
                named["products", product, field] = f"{name}_{service}", 1e3
            band_hz = DROOPS[product].band_hz if product in DROOPS else 0
            sold = {"RegStr": 1e3 * band_hz, "ContStatus": _UNKNOWN_KW}
            if name := next((n for n in sold if sold[n] and f"{n}_{service}" in headings), ""):
                named["products", product, "sold_kw"] = f"{name}_{service}", sold[name]
        return {field: (headings[n], per) for field, (n, per) in named.items() if n in headings}

    def lead_in(self, capacity_kw: float | None) -> list[Block]:
        return [self._sized(self._block(self._lead_in), capacity_kw)] if self._lead_in else []

    def blocks(self, progress: Progress, capacity_kw: float | None) -> Iterator[Block]:
        site = self.site
        read = {field: self._sources[field] for field in site.fields if field in self._sources}
        edges = [f for f in self._sources if f[-1] in (MISSING_BEFORE, MISSING_AFTER, SOLD_BEFORE)]
        table = self._file.table({" ".join(f): self._sources[f][0] for f in (*read, *edges)})
        if flag := table.fields.get("clock_synced"):
            words = flag[0], FlagFormat(flag[1].decimal, "", stated=False)
            table = replace(table, fields={**table.fields, "clock_synced": words})
        for time_s, found in _joined(table.blocks()):
            values = np.full((len(site.fields), len(time_s)), np.nan, np.float32)
            for (field, (_, per)), column in zip(read.items(), found[: len(read)], strict=True):
                values[site.places[field]] = np.clip(column, -MAX_SIZE, MAX_SIZE) * per
            if self._is_first and self.head and abs(time_s[0] - self.head.first_s) > _SAME_S:
                path = context.path_of(self._file.layout.path)
                raise RecordingError(
                    f"{path}: belongs to a file that begins at another time; export the period "
                    "again, or remove this file"
                )
            if self.head and self.head.has_changes:
                self._add_changes(time_s, values)
            elif self._is_log:
                self._complete(values)
            progress(len(time_s))
            cells = dict(zip(edges, found[len(read) :], strict=True))
            for block in self._with_outages(time_s, values, cells):
                yield self._sized(block, capacity_kw)
        self.notes += table.notes

    def _with_outages(
        self, time_s: Array, values: Array, cells: dict[Field, Array]
    ) -> Iterator[Block]:
        """Those at the edges of the period that was exported."""
        site, none = self.site, np.zeros(1)
        if self._is_first and 0 < (before_s := cells.get((MISSING_BEFORE,), none)[0]) < MAX_SIZE:
            before = values[:, :1].copy()
            for name, place in zip(site.products, site.sold_places, strict=True):
                before[place] = cells.get(("products", name, SOLD_BEFORE), none)[0]
            yield site.silent(time_s[0] - before_s, before)
        self._is_first = False
        yield time_s, values
        if 0 < (after_s := cells.get((MISSING_AFTER,), none)[-1]) < MAX_SIZE:
            yield site.silent(time_s[-1] + after_s, values)

    def _sized(self, block: Block, capacity_kw: float | None) -> Block:
        """`capacity_kw` replaces each product's, wherever it was sold."""
        if capacity_kw:
            block[1][self.site.sold_places] = capacity_kw * (block[1][self.site.sold_places] > 0)
        return block

    def _block(self, entries: list[context.Entry]) -> Block:
        values = np.array([[each.get(name) for _, each in entries] for name in self._places], float)
        times_s = np.array([at_s for at_s, _ in entries])
        return times_s, np.clip(values, -MAX_SIZE, MAX_SIZE).astype(np.float32)

    def _add_changes(self, time_s: Array, values: Array) -> None:
        changes = [self._change]
        while self._ahead and self._ahead[0] <= time_s[-1] + _SAME_S:
            changes.append(self._ahead)
            self._ahead = next(self._entries, None)
        self._change = changes[-1]
        times_s, found = self._block(changes)
        rows = np.searchsorted(times_s, time_s + _SAME_S) - 1
        for field, place in self.site.places.items():
            if field[-1] in (*context.UNLOGGED, *context.UNLOGGED_OF_PRODUCT):
                values[place] = found[place, rows]

    def _complete(self, values: Array) -> None:
        """For a log that comes alone, from the rule's columns."""
        places = self.site.places
        if self._is_first:
            self.notes.append(
                "The log has no .context file beside it, so it cannot show test mode, or a request "
                "that a limit cut. Where it does not say how much was sold, the maintained "
                "capacity counts as all of it."
            )
        # A row that is blank marks an outage, through which the sales next to it hold.
        is_given = ~np.asarray(np.isnan(values[self.site.sold_places]).all(axis=0))
        rows = np.maximum.accumulate(
            np.where(is_given, np.arange(len(is_given)), is_given.argmax())
        )
        for name in self.site.products:
            sold_kw = values[places["products", name, "sold_kw"]]
            if self._sources["products", name, "sold_kw"][1] == _UNKNOWN_KW:
                maintained_kw = known(values[places["products", name, "maintained_kw"]])
                sold_kw[:] = np.maximum(sold_kw, maintained_kw * (sold_kw > 0))
            sold_kw[:] = sold_kw[rows]


def _joined(blocks: Iterator[Block]) -> Iterator[Block]:
    """So that the few blank rows of an outage are never a block of their own."""
    held = next(blocks, None)
    for block in blocks:
        assert held
        if min(len(held[0]), len(block[0])) > MAX_BLANK_ROWS:
            yield held
            held = block
        else:
            held = np.append(held[0], block[0]), np.hstack([held[1], block[1]])
    if held:
        yield held


def in_the_logs_zone(path: Path, options: ReadOptions) -> ReadOptions:
    """A TSO log's stamps have no offset, and its name says which they are in."""
    if options.timezone is None and re.search(r"_CET_\d{8}T\d{4}-", path.name):
        return options.model_copy(update={"timezone": "+01:00"})
    return options
