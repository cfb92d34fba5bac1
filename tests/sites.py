"""Site files for tests, and the installed command."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DERGATE = Path(sys.executable).with_name("dergate")

SITE = """\
[site]
id = "mall-1"
state_dir = "state"

[meters.main]
profile = "./meter.toml"
address = "{meter}"
poll_hz = 50

[frequency]
sources = ["main"]

[ders.bess]
kind = "battery"
profile = "./battery.toml"
address = "{battery}"
min_kw = -100
max_kw = 100
capacity_kwh = 1000

[reserves]
fcr_n_kw = 20
fcr_d_up_kw = 40
fcr_d_down_kw = 40
"""


def write_site(
    folder,
    meter="modbus-tcp://127.0.0.1:5020?unit=1",
    battery="modbus-tcp://127.0.0.1:5021?unit=1",
    extra="",
    change=None,
):
    shutil.copytree(ROOT / "hil" / "profiles", folder, dirs_exist_ok=True)
    text = SITE.format(meter=meter, battery=battery) + extra
    for old, new in (change or {}).items():
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / "site.toml"
    path.write_text(text)
    return path


def droop_kw(hz):
    """The rule's answer for SITE: 20 kW over 0.1 Hz, then 40 kW over the next 0.4 Hz."""
    size = abs(hz - 50)
    kw = 20 * min(size / 0.1, 1) + 40 * min(max(size - 0.1, 0) / 0.4, 1)
    return kw if hz < 50 else -kw


def dergate(*arguments, **options):
    command = [DERGATE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the recording {name} is not beside this checkout")
    return path
