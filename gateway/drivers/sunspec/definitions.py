"""Where each point of a model lies, from pysunspec2's definitions."""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

INVERTERS = (701, 103, 102, 101, 113, 112, 111)
METERS = (203, 204, 202, 201, 213, 214, 212, 211)
KNOWN = (1, *INVERTERS, *METERS, 120, 121, 122, 123, 124, 160, 702, 704, 713, 802)


class Field(NamedTuple):
    offset: int
    """From the model's ID register."""
    type: str
    size: int
    factor: str | None


@cache
def fields(model_id: int) -> dict[str, Field]:
    """Those of a repeating group are named `group.point`, at the place of its first instance."""
    package = find_spec("sunspec2")
    assert package
    assert package.origin
    path = Path(package.origin).with_name("models") / "json" / f"model_{model_id}.json"
    group: dict[str, Any] = json.loads(path.read_bytes())["group"]
    points = [(point["name"], point) for point in group["points"]]
    for inner in group.get("groups", [])[:1]:
        points += [(f"{inner['name']}.{point['name']}", point) for point in inner["points"]]
    found, offset = {}, 0
    for name, point in points:
        found[name] = Field(offset, point["type"], point["size"], point.get("sf"))
        offset += point["size"]
    return found


def preload() -> None:
    """So that the control loop never waits for the disk."""
    for model_id in KNOWN:
        fields(model_id)
