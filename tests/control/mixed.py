"""A site of several DERs, written as a user would, and simulated."""

import shutil

from gateway.config.site import load_site
from gateway.control.active_orders import Orders
from hil.simulation.site import Simulation
from tests.sites import ROOT

BATTERY = 'kind = "battery"\nmin_kw = -100\nmax_kw = 100\ncapacity_kwh = 1000\n'
PV = 'kind = "pv"\nmax_kw = 100\nmodel.available_kw = 80\n'

_HEAD = """
site.id = "mixed"
frequency = { sources = ["main"], frozen_after_s = 0 }
meters.main = { profile = "meter.toml", address = "modbus-tcp://127.0.0.1:5020" }
"""
_POWER = '\n[points.power]\ntable = "input"\naddress = 0\ntype = "float32"\n'
_KVAR = '\n[points.reactive_power]\ntable = "input"\naddress = 2\ntype = "float32"\n'
_REACTIVE = """
[points.reactive_setpoint]
table = "holding"
address = 104
type = "int32"
scale = 0.001
"""


def relay(more=""):
    return f'kind = "load"\nmin_kw = -10\n{more}\n# relay.toml'


def write_mixed(folder, tables, ders):
    """A DER has the profile that a comment in its text names, or else that of its kind."""
    shutil.copytree(ROOT / "hil" / "profiles", folder, dirs_exist_ok=True)
    meter = folder / "meter.toml"
    meter.write_text(meter.read_text() + _POWER)
    (folder / "var-meter.toml").write_text(meter.read_text() + _KVAR)
    inverter = (folder / "battery.toml").read_text() + _REACTIVE
    (folder / "inverter.toml").write_text(inverter)
    text = _HEAD + tables
    for der, (name, keys) in enumerate(ders.items()):
        marks = {
            "# sunspec": "sunspec",
            "# charger": "charger",
            "# store": "battery",
            "# inverter": "inverter",
            "# relay": "relay",
            "# plant": "plant",
            '"battery"': "battery",
            '"pv"': "pv",
        }
        profile = next((each for mark, each in marks.items() if mark in keys), "plant")
        profile += "" if profile == "sunspec" else ".toml"
        text += f'\n[ders.{name}]\nprofile = "{profile}"\n'
        text += f'address = "modbus-tcp://127.0.0.1:5021?unit={der}"\n{keys}\n'
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


class Mixed(Simulation):
    def __init__(self, folder, tables, ders):
        super().__init__(load_site(write_mixed(folder, tables, ders)))

    def order(self, sold=None, **activation_kw):
        self.orders = Orders(sold or {}, activation_kw)

    def run(self, seconds, hz=50.0, step_s=0.1):
        """Returns each plant's power at the end."""
        for _ in range(round(seconds / step_s)):
            self.step(hz)
            self.advance(self.now + step_s)
        return {name: plant.power_kw for name, plant in self.plants.items()}

    def maintained(self):
        products = self.sample()["products"]
        return {name: p["maintained_kw"] for name, p in products.items() if p["sold_kw"]}

    def alarms(self):
        return {alarm.code for alarm in super().alarms()}
