"""Compares the way that the run came with the same way on ahead, to find a tail that it has run out on.

The distance travelled is the one length that is known to matter to f. exp(c − x) levels off within 40 of c,
however large c is, and a loss on separable classes decreases only along the ray from the start.
"""

import math
from collections.abc import Iterator

import numpy as np

from trustopt._core import EPS, Indices, Quadratic, Scaled, Vector, largest, length_in
from trustopt._core.state import Jump
from trustopt._linalg.face import OnFace
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian
from trustopt._linalg.space import Breakdown
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.candidate import Candidate, in_groups
from trustopt.stopping.curvature_check import WEAK_CURVATURE
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.krylov_solves import ResumableCG
from trustopt.stopping.line_probe import STEEP_RISE
from trustopt.stopping.progress import STEP_IN_THE_LAST_DIGITS, went_far_for_nothing
from trustopt.stopping.stationarity import CLEAR_MOVE

FURTHER = 1.37
"""A multiple of the way so far. It is not 1, or minimizers at equal distances would look like a plateau."""
FAR_AHEAD = 1e10
"""Where f keeps falling as fast as it has, this many times the way is tried."""
SHORTENING = 4.0
"""The step ahead is divided by this where f is undefined at its end."""
LONGEST_PART = 5.0
"""In sizes. A longer projection of the way comes from a variable that has no curvature to weigh it by."""
BELOW_ROUNDING = 1e-3 * EPS
"""At a minimizer, rounding seldom leaves a Newton step below this fraction of x. On a tail it is usual."""
FLOOR_RTOL = 1e-3
"""This residual leaves far less than a thousandth of the rise that a direction's error has caused."""
SHORT_WAY = 0.1
"""A variable that has travelled less than this fraction of its size may be an offset plus a small part."""


def ahead_of_the_run(c: Candidate) -> Iterator[Finding]:
    """Tries the whole way, and each part of it along which f has ceased to curve."""
    progress = c.progress
    if not progress.f0 > c.point.f:
        return
    back = progress.x0 - c.point.x
    if _may_have_run_out_on_a_ray(c):
        yield _compare_with_the_way_ahead(c, back)
    if c.idle.size > 1:
        yield _compare_with_the_way_ahead(c, c.only(c.idle, back))
    for group in in_groups(_variables_that_may_be_on_a_tail(c, back)):
        yield _compare_with_the_way_ahead(c, c.only(group, back))
    for v in c.nonpositive:
        yield _along_a_flat_direction(c, v, back)
    yield _along_the_late_way(c, back)


def _along_the_late_way(c: Candidate, back: Vector) -> Finding:
    """A few products with H may find no flat direction, but a limited-memory run's late steps keep to one."""
    if not c.progress.limited_memory:
        return None
    v = c.point.x - c.progress.levelled_off.x
    if not largest(v / c.check.sizes) > CLEAR_MOVE:
        return None
    return unless_the_floor_rises(c, v, _along_a_flat_direction(c, v, back))


def unless_the_floor_rises(c: Candidate, v: Vector, finding: Finding) -> Finding:
    """The finding along a limited-memory run's rough direction v, unless that is a false plateau.

    A tiny ridge makes f rise ahead by no more than the error in v does. CG can take out only the second.
    """
    if not (isinstance(finding, Plateau) and (B := c.progress.limited_memory)):
        return finding
    ahead = FURTHER * _projection(c, c.point.x - c.progress.x0, v)
    return None if _floor_rises(c, ahead, B) else finding


def _floor_rises(c: Candidate, s: Vector, B: LimitedMemoryHessian) -> bool:
    there = c.objective.try_at(c.point.x + s)
    rise = there.f - c.point.f
    if not (rise > c.line.least_decrease and there.has_finite_gradient()):
        return False
    g = np.where(c.point.H.held, 0.0, there.g) if isinstance(c.point.H, OnFace) else there.g
    metric = Scaled(np.sqrt(B.inverse_diagonal))  # B itself would lead back along the flat direction.
    system = ResumableCG(Quadratic(g, c.point.H, metric), CLEAR_MOVE * length_in(metric, s))
    try:
        to_the_floor = system.solve_to(FLOOR_RTOL, c.progress.points).s
    except Breakdown:
        return False
    return c.line.rise(s + to_the_floor) > c.line.least_decrease + rise / STEEP_RISE


