import struct

from tests.control.mixed import PV, relay, write_mixed
from tests.modbus_peer import Battery
from tests.peers import wait_for


def written(peer):
    return [data for _, address, data in peer.writes if address == 100][-1:]


def test_pv_and_a_relay_are_driven_and_released_to_running_free(tmp_path, meter, start_daemon):
    with Battery() as roof, Battery() as heater:
        roof.put(4, 2, "i", 80_000)
        heater.on_write = lambda at, data: at == 100 and heater.put(4, 0, "i", -10_000 * data[1])
        site = write_mixed(tmp_path, "reserves.fcr_d_up_kw = 40", {"roof": PV, "heater": relay()})
        text = site.read_text().replace("modbus-tcp://127.0.0.1:5020", meter.address)
        for unit, peer in enumerate((roof, heater)):
            text = text.replace(f"modbus-tcp://127.0.0.1:5021?unit={unit}", peer.address)
        site.write_text(text)
        roof.follows = False
        roof.put(4, 0, "i", 50_000)
        daemon = start_daemon(site)
        on, off = [b"\0\1"], [b"\0\0"]
        wait_for(lambda: roof.setpoint_kw == 50 and written(heater) == on, 20, "the baseline")
        meter.show(49.5)
        wait_for(lambda: written(heater) == off, 20, "the heater to be shed")
        assert daemon.stop() == 0
        assert (written(roof), written(heater)) == ([struct.pack(">i", 100_000)], on)
