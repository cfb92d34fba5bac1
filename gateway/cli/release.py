import asyncio

from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.config import lockout
from gateway.config.site import Site, load_site
from gateway.daemon.lock import AlreadyRunningError, StateDirError, claim
from gateway.drivers.devices import Devices


def release(site: SiteArgument) -> None:
    """Let go of every DER, with no daemon, and restore the modes that were found."""
    loaded = load_site(site)
    state_dir, ders = loaded.settings.site.state_dir, loaded.settings.ders
    locked = lockout.locked(state_dir, ders)
    try:
        with claim(state_dir):
            failed = asyncio.run(_release(loaded, locked))
    except AlreadyRunningError:
        raise CommandError(f"the daemon is running; use `dergate lockout {site}`", FAILED) from None
    except StateDirError:
        # No daemon can run on a folder that cannot be used, and the devices must still be let go.
        failed = asyncio.run(_release(loaded, locked))
    for name in [each for each in ders if each not in failed]:
        print(f"{name} is {'locked out, and was left alone' if name in locked else 'released'}")
    if failed:
        lines = [f"{name} could not be released: {cause}" for name, cause in failed.items()]
        raise CommandError("\n".join(lines), FAILED)


async def _release(site: Site, locked: frozenset[str]) -> dict[str, str]:
    devices = Devices(site, lambda _: None)
    await devices.release(site.settings.ders.keys() - locked)
    return devices.unreleased
