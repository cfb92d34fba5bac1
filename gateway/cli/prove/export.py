import json
import shutil
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, cast
from zoneinfo import ZoneInfo

import typer

from gateway.analysis import export as stored
from gateway.analysis import tso_log
from gateway.cli.outcome import FAILED, CommandError, JsonOption, SiteArgument, written_whole
from gateway.cli.prove.period import From, To, period
from gateway.cli.prove.progress import progress_bar
from gateway.config.site import load_settings
from gateway.config.site_file import SiteFile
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
            # The daemon may be adding rows, and the files must hold just what was surveyed.
            last = datetime.fromtimestamp(found.last_s + 0.001, UTC)
            rows = stored.rows(state_dir, first, last, advance)
            if form is Format.TSO:
                written = _write_logs(settings, found, rows, out)
            else:
                with written_whole(out, site, *state_dir.glob("*.db*")) as file:
                    stored.write_csv(rows, found, file)
                written = [out]
    except StoreError as error:
        raise CommandError(error, FAILED) from None
    for cells, key, edge in (
        (found.first_cells, stored.MISSING_BEFORE, "begins"),
        (found.last_cells, stored.MISSING_AFTER, "ends"),
    ):
        if key in cells:
            unseen = ", which a TSO log cannot show" if form is Format.TSO else ""
            print(
                f"the period {edge} with an outage of {cells[key]:.0f} s{unseen}", file=sys.stderr
            )
    return _tell(found, written, as_json)


def _write_logs(
    settings: SiteFile, found: stored.Survey, rows: Iterator[stored.Row], out: Path
) -> list[Path]:
    if not found.sold:
        raise CommandError("no product was sold in that period; try --format csv", FAILED)
    tso, paths = settings.tso, list[Path]()
    resource, interval_s = tso.resource or settings.site.id, 0.1 if found.is_all_detail else 1.0
    for product in found.sold:
        name = tso_log.file_name(
            resource,
            product,
            tso_log.OPERATION,
            tso.area,
            tso.timezone,
            found.first_s,
            found.last_s,
            interval_s,
        )
        with written_whole(out / name) as file:
            if paths:  # Each product's file has the same rows.
                with paths[0].open(newline="") as first:
                    shutil.copyfileobj(first, file)
            else:
                writer = tso_log.LogWriter(file, [*found.sold], test=False, timezone=tso.timezone)
                for at_s, sample in rows:
                    writer.write(at_s, cast(Sample, sample))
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
