"""A CSV file that its owner may have edited, changed only in the lines that we are asked to change."""

import csv
import io
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

BYTE_ORDER_MARK = "\ufeff"
"""Excel takes a file for UTF-8 only if it begins with this."""
NON_ASCII = bytes(range(128, 256))


class Line(NamedTuple):
    """One record of the file. `text` is as it stands there, with its quotes and its line break."""

    cells: list[str]
    text: str

    @property
    def is_terminated(self) -> bool:
        return self.text.endswith(("\n", "\r"))


class Sheet:
    """The text of a file, which need not exist yet. It is written back in the encoding that it has."""

    def __init__(self, path: Path) -> None:
        from charset_normalizer import from_bytes

        self.path = path
        self._data = self._read_bytes()
        # A power cut can leave half a character at the end, which says nothing about the encoding.
        match = from_bytes(self._data.rstrip(NON_ASCII)).best()
        if match is None:
            raise ValueError(f"{path} is not a text file. Save it as CSV in UTF-8, or choose another file.")
        self._encoding = match.encoding
        text = self._data.decode(self._encoding, "surrogateescape")
        if BYTE_ORDER_MARK.encode().startswith(self._data):  # The file is empty, or was cut within its mark.
            text = BYTE_ORDER_MARK
        self._can_be_written = self._encode(text).startswith(self._data)
        self._mark = BYTE_ORDER_MARK if text.startswith(BYTE_ORDER_MARK) else ""
        self.text = text.removeprefix(BYTE_ORDER_MARK).rstrip("\0")  # A power cut can leave zeros too.

    @property
    def is_unicode(self) -> bool:
        """Whether any character can be written. A code page lacks most, and is itself only a guess."""
        return self._encoding.startswith("utf")

    def has_changed(self) -> bool:
        """Whether someone else has written to the file since we read or wrote it."""
        return self._read_bytes() != self._data

    def write(self, text: str) -> None:
        """Make `text` the file's text: by adding to its end if possible, or else by replacing it whole."""
        if not self._can_be_written:
            raise ValueError(f"Rows cannot be added to {self.path} in its encoding. Save it as CSV in UTF-8.")
        data = self._encode(self._mark + text)
        if data.startswith(self._data):
            with open(self.path, "ab") as file:
                file.write(data[len(self._data) :])
        else:
            self._replace(data)
        self._data, self.text = data, text

    def _replace(self, data: bytes) -> None:
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.draft")
        with open(draft, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        shutil.copymode(target, draft)
        draft.replace(target)

    def _read_bytes(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def _encode(self, text: str) -> bytes:
        return text.encode(self._encoding, "surrogateescape")


def split(text: str, delimiter: str) -> list[Line]:
    """The records of a text. Their `text` fields add up to it again."""
    physical = io.StringIO(text, newline="").readlines()
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # A cell may list thousands of files.
    reader = csv.reader(physical, delimiter=delimiter, skipinitialspace=True)
    lines, start = [], 0
    for cells in reader:
        lines.append(Line(cells, "".join(physical[start : reader.line_num])))
        start = reader.line_num
    return lines


def join(cells: Iterable[str], delimiter: str) -> Line:
    cells, text = list(cells), io.StringIO()
    csv.writer(text, delimiter=delimiter).writerow(cells)
    return Line(cells, text.getvalue())


def extended(line: Line, more: list[str], delimiter: str) -> Line:
    """The line with more cells and a line break. Its own text stays, and a quote left open is closed."""
    has_open_quote = len(split(line.text + "\nnext", delimiter)) == 1
    if has_open_quote:
        text, ending = line.text + '"', ""
    else:
        text = line.text.rstrip("\r\n")
        ending = line.text[len(text) :]
    return Line(line.cells + more, delimiter.join([text, *more]) + (ending or "\r\n"))
