"""Chooses the most thorough check of the curvature that costs little beside the run itself."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from trustopt._core import SMALL, Exit, Hessian, Quadratic, Scaled, Vector, length_in
from trustopt._core.state import Point
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.face import OnFace
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian, ModelNorm
from trustopt._linalg.pricing import krylov_work
from trustopt._objectives.objective import Calls, Objective
from trustopt.models.gauss_newton import GaussNewtonHessian
from trustopt.steps import Steihaug
from trustopt.stopping.costly_check import CallBudget, CostlyCheck
from trustopt.stopping.curvature_check import CurvatureCheck, Start
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.krylov_check import KrylovCheck
from trustopt.stopping.progress import Progress
from trustopt.stopping.symmetry import shows_symmetry

LARGEST_DECOMPOSED = 400
"""Up to this n, an eigendecomposition takes some tens of milliseconds at most."""
SEARCH_FRACTION, LEAST_SEARCH = 1 / 15, 100
"""The products for the search for negative curvature: a fraction of those that the steps took, or this
many."""
SEARCH_AT_THE_START = 500
"""The same for a run that has taken no step. It has shown nothing of H, and has likely begun on a saddle."""
COSTLY_NEWTON_FRACTION, LEAST_COSTLY_NEWTON = 0.05, 4
"""Where products cost calls, those for Newton's step: a fraction of the run's gradients, or this many."""
LEAST_COSTLY_SEARCH, MOST_COSTLY_SEARCH = 20, 100
"""Between these, the search may then cost as much as the run so far. It ends sooner if CG converges."""
LONG_SEARCH, COMPLETE_SEARCH = 4, 2
"""Where a symmetry may hide a saddle, the search may cost the first multiple of the run, whose length shows
how slowly CG will converge. It ends at the second multiple of n, the only limit if no step was taken."""
EXPLORING_RUN = 16
"""A run with fewer points may have kept to a few directions."""


def choose_check(point: Point, model: Quadratic, progress: Progress) -> CurvatureCheck:
    """The check of `point.H`. `model` is the run's own at that point."""
    objective = Objective.of(point)
    calls, sizes = objective.hessian_calls(), objective.sizes.typical
    whole = point.H.whole if isinstance(point.H, OnFace) else point.H
    if calls is None or whole is model.H or whole.structure is None:
        check = _by_work(point, sizes, model, progress)
    else:
        check = _by_calls(point, sizes, model, progress, calls)
    check.start = Start(progress.x0, progress.f0)
    return check


def _by_work(point: Point, sizes: Vector, model: Quadratic, progress: Progress) -> CurvatureCheck:
    n, products = sizes.size, progress.products
    if n <= SMALL or (
        n <= LARGEST_DECOMPOSED and _dense_work(point.H) <= max(products / 3, 30) * krylov_work(point.H)
    ):
        return DenseCheck(point, sizes, progress.f0 - point.f)
    search = max(LEAST_SEARCH, int(SEARCH_FRACTION * products)) if products else SEARCH_AT_THE_START
    metric = _scaling_of(model, sizes) if isinstance(model.metric, ModelNorm) else model.metric
    is_whole_fit = isinstance(model.H, GaussNewtonHessian) and not isinstance(point.H, OnFace)
    return KrylovCheck(point, sizes, metric, search, model.H if is_whole_fit else None)


def _dense_work(H: Hessian) -> float:
    """The counted work of assembling H without a search for its pattern, and of decomposing it."""
    if H.explicit:
        assembly = 0.0
    elif H.structure and not H.structure.discovery_work():
        assembly = H.structure.assembly_work()
    else:
        assembly = H.n * krylov_work(H)
    return assembly + 0.06 * H.n**2 + 1e-4 * H.n**3


def costly_products(gradients: int, has_moved: bool) -> tuple[int, int]:
    """The most products for Newton's step and for the search, after a run that took this many gradients."""
    if not has_moved:
        return MOST_COSTLY_SEARCH, MOST_COSTLY_SEARCH
    newton = max(LEAST_COSTLY_NEWTON, int(COSTLY_NEWTON_FRACTION * gradients))
    return newton, max(newton, min(max(gradients, LEAST_COSTLY_SEARCH), MOST_COSTLY_SEARCH))


def _by_calls(
    point: Point, sizes: Vector, model: Quadratic, progress: Progress, calls: Calls
) -> CurvatureCheck:
    """For a quasi-Newton run, in which f's own Hessian comes from differences."""
    gradients = progress.points
    newton, search = costly_products(gradients, progress.move is not None)
    if progress.limited_memory and _may_be_confined(point, sizes, progress):
        longest = COMPLETE_SEARCH * sizes.size
        search = max(
            search, min(longest, LONG_SEARCH * gradients) if progress.first_step is not None else longest
        )
    elif progress.limited_memory and progress.points >= EXPLORING_RUN:
        search = newton  # The run itself would have met any negative curvature.
    thorough = max(search, LEAST_SEARCH, gradients)
    dense, fallback = cache(partial(DenseCheck, point, sizes, progress.f0 - point.f)), None
    if sizes.size <= LARGEST_DECOMPOSED:
        if calls.matrix_is_affordable(gradients) or calls.matrix <= newton * calls.product:
            return dense()
        if calls.matrix <= 2 * search * calls.product:
            # CG often converges for a small part of the matrix's price. If not, the matrix decides.
            search = thorough = min(search, calls.matrix // (2 * calls.product))
            fallback = dense
    budget = CallBudget(newton, search, thorough, fallback)
    return CostlyCheck(
        point, sizes, _scaling_of(model, sizes), _inverse_of(model, point.H, sizes), budget, progress
    )


def _may_be_confined(point: Point, sizes: Vector, progress: Progress) -> bool:
    """Whether a symmetry may have kept the run out of some directions, of which it then shows nothing."""
    if progress.first_step is None or progress.last_measured_move is None:
        return True
    free = ~point.H.held if isinstance(point.H, OnFace) else slice(None)
    return shows_symmetry((point.x - progress.x0)[free], progress.first_step[free], sizes[free])


def _inverse_of(model: Quadratic, H: Hessian, sizes: Vector) -> Solve:
    """r → B⁻¹r for the model's matrix B, on the same face of the box as f's Hessian H."""
    B = model.H
    if isinstance(B, LimitedMemoryHessian):
        return partial(B.solve, free=~H.held if isinstance(H, OnFace) else None)
    if isinstance(H, OnFace):
        model = replace(model, H=OnFace.balanced(B, H.held, model.g, sizes))
    return partial(_solve_with_model, model, sizes)


def _solve_with_model(model: Quadratic, sizes: Vector, r: Vector) -> Vector:
    """B⁻¹r, for the model's matrix B. Where B is not definite, the region's metric stands in."""
    unbounded = 1e30 * length_in(model.metric, sizes)
    step = Steihaug()(Quadratic(-r, model.H, model.metric, 1e-6))(unbounded)
    return step.s if step.exit == Exit.INTERIOR else model.metric.solve(r)


def _scaling_of(model: Quadratic, sizes: Vector) -> Scaled:
    """The scales in which the model's matrix has a unit diagonal; or else the sizes."""
    if isinstance(model.H, LimitedMemoryHessian):
        return Scaled(np.sqrt(model.H.inverse_diagonal))
    diagonal = model.H.diagonal()
    return Scaled(diagonal**-0.5 if diagonal is not None and diagonal.min() > 0 else sizes)
