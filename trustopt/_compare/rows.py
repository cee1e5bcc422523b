"""The record of one solver on one problem."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, TypeAlias

Key: TypeAlias = tuple[str, str, int]
"""Method, problem and n: a comparison has one row for each."""


class RunStatus(StrEnum):
    """How a run ended, as the comparison judges it."""

    SOLVED = "solved"
    UNSOLVED = "unsolved"
    SADDLE = "saddle"
    TIME_LIMIT = "time-limit"
    TOO_LARGE = "too-large"
    REFUSED = "refused"
    ERROR = "error"
    CRASHED = "crashed"


Outcome = RunStatus
"""The name under which pickled comparisons of earlier releases look for that class."""


class Milestone(NamedTuple):
    """The least f that a run had seen after `nfev` points and `seconds`."""

    nfev: int
    f: float
    seconds: float


@dataclass(frozen=True)
class Row:
    """One run. docs/comparing.md describes each field; what is not known is None."""

    method: str
    problem: str
    n: int
    status: RunStatus
    claimed: bool | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    nfev: int | None = None
    njev: int | None = None
    nhev: int | None = None
    nit: int | None = None
    f: float | None = None
    f_best: float | None = None
    gnorm: float | None = None
    reason: str = ""
    message: str = ""
    settings: str = ""
    software: str = ""
    history: tuple[Milestone, ...] = field(default=(), repr=False)

    @property
    def solved(self) -> bool:
        return self.status == RunStatus.SOLVED

    @property
    def key(self) -> Key:
        return self.method, self.problem, self.n


def check_label(label: object) -> str:
    """A label must survive a CSV file, whose rows are lines and whose cells may be padded."""
    if not (isinstance(label, str) and label and label == label.strip() and label.isprintable()):
        raise ValueError(f"A label must be text on one line, with no space at either end, not {label!r}.")
    return label


def one_line(text: object, most: int = 300) -> str:
    printable = "".join(c if c.isprintable() else " " for c in str(text)[: 10 * most])
    return " ".join(printable.split())[:most].strip()
