"""Lines of delimited text as arrays, so that a column's cells are read all at once."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gateway.analysis.recordings.digits import plain_decimals

MAX_CELL_BYTES = 48
_USUAL_WORDS, _MAX_KINDS = 4, 200
_NEWLINE, _QUOTE, _SPACE, _MINUS = b'\n" -'

Chars = NDArray[np.uint8]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Places = NDArray[np.intp]


class Grid:
    """`text` ends in a newline. `sound` marks the lines that have `width` plainly written cells,
    and each reading of a column clears it for the lines that it cannot vouch for."""

    def __init__(self, text: bytes, delimiter: str, width: int, *, bracketed: bool = False) -> None:
        """`bracketed` lines are JSON arrays, whose quotes are left as they are."""
        self._raw = b"\n".rjust(MAX_CELL_BYTES) + text
        self._data = np.frombuffer(self._raw, np.uint8)
        self._has_quotes = not bracketed and b'"' in text
        self._has_spaces, self._known = b" " in text, dict[int, Chars]()
        self._split(delimiter, width, bracketed)

    def _split(self, delimiter: str, width: int, bracketed: bool) -> None:
        data, self._brackets = self._data, (0, width - 1) if bracketed else (-1, -1)
        is_mark = data == _NEWLINE
        newlines = np.count_nonzero(is_mark)
        is_mark |= data == ord(delimiter)
        self._marks, odd = np.flatnonzero(is_mark), np.empty(0, np.intp)
        if self._has_quotes and not _are_quotes_plain(data, self._marks):
            self._marks, odd = _outside_quotes(data, is_mark)
        step = max(width, 1)  # Most often every line has all its cells, which spares a search.
        self._firsts, self._newlines = np.arange(0, len(self._marks), step), self._marks[::step]
        if len(self._firsts) != newlines or (data.take(self._newlines) != _NEWLINE).any():
            self._firsts = np.flatnonzero(data.take(self._marks) == _NEWLINE)
            self._newlines = self._marks.take(self._firsts)
        self.sound: Mask = np.diff(self._firsts) == width
        self.sound[np.searchsorted(self._newlines, odd) - 1] = False
        self._width = width if self.sound.all() else 0

    def lines(self, first: int, stop: int) -> list[str]:
        return self._text(self._newlines[first] + 1, self._newlines[stop]).split("\n")

    def chars(self, column: int) -> Chars:
        """A column's cells, aligned to the right with zeros before: `[place, line]`."""
        if column not in self._known:
            self._known[column] = self._chars(*self._bounds(column))
        return self._known[column]

    def kinds(self, column: int) -> Iterator[tuple[str, Mask]]:
        """Each text of a column of few, and its sound lines. Any further lines are not sound."""
        chars = self.chars(column)
        left = self.sound.copy()
        for _ in range(_MAX_KINDS):
            if not left.any():
                return
            cell = chars[:, left.argmax(), None]
            alike = left & (chars == cell).all(axis=0)
            yield cell.tobytes().lstrip(b"\0").decode(errors="surrogatepass"), alike
            left &= ~alike
        self.sound &= ~left

    def numbers(self, column: int, mark: str, parse: Callable[[str], float | None]) -> Floats:
        """NaN for None. `parse` is asked about all but digits with a sign and a decimal `mark`."""
        starts, ends = self._bounds(column)
        chars = self._chars(starts, ends)

        def read(row: int, alike: Mask | slice | int) -> None:
            try:
                value = parse(self._text(starts[row], ends[row]))
                values[alike] = np.nan if value is None else value
            except ValueError:
                self.sound[alike] = False

        if self.sound[0] and all((part == part[:, :1]).all() for part in (chars[:, :16], chars)):
            values = np.empty(len(starts))
            read(0, slice(None))
            return values
        values, is_plain = plain_decimals(chars, self._data.take(starts) == _MINUS, ord(mark))
        left, tries = ~is_plain & self.sound, 0
        while tries < _USUAL_WORDS and left.any():
            row, tries = int(left.argmax()), tries + 1
            read(row, alike := (chars == chars[:, row : row + 1]).all(axis=0))
            left &= ~alike
        for row in np.flatnonzero(left).tolist():
            read(row, row)
        return values

    def _text(self, start: int, end: int) -> str:
        return self._raw[start:end].decode(errors="surrogatepass")

    def _bounds(self, column: int) -> tuple[Places, Places]:
        starts, ends = self._cells(column)
        self.sound &= ends - starts <= MAX_CELL_BYTES
        return starts, ends

    def _cells(self, column: int) -> tuple[Places, Places]:
        if self._width:
            starts = self._marks[column : -1 : self._width] + 1
            ends = self._marks[column + 1 :: self._width].copy()
        else:
            before = np.minimum(self._firsts[:-1] + column, len(self._marks) - 2)
            starts, ends = self._marks.take(before) + 1, self._marks.take(before + 1)
        if column in self._brackets:
            starts += (column == self._brackets[0]) & (starts < ends)
            ends -= (column == self._brackets[1]) & (starts < ends)
        if self._has_spaces or self._has_quotes:
            first = self._data.take(starts)
            is_quoted = (first == _QUOTE) & self.sound & self._has_quotes
            starts += is_quoted | (first == _SPACE)
            ends -= is_quoted
        if self._has_spaces:
            self._unpad(starts, ends)
        return starts, ends

    def _unpad(self, starts: Places, ends: Places) -> None:
        has_left, has_right = ((self._data.take(at) == _SPACE).any() for at in (starts, ends - 1))
        if has_left or has_right:
            self.sound &= ends - starts <= MAX_CELL_BYTES
            chars = self._chars(starts, ends)
            is_blank = (chars == _SPACE) | (chars == 0)
            if has_left:
                np.maximum(
                    starts, ends - len(chars) + _leading(is_blank), out=starts, where=self.sound
                )
            if has_right:
                np.maximum(starts, ends - _leading(is_blank[::-1]), out=ends, where=self.sound)

    def _chars(self, starts: Places, ends: Places) -> Chars:
        lengths = ((ends - starts) * self.sound).astype(np.uint8)
        size = max(int(lengths.max()), 1)
        chars, firsts = np.empty((size, len(ends)), np.uint8), ends - size
        for place, found in enumerate(chars):
            self._data[place:].take(firsts, out=found, mode="wrap")  # "raise" would use a buffer.
        if lengths.min() < size:
            chars *= np.arange(size, 0, -1, dtype=np.uint8)[:, None] <= lengths
        return chars


