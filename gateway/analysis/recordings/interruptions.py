"""Tells the rows that may be passed over from damaged readings."""

from gateway.analysis.recordings.errors import RecordingError, refusal, shown
from gateway.analysis.recordings.layout import MAX_TITLE_ROWS, Layout, is_remark, kind_of
from gateway.analysis.recordings.timing import Timing


class Interruption:
    """A run of rows with no time: a footer, the top of a joined file, or damaged readings."""

    def __init__(self, layout: Layout, timing: Timing, indices: list[int]) -> None:
        self._layout, self._timing, self._indices = layout, timing, indices
        self._header = _names(layout.header[1]) if layout.header else None
        self._damaged: RecordingError | None = None
        self._rows = 0

    def add(self, line: int, cells: list[str], cause: str) -> None:
        """Takes a row whose time failed to parse for `cause`."""
        names = _names(cells)
        if names == self._header or cells[0].strip() == "HDR":
            self._damaged, self._rows = None, 0
            return
        if is_remark(cells):
            return
        if self._header and self._is_other_header(names, self._header):
            cause = "a second header differs from the first; split the file here"
            raise refusal(self._layout.path, line, cause)
        text = self._timing.text_of(cells)
        error = refusal(self._layout.path, line, f"{shown(text)} {cause}")
        if any(kind_of(cells[index]) == "number" for index in self._indices):
            total = cells[0].strip().casefold() in ("total", "sum")
            if (text.strip()[:1].isdigit() and not total) or kind_of(text) in ("stamp", "date"):
                raise error
            # `Mean,49.98` is a footer, unless readings follow it.
            self._damaged = self._damaged or error
        self._rows += 1
        if self._rows > MAX_TITLE_ROWS:
            raise self._damaged or error

    def end(self) -> None:
        """Readings follow, so the run was no footer."""
        if self._damaged:
            raise self._damaged
        self._rows = 0

    def _is_other_header(self, names: list[str], header: list[str]) -> bool:
        worded = all(kind_of(name) == "text" for name in names if name)
        shared = any(name in header for name in names if name)
        return worded and shared and sum(map(bool, names)) > 1


def _names(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()).lstrip("#/ ").casefold() for cell in cells]
