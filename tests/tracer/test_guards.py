"""A replay must never be wrong: branches, hidden escapes, and functions that autograd cannot trace."""

import math

import autograd
import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox
from expansions import DATA, assert_matches_autograd, counting_loop, expand
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from trustopt._tracer import Differentiator, Untraceable
from trustopt._tracer.source import Mode


class Counted:
    """Counts the calls on boxes."""

    def __init__(self, fun):
        self.fun, self.traces = fun, 0

    def __call__(self, x):
        self.traces += isbox(x)
        return self.fun(x)


def assigns_through_a_mask(x):
    weights = np.ones(3)
    weights[x > 0] = 5
    return anp.sum(weights * x**3)


def adds_a_mask_in_place(x):
    weights = np.ones(3)
    weights += x > 0
    return anp.sum(weights * x**3)


ESCAPES = {
    "if": lambda x: x[0] ** 3 if x[0] < x[1] else x[1] ** 4,
    "while": counting_loop,
    "builtin max": lambda x: max(x[0], x[1], x[2]) ** 3,
    "truth of a float": lambda x: x[1] ** 3 if anp.maximum(x[0], 0) else x[2] ** 3,
    "any": lambda x: x[0] ** 3 if np.any(x > 1) else x[1] ** 3,
    "allclose": lambda x: x[0] ** 3 if anp.allclose(x, 0, atol=1.5) else x[1] ** 3,
    "int": lambda x: x[1] ** 3 * int(anp.floor(x[0])),
    "list index": lambda x: [x[0] ** 3, x[1] ** 4, x[2] ** 5][anp.argmax(x)],
    "data index": lambda x: DATA[anp.argmax(x)] * anp.sum(x**3) + anp.sum(DATA[x > 0]) * x[0] ** 2,
    "slice bound": lambda x: anp.sum(x[: anp.argmax(x) + 1] ** 3),
    "mask": lambda x: anp.sum(x[x > 0] ** 3) + x[0] ** 2,
    "length": lambda x: x[0] ** 3 * len(x[x > 0]) + x[1] ** 3 * anp.flatnonzero(x > 1).size,
    "nonzero": lambda x: anp.sum(x[anp.nonzero(x > 0)] ** 3) + anp.count_nonzero(x > 1) * x[0] ** 2,
    "plain where": lambda x: anp.sum(np.where(x > 0, 2.0, 3.0) * x**3),
    "tolist": lambda x: x[(x > 0).tolist().count(True) - 1] ** 3,
    "assignment": assigns_through_a_mask,
    "in place": adds_a_mask_in_place,
}
POINTS = st.lists(st.integers(-12, 12).map(lambda k: k / 4 + 0.1), min_size=3, max_size=3)


@pytest.mark.parametrize("name", ESCAPES)
@settings(max_examples=15)
@given(st.lists(POINTS, min_size=2, max_size=3))
def test_escapes_are_guarded(name, points):
    f = ESCAPES[name]
    differentiator = Differentiator(f)
    expansions = [expand(f, x, differentiator) for x in points]
    for expansion, x in zip(expansions, points):  # the earlier ones are still valid
        assert_matches_autograd(expansion, f, x)
    assert differentiator.source == "replayed autograd"
    assert differentiator.mode is Mode.REPLAY


def test_a_guard_catches_a_branch_with_the_same_value():
    def f(x):
        return (x[0] - 1) ** 2 if x[0] < 1 else 3 * (x[0] - 1)

    differentiator = Differentiator(f)
    expand(f, [0], differentiator)
    assert expand(f, [1], differentiator).gradient == [3]


def test_masks_signs_and_indices_need_no_second_recording():
    def f(x):
        huber = anp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5)
        return (
            anp.sum(huber * anp.sign(x)) + x[anp.argmax(x)] ** 3 + anp.sort(x) ** 3 @ DATA + anp.max(x) ** 2
        )

    counted = Counted(f)
    differentiator = Differentiator(counted)
    for x in np.random.default_rng(0).normal(size=(10, 3)):
        assert_matches_autograd(expand(f, x, differentiator), f, x)
    assert counted.traces == 1


