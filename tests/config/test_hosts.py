import pytest

from gateway.config.errors import ConfigError
from gateway.config.site import load_site
from tests.sites import write_site


def with_meter_at(folder, host):
    return write_site(folder, meter=f"modbus-tcp://{host}:502")


def with_broker_at(folder, host):
    return write_site(folder, extra=f'[mqtt]\nurl = "mqtts://{host}:8883"\n')


@pytest.mark.parametrize("site", [with_meter_at, with_broker_at])
@pytest.mark.parametrize(
    "host", ["192.0.2.010", "192.0.2.300", "192.0.2", "192.0.2.1 ", "192,0,2,1", "my meter", "a..b"]
)
def test_a_mistyped_host_is_refused(tmp_path, site, host):
    with pytest.raises(ConfigError, match=r"meters.main.address: |mqtt.url: "):
        load_site(site(tmp_path, host))


@pytest.mark.parametrize(
    "host", ["192.0.2.10", "[2001:db8::1]", "meter_1", "3phase.example.", "m\u00e4tare.example"]
)
def test_a_real_host_is_kept(tmp_path, host):
    site = load_site(with_meter_at(tmp_path, host))
    assert site.settings.meters["main"].address.endpoint.host == host.strip("[]")
