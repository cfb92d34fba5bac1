"""The TSO's signal: set it, and see how it is followed."""

from fastapi import FastAPI
from pydantic import BaseModel, Field

from aggregator.api.access import WRITES
from aggregator.model import Amount, ControlArea, Entry, Ref
from aggregator.signal.activator import Activator
from aggregator.signal.standing import Standing
from aggregator.signal.terms import Product
from aggregator.store.database import Database
from aggregator.store.registry import RefusedError, Registry
from aggregator.store.signals import MAX_LEASE_S


class ActivationRequest(BaseModel):
    """It replaces the last one of its product and control area."""

    model_config = Entry.model_config

    product: Product
    power_kw: Amount = Field(description="The change from the baselines. Positive is injection.")
    control_area: Ref | None = None
    lease_s: float = Field(
        default=30.0, ge=1, le=MAX_LEASE_S, description="It lapses after this long."
    )


def add_activations(app: FastAPI, database: Database, activator: Activator) -> None:
    @app.post("/activations/", tags=["activations"], status_code=201, dependencies=WRITES)
    def activate(request: ActivationRequest) -> Standing:
        """Sets what the pool is to give of the capacity that its accepted orders hold now."""
        if area := request.control_area:
            with Registry.opened(database) as registry:
                if not registry.find(ControlArea, area):
                    raise RefusedError(422, f'control_area: there is no "{area}" in control-areas')
        activator.request(request.product, area, request.power_kw, request.lease_s)
        return activator.standing(request.product, area)

    @app.get("/activations/", tags=["activations"])
    def activations() -> list[Standing]:
        """What is requested, held and measured of each signal."""
        return activator.standings()
