from gateway.cli.der_argument import DerArgument, known_ders, known_settings
from gateway.cli.operate.left_behind import end_stored_setpoints
from gateway.cli.operate.lockout import ask_patiently, running_ders
from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.cli.state_folder import find_and_tell
from gateway.local_api.requests import Unlock
from gateway.state import lockouts
from gateway.uplink.local import DaemonError, NotRunningError


def unlock(site: SiteArgument, der: DerArgument = None) -> None:
    """End a lock-out or a local setpoint, and hand the DER back to its orders."""
    found = find_and_tell(site)
    state_dir, known = found.state_dir, known_settings(site, found)
    is_gone = bool(known) and all(der in lockouts.unmatched(state_dir, each) for each in known)
    ders = known_ders(site, found, None if is_gone else der)
    try:
        for folder in found.folders:
            lockouts.unlock(folder, der, ders, known)
        if is_gone:
            print(f"the lock-out of {der} has ended; the site has no such DER")
            return
        ask_patiently(state_dir, Unlock(running_ders(state_dir, der)))
    except NotRunningError:
        if not end_stored_setpoints(state_dir, der):
            text = "the lock-out has ended, but a local setpoint may not have"
            raise CommandError(text, FAILED) from None
    except (OSError, DaemonError) as error:
        raise CommandError(f"it is still locked out: {error}", FAILED) from None
    print(f"{der or found.site_name} is back under its orders")
