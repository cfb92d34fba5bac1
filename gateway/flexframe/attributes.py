"""Each attribute of a frame has a unit and a category. It is mandatory unless it has a default.

The model is Biegel, Andersen and Stoustrup's, from "Information Modeling for Direct Control of
Distributed Energy Resources". Its other two categories, command and reference, come from the
aggregator: they are the commands, and a frame only says which reference is in force.
"""

from functools import partial
from typing import Any, Literal

from pydantic import Field

Category = Literal["data", "status", "local_setting", "parameter", "command", "reference"]


def _attribute(category: Category, unit: str | None, description: str) -> Any:
    return Field(
        description=description, json_schema_extra={"x-category": category, "x-unit": unit}
    )


data = partial(_attribute, "data")
status = partial(_attribute, "status")
setting = partial(_attribute, "local_setting")
parameter = partial(_attribute, "parameter")
reference = partial(_attribute, "reference")

TIME = "RFC 3339"
MONEY = "currency"
PRICE = "currency/kWh"
