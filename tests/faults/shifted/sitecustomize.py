"""On a process's PYTHONPATH, this shifts its wall clock by the seconds in a shared file."""

import mmap
import os
import struct
import time

if _name := os.environ.get("CLOCK_SHIFT_FILE"):
    _shift, _time = mmap.mmap(os.open(_name, os.O_RDONLY), 8, prot=mmap.PROT_READ), time.time
    time.time = lambda: _time() + struct.unpack_from("d", _shift)[0]
