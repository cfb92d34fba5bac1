"""Forecasts as they were issued: a JSON file for each, named by its Unix time of issue."""

from collections.abc import Iterator
from pathlib import Path

from gateway.flexframe.forecast import Forecast
from gateway.state import atomic

AHEAD_S = 3 * 86400


def _files(state_dir: Path) -> list[Path]:
    found = (state_dir / "forecasts").glob("*.json")
    return sorted((each for each in found if each.stem.isdigit()), key=lambda each: int(each.stem))


def save(state_dir: Path, forecast: Forecast, keep_s: float) -> None:
    issued_s = int(forecast.issued_s)
    path = state_dir / "forecasts" / f"{issued_s}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    atomic.replace(path, forecast.model_dump_json())
    # Two at a time, so that a clock which leaps ahead cannot empty the folder.
    for old in _files(state_dir)[:2]:
        if int(old.stem) < issued_s - keep_s - AHEAD_S:
            old.unlink()


def _read(paths: list[Path]) -> Iterator[tuple[int, Forecast]]:
    for path in paths:
        try:
            yield int(path.stem), Forecast.model_validate_json(path.read_bytes())
        except (OSError, ValueError):
            continue


def newest(state_dir: Path) -> Forecast | None:
    return next((forecast for _, forecast in _read(_files(state_dir)[::-1])), None)


def firm_offers(
    state_dir: Path, der: str, start_s: float, end_s: float
) -> list[tuple[float, float, float, float]]:
    """Start, end, upwards and downwards, from the last forecast before each period began."""
    paths = [each for each in _files(state_dir) if start_s - AHEAD_S <= int(each.stem) < end_s]
    found: list[tuple[float, float, float, float]] = []
    for issued_s, forecast in _read(paths):
        if capacity := forecast.ders.get(der):
            first_s, step_s = forecast.start_s, forecast.step_s
            pairs = enumerate(zip(capacity.firm_up_kw, capacity.firm_down_kw, strict=False))
            periods = [(first_s + n * step_s, first_s + (n + 1) * step_s, *kw) for n, kw in pairs]
            if newer := [each for each in periods if each[0] >= issued_s]:
                found = [
                    each for each in found if each[1] <= newer[0][0] or each[0] >= newer[-1][1]
                ]
                found += newer
    return sorted(each for each in found if each[1] > start_s and each[0] < end_s)
