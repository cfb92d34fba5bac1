"""A server's TCP port: it is tried until it can be had, and hands on each connection."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Awaitable, Callable
from typing import NoReturn

from gateway.config.mqtt import CredentialError

RETRY_S = 3.0
_ACCEPT_GAP_S = 0.005
"""Keeps a flood of connections from taking the time that commands and the database need."""

Admit = Callable[[socket.socket, str], Awaitable[None]]
"""Gets the connection and its peer. Until it returns, others wait in the kernel's queue."""


class Listener:
    def __init__(self, host: str, port: int) -> None:
        self.bound_port: int | None = None
        self.fault: str | None = None
        """Why it cannot listen."""
        self._host, self._port = host, port

    async def run(self, admit: Admit, prepare: Callable[[], None] | None = None) -> NoReturn:
        """`prepare` reads the server's credentials before each try, in a thread."""
        while True:
            try:
                if prepare:
                    await asyncio.to_thread(prepare)
                await self._listen(admit)
            except CredentialError as error:
                self.fault = f"{error.key} {error}"
            except OSError as error:
                self.fault = os.strerror(error.errno) if error.errno else str(error)
            await asyncio.sleep(RETRY_S)

    async def _listen(self, admit: Admit) -> NoReturn:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        with socket.create_server((self._host, self._port), family=family) as listener:
            listener.setblocking(False)
            self.fault, self.bound_port = None, listener.getsockname()[1]
            try:
                while True:
                    with contextlib.suppress(ConnectionError):
                        accepted, address = await asyncio.get_running_loop().sock_accept(listener)
                        await admit(accepted, address[0])
                    await asyncio.sleep(_ACCEPT_GAP_S)
            finally:
                self.bound_port = None
