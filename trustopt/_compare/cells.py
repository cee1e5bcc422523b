"""Values as CSV cells: safe to open in a spreadsheet, and readable after it has saved them."""

import re
from collections.abc import Iterable

from trustopt._compare.rows import Milestone, RunStatus

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TRUE = ("true", "yes", "1", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "истина")
_FALSE = ("false", "no", "0", "n", "f", "falsch", "faux", "falso", "onwaar", "ложь")
_CONVERTED = re.compile(rf"{_MONTH}[-\s/.,\d]*\d|{'|'.join(w for w in _TRUE + _FALSE if len(w) > 3)}", re.I)
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


def write(value: object, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        # A leading apostrophe marks text, which could otherwise be taken for a formula, a date or a blank.
        is_converted = _CONVERTED.fullmatch(value) or value.lower() in _MISSING
        plain = not value or (value[0].isalpha() and not is_converted)
        return str(value) if plain else "'" + value
    if isinstance(value, tuple):
        return " ".join(f"{nfev}|{f!r}|{seconds:.3g}" for nfev, f, seconds in value)
    return repr(value).replace(".", decimal)


def in_ascii(cell: str) -> str:
    """The cell with its other characters as numbered references, such as &#246; for ö. `text` reads those."""
    return cell.encode("ascii", "xmlcharrefreplace").decode()


def text(cell: str, decimal: str) -> str:
    cell = re.sub(r"&#(\d{3,6});", lambda reference: chr(int(reference[1])), cell)
    return cell.removeprefix("'").replace("\N{NO-BREAK SPACE}", " ")


def status(cell: str, decimal: str) -> RunStatus:
    return RunStatus(cell.lower())


def flag(cell: str, decimal: str) -> bool | None:
    if cell.lower() not in _TRUE + _FALSE + _MISSING:
        raise ValueError(cell)
    return None if cell.lower() in _MISSING else cell.lower() in _TRUE


def number(cell: str, decimal: str) -> float | None:
    """Read a number, given the file's decimal mark. The other mark groups thousands, wherever it can."""
    cell = re.sub(r"[\s'’]", "", cell).replace("−", "-")
    if cell.lower() in _MISSING:
        return None
    if bracketed := re.fullmatch(r"\((.+)\)", cell):
        cell = "-" + bracketed[1]
    other = "," if decimal == "." else "."
    if re.fullmatch(_GROUPED.format(re.escape(other)) + rf"(?:{re.escape(decimal)}\d*)?", cell):
        cell = cell.replace(other, "")
    return float(cell.replace(",", "."))


def count(cell: str, decimal: str) -> int | None:
    value = number(cell, decimal)
    if value is not None and not value.is_integer():
        raise ValueError(cell)
    return None if value is None else int(value)


def history(cell: str, decimal: str) -> tuple[Milestone, ...]:
    entries = [] if cell.lower() in _MISSING else [entry.split("|") for entry in text(cell, decimal).split()]
    return tuple(Milestone(int(nfev), float(f), float(seconds)) for nfev, f, seconds in entries)


def decimal_mark(cells: Iterable[str], default: str) -> str:
    """The mark of the first number that can be read in only one way: 0,25 or 1.5, but not 1,234."""
    for cell in cells:
        last = re.search(r"([.,])\d+(?:e[-+]?\d+)?$", cell.strip(), re.I)
        if last and not re.fullmatch(_GROUPED.format("[.,]"), cell.strip()):
            return last[1]
    return default
