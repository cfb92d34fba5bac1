"""A delivery from a CSV of setpoint and power, made anywhere."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gateway.analysis.delivery.series import Array, Delivery, Progress, Timeline, chunks
from gateway.analysis.recordings import (
    POWER_UNITS,
    Column,
    Heading,
    ReadOptions,
    RecordingError,
    read_table,
    require_units,
)

_MIN_RISES = 20
_REQUIRED = ("setpoint", "power")
_POWERS = (*_REQUIRED, "baseline", "available")
_TSO_NAMES = {"setpoint": "ContOutSig", "power": "InsAcPow", "baseline": "CalcBaseline"}


def read_delivery(
    path: Path,
    product: str,
    capacity_kw: float | None,
    headings: Mapping[str, str | None],
    options: ReadOptions,
    progress: Progress,
) -> tuple[Delivery, float | None, list[str]]:
    """The delivery, the earnings where the file has prices, and the reader's notes."""
    require_units(options, POWER_UNITS)
    columns = [_column(name, headings.get(name)) for name in _POWERS]
    table = read_table(path, [*columns, Column("price_per_kwh", required=False)], options)
    times, parts = [], []
    for chunk in chunks(((time_s, *values) for time_s, values in table), progress):
        times.append(chunk[:, 0].copy())
        parts.append(chunk[:, 1:].astype(np.float32))
    timeline, found = Timeline(np.concatenate(times)), dict[str, Array]()
    for index, (name, column) in enumerate(zip(_POWERS, columns, strict=True)):
        if kw_per := table.kw_per.get(column.name):
            found[name] = timeline.spread(
                np.concatenate([each[:, index] for each in parts]) * kw_per
            )
    if not (options.quantity or table.meterings) and _is_counter(found["power"], found["setpoint"]):
        raise RecordingError(
            f"{path}: {table.found['power_kw']} only ever rises, like a running "
            "counter of energy; give --quantity counter, or if it is power after all, "
            "--quantity power"
        )
    delivery = _delivery(path, product, table.dated, timeline, found, capacity_kw)
    if "price_per_kwh" not in table.found:
        return delivery, None, table.notes
    prices = timeline.spread(np.concatenate([each[:, -1] for each in parts]))
    return delivery, delivery.kwh(prices * delivery.power_kw), table.notes


def _column(name: str, choice: str | None) -> Column:
    aliases = (f"{name}_mw", f"{name}_w", name, *filter(None, [_TSO_NAMES.get(name)]))
    return Column(
        f"{name}_kw",
        aliases,
        required=name in _REQUIRED,
        choice=choice,
        option=f"--{name}-column",
        main=name == "power",
        is_power=True,
        usual_unit=_usual_unit,
    )


def _usual_unit(heading: Heading) -> str:
    return "MW" if heading.name.startswith(tuple(_TSO_NAMES.values())) else "kW"


def _is_counter(power_kw: Array, setpoint_kw: Array) -> bool:
    """A power that only rises is a true one if it follows a setpoint that does the same."""
    if (power_kw[1:] < power_kw[:-1]).any() or (power_kw[1:] > power_kw[:-1]).sum() < _MIN_RISES:
        return False
    is_beyond = np.nanmax(power_kw) > 2 * np.nan_to_num(abs(setpoint_kw)).max()
    return bool(is_beyond or (setpoint_kw[1:] < setpoint_kw[:-1]).sum() >= _MIN_RISES)


def _delivery(
    path: Path,
    product: str,
    dated: bool,
    timeline: Timeline,
    found: Mapping[str, Array],
    capacity_kw: float | None,
) -> Delivery:
    power_kw, available_kw = found["power"], found.get("available")
    up, down = not product.endswith("_down"), not product.endswith(("_up", "ffr"))
    baseline_kw = found.get("baseline", np.zeros_like(power_kw))
    if available_kw is not None and "baseline" not in found:
        if capacity_kw is None:
            raise RecordingError(f"{path}: has available power and no baseline; give --capacity-kw")
        baseline_kw = available_kw - capacity_kw * up
    requested_kw = found["setpoint"] - baseline_kw
    # Subtracting in single precision leaves crumbs, and those are no activation.
    requested_kw[abs(requested_kw) <= 1e-6 * abs(baseline_kw)] = 0
    capacity_kw = capacity_kw or float(np.nan_to_num(abs(requested_kw)).max())
    if not capacity_kw:
        raise RecordingError(f"{path}: nothing is ever requested; give --capacity-kw")
    delivery = Delivery(
        product,
        dated,
        timeline.time_s,
        timeline.lasts_s,
        requested_kw,
        power_kw - baseline_kw,
        np.full_like(requested_kw, capacity_kw),
        baseline_kw,
        power_kw,
    )
    if available_kw is not None:
        min_kw = capacity_kw * (1 - 1e-4)
        delivery.can_up = (available_kw - baseline_kw >= min_kw) | (not up)
        delivery.can_down = (baseline_kw >= min_kw) | (not down)
        delivery.available_kw, delivery.lost_kw = available_kw, available_kw - power_kw
        delivery.min_lost_kw = np.maximum(available_kw - found["setpoint"], 0)
    return delivery
