import gc
import json
import math
from dataclasses import replace
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from gateway.analysis.delivery.assets import Offers
from gateway.analysis.delivery.from_csv import Recording
from gateway.analysis.delivery.from_export import Export, in_the_logs_zone
from gateway.analysis.delivery.report import Report
from gateway.analysis.delivery.rules import Tolerances
from gateway.analysis.delivery.site import Site
from gateway.analysis.delivery.timeline import ALWAYS
from gateway.analysis.recordings import ReadOptions
from gateway.analysis.recordings.opening import Opening
from gateway.analysis.recordings.zones import zone_named
from gateway.cli.outcome import FAILED, CommandError, JsonOption, written_whole
from gateway.cli.period import From, To, period
from gateway.cli.prove.progress import progress_bar
from gateway.cli.recording_options import PANEL, reads_recordings, tell
from gateway.config.errors import suggestion
from gateway.control.products import PRODUCTS
from gateway.store.files import StoreError

_NAMES = (*PRODUCTS, "fcr", "fcr_d", "afrr", "mfrr")
Heading = Annotated[str | None, typer.Option(help="That column's heading.", rich_help_panel=PANEL)]
Share = partial(typer.Option, min=0, max=100)


@reads_recordings
def report(
    source: Annotated[Path, typer.Argument(metavar="SITE_OR_CSV", help="A site file, or a CSV.")],
    out: Annotated[Path, typer.Option(help="The folder for report.html and kpis.json.")],
    product: Annotated[
        str | None, typer.Option(help="By default, each that the site sold.")
    ] = None,
    start: From = None,
    end: To = None,
    capacity_kw: Annotated[
        float | None,
        typer.Option(min=1e-6, max=1e9, help="For a CSV. By default, the maximum request."),
    ] = None,
    tolerance_pct: Annotated[float, Share(help="The absolute tolerance, of capacity.")] = 5,
    accuracy_pct: Annotated[float, Share(help="The meter's accuracy, of capacity.")] = 1,
    ffr_full_s: Annotated[
        float | None,
        typer.Option(min=0.1, max=30, help="FFR's activation time. By default the site's, or 1.3."),
    ] = None,
    as_json: JsonOption = False,
    setpoint_column: Heading = None,
    power_column: Heading = None,
    baseline_column: Heading = None,
    available_column: Heading = None,
    frequency_column: Heading = None,
    *,
    options: ReadOptions,
) -> None:
    """Judge how well a site delivered, from its database or from a CSV."""
    product = product and product.lower().replace("-", "_")
    if product is not None and product not in _NAMES:
        raise CommandError(f'--product: "{product}" is not known; {suggestion(product, _NAMES)}')
    if math.isnan(tolerance_pct + accuracy_pct + (capacity_kw or 0) + (ffr_full_s or 0)):
        raise CommandError("--capacity-kw, --ffr-full-s and the percentages must be numbers")
    judge = Report(source.name, Tolerances(tolerance_pct / 100, accuracy_pct / 100))
    gc.disable()  # Millions of short-lived rows, and no cycles among them.
    # Once so large a block is freed, glibc reuses the memory of arrays instead of mapping it anew.
    bytes(16_000_000)
    try:
        if ".toml" in source.name.lower():
            if capacity_kw:
                raise CommandError("--capacity-kw is for a CSV; a site's store knows what was sold")
            _of_site(judge, source, product, start, end, ffr_full_s)
        else:
            headings = {"setpoint": setpoint_column, "power": power_column}
            headings |= {"baseline": baseline_column, "available": available_column}
            headings["frequency"] = frequency_column
            opened = Opening(source, in_the_logs_zone(source, options))
            zone = opened.options.timezone
            first, last = period(start, end, zone_named(zone) if zone else UTC)
            judge.period = (
                first.timestamp() if first else ALWAYS[0],
                last.timestamp() if last else ALWAYS[1],
            )
            _of_file(judge, opened, product, capacity_kw, headings, ffr_full_s)
            if not judge.has_rows:
                raise CommandError(f"{source}: has no rows in that period", FAILED)
    except StoreError as error:
        raise CommandError(error, FAILED) from None
    finally:
        gc.enable()
    tell(judge.notes)
    with written_whole(out / "report.html", source) as file:
        file.write(judge.page())
    with written_whole(out / "kpis.json", source) as file:
        json.dump(judge.figures(), file, indent=1)
    lines = [*judge.summary(), f"see {out / 'report.html'}"]
    print(json.dumps(judge.figures()) if as_json else "\n".join(lines))


