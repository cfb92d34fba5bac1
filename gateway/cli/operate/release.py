import asyncio
import sys
from collections.abc import Collection

from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.config.errors import ConfigError
from gateway.config.proof import unproved
from gateway.config.site import Site, load_site
from gateway.daemon.lock import AlreadyRunningError, StateDirError, claim
from gateway.drivers.devices import Devices
from gateway.drivers.saved_settings import left_held
from gateway.state import held_devices, lockouts, proofs


def release(site: SiteArgument) -> None:
    """Release every DER, with no daemon, and restore the modes that were found."""
    try:
        loaded = load_site(site)
    except ConfigError as error:
        if (last := held_devices.recall(site)) is None:
            raise
        print(f"{error}\nreleasing the DERs of the last run instead", file=sys.stderr)
        loaded = last
    settings = loaded.settings
    held = left_held(settings)
    # A lock-out must not keep a DER at the power at which a crash left it.
    locked = lockouts.locked(settings.site.state_dir, settings.ders) - held
    waiting = unproved(loaded, proofs.recall(loaded)) - held
    try:
        devices = release_ders(loaded, settings.ders.keys() - locked - waiting)
    except AlreadyRunningError:
        raise CommandError(f"the daemon is running; use `dergate lockout {site}`", FAILED) from None
    failed = devices.unreleased
    spared = dict.fromkeys(devices.left_alone, "not under the gateway's control")
    spared |= dict.fromkeys(waiting, "not commissioned") | dict.fromkeys(locked, "locked out")
    for name in [each for each in settings.ders if each not in failed]:
        why = spared.get(name)
        print(f"{name} is {why}, and was left alone" if why else f"{name} is released")
        if not (why or name in held):
            print(
                f"no record says that the gateway held {name}, but the device does not rule that "
                "out, so it got its release_kw and its profile's release steps",
                file=sys.stderr,
            )
    if failed:
        lines = [f"{name} could not be released: {cause}" for name, cause in failed.items()]
        raise CommandError("\n".join(lines), FAILED)


def release_ders(site: Site, names: Collection[str]) -> Devices:
    async def job() -> Devices:
        devices = Devices(site, lambda _: None)
        await devices.release(names)
        return devices

    try:
        with claim(site.settings.site.state_dir):
            return asyncio.run(job())
    except StateDirError:
        # No daemon can run on a folder that cannot be used, and the devices must still be released.
        return asyncio.run(job())
