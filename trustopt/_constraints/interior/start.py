"""The first iterate: strictly inside the bounds, with slacks and multipliers on the central path."""

import numpy as np
from scipy import sparse

from trustopt._constraints.interior.barrier import BarrierProblem, Iterate
from trustopt._constraints.interior.newton import NewtonSystem
from trustopt._constraints.interior.scales import size_of_f, sizes_of_rows
from trustopt._constraints.program import Program, Sample
from trustopt._core import SMALL, Vector
from trustopt._core.box import Box
from trustopt._linalg.kkt import KKTFactorizer

INSIDE = 0.03
"""The least slack of a bound, as a share of its variable's size."""
SLACK, TELLING = 0.1, 1e-4
"""The most by which a row's slack is set above 0, as a share of its size. A row that is a difference of
nearly equal terms has far less room, so where its own value is above the second share, that is the guide."""
FIRST_MU = 0.1
"""As a share of the size of f."""
PULL = 0.1
"""A bound alone pushes a variable no farther away than its size over this."""
SHRINKAGE, MOST_TRIES = 0.1, 12


def inside_bounds(program: Program, x: Vector, sizes: Vector) -> Sample:
    """The values a little inside the bounds. The move is shortened if it leaves a function's domain."""
    box, share = program.box, INSIDE
    for _ in range(MOST_TRIES):
        moved = _moved_inside(x, box, share * sizes)
        if (sample := program.at(moved)).is_regular() or np.array_equal(moved, x):
            break
        share *= SHRINKAGE
    return sample


def _moved_inside(x: Vector, box: Box, distances: Vector) -> Vector:
    distances = np.minimum(distances, (box.upper - box.lower) / 2)
    moved = np.minimum(np.maximum(x, box.lower + distances), box.upper - distances)
    return np.minimum(
        np.maximum(moved, np.nextafter(box.lower, box.upper)), np.nextafter(box.upper, box.lower)
    )


def first_iterate(problem: BarrierProblem, factorizer: KKTFactorizer) -> Iterate:
    """This also sets the problem's first μ, and the pull that is proportional to it."""
    sample = problem.start
    program, sizes, first = problem.program, np.maximum(problem.sizes, sample.magnitudes), problem.equalities
    f_size = size_of_f(sample, program.hessian(sample, np.zeros(problem.rows)), sizes) or abs(sample.f) or 1.0
    row_sizes, gaps = sizes_of_rows(sample, sizes)[first:], problem.gaps(sample.x)
    c = sample.c[first:]
    room = np.where(np.abs(c) > TELLING * row_sizes, np.abs(c), SLACK**2 * row_sizes)
    slacks = np.maximum(c, np.minimum(room, SLACK * row_sizes))
    s = np.concatenate((slacks, gaps))

    problem.mu = FIRST_MU * f_size * min(1.0, problem.n / s.size) if s.size else 0.0
    problem.pull = problem.onto_variables(PULL * problem.signs / np.maximum(gaps, sizes[problem.bounded]))
    problem.first_mu, problem.first_f_size = problem.mu, f_size
    point = Iterate(problem, sample, slacks, np.concatenate((np.zeros(first), problem.mu / s)))
    if not first:
        return point
    # With a diagonal in the place of the Hessian, Newton's equations give least-squares multipliers.
    diagonal = f_size / sizes**2
    W = np.diag(diagonal) if problem.n <= SMALL else sparse.diags_array(diagonal, format="csr")
    y = NewtonSystem(problem, point, W, factorizer).factored().tangential.y[:first]
    return Iterate(problem, sample, slacks, np.concatenate((y, point.z)))