def test_tapes_are_kept_for_branches_that_return():
    f = Counted(ESCAPES["if"])
    differentiator = Differentiator(f)
    for k in range(12):
        expand(f, [k % 2, 0.5, 0], differentiator)
    assert f.traces == 2


def test_every_point_may_need_a_new_tape():
    differentiator = Differentiator(counting_loop)
    for k in range(10):
        expansion = expand(counting_loop, [k + 0.5, 1, 2], differentiator)
    assert_matches_autograd(expansion, counting_loop, [9.5, 1, 2])


def test_a_value_that_escapes_unseen_shows_in_f():
    def f(x):
        return anp.sum(x**3) * np.floor(getval(x)[0])

    differentiator = Differentiator(f)
    for k in range(1, 5):
        assert_matches_autograd(expand(f, [k, 1, 2], differentiator), f, [k, 1, 2])
    assert differentiator.mode is Mode.RECORD_EACH_POINT


def test_changed_data_is_recorded_again():
    data = DATA.copy()

    def f(x):
        return anp.sum((x - 2 * data) ** 4)

    differentiator = Differentiator(f)
    expand(f, [0, 0, 0], differentiator)
    data += 1
    assert_matches_autograd(expand(f, [0, 0, 0], differentiator), f, [0, 0, 0])
    assert differentiator.source == "replayed autograd"


def test_a_reused_buffer_is_copied():
    def f(x):
        total, buffer = 0, np.empty(3)
        for k in (1, 2):
            buffer[:] = k * DATA
            total = total + anp.sum(buffer * x**2)
        return total

    assert_allclose(expand(f, [1, 1, 1]).gradient, 6 * DATA)


def test_confirm_keeps_the_replay_where_autograd_is_wrong():
    def f(x):
        level = 2 * x[0]
        return anp.sum(anp.where(DATA > 0, level, x) ** 2) + level**2

    differentiator, x = Differentiator(f), np.ones(3)
    gradient = expand(f, x, differentiator).gradient
    assert_allclose(gradient, [24, 2, 0])
    assert autograd.grad(f)(x)[0] != 24
    assert differentiator.confirm(x, gradient)


def test_arithmetic_with_pandas_columns():
    column = pd.Series(DATA)
    expansion = expand(lambda x: anp.sum((column - x) ** 2 * column), [0, 0, 0])
    assert_allclose(expansion.gradient, -2 * DATA**2)
    by_label = expand(lambda x: anp.sum(column * x * column[::-1]), [1, 2, 3])
    assert_allclose(by_label.gradient, DATA**2)


def test_confirm_finds_a_frozen_slope_that_f_does_not_show():
    def f(x):
        return anp.sum(x**2) + np.round(getval(x)[0]) * (x[1] - 1)

    differentiator = Differentiator(f)
    assert differentiator.confirm(np.array([5.0, 1.0]), expand(f, [5, 1], differentiator).gradient)
    x = np.array([2.0, 1.0])
    assert not differentiator.confirm(x, expand(f, x, differentiator).gradient)
    assert differentiator.source == "autograd"
    assert_matches_autograd(expand(f, x, differentiator), f, x)


@pytest.mark.parametrize("steps", [1, 80])
def test_cancellation_is_not_a_mismatch(steps):
    t, best = np.linspace(1, 9, steps + 3), np.array([1.1, 0.3])
    y = (best[0] * t) ** 7 / (best[1] + t) ** 5

    def f(x):
        if steps == 1:
            return anp.sum(((x[0] * t) ** 7 / (x[1] + t) ** 5 - y) ** 2)
        return sum(((x[0] * a) ** 7 / (x[1] + a) ** 5 - b) ** 2 for a, b in zip(t, y))

    differentiator = Differentiator(f)
    for x in (best + 1, best + 1e-9, best + 1e-15, best):
        assert differentiator.confirm(x, expand(f, x, differentiator).gradient)
    assert differentiator.source == "replayed autograd"
    assert differentiator.mode is Mode.REPLAY
    assert not differentiator.confirm(best, expand(f, best, differentiator).gradient + 1e-4)


