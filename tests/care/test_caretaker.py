"""Commands pass the real order handler. The daemon around the caretaker is a script."""

import asyncio
import base64
import itertools
import json
import os
from contextlib import contextmanager

import pytest
import trustme
from cryptography import x509

from gateway.care import caretaker, following
from gateway.care.caretaker import Caretaker
from gateway.care.reports import Reports
from gateway.care.trial import Trial, last_outcome
from gateway.cli.operate.undo_trial import undo_trial
from gateway.config.site import load_site
from gateway.daemon.lock import AlreadyRunningError, claim
from gateway.orders.handler import OrderHandler
from gateway.provisioning import access
from gateway.provisioning.swap import Swap
from gateway.state import distrusted, lockouts
from tests.care.fleet import CA, PASSWORD, command, contents, sign, write_cared_site

LESS = {"fcr_n_kw = 20": "fcr_n_kw = 10"}
RENAMED = {"ders.bess": "ders.other", "127.0.0.1:5021": "localhost:5021"}
NEW_METER = {"meters.main": "meters.m", '["main"]': '["m"]', "127.0.0.1:5020": "localhost:5020"}


class Gateway:
    locked, is_under_test = (), False

    def __init__(self, path):
        self.path, self.folder, self.state = path, path.parent, path.parent / "state"
        self.site, self.before = load_site(path), contents(path.parent)
        self.sent, self.reloads, self.room_bytes = [], [], 10**6
        self.faults, self.ders = list, dict
        self.takes = lambda: True
        self.care, self.handler = Caretaker(self), OrderHandler(self.site, pytest.fail)
        self.handler.care, self._ids = self.care.admit, itertools.count()

    def sender(self):
        return self

    def room(self, leaf):
        return self.room_bytes

    async def send(self, leaf, payload, retain=False):
        assert len(payload) <= self.room_bytes
        assert PASSWORD not in payload
        assert "PRIVATE" not in payload
        if self.takes():
            self.sent.append(json.loads(payload))
        return self.takes()

    async def status(self):
        alarms = [{"code": c, "subject": s, "message": f"{s}: {c}"} for c, s in self.faults()]
        mqtt = {"connected": True, "broker": self.site.settings.mqtt.url}
        return {"alarms": alarms, "ders": self.ders(), "mqtt": mqtt, "iec104": None}

    async def change_to(self, site, locking=()):
        self.site = site
        self.reloads.append([*locking])

    def hurry(self):
        """The next trial lasts a moment, which no site file may ask for."""
        admit = self.care.admit

        @contextmanager
        def hurried(each):
            with admit(each):
                object.__setattr__(self.site.settings.care, "trial_s", 1.0)
                yield

        self.handler.care = hurried

    async def ask(self, kind, **fields):
        ack = await self.handler.submit(command(kind, **{"id": f"c{next(self._ids)}"} | fields))
        assert PASSWORD not in ack.model_dump_json()
        return ack

    async def offer(self, change, **fields):
        text = self.path.read_text()
        for old, new in change.items():
            assert old in text
            text = text.replace(old, new, 1)
        return await self.ask("replace_site_file", site_file=text, **fields)

    async def request(self):
        ack = await self.ask("request_certificate")
        return (await self.until(lambda: [m for m in self.sent if m["id"] == ack.id]))[0]["request"]

    async def outcome(self):
        ended = await self.until(
            lambda: [m for m in self.sent if m.get("state", "trial") != "trial"]
        )
        self.sent.clear()
        return ended[0]

    async def until(self, condition):
        async with asyncio.timeout(20):
            while not (found := condition()):
                await asyncio.sleep(0.005)
        return found

    @property
    def is_unchanged(self):
        return contents(self.folder) == self.before


@pytest.fixture
def path(tmp_path):
    return write_cared_site(tmp_path / "site")


