"""The flexibility frame. The control process never imports this."""

from typing import Any

from gateway.flexframe import blocks, terms
from gateway.flexframe.records import Record


class Frame(Record):
    """What one DER can do. A reader ignores blocks and attributes that it does not know."""

    type: blocks.Type
    connection_point: blocks.ConnectionPoint
    status: blocks.Status
    active_power: blocks.ActivePower | None = None
    reactive_power: blocks.ReactivePower | None = None
    energy_storage: blocks.EnergyStorage | None = None
    primary_frequency_control: blocks.PrimaryFrequencyControl | None = None
    flexible_startup: terms.FlexibleStartup | None = None
    runtime_limits: terms.RuntimeLimits | None = None
    log: terms.Log | None = None
    cost: terms.Cost | None = None

    def as_published(self) -> dict[str, Any]:
        """What does not apply is left out; a mandatory value that is not known is null."""
        return self.model_dump(mode="json", exclude_defaults=True)
