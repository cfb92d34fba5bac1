"""The DERs that a crash left under control, and their release with no daemon."""

import asyncio
from collections.abc import Collection
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from gateway.cli.state_folder import Found
from gateway.config.errors import ConfigError
from gateway.config.proof import unproved
from gateway.config.site import Site, load_site
from gateway.daemon.lock import StateDirError, claim
from gateway.drivers.devices import Devices
from gateway.drivers.saved_settings import SavedSettings, left_held, recorded_as_held
from gateway.state import held_devices, lockouts, proofs
from gateway.store.orders import OrderStore


def present_site(path: Path, found: Found) -> Site:
    """As its file has it, but on the folder that was found. Raises ConfigError."""
    site = load_site(path)
    table = site.settings.site.model_copy(update={"state_dir": found.state_dir})
    return replace(site, settings=site.settings.model_copy(update={"site": table}))


def release_held(sites: list[Site], names: Collection[str]) -> dict[str, str | None]:
    """Each as the first site describes it that has it at the address where it was taken over.

    Returns why each could not be released, or None where it was.
    """
    outcomes: dict[str, str | None] = {}
    for site in sites:
        if held := left_held(site.settings).intersection(names) - outcomes.keys():
            outcomes |= dict.fromkeys(held) | release_ders(site, held).unreleased
    return outcomes


def release_left_held(
    path: Path, found: Found, ders: Collection[str] | None
) -> dict[str, str | None]:
    sites, unknown = [], {}
    names = {name for name in recorded_as_held(found.state_dir) if ders is None or name in ders}
    try:
        sites.append(present_site(path, found))
    except ConfigError as error:
        unknown = dict.fromkeys(names, f"its settings are not known: {error}")
    sites += filter(None, [held_devices.recall(path, found.state_dir)])
    return unknown | release_held(sites, names)


def release_unrecorded(
    path: Path, found: Found, der: str | None, but: Collection[str]
) -> dict[str, str | None]:
    """A disk that took no record says nothing of a take-over, so the device itself is asked."""
    site = last = held_devices.recall(path, found.state_dir)
    with suppress(ConfigError):
        site = present_site(path, found)
    if site is None:
        return {}
    spared = {*but, *unproved(site, proofs.recall(site))}
    if last:  # A renamed DER has its record under the old name.
        new = site.settings.ders.keys() - last.settings.ders.keys()
        spared |= new & lockouts.followed(last.settings.ders, last.settings, site.settings)
    records = {
        name: saved
        for name, each in site.settings.ders.items()
        if der in (None, name) and name not in spared
        if (saved := SavedSettings(found.state_dir, name, str(each.address))).is_unrecorded
    }
    if not records:
        return {}
    devices = release_ders(site, records)
    for name in records.keys() - devices.unreleased.keys():
        asyncio.run(records[name].keep())  # So that a second lock-out writes nothing.
    return dict.fromkeys(records.keys() - devices.left_alone) | devices.unreleased


def end_stored_setpoints(state_dir: Path, ders: Collection[str] | None) -> bool:
    """The next service process would take them up again. Returns whether that is stored."""
    with closing(OrderStore(state_dir)) as store:
        for order in store.open():
            if order.get("source") == "local" and (ders is None or order.get("der") in ders):
                store.close_order(f"local/{order.get('id')}")
        return all(alarm.code != "orders_unwritable" for alarm in store.alarms)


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
