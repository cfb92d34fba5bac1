"""Finding a site's state folder, whatever has become of its site file."""

import contextlib
import os
import re
import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gateway.cli.outcome import FAILED, CommandError
from gateway.config import toml_file
from gateway.config.address import Address, parse_address
from gateway.config.errors import ConfigError
from gateway.config.site import load_settings
from gateway.config.site_file import SiteFile
from gateway.daemon.discovery import StrangerError, find_daemon, find_daemon_of
from gateway.daemon.lock import is_claimed
from gateway.local_api.requests import GetStatus
from gateway.state import held_devices, last_run
from gateway.uplink.local import DaemonError, ask


@dataclass(frozen=True, slots=True)
class Found:
    state_dir: Path
    """That of the running daemon, else of the last run, else of the first run to come."""
    next_state_dir: Path | None
    """Where the file has been edited to name another, which a restart would use."""
    settings: SiteFile | None
    problem: ConfigError | None
    """Why there are no settings."""

    @property
    def site_name(self) -> str:
        return self.settings.site.id if self.settings else "the site"

    @property
    def folders(self) -> list[Path]:
        return [self.state_dir, *filter(None, [self.next_state_dir])]


def state_dir_of(site: Path) -> Path:
    return find_and_tell(site).state_dir


def find_and_tell(site: Path) -> Found:
    found = find(site)
    if found.problem:
        print(f"{found.problem}\ngoing on with the state folder {found.state_dir}", file=sys.stderr)
    elif found.next_state_dir:
        print(f"{site}: until the next start, state_dir is {found.state_dir}", file=sys.stderr)
    return found


def find(site: Path) -> Found:
    """Never another site's folder. Raises the file's ConfigError where nothing else tells."""
    settings, problem = None, None
    try:
        settings = load_settings(site)
    except ConfigError as error:
        problem = error
    named = settings.site.state_dir if settings else _named_in_text(site)
    default = site.absolute().parent / last_run.DEFAULT_NAME
    known = [each for each in (named, last_run.state_dir(site), default) if each]
    own = [each for each in known if _is_of(site, each)]
    running = next(filter(is_claimed, own), None) or _announced(site)
    running = running or _on_its_ders(site, settings)
    noted = last_run.state_dir(site)
    if used := running or (noted if noted in own else next(iter(own), None)):
        if named and _same(named, used):
            return Found(named, None, settings, problem)
        is_free = named and (named in own or not (last_run.site_file(named) or is_claimed(named)))
        return Found(used, named if is_free else None, settings, problem)
    if settings:
        _refuse_another_daemon(site, settings.site.id, settings.site.state_dir)
        return Found(settings.site.state_dir, None, settings, None)
    # A folder that an earlier release has used does not say whose it is.
    guess = named or (default if site.exists() and (default / "found").is_dir() else None)
    if guess and not last_run.site_file(guess) and not _is_named_by_another(site, guess):
        return Found(guess, None, None, problem)
    assert problem
    raise problem


def _announced(site: Path) -> Path | None:
    """A stranger must not be able to misdirect a lock-out, nor to prevent one."""
    try:
        return find_daemon_of(site)
    except StrangerError as error:
        print(error, file=sys.stderr)
        return None


def _on_its_ders(site: Path, settings: SiteFile | None) -> Path | None:
    """A file that was moved names no daemon, but the one that runs its DERs answers for them."""
    for address in _addresses_in_text(site):
        with contextlib.suppress(StrangerError):
            if (daemon := find_daemon(address.endpoint)) and _runs(site, daemon[0], address):
                if settings:
                    _refuse_another_daemon(site, settings.site.id, daemon[0])
                return daemon[0]
    return None


def _runs(site: Path, state_dir: Path, address: Address) -> bool:
    """Two sites can share a gateway or a bus, but not a unit on it."""
    last = held_devices.recall(site, state_dir)
    return any(
        (str(der.address.endpoint), der.address.unit) == (str(address.endpoint), address.unit)
        for der in (last.settings.ders.values() if last else ())
    )


def _same(one: Path, other: Path) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def _is_of(site: Path, state_dir: Path) -> bool:
    return (file := last_run.site_file(state_dir)) is not None and _same(file, site)


def _refuse_another_daemon(site: Path, site_id: str, state_dir: Path) -> None:
    """A copy of the daemon's file will do, but not another site with the same folder or DER."""
    with contextlib.suppress(DaemonError):
        if is_claimed(state_dir) and (other := ask(state_dir, GetStatus())["site"]) != site_id:
            raise CommandError(
                f"{site}: the daemon on its state folder or its DERs, in {state_dir}, runs the "
                f"site {other}; name that site's file, or give each site a state_dir and DERs "
                "of its own",
                FAILED,
            )


def _is_named_by_another(site: Path, state_dir: Path) -> bool:
    others = (each for each in site.parent.glob("*.toml") if not _same(each, site))
    for other in others:
        with contextlib.suppress(ConfigError):
            if other.is_file() and _same(load_settings(other).site.state_dir, state_dir):
                return True
    return False


def ders_in_text(site: Path) -> list[str]:
    headings = (re.match(r"""\[\s*ders\s*\.\s*["']?(\w[\w-]*)""", line) for line in _lines(site))
    return [each[1] for each in headings if each]


def _addresses_in_text(site: Path) -> Iterator[Address]:
    for line in _lines(site):
        for text in re.findall(r"""\baddress\s*=\s*["']([^"']+)""", line):
            with contextlib.suppress(ValueError):
                yield parse_address(text, site.absolute().parent)


def _lines(site: Path) -> list[str]:
    try:
        with site.open("rb") as file:
            raw = file.read(toml_file.MAX_BYTES)
    except (OSError, ValueError):
        return []
    try:
        text = toml_file.decode(site, raw)
    except ConfigError:
        text = raw.decode(errors="ignore")
    return [line.strip() for line in text.splitlines() if not line.lstrip().startswith("#")]


def _named_in_text(site: Path) -> Path | None:
    """What a file that does not load still says. None where that is in doubt."""
    lines = _lines(site)
    folder = site.absolute().parent
    for line in lines:
        if re.match(r"(site\.)?\W?(st\w*[ _-]?d\w{1,3}|\w*dir)\b", line, re.IGNORECASE):
            with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
                values = tomllib.loads(line)
                name = values.get("site", values)["state_dir"]
                return None if "\0" in name else folder / name
            return None
    return (
        folder / last_run.DEFAULT_NAME if any(each.startswith("[site]") for each in lines) else None
    )
