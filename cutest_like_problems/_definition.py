"""How a problem is written down: a function of x, under a decorator that holds its other facts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, TypeAlias

from ._sizes import Sizes, only

Array: TypeAlias = Any  # a NumPy array or scalar, or autograd's stand-in for one
Formula: TypeAlias = Callable[[Array], Array]
Entries: TypeAlias = float | Sequence[float] | Callable[[int], Array]
Best: TypeAlias = float | Mapping[int, float] | Callable[[int], float | None] | None

USUAL_N = 1000
MOST_VARIABLES_IF_SMALL = 50


@dataclass(frozen=True)
class Definition:
    """A problem at all of its sizes. `problem` describes the fields."""

    name: str
    formula: Formula
    source: str
    start: Entries
    lower: Entries
    upper: Entries
    usual_n: int
    sizes: Sizes
    best: Best
    constant: float
    tags: frozenset[str]
    zero: Formula | None
    positive: Formula | None


DEFINITIONS: dict[str, Definition] = {}


def problem(
    source: str,
    *,
    x0: Entries,
    lower: Entries = -inf,
    upper: Entries = inf,
    best: Best,
    tags: str = "",
    n: int | None = None,
    sizes: Sizes | None = None,
    constant: float = 0.0,
    name: str | None = None,
    zero: Formula | None = None,
    positive: Formula | None = None,
) -> Callable[[Formula], Formula]:
    """Register the decorated function of x, by default under its own name in capitals.

    The function returns f(x) − `constant`. Under the tag "least-squares" it returns the residuals instead,
    as one array or as a tuple of arrays and scalars. `zero` and `positive` return, in the same way, what the
    constraints require to be 0 and to be at least 0. Either gives the problem the tag "constrained".

    `x0`, `lower` and `upper` are each a number or a list, repeated to length n, or else a function of n.
    `best` is the least known f: a number for every size, a table by size, a function of n, or None. With
    `sizes`, `n` is the usual size (1000 by default); without, it is the only size (len(x0) by default). The
    tags "bounded", "scalable" and "small" follow from these; `tags` has the others, with spaces between them.
    """
    if n is None:
        n = len(x0) if sizes is None and isinstance(x0, Sequence) else USUAL_N
    sizes = sizes or only(n)
    implied = {
        "bounded": (lower, upper) != (-inf, inf),
        "constrained": bool(zero or positive),
        "scalable": sizes.last is None,
        "small": n <= MOST_VARIABLES_IF_SMALL,
    }
    all_tags = frozenset([*tags.split(), *(tag for tag, holds in implied.items() if holds)])

    def register(formula: Formula) -> Formula:
        key = name or formula.__name__.upper()
        DEFINITIONS[key] = Definition(
            key, formula, source, x0, lower, upper, n, sizes, best, constant, all_tags, zero, positive
        )
        return formula

    return register
