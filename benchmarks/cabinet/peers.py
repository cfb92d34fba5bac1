"""What stands around the daemon: `peers master PORT` or `peers flood PORT`, each as a process."""

import json
import socket
import struct
import sys
import time
from datetime import UTC, datetime, timedelta

HOST = "127.0.0.1"


def master(port: int) -> None:
    """An IEC 104 master that starts data transfer and acknowledges all that it gets."""
    while True:
        try:
            with socket.create_connection((HOST, port)) as link, link.makefile("rb") as frames:
                link.send(bytes([0x68, 4, 7, 0, 0, 0]))
                while head := frames.read(2):
                    frame = frames.read(head[1])
                    if not frame[0] & 1:
                        sent = struct.unpack("<H", frame[:2])[0] + 2 & 0xFFFF
                        link.send(struct.pack("<BBHH", 0x68, 4, 1, sent))
                    elif frame[0] == 0x43:
                        link.send(bytes([0x68, 4, 0x83, 0, 0, 0]))
        except OSError:
            time.sleep(0.2)


def flood(port: int) -> None:
    """2000 valid commands a second, none of which changes the setpoint."""
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    client = Client(CallbackAPIVersion.VERSION2)
    client.connect(HOST, port)
    due = time.monotonic()
    for number in range(2000 * 600):
        end = (datetime.now(UTC) + timedelta(seconds=30)).isoformat()
        command = {"id": f"{due}", "type": "setpoint", "power_kw": 0, "end": end, "expires_at": end}
        client.publish("dergate/bench/commands", json.dumps(command))
        due += 1 / 2000
        if number % 20 == 0:
            client.loop(0)
            time.sleep(max(0.0, due - time.monotonic()))


if __name__ == "__main__":
    {"master": master, "flood": flood}[sys.argv[1]](int(sys.argv[2]))
