"""Constrained problems in which a variable is a large offset plus a small part, as a date is."""

import numpy as np
import pytest

import trustopt

pytestmark = pytest.mark.filterwarnings("ignore:This function cannot be traced")

JULIAN_DATE, UNIX_TIME, MILLISECONDS = 2.46e6, 1.7e9, 1e12
FREE = (-np.inf, np.inf)
ROOT_HALF = np.sqrt(0.5)


def bowl(u):
    return (u[0] - 2) ** 2 + (u[1] - 2) ** 2


def well(u):
    return -np.exp(-((u[0] - 1) ** 2) - (u[1] - 1) ** 2)


def disc(u):
    return 1 - u[0] ** 2 - u[1] ** 2


def valley(u):
    return 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2 + 1


def triangle(u):
    return np.array([4 - u[0] - 2 * u[1], 4 - 2 * u[0] - u[1], u[0] + u[1] + 3])


# f, the kind of constraint, the constraint, the bounds of the first variable, the start and the minimizer.
PROBLEMS = {
    "line": (bowl, "eq", lambda u: u[0] + 2 * u[1] - 1, FREE, [0.3, 0.7], [1, 0]),
    "circle": (lambda u: u[0] + u[1], "eq", disc, FREE, [0.3, -1.2], [-ROOT_HALF] * 2),
    "disc": (bowl, "ineq", disc, FREE, [0.1, -0.3], [ROOT_HALF] * 2),
    "inactive": (valley, "ineq", lambda u: disc(u) + 8, FREE, [-1.2, 1], [1, 1]),
    "well": (well, "ineq", lambda u: 1 - u[0] - u[1], (-2, np.inf), [0.1, 0.3], [0.5, 0.5]),
    "bound": (bowl, "ineq", disc, (-np.inf, 0.5), [0.1, 0.2], [0.5, np.sqrt(0.75)]),
    "box": (well, "eq", lambda u: u[0] - u[1] - 1, (-3, 4), [0.5, 0.2], [1.5, 0.5]),
    "wave": (
        lambda u: u[1] ** 2 - np.cos(u[0]),
        "eq",
        lambda u: u[1] - np.sin(u[0]),
        FREE,
        [0.6, 0.4],
        [0, 0],
    ),
    "parabola": (lambda u: u[0] - u[1], "ineq", lambda u: u[0] - u[1] ** 2, FREE, [3, 1.2], [0.25, 0.5]),
    "linear": (lambda u: -u[0] - u[1], "ineq", triangle, FREE, [0.2, 0.1], [4 / 3, 4 / 3]),
}


def black_box(function):
    return lambda x: function(np.frombuffer(bytes(memoryview(x))))


def by_complex_step(function):
    return lambda u: np.array([np.imag(function(u + 1e-30j * unit)) / 1e-30 for unit in np.eye(u.size)]).T


def solve(name, offsets, derivatives):
    f, kind, c, limits, start, best = PROBLEMS[name]

    def shifted(function):
        return lambda x: function(x - offsets)

    def jac(function):
        return shifted(by_complex_step(function)) if derivatives == "jac" else None

    hide = (lambda function: function) if derivatives == "traced" else black_box
    result = trustopt.minimize(
        hide(shifted(f)),
        offsets + start,
        jac=jac(f),
        bounds=[np.add(limits, offsets[0]), FREE],
        constraints={"type": kind, "fun": hide(shifted(c)), "jac": jac(c)},
    )
    return result, np.abs(result.x - offsets - best).max()


def tolerance(offset):
    return 1e-5 + 30 * np.spacing(offset)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "offsets, derivatives",
    [
        ((JULIAN_DATE, 0), "jac"),
        ((UNIX_TIME, 0), "traced"),
        ((UNIX_TIME, UNIX_TIME), "values"),
        ((MILLISECONDS, MILLISECONDS), "traced"),
    ],
)
def test_an_offset_does_not_move_the_answer(name, offsets, derivatives):
    result, error = solve(name, np.array(offsets), derivatives)
    assert result.success and error < tolerance(offsets[0])


@pytest.mark.parametrize("start", [[0, 0], [1.1 * UNIX_TIME, 1]])
def test_an_offset_that_shows_only_at_the_end(start):
    origin = np.array([UNIX_TIME, 0])
    inside = {"type": "ineq", "fun": lambda x: disc(x - origin)}
    result = trustopt.minimize(lambda x: bowl(x - origin), start, constraints=inside)
    assert result.success and np.abs(result.x - origin - ROOT_HALF).max() < tolerance(UNIX_TIME)


def test_a_black_box_that_rounds_the_offset():
    line = {"type": "eq", "fun": black_box(lambda x: x[0] + 2 * x[1] - (UNIX_TIME + 1))}
    f = black_box(lambda x: bowl(x - [UNIX_TIME, 0]))
    result = trustopt.minimize(f, [UNIX_TIME + 0.3, 0.7], constraints=line)
    assert result.success and np.abs(result.x - [UNIX_TIME + 1, 0]).max() < 2e-4


def test_deadlines_that_conflict_by_a_second_are_infeasible():
    window = {"type": "ineq", "fun": lambda t: np.array([t[0] - UNIX_TIME - 2, UNIX_TIME + 1 - t[0]])}
    result = trustopt.minimize(lambda t: t[0], [UNIX_TIME], constraints=window)
    assert not result.success and "Infeasible" in result.message


@pytest.mark.parametrize("hide", [lambda function: function, black_box])
def test_a_fit_and_its_errors_are_those_without_the_offset(hide):
    times = np.linspace(-5, 5, 41)
    data = 3 * np.exp(-(((times - 0.7) / 1.3) ** 2) / 2)

    def fit(offset):
        def residuals(p):
            return p[0] * np.exp(-(((times + offset - p[1]) / p[2]) ** 2) / 2) - data

        deadline = {"type": "ineq", "fun": hide(lambda p: offset + 1.5 - p[1] - p[2])}
        return trustopt.least_squares(hide(residuals), [2, offset, 1], constraints=deadline)

    plain, dated = fit(0.0), fit(UNIX_TIME)
    assert dated.success and dated.multipliers[0] > 0
    assert dated.x - [0, UNIX_TIME, 0] == pytest.approx(plain.x, abs=1e-5)
    assert dated.standard_errors() == pytest.approx(plain.standard_errors(), rel=1e-3)


@pytest.mark.parametrize("unit", [1.0, 2.0**-40])
@pytest.mark.parametrize("start", [[0, 1], [1e-9, 1], [1, 1]])
def test_a_distant_disc_is_found_in_any_unit(unit, start):
    def small_part(x):
        return x / unit - np.array([UNIX_TIME, 0])

    inside = {"type": "ineq", "fun": lambda x: disc(small_part(x))}
    result = trustopt.minimize(lambda x: bowl(small_part(x)), unit * np.array(start), constraints=inside)
    assert result.success and np.abs(small_part(result.x) - ROOT_HALF).max() < tolerance(UNIX_TIME)


@pytest.mark.parametrize("unit", [1.0, 2.0**-40])
def test_a_deadline_that_leaves_a_second_to_spare_is_not_active(unit):
    deadline = {"type": "ineq", "fun": lambda x: 5 - np.sum(x / unit - UNIX_TIME)}
    result = trustopt.minimize(lambda x: bowl(x / unit - UNIX_TIME), [0, 0], constraints=deadline)
    assert result.success and np.abs(result.x / unit - UNIX_TIME - 2).max() < tolerance(UNIX_TIME)
