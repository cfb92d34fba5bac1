"""A PostgreSQL server of one's own, from Debian's package, for tests and benchmarks."""

import contextlib
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Self

import psutil
import psycopg

PASSWORD = "not-for-any-log"


def programs() -> Path | None:
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    return next((Path(each).resolve().parent for each in found if each), None)


class Server:
    """On a free loopback port, in a temporary folder. `settings` are `name=value`."""

    def __init__(self, *settings: str) -> None:
        if not (folder := programs()):
            raise FileNotFoundError("PostgreSQL is not installed: apt install postgresql")
        self._programs, self._settings, self._count = folder, settings, 0
        self._folder = Path(tempfile.mkdtemp(prefix="dergate-postgresql-"))
        self._as_user: dict[str, Any] = {"cwd": self._folder}
        if os.geteuid() == 0:  # It refuses to run as root.
            user = pwd.getpwnam("nobody")
            os.chown(self._folder, user.pw_uid, user.pw_gid)
            self._as_user |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def __enter__(self) -> Self:
        (file := self._folder / "password").write_text(PASSWORD)
        file.chmod(0o644)
        options = "-D data -U pool -A password --pwfile password -E UTF8 --no-locale --no-sync"
        command = [str(self._programs / "initdb"), *options.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as_user)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._child.send_signal(signal.SIGQUIT)
        self._child.wait()
        shutil.rmtree(self._folder)

    def start(self) -> None:
        place = f"port={self.port}", "listen_addresses=127.0.0.1", "unix_socket_directories="
        command = [str(self._programs / "postgres"), "-D", "data"]
        command += [f"--{each}" for each in (*place, *self._settings)]
        with (self._folder / "log").open("ab") as log:
            self._child = subprocess.Popen(command, stdout=log, stderr=log, **self._as_user)
        self.process = psutil.Process(self._child.pid)
        while self._child.poll() is None:
            with contextlib.suppress(psycopg.OperationalError), psycopg.connect(self._url()):
                return
            time.sleep(0.05)
        raise OSError(f"PostgreSQL ended: {(self._folder / 'log').read_text()[-2000:]}")

    def kill(self) -> None:
        """Every one of its processes, with no chance to write anything."""
        self.process.suspend()
        family = [*self.process.children(), self.process]
        for each in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        self._child.wait()
        psutil.wait_procs(family, 5)

    def new_database(self) -> str:
        """The URL of an empty schema, which serves as a database and is quicker to make."""
        self._count += 1
        with psycopg.connect(self._url(), autocommit=True) as db:
            db.execute(f"CREATE SCHEMA pool_{self._count}".encode())
        return f"{self._url()}?options=-csearch_path%3Dpool_{self._count}"

    def _url(self) -> str:
        return f"postgresql://pool:{PASSWORD}@127.0.0.1:{self.port}/postgres"
