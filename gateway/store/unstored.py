"""The count of records that the disk has not taken, kept where the end of a run cannot lose it.

It is in the name of an empty file, which even a full disk takes.
"""

import re
from contextlib import suppress
from pathlib import Path

from gateway.state import atomic

_NAME = re.compile(r"history\.(waiting|lost)\.(\d+)\.(.+)")


class Unstored:
    """Every call blocks."""

    def __init__(self, state_dir: Path, run: str) -> None:
        """What an earlier run of control left waiting is lost. This run will send its own again."""
        self.run, self.lost, self.is_newly_lost = run, 0, False
        self._folder = state_dir
        self._note: Path | None = None
        with suppress(OSError):
            for path in [*state_dir.iterdir()]:
                if not (found := _NAME.fullmatch(path.name)):
                    continue
                state, count, whose = found.groups()
                if (state, whose) == ("waiting", run):
                    self._note = path
                    continue
                self.lost += int(count)
                if state == "waiting":
                    self.is_newly_lost = True
                    path.rename(state_dir / f"history.lost.{count}.{whose}")

    def differs(self, count: int) -> bool:
        return self._note != self._path(count)

    def note(self, count: int) -> None:
        with suppress(OSError):
            if not (path := self._path(count)):
                if self._note:
                    self._note.unlink(missing_ok=True)
            elif self._note and self._note.exists():
                self._note.rename(path)
            else:
                path.touch()
            self._note = path
            atomic.sync(self._folder)

    def _path(self, count: int) -> Path | None:
        return self._folder / f"history.waiting.{count}.{self.run}" if count else None
