"""Modbus RTU units on a pty or a socket, written from the protocol's text."""

import contextlib
import os
import select
import threading
import time
import tty

from tests.modbus_peer import ModbusPeer


def sealed(body):
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return body + crc.to_bytes(2, "little")


class Pty:
    def __init__(self):
        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)

    def send(self, data):
        os.write(self.master, data)

    def close(self):
        while self._slave is not None:
            os.close(self.master)
            self._slave = os.close(self._slave)


class RtuBus(Pty):
    """`units` are ModbusPeers that need not be started. `tamper(reply)` gives what is sent."""

    def __init__(self, units):
        super().__init__()
        self.units, self.requests, self.echoes = units, [], False
        self.tamper = lambda frame: frame
        self._is_open = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._is_open = False
        self._thread.join()
        super().close()

    def _serve(self):
        with contextlib.suppress(OSError):
            while self._is_open:
                if select.select([self.master], [], [], 0.01)[0]:
                    self._answer(os.read(self.master, 300))

    def _answer(self, request):
        self.requests.append((time.monotonic(), request))
        if self.echoes:
            self.send(request)
        if sealed(request[:-2]) == request and (unit := self.units.get(request[0])):
            self.send(self.tamper(sealed(request[:1] + unit.answer(request[1:-2]))) or b"")


class RtuBridge(ModbusPeer):
    def _serve(self, connection):
        while request := connection.recv(300):
            if sealed(request[:-2]) == request:
                reply = self.tamper(sealed(request[:1] + self.answer(request[1:-2])))
                connection.sendall(reply or b"")
