from dataclasses import replace

import numpy as np
import pytest

from trustopt import Exit, Step, check_step_solver
from trustopt.steps.cauchy import Cauchy


def steepest_descent(model):
    """A user's solver, right in the Euclidean norm alone."""
    slope = np.linalg.norm(model.g)
    direction = -model.g / (slope or 1)
    curvature = direction @ (model.H @ direction)

    def within(radius):
        t = min(radius, slope / curvature) if curvature > 0 else radius * bool(slope)
        return Step(t * direction, t * slope - t * t * curvature / 2, t, Exit.BOUNDARY)

    return within


def spoiled(spoil):
    return lambda model: lambda radius: spoil(Cauchy()(model), radius, model)


def reusing_a_buffer(model):
    within, buffer = Cauchy()(model), np.empty(len(model.g))
    return lambda radius: replace(step := within(radius), s=np.add(step.s, 0, out=buffer))


def test_a_sound_solver_passes_and_metrics_are_asked_for_only_on_request():
    check_step_solver(steepest_descent)
    with pytest.raises(AssertionError, match="diagonal norm"):
        check_step_solver(steepest_descent, metrics=True)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (spoiled(lambda within, r, m: within(1.01 * r)), "outside the region"),
        (spoiled(lambda within, r, m: within(0.1 * r)), "less than half"),
        (spoiled(lambda within, r, m: replace(within(r), decrease=1.0)), "decrease is reported"),
        (spoiled(lambda within, r, m: replace(within(r), norm=r)), "norm is reported"),
        (spoiled(lambda within, r, m: replace(within(r), s=m.g * np.nan)), "not a finite array"),
        (spoiled(lambda within, r, m: within(r).s), "not a Step"),
        (spoiled(lambda within, r, m: (within(r), m.g.fill(0))[0]), "changed the model"),
        (
            spoiled(lambda within, r, m: (np.linalg.cholesky(m.H.matrix()), within(r))[1]),
            "indefinite.*LinAlgError",
        ),
        (reusing_a_buffer, "overwrote"),
    ],
)
def test_each_fault_is_named(solver, message):
    with pytest.raises(AssertionError, match=message):
        check_step_solver(solver)


@pytest.mark.parametrize("solver", [Cauchy, "cauchy"])
def test_only_a_solver_is_taken(solver):
    with pytest.raises(TypeError, match="step solver"):
        check_step_solver(solver)
