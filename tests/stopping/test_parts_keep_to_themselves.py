"""Watching a run, or giving it the default's own tests, changes nothing; and one test serves many runs."""

import gc
import weakref
from itertools import zip_longest

import numpy as np
import pytest
from functions import untraceable

from trustopt import iterate, minimize
from trustopt.stopping import Extrapolation, FirstOf, LocalMinimizer, SmallGradient

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")


def chain(x):
    return np.sum(20 * (x[1:] - np.sin(x[:-1])) ** 2) + np.sum((x - 0.5) ** 4) + x[0] ** 2


def chain_gradient(x):
    pull = 40 * (x[1:] - np.sin(x[:-1]))
    return np.r_[2 * x[0], pull] - np.r_[pull * np.cos(x[:-1]), 0] + 4 * (x - 0.5) ** 3


def start(n):
    return 2 * np.cos(np.arange(n))


@pytest.mark.parametrize(
    ("n", "jac"),
    [
        (4, chain_gradient),
        (12, chain_gradient),
        (70, chain_gradient),
        (6, "3-point"),
        (6, None),
        (2, "2-point"),
        (12, "2-point"),
    ],
)
def test_reading_the_hessian_changes_no_run(n, jac):
    def values(watch):
        return [(state.f, watch(state))[0] for state in iterate(untraceable(chain), start(n), jac=jac)]

    assert values(lambda state: state.point.H.matrix()) == values(id)


@pytest.mark.parametrize("jac", [None, "2-point", chain_gradient])
def test_the_defaults_own_tests_as_an_option_take_the_same_calls(jac):
    stop = FirstOf(LocalMinimizer(), Extrapolation())
    default, rebuilt = (
        minimize(untraceable(chain), start(8), jac=jac, options=options) for options in ({}, {"stop": stop})
    )
    assert rebuilt.success
    assert (rebuilt.nit, rebuilt.nfev) == (default.nit, default.nfev)


@pytest.mark.parametrize("test", [LocalMinimizer(), SmallGradient(1e-7)])
def test_one_test_serves_runs_that_are_interleaved(test):
    def run(n):
        return (state.f for state in iterate(chain, start(n), options={"stop": test}))

    assert list(zip_longest(run(3), run(9))) == list(zip_longest(list(run(3)), list(run(9))))


def test_a_test_keeps_nothing_of_a_finished_run():
    stop = FirstOf(LocalMinimizer(), Extrapolation())
    points = [weakref.ref(state.point) for state in iterate(chain, start(5), options={"stop": stop})]
    gc.collect()
    assert not any(point() for point in points)
