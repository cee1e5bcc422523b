"""The Hessian of a small, well-conditioned fit, from a few more exact Jacobians.

Recording the cost for its second derivatives takes as long as half a fit of this kind. Only the small term
Σrᵢ∇²rᵢ is a difference here, and the result is used only where its error cannot matter.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf

from trustopt._core import EPS, Hessian, Matrix, Vector, largest
from trustopt._core.box import Box

MOST_VARIABLES, MOST_ENTRIES = 12, 100_000
"""Beyond these, a Jacobian for each variable costs more than the recording."""
STEP = 1e-7
"""As a share of each variable's size. It balances the difference's truncation against its rounding."""
STILL_VALID = 1e-5
"""Within this share of x, the residuals' second derivatives are not measured again."""
MARGIN = 1e3
"""How far the least eigenvalue must stand above the error, with H scaled to a unit diagonal."""
LEAST_ERROR = 1e-10
"""Of a fit's Hessian whose second term is a difference or is left out, as a share of its largest entry."""


class SmallFitHessian:
    """For one run. `jacobian` gives a dense J close to a point of the run, or None if it has none."""

    def __init__(self, jacobian: Callable[[Vector], Matrix | None], domain: Box) -> None:
        self._jacobian, self._domain = jacobian, domain
        self._last: tuple[Vector, Vector, list[Matrix]] | None = None
        """A point, a move along each variable, and J at that point and after each move."""
        self._refusals = 0

    @np.errstate(all="ignore")
    def __call__(
        self, x: Vector, J: Matrix, weighted: Matrix, influence: Vector, sizes: Vector
    ) -> Hessian | None:
        """Jᵀ·weighted + Σ influenceᵢ∇²rᵢ, or None. After two refusals the fit is taken to be a hard one."""
        if (
            x.size > MOST_VARIABLES
            or self._refusals >= 2
            or not isinstance(J, np.ndarray)
            or J.size > MOST_ENTRIES
        ):
            return None
        self._refusals += 1
        steps = STEP * sizes
        if self._last is None or largest((x - self._last[0]) / steps) > STILL_VALID / STEP:
            if (found := self._beside(x, J, steps)) is None:
                return None
            self._last = found
        _, moves, jacobians = self._last
        gradients = np.array([influence.dot(each) for each in jacobians])
        S = (gradients[1:] - gradients[0]) / moves[:, None]
        matrix = J.T.dot(weighted) + (S + S.T) / 2
        root = np.sqrt(matrix.diagonal())
        rounding = np.abs(influence).dot(np.abs(J)) * (EPS / steps)[:, None]
        errors = (np.abs(S - S.T) + rounding + STILL_VALID * np.abs(S)) / root / root[:, None]
        error, lowered = max(float(errors.max()), LEAST_ERROR), matrix.copy()
        lowered.flat[:: x.size + 1] *= 1 - MARGIN * error
        if not MARGIN * error < 1 or dpotrf(lowered)[1]:
            return None
        self._refusals -= 1
        H = Hessian.of(matrix)
        H.error = error
        return H

    def _beside(self, x: Vector, J: Matrix, steps: Vector) -> tuple[Vector, Vector, list[Matrix]] | None:
        ends, jacobians = x + steps, [J]
        if not self._domain.contains(ends):
            ends = np.where(ends <= self._domain.upper, ends, x - steps)
            if not self._domain.contains(ends):
                return None
        for index, end in enumerate(ends):
            moved = x.copy()
            moved[index] = end
            if not isinstance(there := self._jacobian(moved), np.ndarray):
                return None
            jacobians.append(there)
        return x, ends - x, jacobians
