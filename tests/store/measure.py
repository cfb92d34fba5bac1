"""What a day costs the disk, and how fast a backlog drains: `python -m tests.store.measure`."""

import asyncio
import random
import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil

from gateway.config.store import StoreSettings
from gateway.store.database import Database
from gateway.store.files import database_path
from gateway.store.pending import Entry
from gateway.store.rows import pack
from tests.peers import Mosquitto
from tests.store.recording import recording, sample
from tests.uplink.test_mqtt import publishing

DAY_S = 86_400
HOUR_S = 3600
PRODUCTS = ("fcr_n", "fcr_d_up", "fcr_d_down")


def busy_sample(second: int) -> Entry:
    """One battery, three products of six fields, and nearly every value changing."""

    def changing(*names: str) -> dict[str, float]:
        return {name: round(random.uniform(-99, 99), 3) for name in names}

    fields = ("maintained_kw", "activation_kw", "available_kw", "endurance_min")
    record = sample(second) | changing("frequency_hz", "power_kw", "setpoint_kw")
    record |= {"clock_synced": True, "frequency_source": "main", "shortfall_kw": 0.0}
    record["products"] = {p: {"sold_kw": 40.0, "on": True, **changing(*fields)} for p in PRODUCTS}
    record["ders"] = {"bess": changing("power_kw", "setpoint_kw", "soc_pct")}
    return Entry("a", second + 1, "sample", pack("sample", record))


def fill(database: Database, seconds: int) -> None:
    for start in range(0, seconds, HOUR_S):
        database.commit([busy_sample(s) for s in range(start, start + HOUR_S)], {})


def disk_cost(folder: Path, what: str, settings: StoreSettings) -> None:
    with closing(Database(database_path(folder))) as database:
        fill(database, DAY_S)
        growth_mb = database.size_bytes / 1e6
        while database.prune(settings, outbox=True):
            pass
        for hours in (1, 3):  # the first hour settles the log, and is not counted
            before, start = psutil.Process().io_counters(), database.ledger.last["sample"]
            for commit in range(1, round(hours * HOUR_S / settings.commit_s) + 1):
                done = database.ledger.last["sample"]
                seconds = range(done, start + int(commit * settings.commit_s))
                database.commit([busy_sample(s) for s in seconds], {"sample": done})
                database.prune(settings, outbox=True)
        after = psutil.Process().io_counters()
    print(
        f"{what}: a day's rows take {growth_mb:.1f} MB; SQLite writes "
        f"{(after.write_chars - before.write_chars) * 8 / 1e6:.0f} MB a day, which the kernel "
        f"counts as {(after.write_bytes - before.write_bytes) * 8 / 1e6:.0f} MB"
    )


async def drain(folder: Path) -> None:
    with closing(Database(database_path(folder))) as database:
        fill(database, 7 * DAY_S)
    with Mosquitto(folder) as broker:
        async with recording(folder, commit_s=StoreSettings().commit_s) as recorder:
            started, memory_mb = time.monotonic(), []
            async with publishing(recorder, broker.url):
                while recorder.status()["unsent_samples"]:
                    await asyncio.sleep(0.5)
                    memory_mb.append(psutil.Process().memory_info().rss / 1e6)
    print(
        f"7 days drain in {time.monotonic() - started:.0f} s, "
        f"while memory grows by {max(memory_mb) - memory_mb[0]:.1f} MB"
    )


if __name__ == "__main__":
    random.seed(1)
    with tempfile.TemporaryDirectory() as temporary:
        disk_cost(Path(temporary, "a"), "growing", StoreSettings())
        disk_cost(Path(temporary, "b"), "retention at work", StoreSettings(retention_days=0.95))
        asyncio.run(drain(Path(temporary, "c")))
