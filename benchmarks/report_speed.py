"""`dergate report` on rows at 1 Hz, against a bare loop over `csv.reader` of the same rows."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, cast
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.cabinet.stage import DERGATE, HOUR_S, Stage, staged
from gateway.config.store import StoreSettings
from gateway.flexframe.records import Sample, rfc3339
from gateway.store.detail import DetailWriter, unix_s
from gateway.store.history import History

PLAIN_READ = (
    "import csv, sys\nfor row in csv.reader(open(sys.argv[1]), delimiter=sys.argv[2]): pass"
)
START, ZONE = datetime(2025, 3, 15, tzinfo=UTC), "Europe/Berlin"
"""The clocks go forward in the third week."""
FORMS = {
    "plain": "a CSV file of four columns",
    "local": "with semicolons, decimal commas, quotes and local times",
    "newest-first": "the newest row first",
    "padded": "padded with spaces",
    "spaced": "parted by spaces",
    "energy": "the energy of each interval",
    "counter": "a running counter",
    "where": "one of two devices",
    "sum": "the sum of two devices",
    "database": "the database, with three products",
    "export": "its export",
    "detail": "the database, with 2 % of its time at 10 Hz",
}


class Form(NamedTuple):
    name: str
    make: Callable[[], object]
    table: Path
    """What the bare loop reads."""
    delimiter: str
    arguments: tuple[object, ...]


def cost(*command: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes, with the start of Python."""
    child = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, child.returncode, used = os.wait4(child.pid, 0)
    assert child.returncode == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6


def compare(what: str, rounds: int, table: Path, delimiter: str, *arguments: object) -> None:
    out = table.with_name("out")
    plain = sys.executable, "-c", PLAIN_READ, table, delimiter
    costs = [
        (cost(*plain)[0], *cost(DERGATE, "report", *arguments, "--out", out)) for _ in range(rounds)
    ]
    plain_s, report_s, peak_mb = np.median(costs, axis=0)
    page_kb = (out / "report.html").stat().st_size / 1e3
    print(
        f"{what}: {report_s:.1f} s of CPU, {report_s / plain_s:.2f} times the {plain_s:.1f} s of "
        f"csv; {peak_mb:.0f} MB at peak; a page of {page_kb:.0f} kB",
        flush=True,
    )


def write(path: Path, days: int, header: str, hour: str, stamp: Callable[[datetime], str]) -> Path:
    """An hour of rows over and over, with `@` for the part of a stamp before its minutes."""
    with path.open("w") as file:
        file.write(header)
        for number in range(24 * days):
            file.write(hour.replace("@", stamp(START + timedelta(hours=number))))
    return path


def sine() -> Iterator[tuple[str, float, float]]:
    for second in range(HOUR_S):
        requested_kw, given_kw = 20 * np.sin(np.array([second, second - 2]) * np.pi / 300)
        yield f"{second // 60:02}:{second % 60:02}", requested_kw, given_kw


def export(stage: Stage, path: Path, days: int) -> None:
    """The database's rows as `dergate export` writes them, in far less time."""
    cost(DERGATE, "export", stage.site, "--out", path, "--to", "79.95d")
    header, *rows = path.read_text().splitlines(keepends=True)
    rests = [row.partition(",")[2] for row in rows]
    hour = "".join(f"@{at}.000Z,{rest}" for (at, _, _), rest in zip(sine(), rests, strict=False))
    write(path, days, header, hour, "{:%Y-%m-%dT%H:}".format)