def _leading(is_blank: Mask) -> Chars:
    count, is_still = np.zeros(is_blank.shape[1], np.uint8), np.ones(is_blank.shape[1], bool)
    for place in is_blank:
        is_still &= place
        count += is_still.view(np.uint8)
    return count


def _are_quotes_plain(data: Chars, marks: Places) -> bool:
    """Whether they all come in pairs, each around all that lies between two marks."""
    is_quote = data == _QUOTE
    firsts, lasts = marks[:-1] + 1, marks[1:] - 1
    is_enclosed = is_quote.take(firsts) & is_quote.take(lasts) & (firsts < lasts)
    return bool(2 * np.count_nonzero(is_enclosed) == np.count_nonzero(is_quote))


def _outside_quotes(data: Chars, is_mark: Mask) -> tuple[Places, Places]:
    """The marks that part cells, and a place in each line whose quotes enclose no whole cells."""
    is_quote = data == _QUOTE
    places = np.flatnonzero(is_mark | is_quote)
    kinds = data.take(places)
    quotes, is_inside = places[kinds == _QUOTE], np.logical_xor.accumulate(kinds == _QUOTE)
    if (is_inside & (kinds == _NEWLINE)).any():
        newlines = places[kinds == _NEWLINE]
        return newlines, newlines[1:]
    opening, closing = quotes[::2], quotes[1::2]
    is_odd = ~(is_mark.take(opening - 1) & is_mark.take(closing + 1))
    return places[~is_inside & (kinds != _QUOTE)], opening[is_odd]
