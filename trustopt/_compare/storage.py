"""The CSV file of a comparison. What a user or a spreadsheet has added to it is kept."""

import csv
import os
import re
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from trustopt._compare import cells
from trustopt._compare.rows import Key, Row, RunStatus
from trustopt._compare.sheet import Line, Sheet, extended, join, split

FORMAT = 1
"""Raise it, and go on reading the older ones, whenever a column changes its meaning or is required anew."""
READERS: dict[str, Callable[[str, str], Any]] = {
    **dict.fromkeys(["method", "problem"], cells.text),
    "n": cells.count,
    "status": cells.status,
    "claimed": cells.flag,
    **dict.fromkeys(["seconds", "cpu_seconds"], cells.number),
    **dict.fromkeys(["nfev", "njev", "nhev", "nit"], cells.count),
    **dict.fromkeys(["f", "f_best", "gnorm"], cells.number),
    **dict.fromkeys(["reason", "message", "settings", "software"], cells.text),
    "history": cells.history,
}
COLUMNS = (*READERS, "format")
"""`format` is written last, so a line that lacks it was cut short."""
REQUIRED = ("method", "problem", "n", "status", "format")
DELIMITERS = ",;\t|"
CUT_SHORT = "cut short"
"""In place of the format, this marks a half-written line, which is then no run."""


