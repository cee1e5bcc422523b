"""Searches without the model after a stall, since H may be wrong, or a kink may block its steps."""

from collections.abc import Iterator

import numpy as np

from trustopt._core import SMALL, Vector
from trustopt._core.state import Jump
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.findings import Finding
from trustopt.stopping.line_probe import FIRST_LENGTH

LENGTHS = tuple(0.5 / 8.0**k for k in range(10))
"""The lengths to try along each direction, from long to short."""
INTO_A_HINGE = (FIRST_LENGTH, 1e-3, 1e-4)
"""The same for the way onto a flat bottom, which may be narrow. The last still exceeds a difference."""


def after_a_stall(c: Candidate) -> Iterator[Finding]:
    """Gives the lowest point along the gradient, Newton's step and each of a few variables."""
    if not c.progress.stalled:
        return
    directions = [c.point.g * c.check.sizes**2]
    if not c.is_stationary:
        directions.append(c.check.newton().s)
        if c.point.x.size <= SMALL:
            directions.extend(np.diag(c.check.sizes))
    jumps = filter(None, (_downhill(c, direction) for direction in directions))
    yield max(jumps, key=lambda jump: jump.decrease, default=None)
    if c.objective.by_differences and not c.is_stationary:
        yield _onto_a_flat_bottom(c)


def _downhill(c: Candidate, direction: Vector) -> Jump | None:
    """Tries the model's best length along a direction, and then all the others."""
    if (v := c.line.unit(direction)) is None:
        return None
    best = float(-(c.point.g @ v) / (v @ (c.point.H @ v)))
    return c.line.first_lower(v, (best, *LENGTHS) if 1e-8 < best < 1 else LENGTHS)


def _onto_a_flat_bottom(c: Candidate) -> Jump | None:
    """Moves each variable to any side that is exactly level, so that no difference spans a hinge's edge."""
    s = np.zeros(c.point.x.size)
    for i in np.flatnonzero(c.point.g):
        moves = (sign * length * c.check.sizes[i] for length in INTO_A_HINGE for sign in (1, -1))
        for move in *moves, 0.0:
            s[i] = move
            if not move or c.line.rise(s) == 0:
                break
    return Jump(s, 0.0) if s.any() else None
