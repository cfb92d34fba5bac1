import time
from contextlib import suppress
from pathlib import Path

from gateway.cli.der_argument import DerArgument, as_running, known_ders, known_settings
from gateway.cli.operate.left_behind import end_stored_setpoints
from gateway.cli.operate.lockout import ask_patiently, running_among
from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.cli.state_folder import find_and_tell
from gateway.local_api.requests import GetStatus, Unlock
from gateway.state import lockouts
from gateway.uplink.local import DaemonError, NotRunningError, ask

_ALARM_S = 5.0


def unlock(site: SiteArgument, der: DerArgument = None) -> None:
    """End a lock-out or a local setpoint, and hand the DER back to its orders."""
    found = find_and_tell(site)
    state_dir, known = found.state_dir, known_settings(site, found)
    is_gone = bool(known) and all(der in lockouts.unmatched(state_dir, each) for each in known)
    ders = known_ders(site, found, None if is_gone else der)
    meant = as_running(site, found, der) if der and not is_gone else []
    outcome = f"{der or found.site_name} is back under its orders"
    try:
        for folder in found.folders:
            lockouts.unlock(folder, der, ders, known)
        if is_gone:
            outcome = f"the lock-out of {der} has ended; the site has no such DER"
        elif still := " and ".join(sorted(lockouts.locked(state_dir, meant))):
            outcome = f"the lock-out of {der} has ended, but it may be {still}, still locked out"
        else:
            ask_patiently(state_dir, Unlock(running_among(state_dir, der, meant)))
    except NotRunningError:
        if not end_stored_setpoints(state_dir, {der, *meant} if der else None):
            text = "the lock-out has ended, but a local setpoint may not have"
            raise CommandError(text, FAILED) from None
    except (OSError, DaemonError) as error:
        raise CommandError(f"it is still locked out: {error}", FAILED) from None
    _await_alarms(state_dir)
    print(outcome)


def _await_alarms(state_dir: Path) -> None:
    """The daemon takes a moment to see that a lock-out without a DER has ended."""
    deadline = time.monotonic() + _ALARM_S
    with suppress(DaemonError):
        while time.monotonic() < deadline:
            alarms = ask(state_dir, GetStatus(), 1.0)["alarms"]
            names = {a["subject"] or "" for a in alarms if a["code"] == "lockout_unmatched"}
            if names <= lockouts.locked(state_dir, names):
                return
            time.sleep(0.2)
