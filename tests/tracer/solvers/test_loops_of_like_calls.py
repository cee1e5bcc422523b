"""A loop of like calls of a solver shares one trace of its callback, unless the callback may have changed."""

import math
import types

import numpy as np
import pytest
from scipy import special
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve
from solver_models import assert_right

from trustopt._tracer.solvers import operation
from trustopt._tracer.solvers.traces import CallbackTracer

LOADS = np.linspace(0.5, 4, 12)
settings = types.ModuleType("settings")
load_now = 0.0


def cubic(u, load, a, b):
    return a * u**3 + b * u - load


def root_of(equation, *args):
    return brentq(equation, 0, 10, args, xtol=1e-15)


def by_arguments(p):
    return [root_of(cubic, load, *p) for load in LOADS]


def by_closure(p):
    return [root_of(lambda u: cubic(u, load, p[0], p[1])) for load in LOADS]  # noqa: B023


def by_default(p):
    return [root_of(lambda u, load=load: p[0] * math.sinh(u) + p[1] * u - math.sqrt(load)) for load in LOADS]


def with_a_parameter_for_each_call(p):
    return [root_of(cubic, np.exp(p[0] * load / 4), 1.0, p[1]) for load in LOADS]


def in_a_chain(p):
    roots = [1.0]
    for load in LOADS:
        roots.append(root_of(cubic, load + roots[-1], *p))
    return roots[1:]


def systems(p):
    def equations(u, load):
        return [cubic(u[0], load, *p), u[1] - u[0] * p[0] * load]

    return [fsolve(equations, [1, 1], (load,), xtol=1e-12) for load in LOADS]


def integrals(p):
    return [quad(lambda t, k: np.exp(-p[0] * k * t) / (p[1] + t), 0, load, (load,))[0] for load in LOADS]


@pytest.mark.parametrize(
    "model",
    [by_arguments, by_closure, by_default, with_a_parameter_for_each_call, in_a_chain, systems, integrals],
)
def test_like_calls_share_one_trace(model, monkeypatch):
    runs, run = [], CallbackTracer._run
    monkeypatch.setattr(CallbackTracer, "_run", lambda *args: runs.append(1) or run(*args))
    assert_right(lambda p: np.array(model(p)), [0.7, 1.3], recorded_at=[1.0, 1.0])
    assert len(runs) == 1 + (model is in_a_chain)  # Its first load does not depend on p.


def with_a_branch_on_the_data(p):
    return [root_of(lambda u, load: u**3 + p[0 if load < 2 else 1] * u - load, load) for load in LOADS]


def with_a_table_by_the_data(p):
    rates = {load: k % 2 for k, load in enumerate(LOADS)}
    return [root_of(lambda u, load: u**3 + p[rates[load]] * u - 1, load) for load in LOADS]


def changing(holder, store, read):
    """At p = (1, 1) all calls have the same values, so only their traces can tell them apart."""

    def model(p):
        def equation(u):
            return u**3 + read(holder) * u - 1

        roots = []
        for k in range(12):
            store(holder, p[k % 2])
            roots.append(root_of(equation))
        return roots

    return model


def store_globally(_, value):
    global load_now
    load_now = value


def with_one_parameter_twice(p):
    return [root_of(cubic, load, p[0], p[k % 2]) for k, load in enumerate(LOADS)]


def with_a_function_of_a_parameter_from_autograd(p):
    from autograd.scipy.special import polygamma

    return [root_of(lambda u, a, c: u * polygamma(1, a) - c * p[1], p[0], load) for load in LOADS]


def with_a_library_call_on_the_data(p):
    def equation(u, load):
        return cubic(u, np.interp(load, [0, 5], [1, 2]) + special.kn(1, load), *p)

    return [root_of(equation, load) for load in LOADS]


@pytest.mark.parametrize(
    "model",
    [
        with_a_branch_on_the_data,
        with_a_table_by_the_data,
        with_one_parameter_twice,
        with_a_function_of_a_parameter_from_autograd,
        with_a_library_call_on_the_data,
        changing([0.0], lambda held, value: held.__setitem__(0, value), lambda held: held[0]),
        changing({}, lambda held, value: held.update(k=value), lambda held: held["k"]),
        changing(types.SimpleNamespace(), lambda held, value: setattr(held, "k", value), lambda held: held.k),
        changing(settings, lambda held, value: setattr(held, "k", value), lambda held: held.k),
        changing(lambda: 0, lambda held, value: setattr(held, "k", value), lambda held: held.k),
        changing(None, store_globally, lambda _: load_now),
    ],
)
def test_calls_that_only_look_alike_get_their_own_derivatives(model):
    assert_right(lambda p: np.array(model(p)), [1.0, 1.0])


def test_an_array_that_is_written_between_the_calls():
    def model(p):
        held, roots = np.zeros(1), []
        for k in range(12):
            held[0] = p[k % 2]
            roots.append(root_of(lambda u: u**3 + held[0] * u - 1))
        return np.array(roots)

    assert_right(model, [1.0, 1.0])


def test_a_vectorized_root_finder_shares_its_parameters(monkeypatch):
    widths, find = [], operation.parameters_of
    monkeypatch.setattr(
        operation, "parameters_of", lambda call: widths.append(tuple(find(call))) or find(call)
    )
    roots = np.vectorize(lambda load, a, b: root_of(cubic, load, a, b))
    assert_right(lambda p: roots(LOADS.reshape(3, 4), p[0], p[1]), [0.7, 1.3])
    assert len(widths) == LOADS.size and len(set(widths)) == 1
