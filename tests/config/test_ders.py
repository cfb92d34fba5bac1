import pytest

from gateway.config.errors import ConfigError
from gateway.config.review import review
from gateway.config.site import load_site
from tests.control.mixed import BATTERY, PV, relay, write_mixed


@pytest.mark.parametrize(
    ("tables", "der", "cause"),
    [
        ("", 'kind = "load"\nmin_kw = 0\nmax_kw = 10', "a consumer's power is negative"),
        ("", 'kind = "pv"\nmin_kw = -5\nmax_kw = 10', "runs from min_kw = 0"),
        ("", 'kind = "solar"\nmax_kw = 10', '"solar" is not known'),
        ("", PV + "steps_kw = [10]", "steps_kw is for"),
        ("", PV + "capacity_kwh = 5", "is for batteries"),
        ("", 'kind = "load"\nmin_kw = -9\nsteps_kw = [3]', "steps_kw must lie between"),
        ("", 'kind = "load"\nmin_kw = -9\nmin_run_s = 60', "clearly on or off"),
        ("", relay("baseline_kw = -5"), "cannot run at -5 kW"),
        ("", relay("min_run_s = 9\nmax_run_s = 5"), "at least their min_"),
        ('connection.meter = "mian"', BATTERY, '"main"'),
        ("products.ffr.trigger_hz = 49.8", BATTERY, "49.7, 49.6 or 49.5"),
        ("products.fcr_n.nem_on_min = 60", BATTERY, "at least their _on_min"),
        ("products.fcr_d_up.statik = true", BATTERY, '"static"'),
    ],
)
def test_a_der_or_product_that_cannot_be_is_refused(tmp_path, tables, der, cause):
    with pytest.raises(ConfigError, match=cause):
        load_site(write_mixed(tmp_path, tables, {"x": der}))


def test_a_der_too_slow_for_a_product_fails_the_check(tmp_path):
    site = write_mixed(tmp_path, "reserves.ffr_kw = 10", {"x": BATTERY + "model.dead_time_s = 2"})
    (failure,) = review(load_site(site)).failures
    assert "only 0 kW within 1.3 s" in failure.cause


def test_a_reservoir_without_the_rules_set_aside_is_warned_of(tmp_path):
    site = write_mixed(tmp_path, "reserves.fcr_n_kw = 80", {"x": BATTERY.replace("1000", "100")})
    causes = " ".join(each.cause for each in review(load_site(site)).warnings)
    assert all(each in causes for each in ("107.2 kW upwards", "107.2 kW downwards", "160 kWh"))
