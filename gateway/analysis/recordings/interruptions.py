"""Tells the rows that may be passed over from damaged readings."""

from gateway.analysis.recordings.damage import Damage
from gateway.analysis.recordings.errors import refusal, shown
from gateway.analysis.recordings.layout import MAX_TITLE_ROWS, Layout, is_remark, kind_of
from gateway.analysis.recordings.timing import Timing


class Interruption:
    """A run of rows with no time: a footer, the top of a joined file, or damaged readings."""

    def __init__(self, layout: Layout, timing: Timing, indices: list[int], damage: Damage) -> None:
        self._layout, self._timing, self._indices, self._damage = layout, timing, indices, damage
        self._header = _names(layout.header[1]) if layout.header else None
        self._top = [_names(cells) for cells in layout.above]
        self._doubtful: list[tuple[int, str]] = []

    def add(self, line: int, cells: list[str], cause: str) -> None:
        """Takes a row whose time failed to parse for `cause`."""
        names = _names(cells)
        if names == self._header or cells[0].strip() == "HDR":
            self._doubtful.clear()
        elif is_remark(cells) or names in self._top:
            pass
        elif self._header and self._is_other_header(names, self._header):
            cause = "a second header differs from the first; split the file here"
            raise refusal(self._layout.path, line, cause)
        else:
            self._add_doubtful(line, cells, cause)
        self._damage.counts.skipped += 1

    def _add_doubtful(self, line: int, cells: list[str], cause: str) -> None:
        text = self._timing.text_of(cells)
        self._doubtful.append((line, f"{shown(text)} {cause}"))
        total = cells[0].strip().casefold() in ("total", "sum")
        timed = (text.strip()[:1].isdigit() and not total) or kind_of(text) in ("stamp", "date")
        # `Mean,49.98` is a footer, unless readings follow it.
        if timed and any(kind_of(cells[index]) == "number" for index in self._indices):
            self.end()
        elif len(self._doubtful) > MAX_TITLE_ROWS:
            raise refusal(self._layout.path, *self._doubtful[0])

    def end(self) -> None:
        """Readings follow, so the run was no footer."""
        for line, cause in self._doubtful:
            self._damage.counts.skipped -= 1
            self._damage.add(line, cause)
        self._doubtful.clear()

    def _is_other_header(self, names: list[str], header: list[str]) -> bool:
        worded = all(kind_of(name) == "text" for name in names if name)
        shared = any(name in header for name in names if name)
        return worded and shared and sum(map(bool, names)) > 1


def _names(cells: list[str]) -> list[str]:
    names = [" ".join(cell.split()).lstrip("#/ ").casefold() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
