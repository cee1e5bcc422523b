"""Black boxes as simulators are: with few digits, with single precision inside, or with idle variables."""

from collections import Counter

import numpy as np
import pytest
from functions import rough, untraceable
from scipy.optimize import rosen

from trustopt import least_squares, minimize
from trustopt._core.box import Box
from trustopt._objectives.differences.noise import noise_along_a_line

BLACK_BOX = {"jac": "2-point"}
PHASE = np.linspace(0, 1, 40)
WIGGLE = 0.01 * np.cos(7 * np.arange(PHASE.size))


def noise_of(f, x, move):
    def evaluate(points):
        return np.array([[f(point[0])] for point in points])

    return noise_along_a_line(evaluate, np.array([x]), np.array([move]), Box.everywhere(1))[0]


def test_a_staircase_shows_its_last_digit():
    moves = np.geomspace(1e-4, 3e-3, 30)
    found = np.array([noise_of(lambda x: 27.2 * round(np.exp(x), 4), 0.3, move) for move in moves]) / 27.2
    assert found.max() < 1.5e-4
    assert np.count_nonzero(found > 0.2e-4) >= 27  # By chance, the stairs may be perfectly even.


@pytest.mark.parametrize("f", [np.exp, lambda x: abs(x - 0.3031), lambda x: x + (abs(x - 0.3) > 0.004)])
def test_a_curve_a_kink_and_a_jump_are_no_staircase(f):
    assert noise_of(f, 0.3, 1e-3) < 1e-14


@pytest.mark.parametrize("move", np.linspace(0.8, 2.5, 8))
def test_the_flank_of_a_peak_is_not_noise(move):
    assert noise_of(lambda x: x * x + 50 * np.exp(-x * x) + 1e-9 * rough(x), 0.0, move) < 1e-7


@pytest.mark.parametrize("start", [(0.6, 1.5), (1.4, 0.7), (0.5, 0.5), (1.3, 1.6)])
@pytest.mark.parametrize(
    ("printed", "unit"),
    [
        (lambda f: float(f"{f:.6g}"), 1e-5),
        (lambda f: round(f, 4), 1e-4),
        (lambda f: float(np.float32(f)), 1e-7),
    ],
)
def test_a_value_that_is_read_from_text_is_minimized_to_its_last_digits(printed, unit, start):
    def energy(x):
        u, v = x - 1
        return 1 + float(np.log1p((u + v) ** 2 + (30 * (u - v)) ** 2))

    result = minimize(lambda x: printed(energy(x)), start, **BLACK_BOX)
    assert result.success
    assert energy(result.x) < 1 + 20 * unit


@pytest.mark.parametrize("start", [0.0, 1.0, -50.0])
@pytest.mark.parametrize("returned", [float, np.float32])
def test_noise_does_not_pass_for_the_curvature_of_a_valley(returned, start):
    years = 2000 + 20 * PHASE
    y = 2 + 2 * PHASE + WIGGLE

    def fun(p):
        a, b = p.astype(np.float32)
        return returned(np.sum((a + b * years.astype(np.float32) - y) ** 2))

    result = minimize(fun, [start, start], **BLACK_BOX)
    assert result.success
    least = np.linalg.lstsq(np.vander(PHASE, 2), y)[1][0]
    assert np.sum((result.x[0] + result.x[1] * years - y) ** 2) < 1.03 * least


def test_single_precision_inside_is_noticed_long_before_a_stall():
    def model(p):
        return p[0] * np.exp(-5 * p[1] * PHASE) + p[2]

    y = model([3, 0.7, 1]) + WIGGLE
    results = [
        minimize(lambda p: np.sum((model(p).astype(np.float32) - y) ** 2), start, **BLACK_BOX)
        for start in ([3.2, 0.6, 1.1], [2.5, 0.8, 0.8], [3.6, 0.55, 1.2], [2.7, 0.9, 1.2])
    ]
    assert all(result.success and result.fun < WIGGLE @ WIGGLE for result in results)
    assert sum(result.nfev for result in results) < 2400


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
@pytest.mark.parametrize("spins", [4, 5, 7, 10])
def test_angles_whose_effects_cancel_at_the_start_keep_their_scale(spins):
    """The neighbours of a flipped spin feel no force, at any angle, until others have turned."""
    start = np.where(np.arange(spins) == spins // 2, np.pi, 0.0)
    result = minimize(untraceable(lambda t: -np.sum(np.cos(np.diff(t)))), start)
    assert result.success
    assert result.fun == pytest.approx(1 - spins)
    assert np.abs(result.x).max() < 100


@pytest.mark.parametrize("offset", [1e13, 3e13])
@pytest.mark.parametrize("constant", [0.0, 1.0])
@pytest.mark.parametrize("has_jac", [False, True])
def test_a_ridge_a_few_hundred_doubles_wide_is_left(has_jac, constant, offset):
    def fun(x):
        return constant + (x[0] - offset) ** 2 - abs(x[0] - offset)

    jac = (lambda x: 2 * (x - offset) - np.sign(x - offset)) if has_jac else "2-point"
    assert minimize(untraceable(fun), [offset], jac=jac).fun == pytest.approx(constant - 0.25, abs=1e-3)


@pytest.mark.parametrize("start", [1.0, 1.1])
def test_the_users_steps_give_way_where_they_cannot_resolve_the_jacobian(start):
    t, y = 100 + 10 * PHASE, 1 + PHASE + 30 * WIGGLE
    result = least_squares(
        lambda p: np.polyval(p, t) - y, start * np.polyfit(t, y, 5), diff_step=1e-5, **BLACK_BOX
    )
    assert result.success
    assert 2 * result.cost == pytest.approx(np.linalg.lstsq(np.vander(PHASE, 6), y)[1][0], rel=1e-5)


def test_no_forward_gradient_is_taken_where_the_hessian_is_then_measured():
    calls = []

    def fun(x):
        calls.append(x.copy())
        return rosen(x)

    assert minimize(fun, [-1.2, 1.0], **BLACK_BOX).success
    first_moved = Counter(x[1] for x in calls)  # A point and its differences along x[0] share their x[1].
    assert sum(count > 3 for count in first_moved.values()) <= 2


@pytest.mark.parametrize("distance", [0.0, 0.03, 0.1])
def test_a_noisy_run_that_starts_near_its_answer_succeeds(distance):
    def bowl(x):
        return (x[0] - 2) ** 2 + 5 * (x[0] + x[1] - 3) ** 2

    result = minimize(lambda x: 1 + bowl(x) + 1e-4 * rough(x), [2 + distance, 1 - distance], **BLACK_BOX)
    assert result.success
    assert bowl(result.x) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_poor_start_does_not_make_an_ordinary_minimum_seem_to_be_zero(seed):
    t = 1.7e9 + 3e3 * (2 * PHASE - 1)
    y = 2 + PHASE - 2 * PHASE**2 + np.roll(WIGGLE, seed)
    result = least_squares(lambda p: p[0] + p[1] * t + p[2] * t**2 - y, np.ones(3), **BLACK_BOX)
    assert result.success
    assert 2 * result.cost < 1.05 * np.linalg.lstsq(np.vander(PHASE, 3), y)[1][0]
