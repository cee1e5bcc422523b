"""Sensitivities of odeint and solve_ivp, against closed forms and tight differences."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse
from scipy.integrate import odeint, solve_ivp
from scipy.interpolate import CubicSpline, interp1d
from scipy.linalg import expm
from solver_models import TIGHT, assert_right

TIMES = np.linspace(0, 6, 13)
METHODS = ["RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA"]
POSITIVE = st.floats(0.3, 3)


def logistic(p, t=TIMES):
    rate, capacity, first = p[:3]
    return capacity / (1 + (capacity / first - 1) * np.exp(-rate * t))


def growth(t, y, rate, capacity):
    return rate * y * (1 - y / capacity)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(POSITIVE, POSITIVE, st.sampled_from([1e-3, 1.0, 1e6]), st.sampled_from([1e-6, 1.0, 1e4]))
def test_logistic_growth_in_any_units(rate, first, amount, second):
    def model(p):
        return odeint(growth, p[2], TIMES * second, (p[0], p[1]), tfirst=True, atol=1e-9 * amount)

    x = [rate / second, 5 * amount, first * amount]
    assert_right(model, x, partial(logistic, t=TIMES * second), recorded_at=np.multiply(x, 1.2))


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(2, 5))
def test_linear_systems_whose_matrix_depends_on_x(seed, size):
    rng = np.random.default_rng(seed)
    (B, C), first = rng.normal(size=(2, size, size)) / size, rng.normal(size=size)

    def matrix(p):
        return p[0] * B + np.sin(p[1]) * C - np.eye(size) / 2

    def model(p):
        A = matrix(p)
        return odeint(lambda y, t: A @ y, first * p[2] ** 2, TIMES)

    assert_right(model, [0.8, 1.1, 1.5], lambda p: [expm(matrix(p) * t) @ first * p[2] ** 2 for t in TIMES])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rtol", "accuracy"), [(1e-3, 2e-3), (1e-7, 2e-5)])
def test_every_method(method, rtol, accuracy):
    def model(p):
        return solve_ivp(growth, (0, 6), p[2:], method, TIMES[1:], args=p[:2], rtol=rtol, atol=rtol / 100).y[
            0
        ]

    assert_right(model, [1.3, 5.0, 0.2], partial(logistic, t=TIMES[1:]), accuracy, recorded_at=[1, 4, 0.3])


@pytest.mark.parametrize("method", ["Radau", "BDF", "LSODA"])
def test_a_stiff_system(method):
    times = np.geomspace(1e-5, 5, 12)

    def matrix(p):
        return np.array([[-p[0], p[1], 0], [p[0], -p[1] - p[2], 0], [0, p[2], 0]])

    def model(p):
        return solve_ivp(
            lambda t, y: matrix(p) @ y, (0, 5), [1, 0, 0], method, times, rtol=1e-6, atol=1e-9
        ).y.T

    assert_right(
        model, [1e5, 3e4, 0.7], lambda p: [expm(matrix(p) * t)[:, 0] for t in times], 1e-4, step=1e-2
    )


def test_a_state_at_rest_whose_sensitivities_are_not():
    """The solver takes a few long steps, which say nothing about the mesh that the derivatives need."""

    def model(p):
        return odeint(lambda y, t: [y[1], p[0] * np.sin(3 * t) - p[1] * y[0]], [0, 0], TIMES)[:, 0]

    def truth(p):
        w = np.sqrt(p[1])
        return p[0] * (np.sin(3 * TIMES) - 3 / w * np.sin(w * TIMES)) / (p[1] - 9)

    assert_right(model, [0.0, 25.0], truth, step=5e-4)


def test_backwards_with_repeated_times():
    times = np.array([2.0, 1.5, 1.5, 0.0, -1.0])
    model = lambda p: odeint(growth, [p[2]], times, (p[0], p[1]), tfirst=True)  # noqa: E731
    assert_right(model, [1.3, 5.0, 4.0], partial(logistic, t=times - 2))


def test_times_that_depend_on_x():
    def model(p):
        return odeint(lambda y, t: p[0] * np.cos(t) - y, 1.0, p[1] + p[2] * TIMES)

    def truth(p):
        t = p[1] + p[2] * TIMES
        forced = p[0] * (np.cos(t) + np.sin(t)) / 2
        return forced + (1 - forced[0]) * np.exp(t[0] - t)

    assert_right(model, [1.3, 0.4, 0.8], truth, recorded_at=[1, 0, 1])


def test_the_last_step_at_an_end_that_depends_on_x():
    def model(p):
        path = solve_ivp(growth, (0, p[3]), [p[2]], args=(p[0], p[1]), rtol=1e-7, atol=1e-9)
        return [path.y[0, -1], path.t[-1] ** 2]

    assert_right(model, [1.3, 5.0, 0.2, 3], lambda p: [logistic(p, p[3]), p[3] ** 2], 1e-4, [1, 4, 0.3, 1])


def test_vectorized():
    def model(p):
        rates = lambda t, y: p[0] * y[:1, :] * (1 - y / p[1])  # noqa: E731
        return solve_ivp(rates, (0, 6), [p[2]], "BDF", TIMES, vectorized=True, rtol=1e-7, atol=1e-9).y

    assert_right(model, [1.3, 5.0, 0.2], logistic, 1e-4)


@pytest.mark.parametrize("method", ["RK45", "LSODA"])
def test_dense_output(method):
    def model(p):
        at = solve_ivp(
            growth, (0, 7), [p[2]], method, dense_output=True, args=p[:2], rtol=1e-8, atol=1e-10
        ).sol
        return np.concatenate([at(TIMES)[0], at(2.5), at(TIMES[1:] * p[3])[0], at(at(1.0)[0])])

    def truth(p):
        return logistic(p, np.r_[TIMES, 2.5, TIMES[1:] * p[3], logistic(p, 1.0)])

    assert_right(model, [1.3, 5.0, 0.2, 0.7], truth, recorded_at=[1, 4, 0.3, 0.9])


@pytest.mark.parametrize("method", ["RK45", "DOP853", "LSODA"])
def test_a_ball_that_bounces_at_terminal_events(method):
    def model(p):
        def floor(t, y):
            return y[0] - p[3]

        floor.terminal, floor.direction = True, -1
        t, state, seen = 0.0, [p[0], 0.0], []
        for _ in range(3):
            flight = solve_ivp(
                lambda t, y: [y[1], -p[1]], (t, 50), state, method, events=floor, rtol=1e-9, atol=1e-10
            )
            t, state = flight.t_events[0][0], [flight.y[0, -1] + 1e-12, -p[2] * flight.y_events[0][0, 1]]
            seen += [flight.t[-1], state[1]]
        return seen

    def truth(p):
        speeds = np.sqrt(2 * p[1] * (p[0] - p[3])) * p[2] ** np.arange(4)
        return np.c_[(2 * np.cumsum(speeds[:3]) - speeds[0]) / p[1], speeds[1:]]

    assert_right(model, [2.0, 9.8, 0.8, 0.1], truth, recorded_at=[2.5, 9, 0.7, 0.2])


def test_events_that_do_not_end_the_solution():
    def model(p):
        events = [lambda t, y: y[0] - p[1], lambda t, y: t - 2 * p[1]]
        found = solve_ivp(
            lambda t, y: [y[1], -(p[0] ** 2) * y[0]], (0, 7), [1, 0], events=events, rtol=1e-9, atol=1e-10
        )
        return np.concatenate([found.t_events[0], found.y_events[1][0]])

    def truth(p):
        angle, (w, c) = np.arccos(p[1]), p
        return [
            *np.array([angle, 2 * np.pi - angle, 2 * np.pi + angle]) / w,
            np.cos(2 * c * w),
            -w * np.sin(2 * c * w),
        ]

    assert_right(model, [1.2, 0.4], truth)


def infusion(p, t):
    """y′ = p₀ − p₁y until the time p₂, and −p₁y after it."""
    return p[0] / p[1] * -np.expm1(-p[1] * np.minimum(t, p[2])) * np.exp(-p[1] * np.maximum(t - p[2], 0))


SWITCHES = {
    "if": lambda t, end: 1.0 if t < end else 0.0,
    "where": lambda t, end: np.where(t >= end, 0.0, 1.0),
    "product": lambda t, end: 1.0 * (t <= end),
    "heaviside": lambda t, end: np.heaviside(end - t, 0.5),
    "sign": lambda t, end: (1 - np.sign(t - end)) / 2,
    "floor": lambda t, end: 1 - min(np.floor(t / end), 1.0),
    "list": lambda t, end: [1.0, 0.0, 0.0, 0.0, 0.0][int(t / end)],
}


@pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)
@pytest.mark.parametrize("moves", [False, True])
def test_a_switch_in_time(switch, moves):
    def model(p):
        return odeint(lambda y, t: p[0] * switch(t, p[2] if moves else 2.0) - p[1] * y, 0.0, TIMES)

    truth = lambda p: infusion([p[0], p[1], p[2] if moves else 2.0], TIMES)  # noqa: E731
    assert_right(model, [2.0, 0.7, 2.2], truth, 5e-5, recorded_at=[1.0, 1.0, 2.9])


def test_periodic_doses_whose_period_and_length_depend_on_x():
    def model(p):
        return odeint(lambda y, t: (p[0] if t % p[3] < p[2] else 0) - p[1] * y, 0.0, TIMES, hmax=0.1)

    def truth(p):
        return sum(infusion(p, np.maximum(TIMES - k * p[3], 0)) for k in range(4))

    assert_right(model, [2.0, 0.7, 0.6, 2.15], truth, 5e-5)


@pytest.mark.parametrize("solver", ["odeint", "RK45"])
def test_a_switch_that_the_state_reaches(solver):
    def model(p):
        def rates(t, y):
            if y[0] > p[2]:
                return -p[0] * y
            return -p[1] * y**2

        if solver == "odeint":
            return odeint(rates, 4.0, TIMES, tfirst=True)
        return solve_ivp(rates, (0, 6), [4.0], t_eval=TIMES, rtol=1e-9, atol=1e-10).y

    def truth(p):
        t = np.log(4 / p[2]) / p[0]
        return np.where(t > TIMES, 4 * np.exp(-p[0] * TIMES), 1 / (1 / p[2] + p[1] * np.abs(TIMES - t)))

    assert_right(model, [0.6, 0.9, 1.4], truth, 5e-5, recorded_at=[0.5, 1, 2])


def test_dry_friction():
    def model(p):
        rates = lambda t, y: [y[1], -p[0] * y[0] - p[1] * np.sign(y[1])]  # noqa: E731
        return solve_ivp(rates, (0, 6), [1, 0], t_eval=TIMES, rtol=1e-9, atol=1e-10).y[0]

    def truth(p):
        phase, offset = np.sqrt(p[0]) * TIMES, p[1] / p[0]
        swings = phase // np.pi
        return (1 - (2 * swings + 1) * offset) * np.cos(phase) + (-1) ** swings * offset

    assert_right(model, [1.3, 0.12], truth, 5e-5)


def test_a_store_that_runs_empty():
    def model(p):
        return odeint(
            lambda y, t: [-p[0], p[0] - p[1] * y[1]] if y[0] > 0 else [0, -p[1] * y[1]], [p[2], 0], TIMES
        )[:, 1]

    assert_right(model, [2.0, 0.7, 4.4], lambda p: infusion([p[0], p[1], p[2] / p[0]], TIMES), 5e-5)


def test_a_kink_that_moves_has_its_curvature():
    def model(p):
        return odeint(lambda y, t: p[0] * max(t - p[1], 0) + abs(t - p[2]), 0.0, TIMES)

    def truth(p):
        return (p[0] * np.maximum(TIMES - p[1], 0) ** 2 + (TIMES - p[2]) * abs(TIMES - p[2]) + p[2] ** 2) / 2

    assert_right(model, [2.0, 1.3, 3.2], truth)


KNOTS = np.linspace(-1, 9, 8)
HEIGHTS = 1 + np.sin(KNOTS)
INPUTS = {
    "interp": lambda t: np.interp(t, KNOTS, HEIGHTS),
    "interp1d": interp1d(KNOTS, HEIGHTS, fill_value="extrapolate"),
    "previous": interp1d(KNOTS, HEIGHTS, "previous", fill_value="extrapolate"),
    "spline": CubicSpline(KNOTS, HEIGHTS),
    "table": lambda t: HEIGHTS[np.searchsorted(KNOTS, t)],
    "list": lambda t: HEIGHTS.tolist()[int(t)],
    "square": lambda t: 1.5 + signal.square(2 * t, 0.3),
    "sawtooth": lambda t: 1.5 + signal.sawtooth(2 * t),
    "math": lambda t: math.exp(-t) + float(t),
}


@pytest.mark.parametrize("name", INPUTS)
def test_inputs_from_tables(name):
    def model(p, **tolerances):
        return odeint(
            lambda y, t: p[0] * INPUTS[name](t) - p[1] * y**2, 0.5, TIMES, mxstep=5000, **tolerances
        )

    assert_right(model, [2.0, 0.7], partial(model, **TIGHT), 2e-4, step=1e-2)


@pytest.mark.parametrize("name", ["interp", "spline", "table", "square", "sawtooth"])
def test_an_input_with_a_delay_that_depends_on_x(name):
    def model(p, **tolerances):
        return odeint(lambda y, t: INPUTS[name](t - p[0]) - p[1] * y, 0.5, TIMES, mxstep=5000, **tolerances)

    assert_right(model, [0.33, 0.7], partial(model, **TIGHT), 5e-5, step=5e-3)


def test_a_table_of_rates_that_are_fitted():
    def model(p, **tolerances):
        return odeint(lambda y, t: -np.interp(t, [0, 2.2, 6], p) * y, 1.0, TIMES, **tolerances)

    assert_right(model, [0.3, 0.7, 0.2], partial(model, **TIGHT), 5e-5, step=1e-2)


def test_doses_for_several_subjects():
    """The calls of one subject form a chain, and the subjects have their own times and weights."""

    def levels(p, advance):
        found = []
        for weight, count in (60, 3), (85, 5):
            state = np.zeros(2)
            for dose in (10, 5, 5):
                state[0] += dose * p[2]
                path = advance(state, np.linspace(0, 4, count), p[0], p[1] * (weight / 70) ** 0.75)
                found.append(path[1:, 1])
                state = path[-1].copy()
        return np.concatenate(found)

    def by_solver(state, t, *rates):
        return odeint(lambda y, t, ka, ke: [-ka * y[0], ka * y[0] - ke * y[1]], state, t, rates)

    def exactly(state, t, ka, ke):
        return np.array([expm(np.array([[-ka, 0], [ka, -ke]]) * each) @ state for each in t])

    assert_right(
        lambda p: levels(p, by_solver), [1.5, 0.3, 0.8], partial(levels, advance=exactly), 1e-5, [1, 0.5, 1]
    )


@pytest.mark.parametrize("form", ["slices", "dense", "sparse", "ring"])
def test_many_states_that_feel_their_neighbours(form):
    size, times = 16, TIMES[::3] / 20
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size)).tocsr() * 100
    ring = np.arange(size)

    def model(p, **tolerances):
        A = p[0] * second.toarray()

        def rates(y, t):
            change = np.zeros(size)
            if form == "slices":
                change[1:-1] = 100 * p[0] * (y[2:] - 2 * y[1:-1] + y[:-2])
            elif form == "ring":
                change = 100 * p[0] * (y[ring - 1] - 2 * y + y[(ring + 1) % size])
            else:
                change = A @ y if form == "dense" else p[0] * (second @ y)
            return change + (p[1] if t < p[2] / 9 else 0) * y * (1 - y)

        return odeint(rates, np.exp(-p[2] * np.linspace(-2, 2, size) ** 2), times, **tolerances)

    assert_right(model, [0.8, 3.0, 1.1], partial(model, **TIGHT), 5e-5, step=1e-2)


def test_a_fractional_power_of_a_state_that_stays_at_zero():
    def model(p, **tolerances):
        def rates(y, t):
            return [p[0] * (t > 1), np.maximum(y[0], 0) ** p[1] - y[1]]

        return odeint(rates, [0, 0], TIMES, **tolerances)

    assert_right(model, [0.8, 0.7], partial(model, **TIGHT), 2e-4, step=1e-2)


def test_a_method_that_fills_its_own_buffer():
    class Model:
        change = np.zeros(1)

        def rates(self, y, t):
            self.change[:] = self.rate * y * (1 - y / self.capacity)
            return self.change

        def __call__(self, p):
            self.rate, self.capacity, first = p
            return odeint(self.rates, [first], TIMES, full_output=True)[0]

    assert_right(Model(), [1.3, 5.0, 0.2], logistic, recorded_at=[1, 4, 0.3])
