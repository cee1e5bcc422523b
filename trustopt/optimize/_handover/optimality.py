"""Tests the optimality (KKT) conditions at the point where a method of SciPy's stopped under constraints.

Source: Nocedal and Wright, "Numerical Optimization" (2006), sections 12.5 and 16.2.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import OptimizeResult, nnls

from trustopt._constraints.problem.reading import Constraint
from trustopt._constraints.problem.rows import Rows
from trustopt._constraints.problem.sources import Given
from trustopt._core import Vector, is_finite, to_dense
from trustopt._core.box import Box, Mask
from trustopt._core.state import Point
from trustopt._objectives.layout import Layout
from trustopt.optimize._handover.finishing import gain_matters, own_sizes
from trustopt.optimize._handover.secants import SCIPY_STEP, moved_inside

NEAR = 1e-3
"""A constraint may be active if moving the variables by this fraction of their sizes would reach it."""
INFEASIBLE = 1e-4
"""A point is no answer if it takes this fraction of the sizes to mend a violation. SciPy's usually miss
by 1e-6 or less."""
SHORT_MOVE = 1e-5
"""A slope is taken to hold over this fraction of the sizes, whatever the curvature. That of x·log(x) next
to 0 is huge, but lasts for no distance."""
DEPENDENT = 1e-10
"""A singular value of the unit normals below this is a rounding error."""
APPROACHED = 1e-2
"""trust-constr ends within this fraction of its first distance from a bound that is active."""


class Linearization:
    """The constraints at x, as rows c = 0 and c ≥ 0 in SLSQP's order, and then a row for each bound.

    The `normals` are their gradients with respect to x over `sizes`.
    """

    def __init__(self, constraints: Sequence[Constraint], box: Box, x: Vector, sizes: Vector) -> None:
        self._box, self._x, self._sizes = box, x, sizes
        self._sources = [Given(constraint, x, Layout()) for constraint in constraints]
        self.values = [source.at(x).values for source in self._sources]
        self.jacobians = [_jacobian(source, x) for source in self._sources]
        ends = accumulate((source.count for source in self._sources), initial=0)
        self._places = [range(*pair) for pair in pairwise(ends)]
        self._rows = rows = Rows(constraints, self._places)
        c = rows.of_values(np.concatenate([np.empty(0), *self.values]))
        A = rows.of_jacobian(np.concatenate([np.empty((0, x.size)), *self.jacobians]))
        self._c = np.concatenate((c, x - box.lower, box.upper - x))
        self._normals = np.concatenate((A * sizes, np.diag(sizes), np.diag(-sizes)))
        self._lengths = np.linalg.norm(self._normals, axis=1)
        self._is_equation = np.arange(self._c.size) < rows.equalities
        self.violations = np.where(self._is_equation, np.abs(self._c), np.maximum(-self._c, 0.0))

    @property
    def is_feasible(self) -> bool:
        """Whether every row holds, to the accuracy that can be expected of SciPy."""
        return bool(((self.violations == 0) | (self.violations <= INFEASIBLE * self._lengths)).all())

    def weights(self, y: Vector) -> list[Vector]:
        """The multipliers y of the rows, as one for each value of each constraint."""
        weights = self._rows.weights(y[: self._rows.count])
        return [weights[place.start : place.stop] for place in self._places]

    def is_next_to_a_minimizer(self, point: Point, first_f: float) -> bool:
        """Whether f curves up along the active constraints, and Newton's step there would gain little."""
        sizes = self._sizes
        if not (self.is_feasible and point.has_finite_gradient() and is_finite(self._normals)):
            return False
        y = self._multipliers(g := point.g * sizes)
        is_active = (y > 0) | (self._is_equation & (self._lengths > 0))
        Z = _null_space(self._normals[is_active] / self._lengths[is_active, None])
        gain, step = float(y[is_active] @ self._c[is_active]), np.zeros(g.size)
        if Z.size:
            is_moved = np.count_nonzero(Z, axis=1) > 0
            W = np.subtract(to_dense(point.H.matrix()), self._curvature(y, is_moved))
            basis, slopes = (Z * sizes[:, None])[is_moved], g @ Z
            _, s, is_indefinite = dposv(basis.T @ W[is_moved][:, is_moved] @ basis, -slopes)
            if is_indefinite or not is_finite(s):
                return False
            gain += max(-float(slopes @ s) / 2, SHORT_MOVE * float(np.linalg.norm(slopes)))
            step = Z @ s
        return not gain_matters(point, first_f, gain, step * sizes, own_sizes(point))

    def _multipliers(self, g: Vector) -> Vector:
        """Those of the right sign that best explain g. SLSQP's own belong to the iterate before its last."""
        y = np.zeros(self._c.size)
        near = np.flatnonzero((self._c <= NEAR * self._lengths) & (self._lengths > 0))
        if near.size and (largest := np.abs(g).max()):
            units, is_equation = self._normals[near] / self._lengths[near, None], self._is_equation[near]
            shares = nnls(np.concatenate((units, -units[is_equation])).T, g / largest)[0]
            y[near] = shares[: near.size]
            y[near[is_equation]] -= shares[near.size :]
            y[near] *= largest / self._lengths[near]
        return y

    def _curvature(self, y: Vector, variables: Mask) -> Vector:
        """The Hessian of yᵀc in these variables. A constraint without a `hess` gets differences."""
        x, axes = self._x, np.arange(self._x.size)
        uneven = 1 + np.sin(axes + 1.0) / 2  # So that the changes in a Jacobian do not cancel.
        moved = moved_inside(self._box, x, SCIPY_STEP * uneven * self._sizes)
        W = np.zeros((x.size, x.size))
        for source, J, weights in zip(self._sources, self.jacobians, self.weights(y)):
            if weights.any() and source.constraint.hess:
                H = source.curvature(source.at(x), weights)
                W += np.nan if H is None else to_dense(H)
            elif weights.any() and not np.array_equal(J, _jacobian(source, moved)):  # It is not linear.
                for i in np.flatnonzero(variables & (moved != x)):
                    change = _jacobian(source, np.where(axes == i, moved, x)) - J
                    W[i] += weights @ change / (moved[i] - x[i])
        return W


def _jacobian(source: Given, x: Vector) -> Vector:
    J = source.jacobian_near(x)
    assert J is not None
    return to_dense(J)


def _null_space(normals: Vector) -> Vector:
    """An orthonormal basis of the moves along all the planes. A variable on its bound gets exact zeros."""
    is_axis = np.count_nonzero(normals, axis=1) == 1
    is_free = ~normals[is_axis].any(axis=0)
    _, singular, Vt = np.linalg.svd(normals[~is_axis][:, is_free])
    return np.eye(is_free.size)[:, is_free] @ Vt[np.count_nonzero(singular > DEPENDENT) :].T


def held_by_the_barrier(theirs: OptimizeResult, box: Box, x0: Vector, decrease: float) -> Mask:
    """The variables that trust-constr has left just inside an active bound.

    A bound is active if its multiplier would push the variable across it, against the curvature that the
    run's `decrease` of f implies.
    """
    push = theirs.v[-1]
    bound = np.where(push < 0, box.lower, box.upper)
    gap, way = np.abs(theirs.x - bound), np.abs(x0 - bound)
    way = np.where(way > 0, way, np.minimum(box.upper - box.lower, 1.0))
    with np.errstate(all="ignore"):
        return (gap < APPROACHED * way) & (np.abs(push) * way**2 > gap * decrease)
