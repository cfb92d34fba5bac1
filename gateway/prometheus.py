"""Prometheus's text format, for the gateway and the pool. A missing value has no series."""

from collections.abc import Iterable, Mapping

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

Series = list[tuple[dict[str, str], float | None]]
Family = tuple[str, str, Series]
"""A name, its meaning, and its series."""


def exposition(prefix: str, common: Mapping[str, str], families: Iterable[Family]) -> bytes:
    lines = []
    for name, meaning, series in families:
        kind = "counter" if name.endswith("_total") else "gauge"
        lines += [f"# HELP {prefix}_{name} {meaning}", f"# TYPE {prefix}_{name} {kind}"]
        for labels, value in series:
            pairs = {**common, **labels}.items()
            text = ",".join(f'{key}="{each.translate(_ESCAPES)}"' for key, each in pairs)
            if value is not None:
                lines.append(f"{prefix}_{name}{{{text}}} {float(value)!r}")
    return "\n".join([*lines, ""]).encode(errors="replace")


def single(name: str, meaning: str, value: float | None) -> Family:
    return name, meaning, [({}, value)]
