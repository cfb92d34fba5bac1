"""What a device said, and when."""

import math
from typing import NamedTuple

from gateway.flexframe.state import Nameplate

Hindrance = tuple[str, str]
"""An alarm's code, and what its message says after the device's name."""


class Condition(NamedTuple):
    """What a device says of itself. One that says nothing is ready, and has no limits."""

    max_charge_kw: float = math.inf
    max_discharge_kw: float = math.inf
    hindrance: Hindrance | None = None
    """Why it cannot take a setpoint."""
    off_grid: str | None = None
    """Why its frequency is not the grid's."""
    alarms: tuple[str, ...] = ()
    """The names of its own faults and warnings."""
    seems_off_grid: bool = False
    """This very sample says so, whether or not `off_grid` has confirmed it."""
    has_only_zeros: bool = False
    """A limit of 0 counts, though it has never been anything else and may not be implemented."""


UNTOLD = Condition()


class Reading(NamedTuple):
    """`at_s` is monotonic. A value that the device did not give is None, never 0."""

    at_s: float
    frequency_hz: float | None = None
    power_kw: float | None = None
    soc_pct: float | None = None
    available_kw: float | None = None
    takes_setpoints: bool = True
    reactive_kvar: float | None = None
    acknowledged_kw: float | None = None
    """The last setpoint that the device acknowledged."""
    reverts_at: float | None = None
    """When its revert timer, as last fed, ends. Monotonic; None if it has none."""
    closed_inputs: frozenset[str] | None = None
    """The digital inputs that are closed. None unless the device gave every one."""
    condition: Condition = UNTOLD
    nameplate: Nameplate | None = None
