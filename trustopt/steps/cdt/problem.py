"""A dense CDT subproblem in the axes of its ellipsoid, and the record of a search for its solution.

Equation numbers here and in the methods are those of Y. Yuan, "Matrix computation problems in trust
region algorithms for optimization", §3.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from trustopt._core import EPS, Matrix, Vector
from trustopt._linalg.secular import sphere_crossing


def step_to_boundary(start: Vector, direction: Vector, radius: float) -> float:
    """The t ≥ 0 with ‖start + t·direction‖ = radius, from inside; inf if the direction is 0."""
    if not (length := float(norm(direction))):
        return np.inf
    start = start / radius
    return sphere_crossing(float(start @ direction) / length, 1 - float(start @ start)) * radius / length


@dataclass(frozen=True)
class DenseProblem:
    """Minimize m(x) = gᵀx + ½xᵀHx subject to ‖x‖ ≤ radius and ‖sigma·x + c‖ ≤ xi."""

    H: Matrix
    g: Vector
    radius: float
    sigma: Vector
    """The singular values of A, falling, and padded with zeros to the length of x."""
    c: Vector
    xi: float
    center: Vector
    """A point strictly inside both sets."""

    def value(self, x: Vector) -> float:
        return float(self.g @ x + x @ self.H @ x / 2)

    def residual(self, x: Vector) -> Vector:
        return self.sigma * x + self.c

    def excess(self, x: Vector) -> Vector:
        """½(‖x‖² − radius², ‖r‖² − xi²): at most 0 where x is feasible, and the gradient of the dual."""
        r = self.residual(x)
        return np.array([x @ x - self.radius**2, r @ r - self.xi**2]) / 2

    def normals(self, x: Vector) -> Matrix:
        """The gradients of `excess`, as two columns."""
        return np.column_stack([x, self.sigma * self.residual(x)])

    def penalized(self, mu: float) -> tuple[Matrix, Vector]:
        """The Hessian and the linear term of m + ½μ‖r‖²."""
        return self.H + np.diag(mu * self.sigma**2), self.g + mu * self.sigma * self.c

    def made_feasible(self, x: Vector) -> Vector:
        """x if it is feasible to rounding; else the last feasible point on the way from the center."""
        d, fraction = x - self.center, 1.0
        if norm(x) > self.radius * (1 + 4 * EPS):
            fraction = step_to_boundary(self.center, d, self.radius)
        if norm(self.residual(x)) > self.xi + 4 * EPS * (self.xi + norm(self.c)):
            fraction = min(fraction, step_to_boundary(self.residual(self.center), self.sigma * d, self.xi))
        return x if fraction >= 1 else self.center + fraction * d


class Search:
    """Keeps the best feasible point and the best lower bound so far. The optimum lies between the two."""

    def __init__(self, problem: DenseProblem, tol: float, maxiter: int, offset: float) -> None:
        self.problem, self.tol, self.maxiter = problem, tol, maxiter
        self.offset = offset
        """What the variables outside `problem` add to the model. `tol` is relative to the whole."""
        self.x, self.value = problem.center, problem.value(problem.center)
        self.multipliers = np.zeros(2)
        self.lower_bound = -np.inf
        self.iterations = self.factorizations = 0
        self.searched_locally = False
        self._rounding = 0.0
        self.consider(np.zeros_like(self.x))

    @property
    def gap(self) -> float:
        return max(0.0, self.value - self.lower_bound)

    @property
    def solved(self) -> bool:
        return self.gap <= self.tol * abs(self.value + self.offset) + self._rounding

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.maxiter

    def consider(self, x: Vector) -> None:
        """Make x feasible, and keep it if it is the best so far."""
        x = self.problem.made_feasible(x)
        if (value := self.problem.value(x)) < self.value:
            self.x, self.value = x, value

    def consider_dual(self, x: Vector, multipliers: Vector) -> float:
        """Take note of a global minimizer of the Lagrangian, and return the dual function (3.11) there."""
        p = self.problem
        dual = p.value(x) + float(multipliers @ p.excess(x))
        terms = abs(x) @ (abs(p.g) + abs(p.H) @ abs(x))
        rounding = 20 * EPS * (terms + multipliers @ [p.radius**2, p.xi * (p.xi + norm(p.c))])
        if dual >= self.lower_bound - rounding:
            self.lower_bound, self.multipliers, self._rounding = dual, multipliers, rounding
        self.consider(x)
        return dual
