"""`dergate report` on 31 days at 1 Hz, from a database of three products and from a CSV."""

import math
import os
import subprocess
import time

from benchmarks.cabinet.stage import DERGATE, staged
from gateway.flexframe.records import rfc3339

DAYS = 31


def timed(what: str, *arguments: object) -> None:
    started = time.perf_counter()
    child = subprocess.Popen([DERGATE, "report", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, child.returncode, used = os.wait4(child.pid, 0)
    assert child.returncode == 0
    took_s, cpu_s = time.perf_counter() - started, used.ru_utime + used.ru_stime
    print(f"{what}: {took_s:.1f} s ({cpu_s:.1f} s of CPU), {used.ru_maxrss / 1024:.0f} MB at peak")


def main() -> None:
    with staged() as stage:
        stage.fill(DAYS)
        out, table = stage.site.with_name("out"), stage.site.with_name("month.csv")
        timed("a month from the database, three products", stage.site, "--out", out)
        with table.open("w") as file:
            file.write("time,setpoint_kw,power_kw,baseline_kw\n")
            for n in range(DAYS * 86400):
                requested_kw, given_kw = (20 * math.sin(at / 90) for at in (n, n - 2))
                file.write(f"{rfc3339(1.78e9 + n)},{requested_kw:.3f},{given_kw:.3f},0\n")
        timed("a month from a CSV", table, "--product", "afrr", "--out", out)


if __name__ == "__main__":
    main()
