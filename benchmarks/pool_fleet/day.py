"""A day's series of a market of many sites, through the API.

Each site repeats itself every minute. Two minutes are stored as the pool stores them, and the
first is rolled up and copied over the rest of the day. The last is left as samples, as it is at
the worst moment. The copies are of the roll-ups alone, unless the whole day is asked for.
"""

import time
from pathlib import Path

import numpy as np
from starlette.testclient import TestClient

from aggregator.app import Pool
from aggregator.model import Asset, Assignment, ControlArea, Market
from aggregator.settings import PoolFile
from aggregator.store.database import Database
from aggregator.store.packing import Fields
from aggregator.store.registry import Registry
from aggregator.store.rollups import roll_up
from aggregator.store.writer import Sample, Writer
from benchmarks.cabinet.stage import free_port
from benchmarks.pool_fleet.sites import Body
from benchmarks.pool_fleet.size import bytes_a_sample, stored
from gateway.flexframe.records import rfc3339

AREAS = 3
STEP_S = 100


def run(folder: Path, url: str | None, samples: list[Body], sites: int, is_whole: bool) -> None:
    end_s = int(time.time()) // 86400 * 86400
    picks = np.random.default_rng(1).integers(len(samples), size=(sites, 60))
    with Database(folder, url) as database:
        _store(database, [Fields.of(each) for each in samples], picks.tolist(), end_s)
        started = time.perf_counter()
        list(roll_up(database, end_s - 30))
        print(f"  a minute of {sites} sites is rolled up in {time.perf_counter() - started:.2f} s")
        print(f"  {bytes_a_sample(database)}")
        _copy(database, end_s, is_whole)
        print(f"  {stored(database):,} samples are in the database")
    table = {"state_dir": str(folder), "database": url}
    mqtt = {"url": f"mqtt://127.0.0.1:{free_port()}"}
    pool = Pool(PoolFile.model_validate({"pool": table, "mqtt": mqtt}))
    api = TestClient(pool.app, "http://127.0.0.1")
    period = f"from={rfc3339(end_s - 86400)}&to={rfc3339(end_s)}&step={STEP_S}"
    power_kw = np.array([each["power_kw"] for each in samples])[picks]
    for path, own_kw in ("markets/all", power_kw), ("control-areas/area-0", power_kw[::AREAS]):
        steps_kw = np.tile(own_kw.sum(axis=0), 1440).reshape(-1, STEP_S)
        expected = np.array([how(steps_kw, axis=1) for how in (np.mean, np.min, np.max)]).T
        times_s = []
        for _ in range(3):
            started = time.perf_counter()
            answer = api.get(f"/{path}/data?{period}&stats=mean,least,greatest")
            times_s.append(time.perf_counter() - started)
        error_kw = abs(np.array([row[2:] for row in answer.json()["rows"]]) - expected).max()
        print(
            f"  a day of {len(own_kw)} sites ({path}): at most {max(times_s):.2f} s of 3 tries, "
            f"and {error_kw:.1g} kW from the sum of what was sent"
        )


def _store(database: Database, fields: list[Fields], picks: list[list[int]], end_s: int) -> None:
    with Registry.opened(database, writes=True) as registry:
        registry.put(Market(ref="all", all_assets=True))
        for area in range(AREAS):
            registry.put(ControlArea(ref=f"area-{area}"))
        for site in range(len(picks)):
            registry.put(Asset(ref=(name := f"site-{site}")))
            registry.put(Assignment(ref=name, asset=name, control_area=f"area-{site % AREAS}"))
    writer = Writer(database.dialect)
    for second in range(end_s - 120, end_s):
        seq = second - end_s + 86401
        writer.store(
            [
                Sample(
                    f"site-{n}", "s", seq, second * 10**6 + n % 400 * 1000, fields[own[second % 60]]
                )
                for n, own in enumerate(picks)
            ]
        )


def _copy(database: Database, end_s: int, with_samples: bool) -> None:
    minute = end_s // 60 - 2
    shifts = (
        "WITH RECURSIVE shifts(n) AS (SELECT 1438 UNION ALL SELECT n - 1 FROM shifts WHERE n > 1)"
    )
    with database.dialect.transaction("write") as db:
        db.exec_driver_sql(f"DELETE FROM rollups WHERE minute < {minute}")
        db.exec_driver_sql(
            f"""INSERT INTO rollups {shifts} SELECT field, minute - n, first_site, sites, totals,
            counts FROM shifts CROSS JOIN rollups WHERE minute = {minute}"""
        )
        streams = db.exec_driver_sql("SELECT id FROM streams").scalars().all()
    for stream in streams if with_samples else ():
        with database.dialect.transaction("write") as db:
            db.exec_driver_sql(
                f"""INSERT INTO samples {shifts}, own AS MATERIALIZED (SELECT * FROM samples
                    WHERE stream = {stream} AND time_us < {(end_s - 60) * 10**6})
                SELECT stream, template, time_us - n * CAST(60000000 AS BIGINT), seq - n * 60,
                    changes FROM shifts CROSS JOIN own"""
            )
