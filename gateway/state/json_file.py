"""A small JSON file that is either whole or as it was, and whose damage raises nothing."""

import json
from collections.abc import Mapping
from pathlib import Path

from pydantic import TypeAdapter

from gateway.state import atomic

MAX_BYTES = 1 << 20

_OBJECT = TypeAdapter(dict[str, object])


def read(file: Path) -> dict[str, object]:
    """Empty where it is missing or damaged."""
    try:
        # Opening a named pipe would wait for ever.
        if not file.is_file() or file.stat().st_size > MAX_BYTES:
            return {}
        return _OBJECT.validate_json(file.read_bytes())
    except (OSError, ValueError):
        return {}


def write(file: Path, values: Mapping[str, object]) -> None:
    """Unless it holds the same. Raises OSError."""
    if values != read(file):
        # An installer may write it as root, and the daemon's own user must read it.
        atomic.replace(file, json.dumps(values, indent=1), 0o644)
