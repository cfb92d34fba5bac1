import time
from pathlib import Path

from gateway.cli.der_argument import DerArgument, settings_with
from gateway.cli.operate.release import release_ders
from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.config.site import load_site
from gateway.daemon.lock import AlreadyRunningError, is_claimed
from gateway.drivers.devices import RELEASE_S
from gateway.drivers.saved_settings import left_held
from gateway.local_api.requests import GetStatus, Lockout, ReplyT, Request
from gateway.state import lockouts
from gateway.uplink.local import DaemonError, NotRunningError, ask

PATIENCE_S = 15.0
_LEFT_HELD = "an earlier run left it held; stop the daemon, and use `dergate release`"


def ask_patiently(state_dir: Path, request: Request[ReplyT]) -> ReplyT:
    """Control goes on while its service restarts, so a dead socket is not yet a dead daemon."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            return ask(state_dir, request, PATIENCE_S)
        except NotRunningError:
            if not is_claimed(state_dir):
                raise
            if time.monotonic() > deadline:
                raise DaemonError("the daemon runs, but does not answer; stop it") from None
            time.sleep(0.1)


def running_ders(state_dir: Path, der: str | None) -> list[str]:
    """The whole site is what the daemon runs: its file may have been edited since."""
    return [der] if der else [*ask_patiently(state_dir, GetStatus())["ders"]]


def lockout(site: SiteArgument, der: DerArgument = None) -> None:
    """Release a DER or the site, and write nothing to it until it is unlocked."""
    settings = settings_with(site, der)
    state_dir, failures = settings.site.state_dir, []
    try:
        lockouts.lock(state_dir, der)
    except OSError as error:
        failures.append(f"the lock-out cannot be saved, so a restart would end it: {error}")
    outcome = "is locked out and released"
    try:
        try:
            names = running_ders(state_dir, der)
            unreleased = _released(state_dir, names)
            for name in left_held(settings).intersection(names):
                unreleased.setdefault(name, _LEFT_HELD)
        except NotRunningError:
            held = [name for name in left_held(settings) if der in (None, name)]
            unreleased = release_ders(load_site(site), held).unreleased if held else {}
            if not held:
                outcome = "is locked out; the daemon is not running, and nothing was written"
    except (DaemonError, AlreadyRunningError) as error:
        raise CommandError(f"the lock-out is NOT confirmed: {error}", FAILED) from None
    failures += [
        f"{name} is locked out, but could not be released, and may hold power: {cause}"
        for name, cause in unreleased.items()
    ]
    if failures:
        raise CommandError("\n".join(failures), FAILED)
    print(f"{der or settings.site.id} {outcome}. This is no electrical isolation.")


def _released(state_dir: Path, names: list[str]) -> dict[str, str]:
    """Waits for the release. Returns why it failed, by DER."""
    deadline = time.monotonic() + RELEASE_S + 1
    while True:
        held = ask_patiently(state_dir, Lockout(names))["held"]
        if all(held.values()) or time.monotonic() > deadline:
            return {name: cause or "no answer" for name, cause in held.items()}
        time.sleep(0.05)