class RunFile:
    """The rows in a file, which need not exist yet. Where a run has several, the last one counts.

    Other processes, and the user, may write to the file between any two of our writes.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._torn: int | None = None
        """The index of a last line that was cut short."""
        self._read()
        self._at_first = dict(self.rows)

    def prepare(self, coming: Container[Key] = ()) -> None:
        """Make sure, before any run, that rows can be added. `coming` has the runs that will be."""
        with self._editing():
            if self._torn is not None and self._key_of(self._lines[self._torn]) in coming:
                del self._lines[self._torn]
                self._torn = None

    def save(self, row: Row, replace: bool = False) -> None:
        """Add a row. With `replace`, it takes the place of the run's last row, and keeps the user's cells."""
        with self._editing():
            self._complete()
            old = self.rows.get(row.key)
            if old and old != self._at_first.get(row.key) and _is_same_run(old, row):
                return  # Another process has just saved it.
            place = self._places[row.key] if old and replace else len(self._lines)
            kept = dict(enumerate(self._lines[place].cells)) if old and replace else {}
            values = vars(row) | {"format": FORMAT}
            written = (
                self._cell(values[name]) if name in COLUMNS else kept.get(column, "")
                for column, name in enumerate(self._names)
            )
            self._lines[place : place + 1] = [join(written, self._delimiter)]
            self.rows[row.key], self._places[row.key] = row, place

    @contextmanager
    def _editing(self) -> Iterator[None]:
        """Lock the file, bring `_lines` up to date, and afterwards write them."""
        from filelock import FileLock

        target = self.path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_name(f".{target.name}.lock")):
            if self._sheet.has_changed():
                self._read()
            yield
            self._complete()
            self._sheet.write("".join(line.text for line in self._lines))

    def _complete(self) -> None:
        """Give the header every column, and end the last line, so that a row can follow."""
        if missing := [name for name in COLUMNS if name not in self._names]:
            header = self._lines[self._header]
            unnamed = [""] * (len(self._names) - len(header.cells))
            self._lines[self._header] = extended(header, unnamed + missing, self._delimiter)
            self._names += missing
        if self._torn is not None:
            torn = dict(enumerate(self._lines[-1].cells)) | {self._names.index("format"): CUT_SHORT}
            self._lines[-1] = join((torn.get(k, "") for k in range(len(self._names))), self._delimiter)
        self._lines[-1], self._torn = extended(self._lines[-1], [], self._delimiter), None

    def _cell(self, value: object) -> str:
        cell = cells.write(value, self._decimal)
        return cell if self._sheet.is_unicode else cells.in_ascii(cell)

    def _read(self) -> None:
        self._sheet = Sheet(self.path)
        text, our_header = self._sheet.text, join(COLUMNS, ",").text
        is_new = our_header.rstrip().startswith(text.strip())
        self._delimiter, self._lines, self._header = self._find_table(our_header if is_new else text)
        width = max(len(line.cells) for line in self._lines[self._header :])
        self._names = _names(self._lines[self._header].cells)
        self._names += [""] * (width - len(self._names))
        if twice := [name for name in COLUMNS if self._names.count(name) > 1]:
            raise ValueError(f"{self.path} has two columns named {twice[0]!r}. Rename one of them.")

        below = range(self._header + 1, len(self._lines))
        runs = {place: record for place in below if _is_run(record := self._record(self._lines[place]))}
        last = len(self._lines) - 1
        is_torn = last in runs and not runs[last].get("format") and not self._lines[last].is_terminated
        self._torn = last if is_torn else None
        if is_torn:
            del runs[last]
        reals = (cell for run in runs.values() for k, cell in run.items() if READERS.get(k) is cells.number)
        self._decimal = cells.decimal_mark(reals, "," if self._delimiter == ";" else ".")
        self.rows: dict[Key, Row] = {}
        self._places: dict[Key, int] = {}
        self.added_rows: dict[Key, Row] = {}
        """The runs that the user wrote, which have no format. They are never reused or replaced."""
        for place, record in runs.items():
            if not record.get("format"):
                with suppress(ValueError):  # What cannot be read as a run is a note.
                    row = self._row(record | {"format": str(FORMAT)}, place + 1)
                    self.added_rows[row.key] = row
                continue
            row = self._row(record, place + 1)
            self.rows[row.key], self._places[row.key] = row, place

    def _find_table(self, text: str) -> tuple[str, list[Line], int]:
        """The first delimiter that makes some line into a header, the lines, and that header's index."""
        closest = list(REQUIRED)
        for delimiter in DELIMITERS:
            try:
                lines = split(text, delimiter)
            except csv.Error:
                continue
            for place, line in enumerate(lines):
                missing = [name for name in REQUIRED if name not in _names(line.cells)]
                if not missing:
                    return delimiter, lines, place
                closest = min(closest, missing, key=len)
        raise ValueError(
            f"{self.path} is not a CSV file of runs: it has no column named {' or '.join(closest)}. "
            "Restore the header, or choose another file."
        )

    def _record(self, line: Line) -> dict[str, str]:
        return {name: cell.strip() for name, cell in zip(self._names, line.cells) if name in COLUMNS}

    def _key_of(self, line: Line) -> Key:
        method, problem, n = (self._record(line).get(name, "") for name in ("method", "problem", "n"))
        return cells.text(method, ""), cells.text(problem, ""), int(n) if n.isdecimal() else 0

    def _row(self, record: dict[str, str], line: int) -> Row:
        values = {}
        for name, read in {"format": cells.count, **READERS}.items():
            cell = record.get(name, "")
            try:
                values[name] = read(cell, self._decimal)
                if name in REQUIRED and not values[name]:
                    raise ValueError(cell)
            except ValueError:
                raise ValueError(
                    f"{self.path}, row {line}: cannot read {cell!r:.60} in the column {name!r}. "
                    "Correct the cell, or delete the row to have it run again."
                ) from None
            if values["format"] > FORMAT:
                raise ValueError(f"{self.path} has format {cell}, from a newer trustopt. Upgrade to read it.")
        del values["format"]
        return Row(**values)


def _is_run(record: dict[str, str]) -> bool:
    """Whether this is a run, however damaged, and not a blank line, a note, a total or a second header."""
    status, problem, version = (record.get(name, "") for name in ("status", "problem", "format"))
    has_status = status.lower() in list(RunStatus)
    return version != CUT_SHORT and (has_status or bool(problem and version[:1].isdigit()))


def _is_same_run(one: Row, other: Row) -> bool:
    return (one.settings, one.software) == (other.settings, other.software)


def _names(header: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", name.strip().lower()) for name in header]
