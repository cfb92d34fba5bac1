"""An event loop whose timers are on time.

epoll counts whole milliseconds, and Python rounds up twice, so a 20 ms poll would come every 18 to
22 ms. The last part of each wait is therefore left to `select`, which counts microseconds.
"""

import asyncio
import select
import selectors

COARSE_S = 0.002
"""The most by which a wait in epoll outlasts its timeout."""
_SELECTABLE = 1024


class _PunctualSelector(selectors.DefaultSelector):
    _has_woken = False

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        has_woken, self._has_woken = self._has_woken, False
        if timeout == 0 and has_woken:
            return []  # What waited for the last bytes runs before the sockets are looked at again.
        if timeout and self.fileno() < _SELECTABLE:
            if timeout > COARSE_S:
                timeout -= COARSE_S  # The loop finds no timer due, and waits again.
            elif select.select([self], [], [], timeout)[0]:
                timeout = 0
            else:
                return []
        ready = super().select(timeout)
        self._has_woken = bool(ready)
        return ready


def punctual_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_PunctualSelector())
