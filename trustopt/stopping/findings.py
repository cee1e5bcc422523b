"""What a probe of f around a stationary point can find."""

from collections.abc import Iterable
from dataclasses import dataclass

from trustopt._core import Vector
from trustopt._core.state import Jump


@dataclass(frozen=True)
class Plateau:
    """f has levelled off along a direction without reaching a minimum."""

    variable: int
    """The variable that moves most along it."""
    in_a_valley: bool = False
    """Whether others move with it, so that it still affects f by itself."""
    from_the_start: bool = False
    """Whether the run began on the plateau."""


@dataclass(frozen=True)
class Restart:
    """A jump to other orders of magnitude, after which the run goes on as a new one would."""

    jump: Jump
    sizes: Vector
    """The typical sizes of the variables that are 0 there."""
    underflowed: int | None = None
    """The variable that the jump moves, if its effect on f had underflowed."""
    narrowing: Vector | float = 1.0
    """The distances over which the variables have been seen to act, as fractions of their sizes."""


class LostInRounding:
    """The variables cancel so closely along some direction that rounding hides whether f decreases there."""


Finding = Jump | Restart | Plateau | LostInRounding | None


def first_way_on_and_objection(findings: Iterable[Finding]) -> tuple[Jump | Restart | None, Finding]:
    """The first jump or restart, without asking for later findings; and the first objection before it."""
    objection = None
    for finding in findings:
        if isinstance(finding, Jump | Restart):
            return finding, objection
        objection = objection or finding
    return None, objection
