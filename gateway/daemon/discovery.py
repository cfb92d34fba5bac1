"""How a tool that knows only a device's address, or a site file's name, finds the daemon.

The daemon listens on an abstract socket named for each, and says where its state folder is. That
grants nothing: requests go to the socket in that folder, under its permissions. Any user can take
such a name, though, so an answer counts only from one who could run the site anyway.
"""

import asyncio
import contextlib
import hashlib
import os
import pwd
import socket
import struct
from functools import partial
from pathlib import Path

from gateway.config.address import Endpoint, SerialPort
from gateway.config.site import Site

SERVICE_USER = "dergate"
"""The account that the package makes for the daemon."""
_CREDENTIALS = struct.Struct("iII")


class StrangerError(Exception):
    """Whoever answers may or may not be a daemon."""


def _name(endpoint: Endpoint | SerialPort) -> str:
    """The same for the usual ways of writing one place."""
    if isinstance(endpoint, SerialPort):
        place = os.fsencode(os.path.realpath(endpoint.path))
    else:
        place = str(endpoint).replace("localhost:", "127.0.0.1:").encode()
    return f"\0dergate/{hashlib.sha256(place).hexdigest()}"


def _name_of_file(site_path: Path) -> str:
    """By the folder's inode, since containers that share a network may use the same path."""
    folder = site_path.parent.stat()
    place = os.fsencode(f"{folder.st_dev} {folder.st_ino} {site_path.name}")
    return f"\0dergate/site/{hashlib.sha256(place).hexdigest()}"


async def announce(site: Site) -> None:
    endpoints = {device.address.endpoint for device in site.devices.values()}
    await _serve(site, {_name(each): str(each) for each in endpoints})


async def announce_file(site: Site) -> None:
    with contextlib.suppress(OSError):
        await _serve(site, {_name_of_file(site.path): ""})


async def _serve(site: Site, places: dict[str, str]) -> None:
    def point(place: str, _: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(os.fsencode(f"{site.settings.site.state_dir.absolute()}\0{place}"))
        writer.close()

    with contextlib.ExitStack() as servers:
        for name, place in places.items():
            # Where the name is taken, the tools still have the site file to go by.
            with contextlib.suppress(OSError):
                servers.callback(
                    (await asyncio.start_unix_server(partial(point, place), name)).close
                )
        await asyncio.Future()


def find_daemon(endpoint: Endpoint | SerialPort) -> tuple[Path, str] | None:
    """The state folder of the daemon that holds it, and how that daemon writes the endpoint.

    Raises StrangerError, since it is then safe neither to ask nor to open the device.
    """
    try:
        return _ask(_name(endpoint), str(endpoint))
    except OSError:
        return None


def find_daemon_of(site_path: Path) -> Path | None:
    """The state folder of the daemon that was started on that file, which need not exist.

    Raises StrangerError.
    """
    try:
        return _ask(_name_of_file(site_path), str(site_path), site_path.parent.stat().st_uid)[0]
    except (OSError, ValueError):
        return None


def _ask(name: str, what: str, *owners: int) -> tuple[Path, str]:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(3)
        connection.connect(name)
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        pid, uid, _ = _CREDENTIALS.unpack(peer)
        if uid not in (0, os.geteuid(), *owners) and not _is_service_user(uid):
            raise StrangerError(
                f"process {pid} of user {uid} claims {what}, and is not trusted; "
                "if it is the daemon, run the command as that user"
            )
        state_dir, _, place = os.fsdecode(connection.recv(8192)).partition("\0")
    if not state_dir:
        raise ConnectionResetError
    return Path(state_dir), place


def _is_service_user(uid: int) -> bool:
    try:
        return pwd.getpwuid(uid).pw_name == SERVICE_USER
    except KeyError:
        return False
