"""How far GLTR goes past the Steihaug–Toint point, and which of its iterates it takes.

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method", §6.
"""

import re
from numbers import Integral, Real
from typing import NamedTuple, Protocol

from trustopt._core.names import unknown_name


class PolicyLike(Protocol):
    """Any object with the two attributes of `Policy`."""

    @property
    def fraction(self) -> float: ...

    @property
    def extra_iterations(self) -> int | None: ...


class Policy(NamedTuple):
    """Says when GLTR stops on the boundary, and which of its iterates it takes."""

    fraction: float
    """Take the first iterate, from the Steihaug–Toint point on, with this fraction of the best decrease."""
    extra_iterations: int | None
    """The most iterations to make past that point; None runs to the tolerance."""


NAMED = {"ST": Policy(0.0, 0), "optimal": Policy(1.0, None), "90%best": Policy(0.9, None)}


def as_policy(policy: object) -> Policy:
    """The policy for a name, in any letter case, or for a user's object."""
    if isinstance(policy, str):
        text = policy.replace(" ", "").lower()
        if match := re.fullmatch(r"90%\(st\+(\d+)\)", text):
            return Policy(0.9, int(match[1]))
        for name, known in NAMED.items():
            if text == name.lower():
                return known
        error = unknown_name("policy", policy, [*NAMED, "90%(ST+k)"])
        raise ValueError(f"{error} Write a whole number for k, as in '90%(ST+5)'.")
    fraction, extra = getattr(policy, "fraction", None), getattr(policy, "extra_iterations", -1)
    if not (isinstance(fraction, Real) and 0 <= float(fraction) <= 1) or not (
        extra is None or (isinstance(extra, Integral) and int(extra) >= 0)
    ):
        raise ValueError(
            f"policy must be one of {', '.join(map(repr, NAMED))} and '90%(ST+k)', or an object with "
            f"`fraction` (from 0 to 1) and `extra_iterations` (None or a count), but is {policy!r}."
        )
    return Policy(float(fraction), None if extra is None else int(extra))
