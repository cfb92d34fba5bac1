"""Records to store, and a recorder that runs for the length of a `with` block."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from gateway.config.store import StoreSettings
from gateway.flexframe.records import rfc3339
from gateway.store.history import History
from gateway.store.recorder import Recorder
from tests.peers import wait_for

START_S = 1_780_000_000


def sample(second: float) -> dict[str, Any]:
    return {
        "seq": None,
        "time": rfc3339(START_S + second),
        "frequency_hz": 49.95,
        "power_kw": None,
        "setpoint_kw": 10.0,
        "baseline_kw": 0.0,
        "products": {"fcr_n": {"sold_kw": 20.0, "maintained_kw": 20.0, "activation_kw": 10.0}},
        "ders": {"bess": {"power_kw": 9.875, "soc_pct": 50.125}},
    }


def event(second: float) -> dict[str, Any]:
    time = rfc3339(START_S + second)
    return {"seq": None, "time": time, "kind": "info", "code": "x", "subject": None, "message": "y"}


def add_samples(recorder: Recorder, first: int, last: int, run: str = "a") -> list[int | None]:
    return [recorder.add(run, n, "sample", sample(n)) for n in range(first, last + 1)]


def stored_seqs(folder: Path) -> list[int]:
    with History(folder) as history:
        return sorted(record["seq"] for record in history.samples())


def codes(part: Any) -> list[str]:
    return [alarm.code for alarm in part.alarms]


async def unsent_seqs(recorder: Recorder) -> list[int]:
    batch = await recorder.unsent("sample", 10**7)
    return [json.loads(text)["seq"] for text in batch.records]


async def until(condition: Callable[[], Any], what: str = "a condition") -> None:
    await asyncio.to_thread(wait_for, condition, 15, what)


@asynccontextmanager
async def running(job: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    task = asyncio.create_task(job)
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


@asynccontextmanager
async def recording(
    folder: Path, *, outbox: bool = True, commit_s: float = 0.02, **settings: float
) -> AsyncIterator[Recorder]:
    recorder = Recorder(folder, StoreSettings(commit_s=commit_s, **settings), outbox=outbox)
    await recorder.open()
    try:
        async with running(recorder.run()):
            yield recorder
    finally:
        await recorder.close()
