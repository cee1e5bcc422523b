"""Each decision of the stopping tests, alone."""

import math
from types import SimpleNamespace

import autograd.numpy as anp
import numpy as np
import pytest
from functions import START, banana, rough

from trustopt import iterate
from trustopt._objectives.objective import Objective
from trustopt.stopping import (
    Jump,
    changing_curvature,
    choice_of_check,
    derivative_check,
    faces,
    progress,
    running_off,
    stationarity,
)
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.findings import Plateau
from trustopt.stopping.krylov_check import KrylovCheck
from trustopt.stopping.line_probe import LineProbe

EXTREMES = progress.Extremes(f=1.0, least_slope=1.0, greatest_slope=2.0, widest_radius=1.0)


def start(fun, x, **keywords):
    return next(iterate(fun, x, options={"stop": lambda state: None, "maxiter": 0}, **keywords))


def check(fun, x, **keywords):
    point = start(fun, x, **keywords).point
    with np.errstate(all="ignore"):
        return DenseCheck(point, Objective.of(point).sizes.typical, 1.0)


def move(s, **fields):
    known = {"length": 1.0, "decrease": 1.0, "predicted": 1.0, "slope_before": -2.0, "slope_after": 0.0}
    return progress.AcceptedMove(np.array(s, float), **known | fields)


@pytest.fixture(autouse=True)
def quiet_as_in_a_run():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(("slope", "length", "falls"), [(0.5, 0.5, True), (0.9, 0.5, False), (0.5, 2, False)])
def test_a_falling_gradient_needs_shorter_steps_too(slope, length, falls):
    assert progress.gradient_is_falling(slope, length, move([1]), EXTREMES) == falls


def test_leaving_a_saddle():
    assert progress.is_leaving_a_saddle(30, EXTREMES)
    assert not progress.is_leaving_a_saddle(5, EXTREMES)


def test_a_long_rejected_step_is_not_futile_but_one_below_the_noise_is():
    assert not progress.is_futile(1.0, 0.5, accepted=False, noise=1e-15)
    assert progress.is_futile(1e-16, 0.5, accepted=False, noise=1e-15)


def test_a_wrong_slope_shows_as_ratios_that_do_not_improve():
    assert progress.error_is_first_order([-1.0, -0.9, -0.9])
    assert not progress.error_is_first_order([-30.0, -7.0, -1.0])
    assert not progress.error_is_first_order([-math.inf] * 3)


def test_a_step_bounds_the_error_only_in_the_variables_that_it_moved():
    np.testing.assert_allclose(move([2, 0], decrease=1.5).slope_errors(0.0), [0.25, np.inf])


@pytest.mark.parametrize(
    ("values", "vanishing"), [([8, 4, 2, 1], True), ([8, 7, 5, 1], False), ([8, 4], False)]
)
def test_gains_shrink_only_on_the_way_to_infinity(values, vanishing):
    assert (
        running_off.gains_are_shrinking([progress.Landmark(np.ones(1), f) for f in values], 0.0) == vanishing
    )


def test_the_drift_is_tangent_to_a_power_law():
    v = running_off.path_tangent(np.array([8.0, 1 / 8]), np.array([2.0, 1 / 2]))
    assert v[0] * (1 / 8) + v[1] * 8 == pytest.approx(0)


def test_the_projected_gradient_decides_gtol():
    point = start(lambda x: x[0] + x[1] ** 2, [0.0, 1e-7], bounds=[(0, 1), (-1, 1)]).point
    assert stationarity.within_gtol(point, 1e-6)
    assert not stationarity.within_gtol(point, 1e-7)


@pytest.mark.parametrize(("offset", "within"), [(1e-9, True), (1e-4, False)])
def test_within_the_noise(offset, within):
    found = check(lambda x: 1 + (x[0] - 1) ** 2, [1 + offset])
    record = SimpleNamespace(
        x0=np.array([5.0]), f0=17.0, creep=0.0, short_step_error=0.0, tiny_step_error=0.0
    )
    assert stationarity.is_within_noise(found, found.newton(), record) == within


@pytest.mark.parametrize(("noise", "real"), [(0.0, True), (1e-7, False)])
def test_curvature_from_noise_is_not_real(noise, real):
    point = start(lambda x: anp.sum(x**2), [1.0, 1.0]).point
    H = point.H if real else type(point.H).of(1e6 * np.eye(2))
    found = DenseCheck(point.with_derivatives(0 * point.g, H), np.ones(2), 1.0)
    found.point.x, found.point.f = np.zeros(2), 0.0
    assert stationarity.curvature_is_real(found, SimpleNamespace(tiny_step_error=noise, f0=2.0)) == real


