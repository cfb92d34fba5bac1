from gateway.cli.lockout import DerArgument, ask_patiently, settings_with
from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.config import lockout as tags
from gateway.uplink.local import DaemonError, NotRunningError


def unlock(site: SiteArgument, der: DerArgument = None) -> None:
    """End a lock-out or a local setpoint, and hand the DER back to its orders."""
    settings = settings_with(site, der)
    state_dir = settings.site.state_dir
    try:
        tags.unlock(state_dir, der, settings.ders)
        ask_patiently(state_dir, {"ask": "unlock", "ders": [der] if der else [*settings.ders]})
    except NotRunningError:
        pass
    except (OSError, DaemonError) as error:
        raise CommandError(f"it is still locked out: {error}", FAILED) from None
    print(f"{der or settings.site.id} is back under its orders")