@pytest.fixture
async def gateway(path, monkeypatch):
    monkeypatch.setattr(caretaker, "LOOK_S", 0.01)
    monkeypatch.setattr(caretaker, "STEADY_PART", 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    gateway = Gateway(path)
    running = asyncio.create_task(gateway.care.run())
    yield gateway
    running.cancel()
    await gateway.handler.close()


async def test_each_action_is_off_until_the_site_file_allows_it(gateway):
    commands = {
        "replace_site_file": {"site_file": ""},
        "request_certificate": {},
        "replace_certificate": {"certificate": ""},
        "replace_authority": {"certificates": ""},
        "send_bundle": {},
    }
    text = gateway.path.read_text().partition("[care]")[0]
    for table, allowed in [("", ()), ('[care]\nallow = ["authority"]', ("replace_authority",))]:
        gateway.path.write_text(text + table)
        gateway.site = load_site(gateway.path)
        for kind, fields in commands.items():
            assert ((await gateway.ask(kind, **fields)).code != "not_allowed") == (kind in allowed)


async def test_a_site_file_and_its_new_profile_are_kept_and_a_repeat_changes_nothing(gateway):
    profile = (gateway.folder / "battery.toml").read_text()
    change, sent = {"./battery.toml": "new/b.toml"}, {"new/b.toml": profile}
    text = gateway.path.read_text().replace(*next(iter(change.items())))
    first = await gateway.offer(change, profiles=sent, id="a")
    assert first.status == "accepted"
    assert [each.code for each in gateway.care.alarms] == ["care_trial"]
    assert (await gateway.outcome())["state"] == "kept"
    assert (gateway.folder / "new/b.toml").read_text() == profile
    assert gateway.site == load_site(gateway.path)
    assert await gateway.ask("replace_site_file", site_file=text, profiles=sent, id="a") == first
    assert (await gateway.offer(LESS, id="a")).code == "id_reused"
    assert (len(gateway.reloads), gateway.care.alarms, gateway.path.read_text()) == (1, [], text)


async def test_what_only_the_site_may_change_is_refused(gateway, tmp_path):
    (tmp_path / "outside.toml").write_text(f"{PASSWORD} = 1")
    (gateway.folder / "notes.toml").write_text(f"{PASSWORD}-of-another = 1")
    (gateway.folder / "link.toml").symlink_to(tmp_path / "outside.toml")
    (gateway.folder / "away").symlink_to(tmp_path)
    gateway.before = contents(gateway.folder)
    profile = (gateway.folder / "battery.toml").read_text()
    cases = [
        ("care", {'"authority", ': ""}),
        ("care", {'"mqtts://127.0.0.1:2"': '"mqtts://127.0.0.1:3"'}),
        ("site.id", {'id = "mall-1"': 'id = "mall-2"'}),
        ("site.state_dir", {'"state"': '"other"'}),
        ("web", {"[care]": "[web]\n[care]"}),
        ("iec104", {"[care]": '[iec104]\nlisten = "127.0.0.1"\nallow = ["127.0.0.1"]\n[care]'}),
        ("mqtt.url", {"127.0.0.1:1": "127.0.0.1:3"}),
        ("mqtt.fallback_url", {"username": 'fallback_url = "mqtt://127.0.0.1:2"\nusername'}),
        ("mqtt.topic_prefix", {"username": 'topic_prefix = "x"\nusername'}),
        ("mqtt.username", {'username = "mall-1"': 'username = "mall-2"'}),
        ("mqtt.password_file", {"password.toml": "site.key"}),
        ("mqtt.password_env", {'password_file = "password.toml"': 'password_env = "HOME"'}),
        ("mqtt.ca_file", {'ca_file = "ca.pem"': ""}),
        ("forecast.weather_file", {"[care]": '[forecast]\nweather_file = "site.key"\n[care]'}),
        ("meters.main.address", {"modbus-tcp://127.0.0.1:5020": "modbus-rtu://./site.key"}),
        ("reserves.fcr_n_kw", {"fcr_n_kw = 20": "fcr_n_kw = 2000"}),
        ("not valid TOML", {"[site]": "[site"}),
    ]
    names = ["password.toml", "site.key", "notes.toml", "link.toml", "site.toml", "state/a.toml"]
    names += ["../outside.toml", "away/outside.toml", f"{tmp_path}/outside.toml", ".hidden.toml"]
    cases += [("ders.bess.profile", {"./battery.toml": name}) for name in names]
    for key, change in cases:
        ack = await gateway.offer(change)
        assert (ack.code, f"site.toml: {key}" in ack.reason) == ("bad_files", True), ack
        assert "of-another" not in ack.reason
    for name in [*names, "unnamed.toml"]:
        assert (await gateway.offer({}, profiles={name: profile})).code == "bad_files", name
    assert gateway.is_unchanged
    assert not gateway.reloads
    assert (await gateway.offer({"127.0.0.1:1": "127.0.0.1:2"})).status == "accepted"


async def test_a_change_to_how_power_is_read_or_set_is_refused(gateway):
    text = gateway.path.read_text()
    gateway.path.write_text(text.replace("[care]", '[connection]\nmeter = "main"\n[care]'))
    with (gateway.folder / "meter.toml").open("a") as file:
        file.write('\n[points.power]\ntable = "input"\naddress = 90\ntype = "int16"\n')
    gateway.site = load_site(gateway.path)
    twin = text.partition("[ders.bess]")[2].partition("[reserves]")[0].replace("5021", "5022")
    both = {"min_kw": 'invert = ["power", "power_setpoint"]\nmin_kw'}
    for key, change in [
        ("ders.bess.invert", {"min_kw": 'invert = ["power_setpoint"]\nmin_kw'}),
        ("ders.bess.invert", both),
        ("ders.other.invert", both | {"ders.bess": "ders.other"}),
        ("ders.other: a device", both | RENAMED),
        ("ders.bess.word_order", {"min_kw": 'word_order = "little"\nmin_kw'}),
        ("ders.twin: a device", {"[reserves]": f"[ders.twin]{twin}[reserves]"}),
        ("meters.main.invert", {"[meters.main]": '[meters.main]\ninvert = ["power"]'}),
        ("meters.main.address", {"5020": "5029"}),
        ("connection.meter", {'meter = "main"': ""}),
    ]:
        ack = await gateway.offer(change)
        assert (ack.code, f"site.toml: {key}" in str(ack.reason)) == ("bad_files", True), ack
    scaled = (gateway.folder / "battery.toml").read_text().replace("scale = ", "scale = 1")
    assert (
        "ders.bess.profile" in (await gateway.offer({}, profiles={"battery.toml": scaled})).reason
    )


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([(0, 0)], "has not shown"),
        ([(0, 0), (20, 0)], "has not shown"),
        ([(20, -20)], "goes against"),
        ([(0, 0), (20, 19.5)], None),
    ],
)
async def test_a_der_at_a_new_address_must_show_that_it_follows(gateway, monkeypatch, pairs, words):
    monkeypatch.setattr(following, "AGAINST_S", -60)
    shown = itertools.cycle([{"bess": {"setpoint_kw": s, "power_kw": p}} for s, p in pairs])
    gateway.ders = lambda: next(shown)
    if words == "has not shown":
        gateway.hurry()
    await gateway.offer({"5021": "5022"})
    outcome = await gateway.outcome()
    assert outcome["state"] == ("reverted" if words else "kept")
    assert not words or words in outcome["reason"]


