"""The probes of f that come before a verdict, as a table.

The derivatives settle the question only where H is clearly positive definite, holds over Newton's step, and
has been borne out by the run's own steps. Each probe tries f itself where one of these fails. At a clear
minimizer inside the bounds none of them calls f, and each has a test that fails without it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from trustopt.stopping.after_a_stall import after_a_stall
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.changing_curvature import where_the_curvature_changes
from trustopt.stopping.close_up import at_short_range, just_inside_the_bounds
from trustopt.stopping.curved_valley import along_a_curved_valley
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.flat_directions import along_flat_directions
from trustopt.stopping.flat_variables import at_other_magnitudes
from trustopt.stopping.lost_in_noise import below_the_noise
from trustopt.stopping.running_off import on_the_way_to_infinity
from trustopt.stopping.valley_floor import along_the_valley_floor
from trustopt.stopping.way_back import ahead_of_the_run


class Probe(NamedTuple):
    """A row of the table. `run` gives what it finds, and nothing at a point to which it does not apply."""

    run: Callable[[Candidate], Iterator[Finding]]
    reason: str
    """Why the derivatives cannot decide."""
    example: str
    """A problem that would end wrongly without it."""


PROBES = (
    Probe(
        along_flat_directions,
        "Where H is flat or curves downward, a zero gradient may be a saddle or a plateau.",
        "a saddle to which a symmetry leads the run; 1 + exp(−x), from 30",
    ),
    Probe(
        after_a_stall,
        "Steps that keep failing may mean that the model is wrong, and not that x is a minimizer.",
        "Rosenbrock's function with a Hessian that is far too large",
    ),
    Probe(
        along_the_valley_floor,
        "Where large terms cancel, the rounding of H hides a narrow valley whose floor still goes down.",
        "a parabola fitted to Julian dates",
    ),
    Probe(
        on_the_way_to_infinity,
        "Far out on the way to infinity, the slope is lost in rounding. The run's history still shows it.",
        "an exponential fitted to a straight line; Student's t fitted to data with thin tails",
    ),
    Probe(
        ahead_of_the_run,
        "A run that has gone out on a tail finds f level ahead of it, and steep only behind it.",
        "a logistic loss on separable classes; exp(c − x) for a large c",
    ),
    Probe(
        where_the_curvature_changes,
        "A short Newton step proves nothing if the curvature changes over it.",
        "the inflection of x³ + x⁴; −log x, once its slope is within gtol",
    ),
    Probe(
        at_short_range,
        "A variable that has hardly moved may sit on a kink, or act over far less than its size.",
        "x² − |x| from 0; a saddle in a date",
    ),
    Probe(
        just_inside_the_bounds,
        "The formula on a bound may be a special case, whose slope is not the one beside it.",
        "an entropy that leaves out the terms with x = 0",
    ),
    Probe(
        at_other_magnitudes,
        "A term that has underflowed has no derivatives at all.",
        "a peak that starts far from the data",
    ),
    Probe(
        below_the_noise,
        "Noise hides the tail by which a variable has ceased to matter.",
        "a peak that leaves the data, in single precision",
    ),
    Probe(
        along_a_curved_valley,
        "A valley that bends can go down although f rises along every straight line.",
        "Peano's saddle (y − x²)(y − 2x²), from 0; a peak that has shrunk onto one data point",
    ),
)


def findings(candidate: Candidate) -> Iterator[Finding]:
    """What each probe has found. They are lazy, so the first lower point spares the rest."""
    for probe in PROBES:
        for finding in probe.run(candidate):
            if not (isinstance(finding, Plateau) and _only_seems_a_plateau(candidate, finding)):
                yield finding


def _only_seems_a_plateau(c: Candidate, plateau: Plateau) -> bool:
    """A line that mixes variables is inexact. It can miss a narrow floor, or graze a hinge's edge."""
    return c.is_in_a_narrow_bowl or (plateau.variable not in c.idle and c.is_on_the_bottom_of_a_hinge)
