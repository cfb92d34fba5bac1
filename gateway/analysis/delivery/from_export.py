"""A site's samples from a file that `dergate export` wrote, in either format."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gateway.analysis.delivery.samples import Field
from gateway.analysis.delivery.series import MAX_SIZE, Array, Block, Progress, known
from gateway.analysis.delivery.site import Site
from gateway.analysis.export import MISSING_AFTER, MISSING_BEFORE, SOLD_BEFORE
from gateway.analysis.recordings import Heading, ReadOptions
from gateway.analysis.recordings.numbers import FlagFormat
from gateway.analysis.recordings.opening import Opening
from gateway.analysis.tso_log import BAND_HZ, SERVICES

_TSO_POWERS = {
    "InsAcPow": "power_kw",
    "CalcBaseline": "baseline_kw",
    "Shortfall": "shortfall_kw",
    "Pmin": "min_kw",
    "Pmax": "max_kw",
}
_TSO_OTHERS = {"GridFreq": "frequency_hz", "InTest": "applied_hz", "ClockSynced": "clock_synced"}
_TSO_PRODUCT = {"Cap": "maintained_kw", "Activated": "activation_kw", "Shortfall": "shortfall_kw"}
_UNKNOWN_KW = 0.01
"""Stands for a capacity that was sold, of a size that the log does not give."""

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
        self.site = Site(self._sources if is_whole else ())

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
        named |= {(field,): (name, 1.0) for name, field in _TSO_OTHERS.items()}
        for product, service in SERVICES.items():
            for name, field in _TSO_PRODUCT.items():
                named["products", product, field] = f"{name}_{service}", 1e3
            sold = {"Sold": 1e3, "RegStr": 1e3 * BAND_HZ.get(product, 0), "ContStatus": _UNKNOWN_KW}
            if name := next((n for n in sold if sold[n] and f"{n}_{service}" in headings), ""):
                named["products", product, "sold_kw"] = f"{name}_{service}", sold[name]
            if name == "ContStatus":
                self.notes.append(
                    f"The log does not say how much {product} was sold, so its maintained capacity "
                    "counts as all of it."
                )
        return {field: (headings[n], per) for field, (n, per) in named.items() if n in headings}

    def blocks(self, progress: Progress, capacity_kw: float | None) -> Iterator[Block]:
        """`capacity_kw` replaces each product's, wherever it was sold."""
        site = self.site
        read = {field: self._sources[field] for field in site.fields if field in self._sources}
        edges = [f for f in self._sources if f[-1] in (MISSING_BEFORE, MISSING_AFTER, SOLD_BEFORE)]
        table = self._file.table({" ".join(f): self._sources[f][0] for f in (*read, *edges)})
        if flag := table.fields.get("clock_synced"):
            words = flag[0], FlagFormat(flag[1].decimal, "", stated=False)
            table = replace(table, fields={**table.fields, "clock_synced": words})
        for time_s, found in table.blocks():
            values = np.full((len(site.fields), len(time_s)), np.nan, np.float32)
            for (field, (_, per)), column in zip(read.items(), found[: len(read)], strict=True):
                values[site.places[field]] = np.clip(column, -MAX_SIZE, MAX_SIZE) * per
            if self._is_log:
                self._complete(values)
            progress(len(time_s))
            cells = dict(zip(edges, found[len(read) :], strict=True))
            for block in self._with_outages(time_s, values, cells):
                if capacity_kw:
                    block[1][site.sold_places] = capacity_kw * (block[1][site.sold_places] > 0)
                yield block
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

    def _complete(self, values: Array) -> None:
        places = self.site.places
        in_test = values[places["applied_hz",]]
        in_test[in_test == 0] = np.nan
        for name in self.site.products:
            if self._sources["products", name, "sold_kw"][1] == _UNKNOWN_KW:
                sold_kw = values[places["products", name, "sold_kw"]]
                maintained_kw = known(values[places["products", name, "maintained_kw"]])
                sold_kw[:] = np.maximum(sold_kw, maintained_kw * (sold_kw > 0))


def in_the_logs_zone(path: Path, options: ReadOptions) -> ReadOptions:
    """A TSO log's stamps have no offset, and its name says which they are in."""
    if options.timezone is None and re.search(r"_CET_\d{8}T\d{4}-", path.name):
        return options.model_copy(update={"timezone": "+01:00"})
    return options