async def test_a_quiet_spell_does_not_excuse_a_der_that_did_not_follow(gateway):
    alarms = iter([[], [("der_not_following", "bess")]])
    gateway.faults = lambda: next(alarms, [])
    await gateway.offer(LESS)
    assert (await gateway.outcome())["state"] == "reverted"


async def test_an_edit_that_was_not_reloaded_is_not_overwritten(gateway):
    gateway.path.write_text(gateway.path.read_text().replace("= 40", "= 30"))
    assert (await gateway.offer(LESS)).code == "conflict"


@pytest.mark.parametrize("fault", ["device", "broker"])
async def test_it_goes_back_unless_devices_and_broker_return(gateway, fault):
    if fault == "device":
        gateway.faults = lambda: [("der_offline", "bess")] * len(gateway.reloads)
    else:
        gateway.takes = lambda: len(gateway.reloads) != 1
    profile = (gateway.folder / "battery.toml").read_text()
    change = {"./battery.toml": "b.toml"} | LESS
    gateway.hurry()
    await gateway.offer(change, profiles={"b.toml": profile})
    assert (await gateway.offer({}, id="again")).code == "busy"
    outcome = await gateway.outcome()
    assert (outcome["state"], outcome["code"]) == ("reverted", "not_back")
    assert {"device": "bess: der_offline", "broker": "broker"}[fault] in outcome["reason"]
    assert gateway.is_unchanged
    assert gateway.site == load_site(gateway.path)
    assert [each.code for each in gateway.care.alarms] == ["care_reverted"]
    assert (await gateway.offer({}, id="again")).status == "accepted"


