"""A day at 10 Hz through `dergate replay`: wall time and peak memory."""

import random
import resource
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

SITE = Path(__file__).parents[1] / "config" / "battery.toml"


def write_trace(path: Path, rows: int) -> None:
    noise, deviation_hz = random.Random(1), 0.0
    start = datetime(2026, 6, 1, tzinfo=UTC)
    with path.open("w") as file:
        file.write("Time,Value\n")
        for row in range(rows):
            deviation_hz += noise.gauss(0, 0.002) - deviation_hz / 1000
            stamp = (start + timedelta(seconds=row / 10)).isoformat(" ", "milliseconds")[:23]
            file.write(f"{stamp},{50 + deviation_hz:.4f}\n")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        trace, out = Path(folder, "trace.csv"), Path(folder, "out.csv")
        for label, rows in (("an hour", 36_000), ("a day", 864_000)):
            write_trace(trace, rows)
            command = [sys.executable, "-m", "gateway", "replay", SITE, trace, "--out", out]
            started = time.perf_counter()
            subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
            took_s = time.perf_counter() - started
            peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
            print(f"replay of {label} at 10 Hz: {took_s:.1f} s, {peak_mb:.0f} MB at peak")


if __name__ == "__main__":
    main()
