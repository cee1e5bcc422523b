"""A user's own step with bounds and in fits, the messages for a broken part, and what a run prints."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

import cutest_like_problems
import trustopt
from trustopt import Exit, Hessian, Quadratic, Status, Step
from trustopt._core import to_dense
from trustopt.stopping import Jump

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.cos(40 * T)


def misfit(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def shifted(model):
    """A step that knows nothing of metrics or bounds: Newton's, with the least shift that fits."""
    w, V = np.linalg.eigh(to_dense(model.H.matrix()))
    a = V.T @ model.g

    def step_within(radius):
        shift = max(0.0, -1.01 * w[0]) + 1e-12 * abs(w).max()
        while np.linalg.norm(y := -a / (w + shift)) > radius:
            shift *= 1.5
        return Step(V @ y, -(a + w * y / 2) @ y, np.linalg.norm(y), Exit.BOUNDARY)

    return step_within


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}])
@pytest.mark.parametrize("method", [shifted, trustopt.step_solver("gltr"), trustopt.step_solver("dogleg")])
@pytest.mark.parametrize("n", [2, 60])
def test_a_step_keeps_to_bounds(n, method, options):
    target = np.linspace(-2, 2, n) + 0.3

    def f(x):
        assert np.all(np.abs(x) <= 1)
        return np.sum(np.cosh(x - target)) + np.sum((x[1:] - x[:-1]) ** 2) / 100

    result = trustopt.minimize(f, np.zeros(n), method=method, bounds=(-1, 1), options=options)
    peer = scipy.optimize.minimize(f, np.zeros(n), bounds=[(-1, 1)] * n, tol=1e-14)
    assert result.success and result.x == pytest.approx(peer.x, abs=1e-5)


@pytest.mark.parametrize("keywords", [{}, {"bounds": (0, [2, 9, 9])}, {"loss": "soft_l1", "f_scale": 0.01}])
@pytest.mark.parametrize("entry", [trustopt.least_squares, trustopt.optimize.least_squares])
def test_a_step_solves_a_fit(entry, keywords):
    models = []
    fit = entry(misfit, [1.0, 1, 0], method=lambda model: models.append(model) or shifted(model), **keywords)
    peer = scipy.optimize.least_squares(misfit, [1.0, 1, 0], ftol=1e-14, xtol=1e-14, gtol=1e-14, **keywords)
    assert fit.success and len(models) > 2 and fit.x == pytest.approx(peer.x, rel=1e-5)


@pytest.mark.parametrize("method", ["dogleg", shifted])
def test_curve_fit_takes_a_step_too(method):
    arguments = lambda t, a, b, c: a * np.exp(-b * t) + c, T, Y, [1, 1, 0]
    ours, theirs = (
        trustopt.optimize.curve_fit(*arguments, method=method),
        scipy.optimize.curve_fit(*arguments),
    )
    assert ours[0] == pytest.approx(theirs[0], rel=1e-5) and ours[1] == pytest.approx(theirs[1], rel=1e-3)


@pytest.mark.parametrize(
    ("entry", "function"), [(trustopt.minimize, rosen), (trustopt.least_squares, misfit)]
)
def test_constraints_are_not_solved_without_the_step_that_was_asked_for(entry, function):
    with pytest.raises(ValueError, match="'shifted' cannot handle constraints"):
        entry(function, np.ones(3), method=shifted, constraints={"type": "ineq", "fun": np.sum})


def test_a_method_that_takes_bounds_need_not_take_constraints():
    with pytest.raises(ValueError, match="'l-bfgs' cannot handle constraints"):
        trustopt.minimize(rosen, np.ones(3), method="l-bfgs", constraints={"type": "ineq", "fun": np.sum})


def test_a_sound_step_that_rests_on_more_than_the_model_is_not_accused():
    problem, auto = cutest_like_problems.get("PALMER6A"), trustopt.step_solver("auto")
    result = trustopt.minimize(problem.fun, problem.x0, method=lambda m: auto(m), bounds=problem.bounds)
    assert result.fun == pytest.approx(problem.f_best, rel=1e-4)


