"""How one run of the loop begins and ends. The rules in `restarts.py` lead from an end to what follows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from trustopt._constraints.interior.landing import Solution, land
from trustopt._constraints.interior.optimality import Optimality
from trustopt._constraints.interior.sufficiency import is_clear_minimizer
from trustopt._constraints.program import Sample
from trustopt._core import Vector
from trustopt._core.state import Code, Status


class SurfaceResult(NamedTuple):
    """What the method for problems without constraints has found, on the surface of the active ones."""

    lowest: Sample
    gain: float
    """How much lower f is there."""
    is_minimizer: bool
    failure: Status | None
    """Set if f has no minimizer that way."""


SurfaceSearch = Callable[[Solution, Vector], SurfaceResult | None]
"""Minimizes f along the active constraints, from a solution whose variables have these sizes."""


@dataclass(frozen=True)
class Start:
    """Where and how a run begins, with what the rules remember of the runs before it."""

    sample: Sample
    needs_new_sizes: bool = False
    lengths: Vector | None = None
    """The scales of the variables that have turned out to have offsets, and 0 for the others."""
    offsets_found: int = 0
    """How many runs have ended by finding offsets."""
    is_stabilized: bool = False
    """Whether the equations are treated as if they depended on each other."""
    is_from_the_surface: bool = False
    """Whether a search on the surface of the active constraints has led here."""
    f_at_last_stall: float = math.inf
    least_f_size: float = 0.0
    """No run is begun for changes in f that are smaller. It is 0 until the sizes are first replaced."""


@dataclass(frozen=True)
class End:
    """How a run has ended."""

    start: Start
    status: Status
    sample: Sample
    optimality: Optimality | None = None
    """None if the run could not begin."""
    may_rescale: bool = False
    """False if the sizes are the user's own."""
    search: SurfaceSearch | None = None

    @cached_property
    def landed(self) -> Solution:
        assert self.optimality is not None
        return land(self.optimality)

    @cached_property
    def is_clear(self) -> bool:
        """Whether the run has converged to a point at which the derivatives settle the matter."""
        assert self.optimality is not None
        return self.status.code == Code.CONVERGED and is_clear_minimizer(self.optimality, self.landed.sample)

    def on_the_surface(self) -> SurfaceResult | None:
        """Minimize f from here, on the surface of the active constraints."""
        assert self.optimality is not None
        return self.search(self.landed, self.optimality.newton.system.sizes) if self.search else None

    def again(self) -> Start:
        """A start from here, with a fresh barrier parameter and fresh multipliers."""
        return replace(self.start, sample=self.sample, needs_new_sizes=False, lengths=None)


class Finish(NamedTuple):
    """The end of the whole method."""

    status: Status
    solution: Solution | None = None
    """None for the best point that the runs have seen."""
