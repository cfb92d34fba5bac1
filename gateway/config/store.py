"""The `[store]` table: how much history is kept, and how often it is synced."""

from pydantic import Field

from gateway.config.section import Section


class StoreSettings(Section):
    retention_days: float = Field(default=90, gt=0)
    max_size_mb: float = Field(default=2500, ge=1)
    disturbance_hz: float = Field(default=0.1, ge=0, le=5)
    commit_s: float = Field(default=4.75, gt=0, le=5)
    """Each commit wears the disk, so the default is 5 s less some time for the sync itself."""