def _projection(c: Candidate, way: Vector, v: Vector) -> Vector:
    """The part of a way along v, in variables that give H a unit diagonal."""
    diagonal = c.check.diagonal_magnitudes()
    return v * ((v * diagonal) @ way) / (diagonal @ v**2)


def _along_a_flat_direction(c: Candidate, v: Vector, back: Vector) -> Finding:
    """Tries the projection of the way onto v."""
    part = _projection(c, back, v)
    if not largest(part / c.check.sizes) < LONGEST_PART:
        return None
    error = CLEAR * max(WEAK_CURVATURE, c.point.H.error)
    return _compare_with_the_way_ahead(c, part, error * float(c.check.diagonal_magnitudes() @ part**2))


def _may_have_run_out_on_a_ray(c: Candidate) -> bool:
    if c.objective.by_differences and went_far_for_nothing(c.progress, c.point.f):
        return True  # A long difference may reach back to where f is steep, so H proves little.
    if c.progress.f_half_way < math.inf:
        return not c.check.is_definite
    return bool(c.nonpositive and c.has_grown.any())


def _variables_that_may_be_on_a_tail(c: Candidate, back: Vector) -> Indices:
    """Those whose curvature here says that their way hardly mattered."""
    if not (c.least_travel < SHORT_WAY or c.idle.size or c.runaways.size):
        return c.idle
    # A variable that is back near its start has left no tail behind.
    suspects = (c.travel < SHORT_WAY) & c.has_an_offset & (np.abs(back) > c.travel * c.check.sizes / 2)
    suspects[c.idle] = True
    is_weak = c.check.row_bends(back) <= (
        WEAK_CURVATURE * (c.progress.f0 - c.point.f) + STEEP_RISE * c.point.noise
    )
    if c.objective.hessian_calls():  # A difference may reach back to where a tail is steep.
        is_weak |= np.abs(c.point.g) <= BELOW_ROUNDING * c.check.sizes * c.check.diagonal_magnitudes()
    suspects &= is_weak
    suspects[c.runaways] = c.is_stationary
    variables = np.flatnonzero(suspects & (c.travel > STEP_IN_THE_LAST_DIGITS) & (back != 0))
    if variables.size < 2 or c.objective.by_differences:
        return variables
    # Most are at a singular minimum. One exact gradient further on clears all of those.
    ahead = -FURTHER * c.only(variables, back)
    there = c.objective.try_at(c.point.x + ahead)
    if not math.isfinite(there.f):
        return variables
    return variables[~((there.g * ahead)[variables] > c.line.least_decrease)]


def _compare_with_the_way_ahead(c: Candidate, back: Vector, error: float = 0.0) -> Finding:
    """A plateau, if f dies away from behind and never rises ahead. `error` is that of the direction."""
    line, ahead = c.line, -FURTHER * back
    if not back.any():
        return None
    rise_ahead = line.rise(ahead)
    if math.isnan(rise_ahead) and c.objective.domain.contains(c.point.x + ahead):  # Something has overflowed.
        rise_ahead = line.rise(ahead := ahead / SHORTENING)
    gain = c.progress.f0 - c.point.f
    if -rise_ahead > gain > abs(c.progress.f0) and (far := _far_ahead(c, -FAR_AHEAD * back, gain)):
        return far
    if not rise_ahead <= line.least_decrease + error or line.counts(-rise_ahead, ahead):
        return line.jump(ahead, -rise_ahead)
    # `error` is only a bound, which far out may exceed all that the run has gained. A rise ahead measures it.
    error = min(error, line.least_rise, WEAK_CURVATURE * gain / back.size)
    error = rise_ahead if rise_ahead > line.least_decrease else error
    rise_behind = line.rise(back)
    if rise_behind > STEEP_RISE * (line.least_decrease + error):
        return None if line.is_a_ray_of_minimizers(back) else line.plateau_unless_a_hinge(ahead, back)
    return line.jump(back, -rise_behind)  # f is lower there if other variables have paid for this move.


def _far_ahead(c: Candidate, s: Vector, gain: float) -> Jump | None:
    """Where f falls without bound, its decreases seem small only beside the rounding of a huge x."""
    decrease = -c.line.rise(s)
    return Jump(s, decrease) if decrease > math.sqrt(FAR_AHEAD) * gain else None
