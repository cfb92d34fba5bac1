"""The `[forecast]` table. With it, the daemon forecasts the next day, each day."""

from datetime import time
from typing import Literal

from gateway.config.flexibility import TimeOfDay
from gateway.config.section import LocalPath, Section
from gateway.read_options import ReadOptions


class ForecastSettings(Section):
    at: TimeOfDay = time(12)
    step_min: Literal[15, 60] = 60
    product_h: Literal[1, 2, 4, 24] | None = None
    weather_file: LocalPath | None = None
    weather_options: ReadOptions = ReadOptions()
