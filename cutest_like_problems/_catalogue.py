"""Find problems by name and by tag."""

import difflib
from collections.abc import Collection
from numbers import Integral

from . import _families  # noqa: F401 (importing the families registers their problems)
from ._definition import DEFINITIONS
from ._problem import Problem

TAGS = (
    "badly-scaled",
    "bounded",
    "constrained",
    "gltr",
    "least-squares",
    "nonconvex",
    "scalable",
    "small",
    "sparse",
)

# CUTEst has renamed these. The GLTR paper's problems go by the names in its tables, the rest by today's.
OTHER_NAMES = {
    "DIXMAANA1": "DIXMAANA",
    "SINQUAD2": "SINQUAD",
    "DIXMAANE": "DIXMAANE1",
    "DIXMAANI": "DIXMAANI1",
    "DIXMAANM": "DIXMAANM1",
}


def tags() -> list[str]:
    """Every tag that `names` can select by."""
    return list(TAGS)


def names(*tags: str) -> list[str]:
    """The sorted names of the problems that have all these tags.

    Those with bounds are listed only if "bounded" is among the tags, since most solvers cannot take them.
    Those with general constraints are listed only if "constrained" is, and then with or without bounds.
    """
    for tag in tags:
        if str(tag).lower() not in TAGS:
            raise ValueError(f"Unknown tag {tag!r}.{_hint(tag, TAGS)} The tags are {', '.join(TAGS)}.")
    wanted = {tag.lower() for tag in tags}
    unwanted = set() if "constrained" in wanted else {"bounded", "constrained"} - wanted
    return sorted(
        name for name, found in DEFINITIONS.items() if wanted <= found.tags and not unwanted & found.tags
    )


def get(name: str, n: int | None = None) -> Problem:
    """The problem of that name, in any letter case, with n variables.

    With no n, the size is the one in the GLTR paper, or else a usual one.
    """
    key = str(name).upper()
    definition = DEFINITIONS.get(OTHER_NAMES.get(key, key))
    if definition is None:
        raise ValueError(
            f"Unknown problem {name!r}.{_hint(name, DEFINITIONS)} "
            f'cutest_like_problems.names(), names("bounded") and names("constrained") list all '
            f"{len(DEFINITIONS)}."
        )
    if n is None:
        n = definition.usual_n
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise ValueError(f"n is the number of variables, so it must be an integer, not {n!r}.")
    size = int(n)
    if size not in definition.sizes:
        nearest = " or ".join(f"n={valid}" for valid in definition.sizes.nearest(size))
        raise ValueError(f"{definition.name} cannot take n={size} ({definition.sizes.words}). Try {nearest}.")
    return Problem(definition.name, size)


def _hint(word: object, choices: Collection[str]) -> str:
    by_capitals = {choice.upper(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).upper(), by_capitals, cutoff=0.5)
    return f" Did you mean {' or '.join(repr(by_capitals[match]) for match in close)}?" if close else ""
