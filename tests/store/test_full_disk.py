"""On a real small disk: each story runs in a process of its own, which mounts a tmpfs."""

import asyncio
import itertools
import resource
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from gateway.config.store import StoreSettings
from gateway.drivers.saved_settings import SavedSettings
from gateway.flexframe.commands import Ack
from gateway.store import ranges, repair, resume
from gateway.store.database import Database
from gateway.store.detail import DetailWriter
from gateway.store.orders import OrderStore
from gateway.store.room import Room
from tests.peers import require
from tests.store.recording import add_samples, codes, event, recording, sample, stored_seqs, until
from tests.store.test_damage import fill


def fill_disk(folder):
    with suppress(OSError), (folder / "filler").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def accept(store, number, size=10):
    order = {"source": "mqtt", "id": f"o{number}", "number": number, "bid": None}
    order |= {"start_s": 1, "end_s": 9e9, "power_kw": [1.5] * (size // 4)}
    store.accept([order], Ack(id=order["id"], status="accepted"), 9e9, b"")


async def what_makes_way_for_orders(folder):
    DetailWriter(folder, StoreSettings()).add([sample(0)])
    async with recording(folder) as recorder:
        add_samples(recorder, 1, 5000)
        await until(lambda: recorder.stored == 5000)
        recorder.acknowledge(await recorder.unsent("sample", 500_000))
        sent = recorder.sent_seq
        fill_disk(folder)

        add_samples(recorder, 5001, 5300)
        recorder.add("a", 5301, "event", event(0))
        assert (await asyncio.wait_for(recorder.unsent("event", 1000), 15)).records
        assert codes(recorder) == ["store_unwritable"]
        assert 1 < stored_seqs(folder)[0] < 700

        seen, count = [], 0
        with closing(OrderStore(folder)) as store, ThreadPoolExecutor(1) as thread:
            store.file.make_room = recorder.make_room
            while "unsent" not in seen:
                await asyncio.wrap_future(thread.submit(accept, store, count := count + 1, 20_000))
                fill_disk(folder)
                first = ranges.stored(folder).from_seq
                gone = {"sent": first > sent, "detail": not (folder / "detail.db").exists()}
                gone["unsent"] = first > sent + 1
                seen += [name for name in gone if gone[name] and name not in seen]
            assert seen == ["sent", "detail", "unsent"]
        await until(lambda: "store_dropped" in codes(recorder))
    fill_disk(folder)

    assert len(resume.open_orders(folder)) == count
    async with recording(folder) as recorder:
        assert recorder.status()["stream"]
        (folder / "filler").unlink()
        add_samples(recorder, 5302, 5310)
        await until(lambda: recorder.stored == 5310 and not recorder.alarms)


async def beside_a_filler_that_takes_all_it_can(folder):
    lend = Room._lend
    turns = itertools.count()

    def lend_and_lose(*arguments):
        is_last = lend(*arguments)
        if next(turns) % 3 == 0:
            fill_disk(folder)
        return is_last

    async with recording(folder) as recorder:
        add_samples(recorder, 1, 5000)
        await until(lambda: recorder.stored == 5000)
        recorder.acknowledge(await recorder.unsent("sample", 5_000_000))
        Room._lend = lend_and_lose
        with closing(OrderStore(folder)) as store, ThreadPoolExecutor(1) as thread:
            store.file.make_room = recorder.make_room
            for number in range(20):
                fill_disk(folder)
                await asyncio.wrap_future(thread.submit(accept, store, number))
        assert len(resume.open_orders(folder)) == 20

    fill_disk(folder)
    saved = SavedSettings(folder, "bess", "there")
    saved.is_held, saved.words = True, {"mode": [7]}
    await saved.keep()
    assert SavedSettings(folder, "bess", "there").words == {"mode": [7]}


def record_and_close(folder, *, sent):
    with closing(Database(folder / "history.db")) as database:
        fill(database, 1, 3000)
        database.commit([], {"sample": sent})


async def assert_samples_go_out(folder):
    async with recording(folder) as recorder:
        for first in range(1, 300, 50):
            add_samples(recorder, first, first + 49, run="next")
            batch = await asyncio.wait_for(recorder.unsent("sample", 10**6), 15)
            assert batch.last_seq > 3000
            await until(lambda last=first + 49: recorder.stored == last)
            recorder.acknowledge(batch)
    assert (stored_seqs(folder)[-1], recorder.status()["lost"]) == (3300, 0)


async def a_start_on_a_full_disk(folder):
    for has_room, is_damaged in (True, False), (False, False), (True, True):
        record_and_close(folder, sent=3000)
        if has_room:
            Room(folder).fill()
        if is_damaged:
            repair.ask_for(folder / "history.db")
        fill_disk(folder)
        await assert_samples_go_out(folder)
        assert Room(folder).for_orders > 100_000
        for path in [*folder.iterdir()]:
            path.unlink()


async def a_stop_while_records_wait(folder):
    record_and_close(folder, sent=0)
    fill_disk(folder)
    async with recording(folder) as recorder:
        add_samples(recorder, 1, 27, run="first")
        await until(lambda: recorder.status()["unsent_samples"] % 3000 == 27)
    async with recording(folder) as recorder:  # A new service, to which control sends them again.
        add_samples(recorder, 1, 30, run="first")
    assert recorder.status()["lost"] == 0
    (folder / "filler").unlink()
    for run, alarms in ("second", ["store_overflow"]), ("third", []):
        async with recording(folder) as recorder:
            add_samples(recorder, 1, 1, run=run)
        assert (recorder.status()["lost"], codes(recorder)) == (30, alarms)
    assert stored_seqs(folder) == [*range(1, 3003)]


@pytest.mark.parametrize(
    "story",
    [
        what_makes_way_for_orders,
        beside_a_filler_that_takes_all_it_can,
        a_start_on_a_full_disk,
        a_stop_while_records_wait,
    ],
)
def test_on_a_small_disk(tmp_path, story):
    script = 'mount -t tmpfs -o size=2m disk "$0" || exit 77; exec "$@" "$0"'
    unshare = [require("unshare"), "-rm"]
    if subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("no mount of one's own is allowed here")
    command = [
        *unshare,
        "sh",
        "-c",
        script,
        tmp_path,
        sys.executable,
        "-m",
        __name__,
        story.__name__,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, check=False)
    if done.returncode == 77:
        pytest.skip("no tmpfs can be mounted here")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("has_crashed", [False, True])
def test_orders_are_read_where_nothing_can_be_written_and_a_cancel_is_stored_later(
    tmp_path, has_crashed
):
    (tmp_path / "live").mkdir()
    with closing(OrderStore(tmp_path / "live")) as before:
        accept(before, 1)
        accept(before, 2)
        if not has_crashed:
            before.close()
        folder = shutil.copytree(tmp_path / "live", tmp_path / "state")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(OrderStore(folder)) as store:
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            found = len(resume.open_orders(folder)), len(store.open()), bool(store.answer("o1"))
            store.close_order("mqtt/o1")
            alarms = codes(store)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (found, alarms) == ((2, 2, True), ["orders_unwritable"])
        store.retry()
        assert (codes(store), [each["id"] for each in resume.open_orders(folder)]) == ([], ["o2"])


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](Path(sys.argv[2])))