def _of_file(
    judge: Report,
    file: Opening,
    product: str | None,
    capacity_kw: float | None,
    headings: dict[str, str | None],
    ffr_full_s: float | None,
) -> None:
    source, options, export = file.layout.path, file.options, Export(file)
    if ffr_full_s := ffr_full_s or (export.head.ffr_full_s if export.head else None):
        judge.tolerances = replace(judge.tolerances, ffr_full_s=ffr_full_s)
    choices = *headings.values(), options.column, options.quantity, options.negate, options.sum_over
    with progress_bar("Judging", _rows_in(source)) as advance:
        if export.site.products and not any(choices):
            blocks = export.blocks(advance, capacity_kw)
            export.site.judge(blocks, judge, product, export.lead_in(capacity_kw))
            judge.notes += export.notes
            _conclude(judge, export.site, product, lambda der, start_s, end_s: [])
        elif product is None:
            raise CommandError("a CSV needs --product, unless `dergate export` wrote it")
        else:
            Recording(file, product, headings).judge(judge, capacity_kw, advance)


def _rows_in(path: Path) -> int | None:
    try:
        with path.open("rb") as file:
            head = file.read(1 << 16) if path.is_file() else b""
        return head.count(b"\n") * path.stat().st_size // len(head) if head else None
    except OSError:
        return None


def _of_site(
    judge: Report,
    site: Path,
    product: str | None,
    start: str | None,
    end: str | None,
    ffr_full_s: float | None,
) -> None:
    # These are slow to load, and a CSV needs none of them.
    from gateway.analysis.delivery.from_detail import in_blocks
    from gateway.analysis.delivery.from_store import stored_blocks
    from gateway.analysis.export import lead_in
    from gateway.config.site import load_settings
    from gateway.store.forecasts import firm_offers
    from gateway.store.history import History

    settings = load_settings(site)
    state_dir, judge.title = settings.site.state_dir, settings.site.id
    first, last = period(start, end, ZoneInfo(settings.site.timezone))
    ffr_full_s = ffr_full_s or dict(settings.products)["ffr"].full_s
    judge.tolerances = replace(judge.tolerances, ffr_full_s=ffr_full_s)
    with History(state_dir) as history:
        recorded = Site(history.fields())
        earlier = lead_in(state_dir, first, judge.tolerances.memory_s([*recorded.products, "fcr"]))
        with progress_bar("Judging", history.count(first, last)) as advance:
            blocks = stored_blocks(state_dir, history, recorded, (first, last), advance)
            recorded.judge(blocks, judge, product, [*in_blocks(earlier, recorded.fields)])
        judge.unknown = history.lost_layout(first, last)
    if judge.unknown:
        judge.notes.append(f"{judge.unknown[0].upper()}{judge.unknown[1:]}. They are not judged.")
    if not judge.has_rows:
        raise CommandError(f"{state_dir}: nothing was recorded in that period", FAILED)
    _conclude(judge, recorded, product, partial(firm_offers, state_dir))


def _conclude(judge: Report, site: Site, product: str | None, offers: Offers) -> None:
    if product and not judge.products:
        if judge.unknown:
            raise CommandError(f"{product} cannot be judged: {judge.unknown}", FAILED)
        sold = ", ".join(name for name in site.products if name in site.sold) or "none"
        raise CommandError(f"{product} was not sold in that period; sold: {sold}", FAILED)
    judge.ders = site.assets.figures(offers)
