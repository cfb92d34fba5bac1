from gateway.config.site import load_site
from hil.scenario import Scenario
from hil.simulation.site import Simulation
from tests.control.imperfect import fault, grid_meter
from tests.control.mixed import BATTERY, write_mixed


def test_a_sample_has_the_connections_reactive_power_only_while_the_meter_gives_it(tmp_path):
    meter = grid_meter(0.2, 0).replace("meter.toml", "var-meter.toml")
    load = [{"power_kw": -80, "reactive_kvar": -60}]
    scenario = Scenario.model_validate({"load": load, "faults": [fault("grid", "silence", 2)]})
    site = Simulation(load_site(write_mixed(tmp_path, meter, {"bess": BATTERY})), scenario)
    site.advance(1)
    assert site.sample()["connection_kvar"] == -60
    site.advance(6)
    assert "connection_kvar" not in site.sample()
