"""Independent programs for tests to talk to, always on loopback."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import paho.mqtt.client as paho
import pytest
import trustme

T = TypeVar("T")
HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def require(program: str) -> str:
    """The program's path. Where it is missing the test is skipped, but in CI it fails."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    if path := shutil.which(program, path=search):
        return path
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(f"{program} is not installed, and CI must run every test")
    pytest.skip(f"{program} is not installed")


def wait_for(condition: Callable[[], T], timeout_s: float = 10, what: str = "a condition") -> T:
    """The condition's first true value. From asyncio, call it through `asyncio.to_thread`."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout_s} s in vain for {what}")
        time.sleep(0.01)
    return result


class Mosquitto:
    """A broker that keeps its port, sessions and retained messages across a restart.

    `acl` is the text of an ACL file; a new value applies from the next start. `passwords` maps
    users to passwords, and shuts out anonymous clients. With `tls`, the broker's certificate is
    issued by that CA for `tls_name`. `extra` is further lines of configuration.
    """

    def __init__(
        self,
        folder: Path,
        *,
        acl: str | None = None,
        passwords: dict[str, str] | None = None,
        tls: trustme.CA | None = None,
        tls_name: str = HOST,
        require_certificate: bool = False,
        extra: str = "",
    ) -> None:
        self._program = require("mosquitto")
        self._process: subprocess.Popen[bytes] | None = None
        self.port = free_port()
        self.url = f"{'mqtts' if tls else 'mqtt'}://{HOST}:{self.port}"
        self.folder = folder / f"mosquitto-{self.port}"
        self.folder.mkdir(parents=True)
        self.log = self.folder / "log"
        self.ca_file = self.folder / "ca.pem"
        self.acl = acl
        self._lines = [
            # Started by root it would become another user, who cannot read the folder.
            *([f"user {getpass.getuser()}"] if os.geteuid() == 0 else []),
            f"listener {self.port} {HOST}",
            f"allow_anonymous {'false' if passwords else 'true'}",
            "persistence true",
            f"persistence_location {self.folder}/",
            "max_queued_messages 0",
            "set_tcp_nodelay true",
            extra,
        ]
        if passwords:
            file = self.folder / "passwords"
            file.touch(0o600)
            file.write_text("".join(f"{user}:{word}\n" for user, word in passwords.items()))
            subprocess.run([require("mosquitto_passwd"), "-U", file], check=True)
            self._lines.append(f"password_file {file}")
        if tls:
            identity = self.folder / "broker.pem"
            tls.cert_pem.write_to_path(self.ca_file)
            tls.issue_cert(tls_name).private_key_and_cert_chain_pem.write_to_path(identity)
            self._lines += [f"cafile {self.ca_file}", f"certfile {identity}", f"keyfile {identity}"]
            self._lines.append(f"require_certificate {str(require_certificate).lower()}")

    @property
    def pid(self) -> int:
        assert self._process, "the broker is not running"
        return self._process.pid

    def start(self) -> None:
        lines = list(self._lines)
        if self.acl is not None:
            (self.folder / "acl").write_text(self.acl + "\n")
            lines.append(f"acl_file {self.folder / 'acl'}")
        settings = self.folder / "mosquitto.conf"
        settings.write_text("\n".join(lines) + "\n")
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                [self._program, "-c", settings], stdout=log, stderr=log
            )
        wait_for(self._listens, 10, "mosquitto to listen")

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(5)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()
            self._process = None

    def restart(self) -> None:
        self.stop()
        self.start()

    def _listens(self) -> bool:
        assert self._process
        assert self._process.poll() is None, f"mosquitto ended:\n{self.log.read_text()}"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    qos: int
    retain: bool


class Subscriber:
    """Collects messages on a thread. Its session persists, so a broker restart loses none."""

    def __init__(
        self,
        port: int,
        topic: str = "dergate/#",
        *,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
    ) -> None:
        self.messages: list[Message] = []
        self._port = port
        self._subscribed = threading.Event()
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"test-{uuid.uuid4().hex[:12]}", clean_session=False
        )
        if username:
            client.username_pw_set(username, password)
        if ca_file:
            client.tls_set(str(ca_file), str(cert_file) if cert_file else None)
        client.reconnect_delay_set(0.1, 0.5)
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _client, _data, got: self.messages.append(
            Message(got.topic, got.payload, got.qos, bool(got.retain))
        )

    def payloads(self, leaf: str) -> list[Any]:
        """The JSON of each message so far whose topic ends in `leaf`, such as "online"."""
        return [json.loads(m.payload) for m in self.messages[:] if m.topic.endswith(f"/{leaf}")]

    def records(self, leaf: str) -> list[dict[str, Any]]:
        """All "samples" or "events" so far, out of their batches, with any repeats."""
        return [record for batch in self.payloads(leaf) for record in batch[leaf]]

    def publish(self, topic: str, payload: str | bytes, *, retain: bool = False) -> None:
        self._client.publish(topic, payload, qos=1, retain=retain)

    def start(self) -> None:
        self._client.connect(HOST, self._port)
        self._client.loop_start()
        wait_for(self._subscribed.is_set, 10, "the subscription")

    def stop(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
