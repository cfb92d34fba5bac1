import json
import sys
from collections.abc import Iterable

import typer

from gateway.analysis.prequal.conditions import foreseen_failures
from gateway.cli.outcome import BAD_INPUT, FAILED, JsonOption, SiteArgument
from gateway.config.errors import ConfigError, Problem
from gateway.config.review import Review, review
from gateway.config.site import Site, load_site
from gateway.config.wire_time import bus_loads
from gateway.daemon.lock import StateDirError, check_usable
from gateway.state import proofs, speeds


def check(site: SiteArgument, as_json: JsonOption = False) -> None:
    """Check a site file and its profiles, without touching a device."""
    loaded = None
    try:
        loaded = load_site(site)
        check_usable(loaded.settings.site.state_dir)
        found = review(loaded, speeds.recall(loaded), proofs.recall(loaded))
        if not found.failures:
            found.warnings.extend(Problem(site, *each) for each in foreseen_failures(loaded))
    except StateDirError as error:
        loaded, found = None, Review([Problem(site, "site.state_dir", str(error))], [])
    except ConfigError as error:
        found = Review(list(error.problems), [])
    if as_json:
        errors, warnings = _listed(found.failures), _listed(found.warnings)
        print(json.dumps({"ok": not errors, "errors": errors, "warnings": warnings}))
    else:
        for problem in found.failures:
            print(problem, file=sys.stderr)
        for problem in found.warnings:
            print(f"warning: {problem}")
        if loaded and not found.failures:
            print(*_summary(loaded), sep="\n")
    if found.failures:
        raise typer.Exit(FAILED if loaded else BAD_INPUT)


def _listed(problems: Iterable[Problem]) -> list[dict[str, str | None]]:
    return [{"file": str(each.file), "key": each.key, "cause": each.cause} for each in problems]


def _summary(site: Site) -> list[str]:
    settings = site.settings
    sold = [f"{name} {kw:g} kW" for name, kw in site.standing_orders().sold_kw.items()]
    return [
        f"{site.path}: site {settings.site.id} is valid",
        f"  frequency  {', then '.join(settings.frequency.sources)}",
        *(
            f"  {der.kind:<10} {name}, {der.min_kw:g} to {der.max_kw:g} kW, at {der.address}"
            for name, der in settings.ders.items()
        ),
        *(
            f"  bus        {port}: polls take {load.polls:.0%} of the time, "
            f"and about {load.expected:.0%} with setpoints and answers"
            for port, load in bus_loads(site).items()
        ),
        f"  reserves   {', '.join(sold) or 'none standing'}",
        f"  mqtt       {settings.mqtt.url if settings.mqtt else 'not set'}",
    ]
