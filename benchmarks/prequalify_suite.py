"""How long the simulated prequalification takes, and whether a ramp test passes in real time.

python -m benchmarks.prequalify_suite          # the example sites, simulated
python -m benchmarks.prequalify_suite --live   # 18 minutes, through the daemon and sockets
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from hil.demos.site import running_demo

EXAMPLES = ("battery", "pv-battery", "relay-loads")


def prequalify(site: Path, *options: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "gateway", "prequalify", str(site), "--out", out, "--json"]
        began_s = time.monotonic()
        done = subprocess.run([*command, *options], stdout=subprocess.PIPE, check=False)
        took_s = time.monotonic() - began_s
    results: dict[str, Any] = json.loads(done.stdout)
    met = sum(each["verdict"] == "pass" for each in results["requirements"])
    print(
        f"{results['site']}: {len(results['logs'])} tests in {took_s:.1f} s; "
        f"{met} of {len(results['requirements'])} requirements met"
    )
    return results


async def live() -> bool:
    options = "--yes", "--capacity", "fcr_d_up=100", "--test", "fcr_d_up.ramp"
    async with running_demo(lambda _: 50.0) as demo:
        while (await demo.status())["soc_pct"] is None:
            await asyncio.sleep(0.1)
        results = await asyncio.to_thread(prequalify, demo.site, *options)
    for each in results["requirements"]:
        print(f"  {each['id']} {each['name']}: {each['figure']} {each['unit']}, {each['verdict']}")
    return bool(results["tests_passed"])


def main() -> None:
    if "--live" in sys.argv:
        passed = [asyncio.run(live())]
    else:
        sites = (Path(__file__).parents[1] / "config" / f"{name}.toml" for name in EXAMPLES)
        passed = [prequalify(site, "--simulate")["passed"] for site in sites]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