def spoiled(change):
    return lambda model: lambda radius: change(shifted(model)(radius))


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda model: -model.g, r"returned an array of shape \(2,\), not a function"),
        (spoiled(lambda step: step.s), "no Step"),
        (spoiled(lambda step: replace(step, s=step.s[:, None])), r"shape \(2, 1\) as s"),
        (spoiled(lambda step: replace(step, decrease=None)), "None as the step's decrease"),
        (spoiled(lambda step: replace(step, s=step.s * np.nan)), "not finite"),
        (spoiled(lambda step: replace(step, decrease=-step.decrease)), r"must be −m\(s\)"),
        (spoiled(lambda step: replace(step, s=-step.s)), "leads uphill"),
        (lambda model: lambda radius: shifted(model)(np.inf), "ignores the radius"),
    ],
)
def test_a_broken_step_is_told_how(method, words):
    with pytest.raises((TypeError, ValueError), match=words):
        trustopt.minimize(rosen, [-1.2, 1], method=method)


def rule(**changes):
    sound = {"initial": lambda model: 1.0, "judge": lambda *_: True, "resize": lambda *_: 1.0}
    return {"radius_rule": SimpleNamespace(**sound | changes)}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (rule(initial=lambda model: 0), "initial.*positive number, but gave 0"),
        (rule(judge=lambda state, trial: None), "judge.*True or False, but gave None"),
        (rule(resize=lambda *_: None), "resize.*gave None"),
        (rule(resize=lambda *_: -1.0), "resize.*gave -1"),
        ({"model": lambda point, step: (point.g, point.H)}, "Quadratic.*a tuple"),
        ({"model": lambda point, step: Quadratic(point.g, np.eye(2))}, r"Hessian\.of"),
        ({"model": lambda point, step: Quadratic(point.g, Hessian.of(np.eye(3)))}, "for 3 variables"),
        ({"model": lambda point, step: Quadratic(point.g, point.H, np.eye(2))}, "metric"),
        ({"stop": lambda state: state.f < 1}, "stop gave False"),
        ({"stop": lambda state: Status("done", 0)}, "a whole number and then a message"),
        ({"stop": lambda state: Jump(np.zeros(3), 1.0)}, "Jump"),
    ],
)
def test_another_broken_part_is_told_how(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        trustopt.minimize(rosen, [-1.2, 1], options=options)


def test_disp_2_prints_each_iteration_as_it_ends_and_changes_nothing(capsys):
    printed = []
    result = trustopt.minimize(
        rosen, [-1.2, 1], options={"disp": 2}, callback=lambda x: printed.append(capsys.readouterr().out)
    )
    header, start, _ = printed[0].splitlines()
    assert header.split()[:2] == ["iter", "f"] and float(start.split()[1]) == pytest.approx(24.2)
    for text, row in zip(printed, result.history, strict=True):
        nit, f, *_, last = text.splitlines()[-1].split()
        assert (int(nit), float(f)) == (row["nit"], pytest.approx(row["f"]))
        assert (last != "rejected") == row["accepted"]
    assert "".join(printed).isascii() and result.history == trustopt.minimize(rosen, [-1.2, 1]).history


def test_disp_2_shows_the_free_gradient_of_a_fit_with_bounds(capsys):
    fit = trustopt.least_squares(misfit, [1.0, 1, 0], options={"disp": 2}, bounds=(0, [2, 9, 9]))
    last = capsys.readouterr().out.splitlines()[fit.nit + 1].split()
    assert int(last[0]) == fit.nit and float(last[2]) < 1e-4 * abs(fit.grad[0])


def test_disp_2_shows_the_violation_of_constraints(capsys):
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    trustopt.minimize(rosen, [-1.2, 1], constraints=disc, options={"disp": 2})
    header, start = (line.split() for line in capsys.readouterr().out.splitlines()[:2])
    assert header[2] == "violation" and float(start[2]) == pytest.approx(1.44)


def test_large_steps_and_states_print_briefly():
    n = 900
    H, g, A = np.eye(n), np.ones(n), np.eye(n)[:20]
    state = next(trustopt.iterate(lambda x: np.sum(np.cosh(x - 1)), np.zeros(n), method="steihaug"))
    for thing in (
        trustopt.solve_subproblem(H, g, 1.0, "cg-pc"),
        trustopt.solve_inequality_subproblem(lambda v: v, g, 1.0, A, np.full(20, 0.01)),
        state,
    ):
        assert len(repr(thing)) < 800 and "shape=(900,)" in repr(thing)


def test_a_solver_object_takes_its_policy_as_a_setting_and_not_as_an_option():
    with pytest.raises(ValueError, match="holds its own settings"):
        trustopt.minimize(np.sum, [0.0], method=trustopt.step_solver("gltr"), options={"policy": "ST"})