async def test_a_device_that_was_dead_before_does_not_stand_in_the_way(gateway):
    gateway.faults = lambda: [("der_offline", "bess")]
    await gateway.offer(LESS)
    assert (await gateway.outcome())["state"] == "kept"


async def test_no_device_changes_under_a_lock_out_or_a_distrusted_source(gateway):
    twin = gateway.path.read_text().partition("[ders.bess]")[2].partition("[reserves]")[0]
    second = {"[reserves]": f"[ders.twin]{twin.replace('127.0.0.1', 'localhost')}[reserves]"}
    gateway.locked = ["bess"]
    assert (await gateway.offer(RENAMED)).code == "locked_out"
    gateway.locked = []
    lockouts.lock(gateway.state, "bess")
    for change in (RENAMED, second, {"5021": "5022"}, RENAMED | {"5021": "5022"}):
        assert (await gateway.offer(change)).code == "locked_out"
    lockouts.unlock(gateway.state, None, ["bess"])
    distrusted.add(gateway.site.settings, ["main"])
    assert (await gateway.offer(NEW_METER)).code == "under_test"
    lockouts.lock(gateway.state, "bess")
    await gateway.offer(LESS)
    assert (await gateway.outcome())["state"] == "kept"
    assert lockouts.locked(gateway.state, ["bess"]) == {"bess"}
    assert distrusted.recall(gateway.site.settings) == {"main"}


async def test_marks_that_are_set_during_the_trial_hold_under_the_old_names(gateway):
    gateway.faults = lambda: [("der_offline", "other")]
    await gateway.offer(RENAMED | NEW_METER)
    await gateway.until(lambda: gateway.reloads)
    distrusted.add(gateway.site.settings, ["m"])
    lockouts.lock(gateway.state, "other")
    assert (await gateway.outcome())["state"] == "reverted"
    assert gateway.reloads[-1] == ["bess"]
    assert lockouts.locked(gateway.state, ["bess"]) == {"bess"}
    assert distrusted.recall(gateway.site.settings) == {"main"}


async def test_a_certificate_is_rotated_onto_a_key_that_the_gateway_made(gateway):
    request = await gateway.request()
    key = x509.load_pem_x509_csr(request.encode()).public_key()
    assert x509.load_pem_x509_csr((await gateway.request()).encode()).public_key() == key
    stranger = CA.issue_cert("mall-1", common_name="mall-1")
    refused = {
        "not for the gateway's key": stranger.cert_chain_pems[0].bytes().decode(),
        "private key was sent": stranger.private_key_and_cert_chain_pem.bytes().decode(),
        "expired on": sign(request, days=-1),
        "common name": sign(request, name="mall-2"),
        "no certificate": request,
    }
    for words, text in refused.items():
        ack = await gateway.ask("replace_certificate", certificate=text)
        assert (ack.code, words in ack.reason) == ("bad_files", True), ack
    assert gateway.is_unchanged
    await gateway.ask("replace_certificate", certificate=(signed := sign(request)))
    assert (await gateway.outcome())["state"] == "kept"
    assert (gateway.folder / "site.pem").read_text() == signed
    assert (gateway.folder / "site.key").stat().st_mode & 0o007 == 0
    assert gateway.site.settings.mqtt.problems() == []
    assert not [each for each in Swap(gateway.path).folder.rglob("*") if "key" in each.name]
    assert x509.load_pem_x509_csr((await gateway.request()).encode()).public_key() != key
    await gateway.ask("replace_certificate", certificate=sign(request, days=60))
    assert (await gateway.outcome())["state"] == "kept"


