"""A fingerprint of the settings on which a prequalification test rests."""

import hashlib
from collections.abc import Collection

from gateway.config.site import Site


def fingerprint_of_tests(site: Site, products: Collection[str], on_bench: bool = False) -> str:
    """Only what was typed counts, so that a later release's defaults outdate no test."""
    unrelated = {"address", "profile", "max_kva", *["bench"] * (not on_bench)}
    settings = site.settings
    facts = [
        *(d.model_dump_json(exclude_unset=True, exclude=unrelated) for d in site.devices.values()),
        *(each.model_dump_json(exclude_unset=True) for each in site.profiles.values()),
        settings.products.model_dump_json(include={*products}, exclude_defaults=True),
        settings.tso.model_dump_json(include={"measurement_lag_s", "power"}, exclude_unset=True),
        settings.connection.meter or "",
        *settings.frequency.sources,
    ]
    return hashlib.sha256("\n".join(facts).encode()).hexdigest()[:16]
