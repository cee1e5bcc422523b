"""The first call of a function that mentions a solver is watched, so that the start costs one solve."""

from functools import partial

import numpy as np
import pytest
import scipy.integrate
from scipy.integrate import odeint, quad

import trustopt
import trustopt.optimize
from trustopt._tracer import mentions_a_solver

T = np.linspace(0, 3, 8)
DATA = 2 * np.exp(-0.7 * T)


def decay(p):
    return odeint(lambda y, t: -p[1] * y, p[0], T)[:, 0]


class Model:
    def __call__(self, p):
        return self.predict(p)

    def predict(self, p):
        return scipy.integrate.odeint(lambda y, t: -p[1] * y, p[0], T)[:, 0]


class Lazy:
    def __getattr__(self, name):
        raise RuntimeError("The search must run no code of the user's.")


def test_where_a_solver_is_seen():
    model, lazy = Model(), Lazy()
    through = [decay, lambda p: decay(p) - DATA, partial(decay), np.vectorize(decay), model, model.predict]
    assert all(map(mentions_a_solver, [*through, lambda p: model(p), lambda p: Model()(p)]))
    assert not any(map(mentions_a_solver, [np.sum, lambda p: np.exp(p) - DATA, lambda quad: lazy.of(quad)]))


def solves_near_the_start(fit, hide):
    points, solvers = [], {"odeint": odeint}

    def hidden(p):
        if type(p) is np.ndarray:
            points.append(p.copy())
        return solvers["odeint"](lambda y, t, p: -p[1] * y, p[0], T, (p,))[:, 0] - DATA

    def seen(p):
        return hidden(p) if odeint else None

    result = fit(hidden if hide else seen)
    assert result.x == pytest.approx([2, 0.7], rel=1e-5) and result.derivatives == "replayed autograd"
    return sum(np.allclose(p, 1, rtol=1e-6, atol=0) for p in points), result.nfev


@pytest.mark.parametrize(
    "fit",
    [
        lambda r: trustopt.least_squares(r, [1.0, 1.0]),
        lambda r: trustopt.optimize.least_squares(r, [1.0, 1.0]),
        lambda r: trustopt.minimize(lambda p: np.sum(r(p) ** 2), [1.0, 1.0]),
    ],
)
def test_the_start_is_solved_once(fit):
    (seen, calls), (_, calls_if_hidden) = (solves_near_the_start(fit, hide) for hide in (False, True))
    assert seen == 1 and calls <= calls_if_hidden


@pytest.mark.parametrize("keywords", [{}, {"weight": "cos", "wvar": 0.0}])
def test_a_solver_that_x_does_not_reach_is_a_constant(keywords):
    def residuals(p):
        return p[0] * np.exp(-p[1] * T) * quad(lambda t: 2 * t, 0, 1, **keywords)[0] - DATA

    result = trustopt.least_squares(residuals, [1.0, 1.0])
    assert result.x == pytest.approx([2, 0.7]) and result.derivatives == "replayed autograd"
    assert "solver" not in result.message


def test_a_solver_that_only_the_first_call_uses():
    known = {}

    def residuals(p):
        if not known:
            known["area"] = quad(lambda t: 2 * t, 0, 1)[0]
        return known["area"] * decay(p) - DATA

    result = trustopt.least_squares(residuals, [1.0, 1.0])
    assert result.x == pytest.approx([2, 0.7], rel=1e-5) and result.derivatives == "replayed autograd"
