"""What control says of each DER each second, for frames and bids. It is not stored."""

from typing import TypedDict


class DerState(TypedDict):
    fault: str | None
    """The code of the alarm that has taken it out of control's hands."""
    locked_out: bool
    local_kw: float | None
    """A technician's setpoint."""
    remote_in_force: bool
    """Whether a remote order sets its baseline."""
    power_kw: float | None
    reactive_kvar: float | None
    setpoint_kw: float | None
    baseline_kw: float
    soc_pct: float | None
    available_kw: float | None
    min_kw: float
    max_kw: float
    """What it can be counted on for now: after its charge, its timers and any doubt."""
    free_min_kw: float
    free_max_kw: float
    """Where its baseline may go: that range, less its share of the reserves."""
    min_kvar: float
    max_kvar: float
    is_running: bool | None
    """None for a DER that is not clearly on or off."""
    switched_s: float | None
    """How long ago it was started or stopped."""
    held_s: float
    """How much longer its run or stop time holds it."""
    reserves_kw: dict[str, float]
    """Its share of each product's maintained capacity."""