async def test_the_authorities_are_replaced(gateway):
    both = (CA.cert_pem.bytes() + trustme.CA().cert_pem.bytes()).decode()
    await gateway.ask("replace_authority", certificates=both)
    assert (await gateway.outcome())["state"] == "kept"
    assert (gateway.folder / "ca.pem").read_text() == both


async def test_a_bundle_goes_in_parts_that_fit_a_packet_also_when_the_limit_falls(gateway):
    def shrinks():
        gateway.room_bytes = 300 if len(gateway.sent) >= 2 else 1000
        return True

    gateway.room_bytes, content = 1000, bytes(range(256)) * 20
    gateway.takes = shrinks
    await Reports(gateway.sender).send_parts("b", content)
    assert b"".join(base64.b64decode(each["data"]) for each in gateway.sent) == content


def on_trial(path):
    folder = path.parent
    files = {path: b"[broken", folder / "site.key": b"new", folder / "more" / "new.toml": b"new"}
    Trial(id="a", state_dir=folder / "state", is_of_site_file=True).prepare(path, files)
    Swap(path).apply()


class PowerCut(BaseException):
    pass


def test_a_power_cut_at_any_step_leaves_the_old_files_after_the_next_start(path, monkeypatch):
    before, steps = contents(path.parent), iter(())

    def sync(_):
        if next(steps, False):
            raise PowerCut

    monkeypatch.setattr(os, "fsync", sync)
    for step in itertools.count():
        steps = itertools.chain([False] * step, [True])
        try:
            on_trial(path)
            undo_trial(path)
        except PowerCut:
            undo_trial(path)
            assert contents(path.parent) == before
        else:
            break
    assert step > 12
    assert contents(path.parent) == before
    assert (last_outcome(path).state, last_outcome(path).code) == ("reverted", "restarted")


def test_a_start_leaves_the_trial_of_a_running_daemon_and_a_repair_made_at_the_site(path):
    repaired, key = path.read_text() + "# by hand", (path.parent / "site.key").read_text()
    on_trial(path)
    with claim(path.parent / "state"), pytest.raises(AlreadyRunningError):
        undo_trial(path)
    assert Trial.on(path)
    path.write_text(repaired)
    (path.parent / "site.key").write_text(key)
    undo_trial(path)
    assert (path.read_text(), last_outcome(path).state) == (repaired, "superseded")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder away")
def test_the_service_owns_its_folder_only_while_files_may_be_replaced(path, tmp_path):
    def owned():
        return {each for each in (tmp_path, *tmp_path.rglob("*")) if each.lstat().st_uid}

    (path.parent / "state").rmdir()
    (path.parent / "state").symlink_to(tmp_path)
    allowing = path.read_text()
    closed = allowing.replace('"site_file", "certificate", "authority", ', "")
    path.write_text(closed)
    os.chown(path, 4242, -1)
    access.grant(path, 4242)
    assert owned() == {path}
    path.write_text(allowing)
    access.grant(path, 4242)
    assert owned() == {path, path.parent, Swap(path).folder}
    path.write_text(closed)
    access.grant(path, 4242)
    assert not owned()
    on_trial(path)
    access.grant(path, 4242)
    assert path.parent in owned()