def csv_forms(table: Path, days: int) -> Iterator[Form]:
    header, utc = "time,setpoint_kw,power_kw\n", "{:%Y-%m-%dT%H:}".format
    rows = [(f"@{at}Z", f"{asked:.3f}", f"{given:.3f}") for at, asked, given in sine()]

    def form(name: str, make: Callable[[], object], delimiter: str = ",", *options: str) -> Form:
        return Form(name, make, table, delimiter, (table, "--product", "afrr", *options))

    def file(header: str, hour: str, stamp: Callable[[datetime], str] = utc) -> Callable[[], Path]:
        return partial(write, table, days, header, hour, stamp)

    def lines(form: str, step: int = 1) -> str:
        return "".join(form.format(*row) for row in rows[::step])

    def local(at: datetime) -> str:
        return f"{at.astimezone(ZoneInfo(ZONE)):%d.%m.%Y %H:}"

    def write_counter() -> None:
        with table.open("w") as file:
            file.write(energy)
            for hour in range(24 * days):
                counts = (
                    f"{at},{kw},{10**6 + 5 * (hour * HOUR_S + n)}.0\n"
                    for n, (at, kw, _) in enumerate(rows)
                )
                file.write("".join(counts).replace("@", utc(START + timedelta(hours=hour))))

    four = "time,setpoint_kw,power_kw,baseline_kw\n"
    hour = "".join(f"@{at}.000Z,{asked:.3f},{given:.3f},0\n" for at, asked, given in sine())
    yield form("plain", file(four, hour))
    hour = "".join(f'"@{at}";"{a:.2f}";"{b:.2f}";"0"\r\n' for at, a, b in sine()).replace(".", ",")
    yield form("local", file(four.replace(",", ";"), hour, local), ";", "--timezone", ZONE)
    last = START + timedelta(days=days)
    hour = lines("{},{},{}\n", -1)
    yield form("newest-first", file(header, hour, lambda at: utc(last - (at - START))))
    yield form("padded", file(header, lines("{} ,{:>10} ,{:>10}\n")))
    yield form("spaced", file(header.replace(",", " "), lines("{} {:>10} {:>10}\n")), " ")
    energy = header.replace("power_kw", "power (Wh)")
    yield form("energy", file(energy, lines("{},{},{}\n")))
    yield form("counter", write_counter)
    devices = file(f"device,{header}", lines("a,{0},{1},{2}\nb,{0},{1},{2}\n"))
    yield form("where", devices, ",", "--where", "device=a")
    yield form("sum", devices, ",", "--sum-over", "device")


def add_detail(stage: Stage, hours: int) -> None:
    """Ten samples a second for the database's first hours, in chunks as the daemon writes them."""
    with History(stage.state_dir) as history:
        samples = islice(history.samples(), hours * HOUR_S)
        with closing(DetailWriter(stage.state_dir, StoreSettings(max_size_mb=100_000))) as writer:
            while seconds := list(islice(samples, 5)):
                for each in seconds:
                    del each["seq"]
                tenths = [(each, unix_s(each) + n / 10) for each in seconds for n in range(10)]
                writer.add([cast(Sample, each | {"time": rfc3339(at_s)}) for each, at_s in tenths])


def store_forms(stage: Stage, table: Path, days: int) -> Iterator[Form]:
    @cache
    def fill() -> None:
        stage.fill(days)
        export(stage, table, days)

    def fill_with_detail() -> None:
        fill()
        with table.open() as file:
            head = list(islice(file, 1, HOUR_S + 1))
        add_detail(stage, days // 2 or 1)
        with table.open("a") as file:  # The rival reads as many rows more.
            file.writelines(head * 9 * (days // 2 or 1))

    yield Form("database", fill, table, ",", (stage.site,))
    yield Form("export", fill, table, ",", (table,))
    yield Form("detail", fill_with_detail, table, ",", (stage.site,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=31, help="a year needs 16 GB of disk")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS, help="by default, all")
    days, rounds, chosen = vars(parser.parse_args()).values()
    with staged() as stage:
        table = stage.site.with_name("rows.csv")
        for form in chain(csv_forms(table, days), store_forms(stage, table, days)):
            if form.name in chosen:
                form.make()
                compare(FORMS[form.name], rounds, form.table, form.delimiter, *form.arguments)


if __name__ == "__main__":
    main()
