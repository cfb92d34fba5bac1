"""A lock-out follows its device through edits of the site file, from one start to the next."""

import pytest

from gateway.cli.operate.lockout import lockout
from gateway.cli.operate.unlock import unlock
from gateway.cli.outcome import CommandError
from gateway.config.site import load_site
from gateway.state import held_devices, last_run, lockouts
from tests.sites import write_site

RENAMED, MOVED = {"ders.bess": "ders.b2"}, {":5021": ":5022"}
NEW_FOLDER = {'"state"': '"new"'}
OTHER = """
[ders.other]
kind = "battery"
profile = "./battery.toml"
address = "modbus-tcp://127.0.0.1:5030?unit=1"
min_kw = -10
max_kw = 10
capacity_kwh = 10
"""


def start(folder, change=None):
    site = load_site(write_site(folder, extra=OTHER, change=change))
    site.settings.site.state_dir.mkdir(exist_ok=True)
    assert lockouts.keep(site)
    last_run.note(site.path, site.settings.site.state_dir)
    held_devices.remember(site)
    return lockouts.recall(site)


def lock_out_unreachable(folder, der):
    """No device answers here, and no record says that it was released. The lock-out holds."""
    with pytest.raises(CommandError, match="is locked out, but could not be released"):
        lockout(folder / "site.toml", der)


@pytest.mark.parametrize("is_by_name_alone", [True, False])
def test_it_outlasts_a_new_name_address_and_folder_until_it_is_ended(tmp_path, is_by_name_alone):
    assert start(tmp_path) == set()
    if is_by_name_alone:
        (tmp_path / "state" / "lockout").mkdir()
        (tmp_path / "state" / "lockout" / "bess").touch()
    else:
        lock_out_unreachable(tmp_path, "bess")
    assert start(tmp_path, RENAMED | NEW_FOLDER) == {"b2"}
    assert start(tmp_path, RENAMED | NEW_FOLDER | MOVED) == {"b2"}
    assert start(tmp_path) == {"bess"}
    unlock(tmp_path / "site.toml", "bess")
    for change in ({}, RENAMED, NEW_FOLDER):
        assert start(tmp_path, change) == set()


def test_the_der_that_is_left_locked_of_a_site_is_followed_too(tmp_path):
    start(tmp_path)
    lock_out_unreachable(tmp_path, None)
    assert start(tmp_path, NEW_FOLDER) == {"bess", "other"}
    unlock(tmp_path / "site.toml", "other")
    assert start(tmp_path, RENAMED | NEW_FOLDER) == {"b2"}


def unmatched(folder):
    return lockouts.unmatched(folder / "state", load_site(folder / "site.toml").settings)


def test_a_new_name_and_address_at_once_stay_locked_and_the_old_name_is_told(tmp_path):
    start(tmp_path)
    lock_out_unreachable(tmp_path, "bess")
    assert start(tmp_path, RENAMED | MOVED) == {"b2"}
    assert unmatched(tmp_path) == ["bess"]
    unlock(tmp_path / "site.toml", "bess")
    assert (start(tmp_path, RENAMED | MOVED), unmatched(tmp_path)) == ({"b2"}, [])
    unlock(tmp_path / "site.toml", "b2")
    assert start(tmp_path, RENAMED | MOVED) == set()


def test_an_earlier_name_is_no_alarm_and_ends_with_the_present_one(tmp_path):
    start(tmp_path)
    lock_out_unreachable(tmp_path, "bess")
    start(tmp_path, RENAMED)
    assert (start(tmp_path, RENAMED | MOVED), unmatched(tmp_path)) == ({"b2"}, [])
    unlock(tmp_path / "site.toml", "b2")
    assert not [*(tmp_path / "state" / "lockout").iterdir()]


def test_a_new_der_is_free_while_the_locked_one_is_still_there(tmp_path):
    start(tmp_path)
    lock_out_unreachable(tmp_path, "other")
    assert start(tmp_path, RENAMED | MOVED) == {"other"}
