"""Preconditioners for CG on a positive definite H, with their prices. A costly one serves many points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Hessian, Matrix, Quadratic, Vector
from trustopt._linalg.cholesky import Solve, dense_work
from trustopt._linalg.compressed import compress
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.grid_multigrid import grid_multigrid, grid_multigrid_work
from trustopt._linalg.multigrid import multigrid, multigrid_work
from trustopt._linalg.pricing import LARGEST_ASSEMBLED, Factoring

LEAST_DIAGONAL = 1e-280
"""Beyond this, dividing by a diagonal could overflow."""
SHIFT_IF_SINGULAR = 1e4 * EPS
"""This fraction of its diagonal makes a semidefinite matrix definite."""
SHIFT_IF_INEXACT = 1e-4
"""The same for an estimate from a sample."""
SHIFTS_IF_EXTENDED = (0.0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
"""The diagonal of an extended form exceeds H's largest eigenvalue, so even a tiny fraction of it tells."""


class Jacobi:
    """Divides by a positive diagonal."""

    def __init__(self, diagonal: Vector) -> None:
        self.diagonal, self._inverse = diagonal, 1 / diagonal

    def __call__(self, r: Vector) -> Vector:
        return r * self._inverse


def jacobi(H: Hessian) -> Jacobi | None:
    """Jacobi's preconditioner, if H's exact diagonal is cheap and positive."""
    diagonal = H.diagonal()
    if diagonal is None or not LEAST_DIAGONAL < diagonal.min() <= diagonal.max() < 1 / LEAST_DIAGONAL:
        return None
    return Jacobi(diagonal)


class Preconditioner(NamedTuple):
    """How to make one from a Hessian, and the counted work of that and of one solve."""

    name: str
    build: Callable[[Hessian, Quadratic], Solve | None]
    """It gets the Hessian to use, and the run's model. It gives None where the Hessian does not suit it."""
    build_work: float
    solve_work: float
    iterations: float = 4
    """About how many a step takes to cut the residual tenfold."""


def by_factors(prices: Factoring) -> Preconditioner:
    """The factors of H at an earlier point. Where H is indefinite, they are those of its convex part."""

    def build(H: Hessian, model: Quadratic) -> Solve | None:
        factorizer = Factorizer.of(model)
        solve = _factored(H.assemble(), factorizer, [SHIFT_IF_SINGULAR])
        if solve is None and (convex := H.damped(1.0)):
            return _factored(convex.assemble(), factorizer, [SHIFT_IF_SINGULAR])
        return solve

    return Preconditioner(
        f"reused {prices.kind} factors", build, prices.assembly + prices.factor, prices.solve, 3
    )


def by_compressed_factors(prices: Factoring | None) -> Preconditioner | None:
    """Factors of a dense H with the structure of running sums. A few products show if H lacks that."""

    def build(H: Hessian, model: Quadratic) -> Solve | None:
        pencil = compress(H, np.sqrt(np.abs(model.metric.solve(np.ones(H.n)))), Factorizer.of(model))
        if pencil is None or not (diagonal := pencil.diagonals()[0]).min() > 0:
            return None
        shifts = SHIFTS_IF_EXTENDED if H.extended else [SHIFT_IF_SINGULAR, SHIFT_IF_INEXACT]
        factor = pencil.with_diagonal(diagonal).least_shifted(shifts)
        return factor and factor.solve

    return prices and Preconditioner(
        f"{prices.kind} factors", build, prices.assembly + prices.factor, prices.solve
    )


def by_multigrid(pattern: Matrix | None) -> Preconditioner | None:
    works = None if pattern is None else multigrid_work(pattern)
    return works and Preconditioner("algebraic multigrid", lambda H, _: multigrid(H.assemble()), *works)


def by_grid_multigrid(H: Hessian) -> Preconditioner | None:
    """Multigrid for a stencil, which needs neither H's pattern nor its matrix."""
    grid = H.terms.grid() if H.terms else None
    if grid is None or (works := grid_multigrid_work(grid)) is None:
        return None

    def build(H: Hessian, model: Quadratic) -> Solve | None:
        diagonals = H.terms.diagonals() if H.terms else None
        return None if diagonals is None else grid_multigrid(diagonals, grid.shape)

    return Preconditioner("multigrid on its grid", build, *works, iterations=3)


def by_a_sample(H: Hessian) -> Preconditioner | None:
    """The factors of an estimate of H from a sample of the data's rows."""
    if H.terms is None or H.n > LARGEST_ASSEMBLED or (work := H.terms.sample_work()) == math.inf:
        return None
    factorizer = Factorizer()
    return Preconditioner(
        "a sample of the rows",
        lambda H, _: _factored(
            H.terms and H.terms.sample(), factorizer, [SHIFT_IF_SINGULAR, SHIFT_IF_INEXACT]
        ),
        work + dense_work(H.n),
        6e-4 * H.n**2,
    )


def _factored(matrix: Matrix | None, factorizer: Factorizer, shifts: Sequence[float]) -> Solve | None:
    if matrix is None or not (diagonal := matrix.diagonal()).min() > 0:
        return None
    factor = factorizer.pencil(matrix).with_diagonal(diagonal).least_shifted(shifts)
    return factor and factor.solve
