"""Ends the service process a few seconds after control, whatever state the service is in.

The lifeline is a pipe that carries nothing, and closes with control. A shell under the service
waits for that, and then for the grace. The shell's own end closes a second pipe, at which the
kernel sends the service SIGKILL. That holds for a process that is stopped, or hung in native code.
A shell costs almost no memory, and if it fails or is killed, the service only ends sooner.
"""

import contextlib
import ctypes
import fcntl
import os
import select
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

GRACE_S = 3
"""For the service to commit its samples, and to withdraw its status."""
_LOOK_S = 0.05
_PR_SET_PDEATHSIG = 1


@contextlib.contextmanager
def held() -> Iterator[int]:
    """In control. Gives the descriptor for the service."""
    theirs, ours = os.pipe()
    try:
        yield theirs
    finally:
        os.close(theirs)
        os.close(ours)


def tie_to(lifeline: int) -> bool:
    """In the service, before it has threads. False where control has ended already."""
    if select.select([lifeline], [], [], 0)[0]:
        return False
    ours, theirs = os.pipe()
    fcntl.fcntl(ours, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(ours, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(ours, fcntl.F_SETFL, os.O_ASYNC)
    prctl = ctypes.CDLL(None).prctl
    subprocess.Popen(
        ["/bin/sh", "-c", f"read -r _; exec sleep {GRACE_S}", "dergate-lifeline"],
        stdin=lifeline,
        stdout=theirs,
        stderr=subprocess.DEVNULL,
        env={"PATH": os.defpath},
        process_group=0,
        preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)),
    )
    os.close(theirs)
    return True


@contextlib.contextmanager
def after_predecessor(state_dir: Path) -> Iterator[None]:
    """Waits for the service of a killed daemon, which has the database, the ports and the login.

    It waits no longer than that one can live, and not at all on a disk that takes no file.
    """
    deadline = time.monotonic() + GRACE_S
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            file = os.open(state_dir / "service.lock", os.O_RDONLY | os.O_CREAT, 0o640)
            stack.callback(os.close, file)
            while not _is_locked_now(file) and time.monotonic() < deadline:
                time.sleep(_LOOK_S)
        yield


def _is_locked_now(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
