"""The argument that names one DER of a site."""

import contextlib
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.outcome import CommandError
from gateway.cli.state_folder import Found, ders_in_text
from gateway.config.errors import suggestion
from gateway.config.site import load_settings
from gateway.config.site_file import SiteFile
from gateway.local_api.requests import GetStatus
from gateway.state import held_devices, lockouts
from gateway.uplink.local import DaemonError, ask

DerArgument = Annotated[
    str | None, typer.Argument(metavar="[DER]", help="One DER; by default the whole site.")
]


def settings_with(site: Path, der: str | None) -> SiteFile:
    settings = load_settings(site)
    require_among(site, der, settings.ders)
    return settings


def known_ders(site: Path, found: Found, der: str | None) -> list[str]:
    """Those of the file and of the last run. The daemon is asked only for one that is neither."""
    last = held_devices.recall(site, found.state_dir)
    names = [*(found.settings.ders if found.settings else ders_in_text(site))]
    names += last.settings.ders if last else []
    if der is not None and der not in names:
        with contextlib.suppress(DaemonError):
            names += ask(found.state_dir, GetStatus())["ders"]
    require_among(site, der, dict.fromkeys(names))
    return [*dict.fromkeys(names)]


def as_running(site: Path, found: Found, der: str) -> list[str]:
    """What the daemon calls this DER, whose file may have been edited since it was loaded.

    Where that is in doubt, it is each DER that the edit has taken away. For a new one it is none.
    """
    last = held_devices.recall(site, found.state_dir)
    if last and found.settings and der in found.settings.ders:
        return sorted(lockouts.inherited([der], found.settings, last.settings))
    running = [*last.settings.ders] if last else [der]
    if not last:
        with contextlib.suppress(DaemonError):
            running = [*ask(found.state_dir, GetStatus(), 1.0)["ders"]]
    in_file = found.settings.ders if found.settings else ders_in_text(site)
    return [der] if der in running else [name for name in running if name not in in_file]


def known_settings(site: Path, found: Found) -> list[SiteFile]:
    """Those of the last run, and then those of the file."""
    last = held_devices.recall(site, found.state_dir)
    return [each for each in (last.settings if last else None, found.settings) if each]


def require_among(site: Path, der: str | None, ders: Collection[str]) -> None:
    if der is not None and der not in ders:
        hint = suggestion(der, ders) if ders else "leave out the name to mean the whole site"
        raise CommandError(f'{site}: there is no DER "{der}"; {hint}')