def test_a_rule_that_unboxes_is_run_again_at_each_point():
    exp = primitive(lambda x: np.exp(x))
    defvjp(exp, lambda ans, x: lambda g: g * np.exp(getval(x)))

    def f(x):
        return anp.sum(exp(x)) ** 2

    differentiator = Differentiator(f)
    for x in ([0, 1], [2, -1]):
        expansion = expand(f, x, differentiator)
        assert_allclose(expansion.gradient, 2 * np.sum(np.exp(x)) * np.exp(x))
        with pytest.raises(Untraceable, match="wrong second derivatives"):
            expansion.product(np.ones(2))
    assert differentiator.source == "replayed autograd"


def test_a_first_order_primitive_has_a_gradient_but_no_products():
    exp = primitive(lambda x: np.exp(x))
    defvjp(exp, lambda ans, x: lambda g: g * np.array([math.exp(t) for t in x]))
    f = lambda x: anp.sum(exp(x))  # noqa: E731
    differentiator = Differentiator(f)
    for x in ([0.0, 1.0], [1.0, 2.0]):
        expansion = expand(f, x, differentiator)
        assert_allclose(expansion.gradient, np.exp(x))
        with pytest.raises(Untraceable, match="plain numbers"):
            expansion.product(np.ones(2))
        with pytest.raises(Untraceable, match="plain numbers"):
            expansion.matrix()


def aliased(x):
    total = x - 3.0
    alias = total
    total += x
    return anp.sum(alias**2)


def aliased_view(x):
    head = x[:1]
    head *= 2
    return anp.sum((x - 1) ** 2)


def swallowing(x):
    try:
        return math.exp(x[0])
    except Exception:
        return 1e10


def assigning(x):
    r = np.zeros(2)
    r[0] = x[0]
    return r @ r


@pytest.mark.parametrize(
    ("f", "gradient"),
    [
        (aliased, [-12, -12]),
        (aliased_view, [-4, -2]),
        (swallowing, [1, 0]),
        (lambda x: x[0] * isinstance(x, np.ndarray) + x[1] * isinstance(x[1], float), [1, 1]),
        (lambda x: assigning(x + 1), [2, 0]),
    ],
)
def test_the_traps_of_plain_autograd(f, gradient):
    assert_allclose(expand(f, [0, 0]).gradient, gradient)


def test_harmless_updates_in_place_are_replayed():
    def f(x):
        copy, head = x.flatten(), x[:1]
        copy *= copy
        head -= 1
        total = x[1]
        alias = total
        total += 1
        return anp.sum(copy) + head[0] ** 2 + anp.sum(x[2:] ** 2) + alias * total

    differentiator, x = Differentiator(f), np.array([1.0, 2.0, 3.0])
    assert_allclose(differentiator.at(x, f(x.copy())).gradient, [2, 9, 12])
    assert differentiator.source == "replayed autograd"
    assert x.tolist() == [1, 2, 3]


def test_boxes_left_in_the_users_data_act_as_plain_values():
    kept = []

    def f(x):
        kept.append(x > 0)
        return x @ x

    expand(f, [1, -1])
    assert type(kept[-1] & True) is np.ndarray
    assert list(kept[-1]) == [True, False]


def test_a_function_may_remember_its_best_value():
    best = [np.inf]

    def f(x):
        value = x @ x
        if value <= best[0]:
            best[0] = value
        return value

    differentiator = Differentiator(f)
    for x in ([3, 3], [4, 4], [1, 1]):
        assert_allclose(expand(f, x, differentiator).gradient, 2 * np.array(x))
    assert best[0] == 2
