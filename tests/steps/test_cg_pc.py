"""He's tables. Rounding alone moves k in the long runs of Tables 1 and 2, at times by two fifths."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quadratics import random_case, seeds

from trustopt import solve_subproblem
from trustopt._core import Exit, Hessian, Quadratic
from trustopt.steps.cg_pc import CGPC, FixedMuPC, Projection

he = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "paper_tables" / "he_examples.py"))
example, run = cache(he["example"]), he["run"]

TABLES_1_AND_2 = [  # example, a, l, μ, k as printed; then the optimal decrease
    (1, 1e4, 1, 0.01, 10, 9943149252.96),
    (1, 1e5, 1, 0.14, 15, 87287043492.4),
    (1, 1e6, 7, 11.05, 120, 286378727293.0),
    (1, 2e6, 20, 47.17, 375, 307420163540.0),
    (1, 3e6, 36, 97.13, 690, 315198199986.0),
    (1, 5e6, 63, 215.32, 1100, 322891272296.0),
    (1, 8e6, 111, 573.93, 1765, 328563170095.0),
    (1, 1e7, 146, 867.98, 2625, 330825665507.0),
    (2, 1e4, 1, 0.02, 10, 5720439569.65),
    (2, 1e5, 1, 0.19, 15, 55104853563.7),
    (2, 1e6, 1, 3.37, 20, 395961055835.0),
    (2, 1e7, 12, 86.58, 165, 1152965078810.0),
    (2, 1e8, 116, 2572.47, 1575, 1966605629700.0),
]


@pytest.mark.parametrize(("number", "a", "l", "mu", "k", "optimum"), TABLES_1_AND_2)
def test_tables_1_and_2(number, a, l, mu, k, optimum):
    H, c = example(number)
    result, exact = run(CGPC(), H, c, a), solve_subproblem(H, c, a, "exact")
    assert exact.decrease == pytest.approx(optimum, rel=1e-8)
    assert result.exit is Exit.BOUNDARY and result.l == l
    assert abs(result.mu - mu) <= 0.005 + 0.002 * mu
    assert result.k == k or k > 20

    # His test bounds the gradient r along the sphere, and duality bounds the error in m by ‖r‖²/2λ.
    divisor, multiplier = max(a, np.sqrt(a * np.linalg.norm(c))), exact.multiplier
    r = he["EPSILON"] * ((1 + multiplier) * divisor + np.linalg.norm(c))
    x = result.x * a / np.linalg.norm(result.x)
    shortfall = optimum + c @ x + x @ (H @ x) / 2
    assert abs(shortfall) <= r * r / (2 * multiplier) + 1e-11 * optimum  # `optimum` has twelve digits.


@pytest.mark.parametrize(("number", "a"), [(1, 1e7), (2, 1e8)])
def test_the_long_runs_contract_towards_the_solution(number, a):
    """This, and no count of steps, is what the method guarantees: the error falls in the norm of I + μH."""
    H, c = example(number)
    solution, errors = solve_subproblem(H, c, a, "exact", tol=1e-14).s, []

    def is_close(x, gradient):
        errors.append(x - solution)
        return np.linalg.norm(errors[-1]) <= 0.03 * a

    result = CGPC().run(Quadratic(c, Hessian.of(H)), a, is_close)
    squares = [error @ (error + result.mu * (H @ error)) for error in errors]
    assert result.exit is Exit.BOUNDARY and len(squares) > 50 and (np.diff(squares) < 0).all()


@pytest.mark.parametrize(
    ("method", "counts"),
    [
        (FixedMuPC(maxiter=15_000), [1495, 3445, 8690, None, None]),
        (Projection(maxiter=20_000, alpha=0.5), [2160, 5120, 11325, None, None]),
        (Projection(maxiter=20_000, alpha=0.25), [2900, 6610, 16610, None, None]),
    ],
    ids=["1.2", "1.3, α = 0.5", "1.3, α = 0.25"],
)
def test_tables_1_2_and_1_3(method, counts):
    for a, k in zip([2e6, 3e6, 5e6, 8e6, 1e7], counts):
        result = run(method, *example(1), a)
        assert result.exit is Exit.LIMIT if k is None else result.k == pytest.approx(k, rel=0.01)


@pytest.mark.parametrize("method", ["cg-pc", "fixed-mu-pc", "projection"])
@given(seeds, st.sampled_from(["convex", "indefinite", "singular", "hard", "saddle"]))
def test_tol_bounds_the_error_on_indefinite_models_too(method, seed, kind):
    case = random_case(seed, kind)
    step = solve_subproblem(case.H, case.g, 0.5, method, tol=1e-5, maxiter=20_000)
    assert step.decrease == pytest.approx(case.best(0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("number", "a", "l", "mu", "k", "optimum"), [TABLES_1_AND_2[i] for i in (0, 1, 2, 10)]
)
def test_the_public_step_has_his_figures_at_about_his_cost(number, a, l, mu, k, optimum):
    step = solve_subproblem(*example(number), a, "cg-pc")
    assert step.l == l and abs(step.mu - mu) <= 0.005 + 0.002 * mu and step.iterations == step.l + step.k
    assert step.decrease == pytest.approx(optimum, rel=1e-8)
    assert step.products <= 2.5 * (l + k)


@pytest.mark.parametrize("radius", [0.1, 3.0, 1e3])
@pytest.mark.parametrize("lowest", [-1e-3, -0.3, -50.0])
def test_an_eigenvalue_that_the_gradient_hides_is_found(lowest, radius):
    """CG and the projections never see the first variable, and converge as if H were positive definite."""
    w, g = np.r_[lowest, np.linspace(1, 3, 299)], np.r_[0.0, np.full(299, 0.1)]
    step = solve_subproblem(lambda v: w * v, g, radius, "cg-pc", tol=1e-6)
    assert step.decrease == pytest.approx(solve_subproblem(np.diag(w), g, radius, "exact").decrease, rel=1e-6)
