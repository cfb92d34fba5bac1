import pytest

from gateway.config.errors import ConfigError
from gateway.config.review import review
from gateway.config.site import load_site
from tests.sites import ROOT, write_site


def refusal(path):
    with pytest.raises(ConfigError) as caught:
        load_site(path)
    return str(caught.value)


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_the_example_sites_pass_their_check(path):
    assert review(load_site(path)).failures == []


def test_paths_are_relative_to_the_site_file(tmp_path, monkeypatch):
    write_site(tmp_path / "cabinet")
    monkeypatch.chdir(tmp_path)
    site = load_site(tmp_path.relative_to(tmp_path) / "cabinet" / "site.toml")
    assert site.settings.site.state_dir == tmp_path / "cabinet" / "state"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_files_saved_by_notepad_give_the_same_site(tmp_path, encoding):
    path = write_site(tmp_path)
    clean = load_site(path)
    for file in tmp_path.glob("*.toml"):
        file.write_text("# Kauppakeskus Itä, 20 °C\n" + file.read_text(), encoding, newline="\r\n")
    assert load_site(path) == clean


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("max_kw", "max_kW", 'ders.bess.max_kW: unknown key; did you mean "max_kw"?'),
        ("fcr_n_kw", "fcrn_kw", 'reserves.fcrn_kw: unknown key; did you mean "fcr_n_kw"?'),
        ("[reserves]", "[reserve]", 'reserve: unknown key; did you mean "reserves"?'),
        ('"battery"', '"Batery"', 'ders.bess.kind: "Batery" is not known; did you mean "battery"?'),
        ('["main"]', '["mian"]', 'frequency.sources: no meter or DER "mian"; did you mean "main"?'),
        ('["main"]', '["bess"]', "frequency.sources: ./battery.toml has no frequency point"),
        ('["main"]', '"main"', "frequency.sources: must be a list"),
        ("max_kw = 100", "", "ders.bess.max_kw: is missing"),
        ("max_kw = 100", 'max_kw = "100"', "ders.bess.max_kw: must be a number, without quotes"),
        ("max_kw = 100", "max_kw = true", "ders.bess.max_kw: must be a number"),
        ("max_kw = 100", "max_kw = nan", "ders.bess.max_kw: must be a finite number"),
        ("max_kw = 100", "max_kw = 99,5", "write decimals with a point"),
        ("max_kw = 100", "max_kw = 100 kW", "write the number alone"),
        ("max_kw = 100", "max_kw = 3e6", "ders.bess.max_kw: 3e+06 kW does not fit power_setpoint"),
        ("min_kw = -100", "min_kw = 100", "charging power with a minus sign"),
        ("fcr_n_kw = 20", "fcr_n_kw = -20", "reserves.fcr_n_kw: must be greater than or equal"),
        ('"mall-1"', "\u201cmall-1\u201d", "replace the curly quotes"),
        ('"mall-1"', '"mall/#"', "site.id: names become MQTT topics"),
        ('"./meter.toml"', '".\\meter.toml"', "write paths with /"),
        ("./meter.toml", "./metre.toml", 'no such file; did you mean "meter.toml"?'),
        ("modbus-tcp://", "modbus_tcp://", "meters.main.address: "),
        ("modbus-tcp://", "modbustcp://", 'did you mean "modbus-tcp"?'),
        (":5020", ":70000", "the port must be a number from 1 to 65535"),
        ("unit=1", "unit=300", "the unit must be a number from 0 to 255"),
        ("unit=1", "units=1", 'did you mean "unit"?'),
        ("[meters.main]", "[meters.bess]", "a DER has this name too"),
        ("poll_hz = 50", "poll_hz = 0", "meters.main.poll_hz: must be greater"),
        ("poll_hz = 50", "poll_hz = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_the_site_file_is_named(tmp_path, old, new, expected):
    path = write_site(tmp_path, change={old: new})
    message = refusal(path)
    assert message.startswith(f"{path}: ")
    assert expected in message


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"int32"', '"int23"', 'points.power.type: "int23" is not known; did you mean "int32"?'),
        ("address = 0", "adress = 0", 'points.power.adress: unknown key; did you mean "address"?'),
        ("points.soc", "points.SoC", 'points.SoC: unknown point; did you mean "soc"?'),
        ("points.soc", "points.reactive_power", "a battery needs [points.soc]"),
        ("address = 2", "address = 1", "points.soc.address: overlaps power"),
        ("address = 0", "address = 65535", "runs past the last register"),
        ("scale = 0.001", "scale = 0", "points.power.scale: must not be 0"),
        ('"holding"', '"input"', 'points.power_setpoint.table: it is written, so it must be "hold'),
        ('100\ntype = "int32"', '100\ntype = "uint32"', "-100 kW does not fit power_setpoint"),
        ("# The", "control.revert_s = 6\n#", "must be at least twice control.renew_s"),
        ("# The", 'control.release = [{point="mode", value=1}]\n#', 'there is no point "mode"'),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_a_profile_is_named(tmp_path, old, new, expected):
    path = write_site(tmp_path)
    profile = tmp_path / "battery.toml"
    profile.write_text(profile.read_text().replace(old, new, 1))
    message = refusal(path)
    assert "battery.toml" in message
    assert expected in message


def test_notepads_hidden_ending_is_pointed_out(tmp_path):
    path = write_site(tmp_path)
    path.rename(tmp_path / "site.toml.txt")
    assert 'did you mean "site.toml.txt"?' in refusal(path)


@pytest.mark.parametrize("line", ['password = "hunter2"', "password = hunter2"])
def test_a_password_in_the_site_file_is_refused_and_not_repeated(tmp_path, line):
    message = refusal(write_site(tmp_path, extra=f'[mqtt]\nurl = "mqtt://127.0.0.1"\n{line}\n'))
    assert "password" in message
    assert "hunter2" not in message


@pytest.mark.parametrize("content", [b"", b"\x81\x8d\x00\xff", b"#" * (2**20 + 1)], ids=len)
def test_a_file_that_is_no_site_is_refused(tmp_path, content):
    (tmp_path / "site.toml").write_bytes(content)
    assert refusal(tmp_path / "site.toml").startswith(str(tmp_path))


def test_two_ders_cannot_write_one_register(tmp_path):
    twin = """
[ders.twin]
kind = "battery"
profile = "battery.toml"
address = "modbus-tcp://127.0.0.1:5021"
min_kw = -1
max_kw = 1
capacity_kwh = 1
"""
    assert "bess has the same device" in refusal(write_site(tmp_path, extra=twin))


def test_overselling_fails_the_review_with_what_is_left(tmp_path):
    site = load_site(write_site(tmp_path, change={"fcr_d_up_kw = 40": "fcr_d_up_kw = 90"}))
    (failure,) = review(site).failures
    assert failure.key == "reserves.fcr_d_up_kw"
    assert "only 80 kW" in failure.cause