@pytest.mark.parametrize("n", [5, 200])
@pytest.mark.parametrize("least", [1.0, -0.5])
def test_both_checks_agree_with_the_eigenvalues(n, least):
    d = np.linspace(least, 9, n)
    state = start(lambda x: anp.sum(d * (x - 1) ** 2), np.ones(n))
    for found in (
        DenseCheck(state.point, np.ones(n), 1.0),
        KrylovCheck(state.point, np.ones(n), state.model.metric, 500),
    ):
        directions = found.nonpositive_directions()
        assert [v @ (d * v) < 0 for v in directions] == [True] * (least < 0)


def test_a_probe_tells_a_saddle_a_plateau_and_a_family_apart():
    record = SimpleNamespace(x0=np.array([1.0]), tiny_step_error=0.0, f_half_way=math.inf)
    saddle, plateau, family = (
        LineProbe(check(fun, [x]), record, 0.0).both_ways(np.ones(1))
        for fun, x in (
            (lambda x: anp.cos(x[0] - 2), 2.0),
            (lambda x: 1 + anp.exp(-x[0]), 60.0),
            (lambda x: 1 + 0 * x[0], 2.0),
        )
    )
    assert (type(saddle), plateau, family) == (Jump, Plateau(0), None)


@pytest.mark.parametrize(("slip", "wrong"), [(0.0, False), (1e-2, True)])
def test_one_value_and_two_slopes_agree_on_a_gradient(slip, wrong):
    point = start(
        lambda x: np.sum(np.cosh(x - 1)), np.ones(3), jac=lambda x: np.sinh(x - 1) + np.array([0, slip, 0])
    ).point
    assert (derivative_check.excess_over_the_model(point, np.ones(3), 0.0) == 0) != wrong
    assert derivative_check.gradient_disagrees(point) == wrong


@pytest.mark.parametrize("fun", [lambda x: abs(x[0] - 1), lambda x: (x[0] - 1) ** 2 + 1e-6 * rough(x)])
def test_a_kink_or_noise_is_not_blamed_on_the_gradient(fun):
    assert not derivative_check.gradient_disagrees(start(fun, [1.0], jac=lambda x: 0 * x).point)


@pytest.mark.parametrize(("s", "confirmed"), [([1, 2], True), ([1, 0], False), ([1, -1], False)])
def test_steps_confirm_a_gradient_only_if_they_move_every_variable_differently(s, confirmed):
    record = SimpleNamespace(last_measured_move=move(s))
    point = start(banana, START).point
    assert derivative_check.every_entry_confirmed_by_steps(point, np.ones(2), record, 0.0) == confirmed


@pytest.mark.parametrize(("power", "vanishing"), [(2, False), (4, True)])
def test_vanishing_curvature(power, vanishing):
    found = check(lambda x: (x[0] - 1) ** power, [1 + 1e-9 if power == 2 else 1.2])
    last = move([-0.1], length=0.1, slope_before=-0.02, slope_after=0.0)
    assert (changing_curvature.direction_of_vanishing_curvature(found, last) is not None) == vanishing


def test_degenerate_bounds_are_those_with_no_multiplier():
    point = start(lambda x: x[0] + x[1] ** 2, [0.0, 0.0, 2.0], bounds=[(0, 1), (0, 1), (2, 2)]).point
    assert faces.degenerate(point, 0.0).tolist() == [False, True, False]


@pytest.mark.parametrize(("fun", "reached"), [(anp.sqrt, True), (anp.log, False)])
def test_a_bound_that_is_never_met_counts_only_if_f_has_a_limit_there(fun, reached):
    point = start(lambda x: fun(x[0]), [1.0], bounds=[(0, 1)]).point
    assert faces.has_reached_its_bounds(Objective.of(point).at(np.array([1e-30])).detached(), 1.0) == reached


@pytest.mark.parametrize("gradients", [30, 80, 5000])
def test_the_search_for_negative_curvature_costs_no_more_than_the_run(gradients):
    newton, search = choice_of_check.costly_products(gradients, has_moved=True)
    assert newton <= search <= gradients
