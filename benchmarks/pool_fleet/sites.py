"""Light sites: each has its own connection and a frame, and sends two messages a second."""

import json
import random
import socket
import threading
import time
from typing import Any

from benchmarks.cabinet.rig import HOST
from benchmarks.cabinet.stage import staged
from benchmarks.pool_cases import frame
from gateway.config.site import load_site
from gateway.flexframe.records import rfc3339
from hil.simulation.site import Simulation

Body = dict[str, Any]


def bodies(count: int = 600) -> list[Body]:
    """The controller's own samples of a battery with three FCR products, less `seq` and `time`.

    The frequency jumps about, and the meters are noisy, so that all moves which can.
    """
    with staged() as stage:
        simulation = Simulation(load_site(stage.site))
    chance, found = random.Random(1), []
    for number in range(count):
        simulation.advance(number)
        simulation.step(round(chance.gauss(50, 0.05), 4))
        body: Body = dict(simulation.sample(""))
        del body["time"]
        for each in (body, *body["ders"].values()):
            each["power_kw"] = round((each["power_kw"] or 0) + chance.gauss(0, 0.2), 3)
        found.append(body)
    chance.shuffle(found)
    return found


def _packet(kind: int, body: bytes) -> bytes:
    """MQTT 3.1.1 by hand, since thousands of real clients would take a core from the pool."""
    size = len(body)
    return bytes([kind, size] if size < 128 else [kind, size % 128 + 128, size // 128]) + body


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


class Sites(threading.Thread):
    def __init__(self, count: int, port: int, samples: list[Body], seconds: int) -> None:
        super().__init__(daemon=True)
        self.sent, self.late_s = 0, 0.0
        self._tails, self._seconds = [json.dumps(each)[1:] for each in samples], seconds
        self._sockets: list[socket.socket] = []
        for number in range(count):
            name, peer = f"site-{number}", socket.create_connection((HOST, port))
            peer.sendall(_packet(0x10, _text("MQTT") + b"\4\2\0\0" + _text(name)))
            peer.recv(4)
            shown = frame(name, "battery", -10, 10).model_dump_json()
            for leaf, payload in ("frames/battery", shown), ("online", "true"):
                peer.sendall(_packet(0x31, _text(f"dergate/{name}/{leaf}") + payload.encode()))
            self._sockets.append(peer)

    def run(self) -> None:
        started, count = time.monotonic(), len(self._sockets)
        for second in range(self._seconds):
            for number, peer in enumerate(self._sockets):
                if number % 10 == 0:
                    ahead_s = started + second + number / count - time.monotonic()
                    self.late_s = max(self.late_s, -ahead_s)
                    time.sleep(max(0.0, ahead_s))
                    head = f'{{"seq": {second + 1}, "time": "{rfc3339(time.time())}", '
                sample = (head + self._tails[(number + second) % len(self._tails)]).encode()
                batch = b'{"stream": "s", "samples": [%b]}' % sample
                topic, packet_id = f"dergate/site-{number}", (second % 65535 + 1).to_bytes(2)
                peer.sendall(
                    _packet(0x30, _text(f"{topic}/live") + sample)
                    + _packet(0x32, _text(f"{topic}/samples") + packet_id + batch)
                )
                self.sent += 1

    def close(self) -> None:
        for peer in self._sockets:
            peer.close()
