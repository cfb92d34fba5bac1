import json
import shutil
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, TextIO, cast
from zoneinfo import ZoneInfo

import typer

from gateway.analysis import context, tso_log
from gateway.analysis import export as stored
from gateway.analysis.delivery.rules import Tolerances
from gateway.analysis.gaps import MISSING_AFTER, MISSING_BEFORE
from gateway.cli.outcome import FAILED, CommandError, JsonOption, SiteArgument, written_whole
from gateway.cli.period import From, To, period
from gateway.cli.prove.progress import progress_bar
from gateway.config.site import load_settings
from gateway.config.site_file import SiteFile
from gateway.control.products import PRODUCTS
from gateway.flexframe.records import Sample, rfc3339
from gateway.store.files import StoreError
from gateway.store.history import History


class Format(StrEnum):
    CSV = "csv"
    TSO = "tso"


def export(
    site: SiteArgument,
    out: Annotated[Path | None, typer.Option(help="The file; for tso, a folder.")] = None,
    start: From = None,
    end: To = None,
    form: Annotated[
        Format, typer.Option("--format", help="tso is the operation log.")
    ] = Format.CSV,
    disturbances: Annotated[
        bool, typer.Option("--disturbances", help="Only list the 10 Hz records.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a period of the database as plain CSV or as the TSO's operation log."""
    settings = load_settings(site)
    state_dir = settings.site.state_dir
    first, last = period(start, end, ZoneInfo(settings.site.timezone))
    try:
        if disturbances:
            return _list(stored.disturbances(state_dir, first, last), as_json)
        if out is None:
            raise CommandError("--out is missing: name the file, or for tso the folder")
        with History(state_dir) as history:
            count = history.count(first, last)
        with progress_bar("Exporting", 2 * count) as advance:
            found = stored.survey(stored.rows(state_dir, first, last, advance))
            with History(state_dir) as history:
                if not found.rows:
                    cause = f"{state_dir}: nothing was recorded in that period"
                    if stored.before_outage(history, (first, last), None):
                        cause += (
                            "; it lies in an outage, which `dergate report` counts as not delivered"
                        )
                    raise CommandError(cause, FAILED)
                stored.add_edges(found, history, (first, last))
                fields, unknown = history.fields(), history.lost_layout(first, last)
            if form is Format.TSO and not found.sold:
                cause = unknown or "no product was sold in that period"
                raise CommandError(f"{cause}; try --format csv", FAILED)
            if unknown:
                print(unknown, file=sys.stderr)
            products = [name for name in PRODUCTS if ("products", name, "sold_kw") in fields]
            # The daemon may be adding rows, and the files must hold just what was surveyed.
            last = datetime.fromtimestamp(found.last_s + 0.001, UTC)
            rows = stored.rows(state_dir, first, last, advance)
            tolerances = Tolerances(ffr_full_s=dict(settings.products)["ffr"].full_s)
            lead_in = [*stored.lead_in(state_dir, first, tolerances.memory_s([*products, "fcr"]))]
            head = context.Head(
                first_s=found.first_s,
                products=products,
                ffr_full_s=tolerances.ffr_full_s,
                has_changes=form is Format.TSO,
            )
            if form is Format.TSO:
                written = _write_logs(settings, found, rows, out, head, lead_in)
            else:
                with written_whole(out, site, *state_dir.glob("*.db*")) as file:
                    stored.write_csv(rows, found, file)
                _write_context(out, head, lead_in)
                written = [out]
    except StoreError as error:
        raise CommandError(error, FAILED) from None
    for cells, key, edge in (
        (found.first_cells, MISSING_BEFORE, "begins"),
        (found.last_cells, MISSING_AFTER, "ends"),
    ):
        if key in cells:
            print(f"the period {edge} with an outage of {cells[key]:.0f} s", file=sys.stderr)
    return _tell(found, written, as_json)


def _write_context(out: Path, head: context.Head, lead_in: list[stored.Row]) -> None:
    """Only where it adds something to a CSV, and never beside a stream."""
    if out.is_symlink() or not out.is_file():
        return
    path = context.path_of(out)
    has_own_time = "ffr" in head.products and head.ffr_full_s != Tolerances().ffr_full_s
    if lead_in or has_own_time or path.exists():
        with written_whole(path) as file:
            context.Writer(file, head, lead_in)


def _write_logs(
    settings: SiteFile,
    found: stored.Survey,
    rows: Iterator[stored.Row],
    out: Path,
    head: context.Head,
    lead_in: list[stored.Row],
) -> list[Path]:
    tso, paths = settings.tso, list[Path]()
    resource, interval_s = tso.resource or settings.site.id, 0.1 if found.is_all_detail else 1.0
    before_s, after_s = stored.blank_times(found)
    head.first_s = min(before_s, default=found.first_s)

    def write(file: TextIO, beside: TextIO) -> None:
        log = tso_log.LogWriter(file, [*found.sold], test=False, timezone=tso.timezone)
        changes = context.Writer(beside, head, lead_in)
        for at_s in before_s:
            log.write_blank(at_s)
            changes.add(at_s, stored.silent(found.before or {}))
        for at_s, sample in rows:
            log.write(at_s, cast(Sample, sample))
            changes.add(at_s, sample)
        for at_s in after_s:
            log.write_blank(at_s)
            changes.add(at_s, stored.silent(sample))

    for product in found.sold:
        name = tso_log.file_name(
            resource,
            product,
            tso_log.OPERATION,
            tso.area,
            tso.timezone,
            head.first_s,
            max(after_s, default=found.last_s),
            interval_s,
        )
        with (
            written_whole(out / name) as file,
            written_whole(context.path_of(out / name)) as beside,
        ):
            if not paths:
                write(file, beside)
            else:  # Each product's file has the same rows.
                for source, copy in ((paths[0], file), (context.path_of(paths[0]), beside)):
                    with source.open(newline="") as first:
                        shutil.copyfileobj(first, copy)
        paths.append(out / name)
    return paths


def _tell(found: stored.Survey, written: list[Path], as_json: bool) -> None:
    start, end = rfc3339(found.first_s), rfc3339(found.last_s)
    if as_json:
        span = {"start": start, "end": end, "gaps": found.gaps, "missing_s": round(found.missing_s)}
        print(json.dumps({"files": list(map(str, written)), "rows": found.rows, **span}))
        return
    # Standard output may be the file itself.
    for path in written:
        print(f"{path}: {found.rows} rows from {start} to {end}", file=sys.stderr)
    if found.gaps:
        print(f"  gaps: {found.gaps}, with {found.missing_s:.0f} s in all", file=sys.stderr)


def _list(found: list[stored.Disturbance], as_json: bool) -> None:
    listed = [
        {
            "start": rfc3339(each.start_s),
            "end": rfc3339(each.end_s),
            "least_hz": each.min_hz if each.min_hz <= each.max_hz else None,
            "greatest_hz": each.max_hz if each.min_hz <= each.max_hz else None,
        }
        for each in found
    ]
    lines = ["{start} to {end}  {least_hz} to {greatest_hz} Hz".format(**each) for each in listed]
    text = "\n".join(lines) or "no disturbance was recorded in that period"
    print(json.dumps({"disturbances": listed}) if as_json else text)
