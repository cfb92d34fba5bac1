import asyncio
import os
import shutil
import socket

import pytest

from gateway.cli.state_folder import find, state_dir_of
from gateway.config.errors import ConfigError
from gateway.config.site import load_site
from gateway.daemon import discovery
from gateway.state import held_devices, last_run
from tests.sites import write_site

SPOILED = {
    "a typo": lambda raw: raw.replace(b"max_kw", b"max_kv"),
    "a syntax error": lambda raw: raw + b"oops\n",
    "a broken state_dir": lambda raw: raw.replace(b"state_dir", b"stat_dir"),
    "a bad encoding": lambda raw: b"\x81\x8d" + raw,
    "empty": lambda raw: b"",
    "deleted": lambda raw: None,
}


def site_on(folder, state_dir, name="site.toml"):
    folder.mkdir(exist_ok=True)
    address = "modbus-tcp://127.0.0.1:1"
    written = write_site(folder, address, address + "?unit=2")
    lines = [each for each in written.read_text().splitlines() if "state_dir" not in each]
    written.unlink()
    site = folder / name
    site.write_text("\n".join(lines).replace("[site]", f'[site]\nstate_dir = "{state_dir}"') + "\n")
    return site


def ran(site):
    state_dir = load_site(site).settings.site.state_dir
    state_dir.mkdir(parents=True)
    last_run.note(site, state_dir)
    return state_dir.resolve()


def spoil(site, how):
    raw = SPOILED[how](site.read_bytes())
    site.unlink() if raw is None else site.write_bytes(raw)


@pytest.mark.parametrize("how", SPOILED)
@pytest.mark.parametrize("folder", ["state", "../elsewhere/deep"])
def test_the_last_run_is_found_from_a_spoiled_file(tmp_path, folder, how):
    site = site_on(tmp_path / "etc", folder)
    state_dir = ran(site)
    spoil(site, how)
    assert state_dir_of(site).resolve() == state_dir


@pytest.mark.parametrize("how", ["a broken state_dir", "empty", "deleted"])
def test_a_neighbour_s_folder_is_never_taken(tmp_path, how):
    ran(site_on(tmp_path, "state", "one.toml"))
    other = site_on(tmp_path, "other", "two.toml")
    spoil(other, how)
    with pytest.raises(ConfigError):
        find(other)


def test_a_copied_folder_does_not_lead_to_the_original_s_state(tmp_path):
    ran(site_on(tmp_path / "one", tmp_path / "var"))
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    spoil(tmp_path / "two/site.toml", "empty")
    with pytest.raises(ConfigError):
        find(tmp_path / "two/site.toml")


def test_an_edited_state_dir_gives_both_folders_unless_the_new_one_is_taken(tmp_path):
    taken = ran(site_on(tmp_path, "taken", "other.toml"))
    old = ran(site_on(tmp_path, "old"))
    assert find(site_on(tmp_path, "new")).folders == [old, tmp_path / "new"]
    assert find(site_on(tmp_path, taken)).folders == [old]


def test_a_running_daemon_is_found_where_it_could_note_nothing(tmp_path):
    site = site_on(tmp_path, "far/away")

    async def look():
        announcing = asyncio.create_task(discovery.announce_file(load_site(site)))
        await asyncio.sleep(0)
        site.unlink()
        found = await asyncio.to_thread(state_dir_of, site)
        announcing.cancel()
        return found

    assert asyncio.run(look()) == tmp_path / "far/away"


@pytest.mark.parametrize(("edit", "is_found"), [('=2"', True), ("=2'?", True), ('=7"', False)])
def test_a_moved_file_finds_the_daemon_that_runs_its_der(tmp_path, edit, is_found):
    site, moved = site_on(tmp_path, "state"), tmp_path / "old" / "site.toml"
    site.write_text(site.read_text().replace("127.0.0.1:1", "127.0.0.1:3"))
    state_dir, loaded = ran(site), load_site(site)
    held_devices.remember(loaded)
    moved.parent.mkdir()
    moved.write_text(site.read_text().replace('=2"', edit))
    site.unlink()

    async def look():
        announcing = asyncio.create_task(discovery.announce(loaded))
        await asyncio.sleep(0)
        found = await asyncio.to_thread(state_dir_of, moved)
        announcing.cancel()
        return found

    assert asyncio.run(look()) == (state_dir if is_found else moved.parent / "state")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can listen as another user")
def test_another_user_s_answer_is_not_believed(tmp_path, capsys):
    site = site_on(tmp_path, "own")
    endpoint = load_site(site).settings.ders["bess"].address.endpoint
    with socket.socket(socket.AF_UNIX) as for_file, socket.socket(socket.AF_UNIX) as for_device:
        for_file.bind(discovery._name_of_file(site))
        for_device.bind(discovery._name(endpoint))
        os.seteuid(54321)
        try:
            for_file.listen()
            for_device.listen()
        finally:
            os.seteuid(0)
        assert state_dir_of(site) == tmp_path / "own"
        assert "of user 54321" in capsys.readouterr().err
        with pytest.raises(discovery.StrangerError):
            discovery.find_daemon(endpoint)
