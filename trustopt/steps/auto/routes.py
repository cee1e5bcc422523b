"""The ways in which `auto` can solve a large subproblem, each with its price in counted work."""

from __future__ import annotations

import math
from dataclasses import dataclass

from trustopt._core import Hessian
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.grids import Arrangement
from trustopt._linalg.pricing import Factoring, compressing, krylov_work, pattern_of
from trustopt._linalg.reusable import (
    Preconditioner,
    by_a_sample,
    by_compressed_factors,
    by_factors,
    by_grid_multigrid,
    by_multigrid,
)
from trustopt.steps.auto.krylov import Effort

FACTORIZATIONS_IN_A_STEP = 2.5
"""What an exact step takes, on average."""
POINTS_SERVED = 5
"""The points for which a preconditioner lasts."""
FACES_IN_A_STEP = 3
"""The faces of the box on which a step solves, while the bounds that it meets are changing."""
WORTH_REUSING = 3000
"""A factorization that costs less counted work than this, or than a few solves, is never reused."""


@dataclass
class Route:
    """A way to solve the subproblem: CG with a preconditioner, or exact steps."""

    name: str
    price: float
    """What the run must have spent since its last set-up before it takes this route."""
    work: float
    """The work of a step that cuts the residual tenfold. It is an estimate until the route has been taken."""
    preconditioner: Preconditioner | None = None
    """None for exact steps, and for plain CG."""
    is_exact: bool = False
    work_on_new_faces: float = 0.0
    """The work of a step that meets new bounds, and so must solve on several faces of the box."""
    has_failed: bool = False
    """Whether its set-up has found H unsuitable."""
    _digits: float = 1.0

    def measure(self, effort: Effort) -> None:
        """Update `work` by one point's steps. Older points count for half as much each time."""
        digits = self._digits / 2 + min(effort.digits, 1.0)
        work = effort.work / max(effort.digits, 1.0)
        self.work, self._digits = (self.work * self._digits / 2 + work) / digits, digits


def exact_step_work(prices: Factoring, factorizations: float = FACTORIZATIONS_IN_A_STEP) -> float:
    return prices.assembly + factorizations * (prices.factor + 2 * prices.solve + 30)


def matrix_free_routes(H: Hessian) -> list[Route]:
    """The routes that need no sparsity pattern."""
    return _preconditioned(H, by_a_sample(H) or by_grid_multigrid(H))


def multigrid_routes(H: Hessian) -> list[Route]:
    """The route that needs a sparse pattern, but no factors. A few fields on a line are a narrow band."""
    grid = H.terms.grid() if H.terms else None
    is_chain = grid is not None and len(grid.shape) > len(Arrangement(grid.shape).nodes) == 1
    return [] if is_chain else _preconditioned(H, by_multigrid(pattern_of(H)))


def compressed_routes(H: Hessian, prices: Factoring, factorizer: Factorizer) -> list[Route]:
    """The route for a dense H, whose factors do not depend on any fill."""
    return _preconditioned(H, by_compressed_factors(compressing(H, prices, factorizer)), is_for_one_face=True)


def factored_routes(H: Hessian, prices: Factoring) -> list[Route]:
    """Exact steps, and CG with the factors of an earlier point where a factorization costs many solves."""
    exact = exact_step_work(prices)
    if exact == math.inf:
        return []
    is_worth_reusing = prices.assembly + prices.factor > max(WORTH_REUSING, 6 * prices.solve)
    reused = _preconditioned(H, by_factors(prices) if is_worth_reusing else None, is_for_one_face=True)
    name, on_faces = f"exact with {prices.kind} factors", FACES_IN_A_STEP * exact
    return [*reused, Route(name, 3 * exact, exact, is_exact=True, work_on_new_faces=on_faces)]


def marquardt_routes(prices: Factoring) -> list[Route]:
    """The route of a sparse fit. It reuses no factors: JᵀJ is stiffest along directions that turn with x."""
    work = exact_step_work(prices, factorizations=1)
    return [Route(f"Levenberg–Marquardt steps with {prices.kind} factors", work, work, is_exact=True)]


def _preconditioned(
    H: Hessian, preconditioner: Preconditioner | None, is_for_one_face: bool = False
) -> list[Route]:
    if preconditioner is None:
        return []
    iteration, build = krylov_work(H) + preconditioner.solve_work, preconditioner.build_work
    work = preconditioner.iterations * iteration + build / POINTS_SERVED
    on_faces = FACES_IN_A_STEP * (work + build if is_for_one_face else work)
    name = f"CG preconditioned by {preconditioner.name}"
    return [Route(name, build / 2, work, preconditioner, work_on_new_faces=on_faces)]
