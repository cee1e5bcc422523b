"""Carries the solution of a problem's smooth form back to the problem with the kinks."""

import numpy as np

from trustopt._constraints.interior.landing import Solution
from trustopt._constraints.interior.optimality import OVER_NOISE, accuracy_sizes, is_feasible
from trustopt._constraints.program import SmoothForm
from trustopt._core import Vector


def of_original(program: SmoothForm, solution: Solution, sizes: Vector, rtol: float) -> Solution | None:
    """None if the relaxation has gained from its freedom, as it does where a larger |u| would be better."""
    relaxed, sample, nearby = solution.sample, solution.sample.of_user, solution.nearby.of_user
    n, rows = sample.x.size, sample.c.size
    y = solution.y[:rows]
    mismatch = abs(sample.f - relaxed.f) + np.abs(y) @ np.abs(sample.c - relaxed.c[:rows])
    forces = np.abs(nearby.g) + np.abs(y) @ nearby.abs_A
    allowed = rtol * forces @ accuracy_sizes(sample, sizes) + OVER_NOISE * nearby.f_noise
    if not (mismatch <= allowed and is_feasible(sample, sizes)):
        return None
    is_on_a_kink = program.is_on_a_kink(solution.nearby, solution.active)
    W = None if is_on_a_kink else sample.program.hessian(nearby, y)
    return Solution(sample, y, solution.active[:rows], solution.sides[:n], nearby, W, is_on_a_kink)
