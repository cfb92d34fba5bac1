"""The settings that a slow device needs, from how long its replies took."""

import math
import statistics
from collections.abc import Sequence

from gateway.config.devices import DeviceSettings
from gateway.config.profile import Profile

PATIENT_S = 3.0
"""The tools wait this long for a reply, so that a slow device is not taken for a silent one."""
_DEFAULT_S: float = DeviceSettings.model_fields["timeout_s"].default
_LONGEST_S = 30.0
_MARGIN = 1.5


def timeout_in_force_s(profile: Profile, settings: DeviceSettings | None) -> float:
    return settings.timeout_s if settings else profile.bus.timeout_s or _DEFAULT_S


def needed(
    round_trips_s: Sequence[float], polls_s: Sequence[float], timeout_s: float
) -> dict[str, float]:
    """Empty where `timeout_s` has a margin. `polls_s` is how long each read of its values took.

    The timeout must cover the slowest reply. The poll rate follows only a device that is usually
    slow, since a reading counts as stale after three poll periods, and a low rate costs reserves.
    """
    slowest_s, usual_s = max(round_trips_s), statistics.median_low(round_trips_s)
    if _MARGIN * slowest_s <= timeout_s:
        return {}
    needs = {"timeout_s": min(math.ceil(4 * slowest_s) / 2, _LONGEST_S)}
    if _MARGIN * usual_s > timeout_s:
        poll_s = max(usual_s, statistics.median_low(polls_s or [0.0]))
        needs["poll_hz"] = max(float(f"{1 / (_MARGIN * poll_s):.2g}"), 0.01)
    return needs
