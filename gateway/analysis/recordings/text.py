"""From bytes to numbered rows of cells."""

import codecs
import csv
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, tee
from pathlib import Path

from gateway.analysis.recordings.errors import refusal

MAX_LINE_CHARS = 65_536
MAX_CELL_LINES = 10
SPACES = " "
"""As a separator, any run of white space."""
_BLOCK = 65_536
_NULS = re.compile("\0+")
_JOINTS = re.compile("[\ufeff\x1a]")
_MAX_HOLES = 10
_KEPT_LINES = 256
_SPACED_CELL = re.compile(
    r'"[^"]*"|\S+(?: (?:[(\[][^)\]]*[)\]]|(?:[AP]M|UTC|m?Hz|[kM]?Wh?|[+-]\d\d:\d\d)(?!\S)))*'
)

Record = tuple[int, list[str]]
"""A line number, from 1, and the cells of the row that starts there."""

_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
    b"%PDF": "a PDF document; a recording is a CSV file",
    b"PAR1": "a Parquet file; export it as CSV",
    b"SQLite format": "an SQLite database; export it as CSV",
}
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def detect_encoding(path: Path, given: str | None) -> str:
    start = _first_bytes(path)
    if not start:
        raise refusal(path, None, "the file is empty")
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise refusal(path, None, f"this is {what}")
    if given:
        return given
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Another code page could only garble a name: digits and separators are ASCII in all.
        return "cp1252"
    return "utf-8"


def _first_bytes(path: Path) -> bytes:
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise refusal(path, None, "this is a directory; name a CSV file in it")
        if not stat.S_ISREG(mode):
            cause = "this is a pipe or a device, which can be read only once; save it to a file"
            raise refusal(path, None, cause)
        with path.open("rb") as file:
            return file.read(_BLOCK)
    except OSError as error:
        raise refusal(path, None, f"cannot be read: {error.strerror}") from None
    except ValueError:
        raise refusal(path, None, "this is not a valid file name") from None


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    return split_lines(read_blocks(path, encoding))


def split_lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(block.split("\n")[:-1] for block in blocks)


def read_blocks(path: Path, encoding: str, first_line: int = 1) -> Iterator[str]:
    """Whole lines, each of which ends in a newline."""
    unwanted, rest, has_lines = first_line - 1, "", False
    try:
        with path.open(encoding=encoding, errors="replace") as file:
            for number, block in enumerate(iter(partial(file.read, _BLOCK), "")):
                # Joined files carry a byte-order mark, or DOS's end mark, in the middle.
                has_marks = "\ufeff" in block or "\x1a" in block
                text = rest + (_JOINTS.sub("", block) if has_marks else block)
                # A logger that loses power leaves a hole of zeros, which damages one row.
                if "\0" in text and (has_lines or "\0" not in text.partition("\n")[0]):
                    text = _NULS.sub("\ufffd", text, _MAX_HOLES)
                if fault := _unreadable(text):
                    # Counting lines is slow, so it is left until a number is needed.
                    before = islice(read_blocks(path, encoding), number)
                    line = sum(each.count("\n") for each in before) + fault[0]
                    raise refusal(path, line, fault[1])
                end = text.rfind("\n") + 1
                text, rest, has_lines = text[:end], text[end:], has_lines or end > 0
                if unwanted > 0:
                    *skipped, text = text.split("\n", unwanted)
                    unwanted -= len(skipped)
                yield text
    except OSError as error:
        raise refusal(path, None, f"cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise refusal(path, None, f"this is not {encoding} text; give --encoding") from None
    if rest and unwanted <= 0:
        yield rest + "\n"


def _may_have_a_long_line(text: str) -> bool:
    half = MAX_LINE_CHARS // 2
    return any(text.find("\n", at, at + half) < 0 for at in range(0, len(text) - half + 1, half))


def _unreadable(text: str) -> tuple[int, str] | None:
    """The first such line's number within `text`, and the cause."""
    is_suspect = "\0" in text or _may_have_a_long_line(text)
    for number, line in enumerate(text.split("\n") if is_suspect else (), 1):
        if "\0" in line:
            return number, "this is binary data, not CSV text; if it is text, give --encoding"
        if len(line) > MAX_LINE_CHARS:
            cause = f"the line has over {MAX_LINE_CHARS} characters; a recording has a row a line"
            return number, cause
    return None


def spaced_cells(line: str) -> list[str]:
    """A unit or a zone stays with what it follows."""
    return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]


def split_rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[Record]:
    """Splits `lines`, of which the first has the number `first`."""
    if delimiter == SPACES:
        return enumerate(map(spaced_cells, lines), first)
    return _csv_rows(lines, delimiter, first)


def _csv_rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[Record]:
    """A note may run over several lines, but a stray quote stays in its cell, and damages that."""
    while True:
        ahead, lines = tee(lines)
        reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True)
        done = forgotten = 0
        with suppress(csv.Error):
            for cells in reader:
                end = reader.line_num
                if end - done > 1 and _swallows_rows(cells, end - done, delimiter):
                    break
                yield first + done, cells
                done = end
                if done - forgotten > _KEPT_LINES:
                    next(islice(lines, done - forgotten - 1, None))
                    forgotten = done
            else:
                return
        yield first + done, next(islice(lines, done - forgotten, None)).split(delimiter)
        first += done + 1


def leaves_a_quote_open(lines: list[str], delimiter: str) -> bool:
    """Whether the lines that follow could change how these are split."""
    if not any('"' in line for line in lines):
        return False
    reader = csv.reader([*lines, ""], delimiter=delimiter, skipinitialspace=True)
    done, cells = 0, list[str]()
    with suppress(csv.Error):
        for cells in reader:
            end = reader.line_num
            if end - done > 1 and _swallows_rows(cells, end - done, delimiter):
                return True
            done = end
        return bool(cells)
    return True


def _swallows_rows(cells: list[str], lines: int, delimiter: str) -> bool:
    """Among quoted cells, the next row's first quote closes a stray one, and its second is left."""
    return lines > MAX_CELL_LINES or any(
        (delimiter in cell or cell.endswith('"')) and sum(map(str.isdigit, cell)) > 3
        for cell in cells
    )
