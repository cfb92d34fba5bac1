"""Keys that are valid, and do nothing for the device that they are given to.

They are warnings, since earlier releases accepted them. A built-in profile is not judged, because
its user cannot change it, and a profile's key is unused only if no device uses it.
"""

from collections import defaultdict
from pathlib import Path

from gateway.config import fitness
from gateway.config.devices import DerSettings, DeviceSettings
from gateway.config.errors import Problem
from gateway.config.profile import PART, Profile
from gateway.config.profiles import is_a_name, profile_path
from gateway.config.site import Site
from gateway.config.unused_in_profile import Unused, given, unused_in_profile
from gateway.control.spec import WEATHER_KINDS

_LOSSES = "charge_loss_pct discharge_loss_pct standing_loss_kw empty_loss_kw start_soc_pct"
_PUBLISHED = "start_cost stop_cost delay_cost_per_h reactive_cost_per_kvarh level_cost_per_h"


def unused(site: Site) -> list[Problem]:
    found = [(site.path, key, why) for key, why in _of_the_site(site)]
    by_file: dict[Path, list[dict[str, str]]] = defaultdict(list)
    for name, device in site.devices.items():
        if not is_a_name(device.profile):
            own = dict(unused_in_profile(site.profiles[name], device))
            by_file[profile_path(device.profile, site.path.parent)].append(own)
    for path, uses in by_file.items():
        found += [(path, k, why) for k, why in uses[0].items() if all(k in each for each in uses)]
    return [Problem(path, key, f"has no effect: {why}") for path, key, why in found]


def _of_the_site(site: Site) -> Unused:
    needed = fitness.overridable(site)
    for name, device in site.devices.items():
        table, profile = site.table(name), site.profiles[name]
        yield from ((f"{table}.{key}", why) for key, why in _of_a_device(device, profile))
        refusals = [each for each in device.override if each not in ("state", "zero_limits")]
        if idle := [each for each in refusals if (name, each) not in needed]:
            yield f"{table}.override", f"no product is refused for the {idle[0]} of {name}"
    if not site.settings.connection.meter:
        connection = site.settings.connection
        yield from given(connection, "meter_delay_s", "there is no meter", "connection")


def _of_a_device(device: DeviceSettings, profile: Profile) -> Unused:
    if profile.telegram:
        for key in sorted(device.model_fields_set & {"poll_hz", "timeout_s"}):
            yield key, "a monitor sends at its own pace"
    if not (profile.discover or any(point.words > 1 for point in profile.points.values())):
        yield from given(device, "word_order", f"no point of {device.profile} has two registers")
    if idle := [name for name in device.invert if not _has_signed(device, profile, name)]:
        yield "invert", f"the gateway uses no {idle[0]} of this device"
    has_state = profile.discover or {"state", "islanded"} & set(profile.roles.values())
    if not (device.heeds_state or has_state):
        yield "override", f"{device.profile} reads no state"
    is_battery = isinstance(device, DerSettings) and device.kind == "battery"
    if not (device.heeds_zeros or (profile.discover and is_battery)):
        yield "override", "zero_limits is for a SunSpec battery"
    if isinstance(device, DerSettings):
        yield from _of_a_der(device, profile)


def _has_signed(device: DeviceSettings, profile: Profile, name: str) -> bool:
    der = device if isinstance(device, DerSettings) else None
    if name == "power_setpoint":
        return der is not None and not profile.is_switched
    if name == "reactive_setpoint":
        return der is not None and der.spec("", profile).reactive is not None
    has_parts = name == "power" and any(each.startswith(PART) for each in profile.points)
    return bool(profile.discover) or name in profile.points or has_parts


def _of_a_der(der: DerSettings, profile: Profile) -> Unused:
    method = profile.control.method
    if der.auto_start and not der.heeds_state:
        yield "auto_start", 'override = ["state"] hides that it has stopped'
    if method not in ("per_phase", "current"):
        yield from given(der, "phases", f"{der.profile} is not set by phase or in amperes")
    if method != "current":
        yield from given(der, "voltage_v", f"{der.profile} is not set in amperes")
    if not any(point.table == "coil" for point in profile.points.values()):
        yield from given(der, "channel", f"{der.profile} has no coils")
    if profile.is_switched:
        yield from given(der, "steps_kw", "a switch has one step, which is its full power")
    if der.spec("", profile).reactive is None:
        lack = "there is no max_kva" if profile.finds_control else "it has no reactive_setpoint"
        yield from given(der, "max_kva min_kvar max_kvar min_power_factor", lack)
    if not der.publish_costs:
        yield from given(der, _PUBLISHED, "it is only published, and publish_costs is off")
    if not der.capacity_kwh:
        why, limits = "there is no capacity_kwh", (der.min_soc_pct, der.max_soc_pct)
        if (der.kind, limits) != ("ev_charger", (0, 100)):  # Those are its defaults.
            yield from given(der, "min_soc_pct max_soc_pct", why)
        yield from given(der.model, _LOSSES, why, "model")
    if der.kind not in WEATHER_KINDS:
        yield from given(der.model, "available_kw overstates_pct", "it is for PV and wind", "model")
