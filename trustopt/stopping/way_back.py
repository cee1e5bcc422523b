"""Looks back along the way that the run came, to find a tail that lies behind a large offset.

exp(c − x) levels off within 40 of c, however large c is. The other probes take their lengths from |x|, so
for a large c they pass over all that the run has seen. These take them from the distance travelled.
"""

import math
from collections.abc import Iterator

import numpy as np

from trustopt._core import Indices, Vector, is_finite
from trustopt._core.state import Jump
from trustopt._objectives.objective import Objective
from trustopt.stopping.curvature_check import WEAK_CURVATURE, CurvatureCheck
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.line_probe import FURTHER, MIXING_ERROR, MOST_IDLE_GROUPS, STEEP_RISE, LineProbe
from trustopt.stopping.progress import Progress
from trustopt.stopping.tails import dies_away

SHORT_WAY = 0.1
"""A variable that has travelled less than this fraction of its size may be an offset plus a small part."""


class WayBack:
    """The probes towards the start, for the variables that have travelled only a short way."""

    def __init__(self, check: CurvatureCheck, progress: Progress, line: LineProbe) -> None:
        self._check, self._line, self._point = check, line, check.point
        self._total_decrease = progress.f0 - check.point.f
        self._back = progress.x0 - check.point.x

    def along_variables(self, variables: Indices) -> Iterator[Finding]:
        """Probes those of these variables whose curvature here says that their way hardly mattered."""
        bends = self._check.row_bends(self._back)[variables]
        negligible = WEAK_CURVATURE * self._total_decrease + STEEP_RISE * self._point.noise
        is_weak = bends <= negligible
        if Objective.of(self._point).hessian_calls():  # A difference may reach back to where a tail is steep.
            is_weak |= self._point.g[variables] == 0
        weak = variables[is_weak & (self._back[variables] != 0)]
        if not (weak := self._without_those_that_rise_ahead(weak) if weak.size > 1 else weak).size:
            return
        for group in np.array_split(weak, min(weak.size, MOST_IDLE_GROUPS)):
            yield self._compare_with_the_way_ahead(self._only(group), 0.0)

    def along(self, v: Vector) -> Finding:
        """Probes the part of the way that lies along v, a flat direction that mixes variables."""
        diagonal = self._check.diagonal_magnitudes()
        back = v * ((v * diagonal) @ self._back) / (diagonal @ v**2)
        if not is_finite(back) or not 0 < np.abs(back / self._check.sizes).max() < SHORT_WAY:
            return None
        return self._compare_with_the_way_ahead(back, MIXING_ERROR * float(diagonal @ back**2))

    def _only(self, variables: Indices) -> Vector:
        back = np.zeros(self._back.size)
        back[variables] = self._back[variables]
        return back

    def _without_those_that_rise_ahead(self, variables: Indices) -> Indices:
        """Most are at a singular minimum. One exact gradient further on clears all of those."""
        objective, ahead = Objective.of(self._point), -FURTHER * self._only(variables)
        if objective.by_differences or not math.isfinite(
            (there := objective.try_at(self._point.x + ahead)).f
        ):
            return variables
        return variables[~((there.g * ahead)[variables] > self._line.least_decrease)]

    def _compare_with_the_way_ahead(self, back: Vector, error: float) -> Finding:
        """A plateau, if f dies away from behind and never rises ahead. `error` is that of the direction."""
        line, ahead = self._line, -FURTHER * back
        noise = line.least_decrease + error
        if line.counts(-(rise_behind := line.rise(back)), back):  # Other variables paid for this one's move.
            return Jump(back, -rise_behind)
        if not rise_behind > STEEP_RISE * noise:
            return None
        if line.counts(-(rise_ahead := line.rise(ahead)), ahead):
            return Jump(ahead, -rise_ahead)
        if not rise_ahead <= noise:
            return None
        if not (error or Objective.of(self._point).by_differences):
            return line.plateau_unless_a_hinge(back, -FURTHER, 1.0)
        # An inexact direction or gradient shows a slope even on a hinge's bottom, so the values must tell.
        is_tail = dies_away(lambda t: line.rise(t * back), 1.0, noise)
        return Plateau(int(np.abs(back / self._check.sizes).argmax())) if is_tail else None
