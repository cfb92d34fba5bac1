import os
import time
from collections.abc import Callable
from pathlib import Path

from gateway.cli.der_argument import DerArgument, as_running, known_ders, known_settings
from gateway.cli.operate import hung
from gateway.cli.operate.left_behind import (
    end_stored_setpoints,
    release_left_held,
    release_unrecorded,
)
from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.cli.state_folder import find_and_tell
from gateway.daemon.lock import AlreadyRunningError, is_claimed
from gateway.drivers.devices import RELEASE_S
from gateway.drivers.saved_settings import recorded_as_held
from gateway.local_api.requests import CONTROL_SILENT, GetStatus, Lockout, ReplyT, Request
from gateway.state import lockouts
from gateway.uplink.local import DaemonError, NotRunningError, SilentError, ask

PATIENCE_S = 15.0


def ask_patiently(
    state_dir: Path, request: Request[ReplyT], is_done: Callable[[], bool] | None = None
) -> ReplyT:
    """Control goes on while its service restarts, so a dead socket is not yet a dead daemon.

    With `is_done`, the request is repeated while it gets no answer, until that is true.
    """
    deadline, wait_s = time.monotonic() + PATIENCE_S, 1.0 if is_done else PATIENCE_S
    while True:
        try:
            return ask(state_dir, request, wait_s)
        except NotRunningError:
            if not is_claimed(state_dir):
                raise
            if time.monotonic() > deadline or (is_done and is_done()):
                raise SilentError("the daemon runs, but does not answer") from None
        except SilentError as error:
            is_final = str(error) == CONTROL_SILENT or time.monotonic() > deadline
            if is_final or not is_done or is_done():
                raise
            wait_s += 0.5
        time.sleep(0.1)


def running_ders(
    state_dir: Path, der: str | None, is_done: Callable[[], bool] | None = None
) -> list[str]:
    """The whole site is what the daemon runs: its file may have been edited since."""
    return [der] if der else [*ask_patiently(state_dir, GetStatus(), is_done)["ders"]]


def running_among(
    state_dir: Path, der: str | None, meant: list[str], is_done: Callable[[], bool] | None = None
) -> list[str]:
    """Where `der` has had other names, the daemon says which of them it runs."""
    if der is None or meant == [der]:
        return running_ders(state_dir, der, is_done)
    return [name for name in running_ders(state_dir, None, is_done) if name in (der, *meant)]


def lockout(site: SiteArgument, der: DerArgument = None) -> None:
    """Release a DER or the site, and write nothing to it until it is unlocked."""
    found, failures = find_and_tell(site), []
    ders = known_ders(site, found, der)
    meant = as_running(site, found, der) if der else ders
    aliases = {der, *meant} if der else None
    held, has_run = recorded_as_held(found.state_dir), os.path.lexists(found.state_dir)

    def is_recorded() -> bool:
        """Control finds the lock-out without its service, and records each release."""
        released = held - recorded_as_held(found.state_dir)
        return bool(released) and released.issuperset(meant)

    for folder in found.folders:
        try:
            for name in aliases or [None]:
                lockouts.lock(folder, name, known_settings(site, found))
        except OSError as error:
            failures.append(f"the lock-out cannot be saved, so a restart would end it: {error}")
    outcome = "is locked out and released"
    try:
        try:
            names = running_among(found.state_dir, der, meant, is_recorded)
            unreleased = _released(found.state_dir, names, is_recorded)
            outcome = _under_other_names(names) if der and der not in names else outcome
        except NotRunningError:
            outcomes = release_left_held(site, found, aliases)
            outcomes |= release_unrecorded(site, found, der, outcomes) if has_run else {}
            end_stored_setpoints(found.state_dir, aliases)
            unreleased = {name: cause for name, cause in outcomes.items() if cause}
            if not outcomes:
                outcome = "is locked out; the daemon is not running, and nothing was written"
    except (DaemonError, AlreadyRunningError) as error:
        if not is_recorded():
            text = f"the lock-out is NOT confirmed: {error}"
            if isinstance(error, SilentError):
                text += f"; {hung.advice(site, found.state_dir)}"
            raise CommandError(text, FAILED) from None
        unreleased = {}
        end_stored_setpoints(found.state_dir, aliases)
    failures += [
        f"{name} is locked out, but could not be released, and may hold power: {cause}"
        for name, cause in unreleased.items()
    ]
    if failures:
        raise CommandError("\n".join(failures), FAILED)
    print(f"{der or found.site_name} {outcome}. This is no electrical isolation.")


def _under_other_names(names: list[str]) -> str:
    if not names:
        return "is locked out; the daemon has not loaded it, and nothing was written"
    return f"is locked out and released; the daemon calls it {' or '.join(names)} until a reload"


def _released(state_dir: Path, names: list[str], is_done: Callable[[], bool]) -> dict[str, str]:
    """Waits for the release. Returns why it failed, by DER."""
    deadline = time.monotonic() + RELEASE_S + 1
    while True:
        held = ask_patiently(state_dir, Lockout(names), is_done)["held"]
        if all(held.values()) or time.monotonic() > deadline:
            return {name: cause or "no answer" for name, cause in held.items()}
        time.sleep(0.05)
