"""SciPy at its best, for the benchmarks that time a whole solve."""

import time

import numpy as np
from scipy import optimize


def stopwatch(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def fastest_scipy(value_and_gradient, hessp, x0, limit, gtol=1e-5, good_enough=None, bounds=None):
    """The seconds and the name of the quickest method that succeeds; the limit and None if none does.

    A method is stopped as soon as it is slower than the best so far, or as soon as `good_enough(f)` holds.
    Without that test, it succeeds if it ends with ‖g‖∞ within ten times gtol.
    """
    best, winner = limit, None
    for method in ["L-BFGS-B"] if bounds else ["L-BFGS-B", "trust-krylov", "trust-ncg"]:
        seconds = _time_to_succeed(method, value_and_gradient, hessp, x0, best, gtol, good_enough, bounds)
        if seconds < best:
            best, winner = seconds, method
    return best, winner


def _time_to_succeed(method, value_and_gradient, hessp, x0, limit, gtol, good_enough, bounds):
    began = time.perf_counter()

    def watched(function):
        def call(*args):
            if time.perf_counter() - began > limit:
                raise TimeoutError
            return function(*args)

        return call

    def callback(intermediate_result):
        if good_enough(intermediate_result.fun):
            raise StopIteration

    options = {"gtol": gtol, "maxiter": 10**6}
    second_order = {"hessp": watched(hessp)}
    if method == "L-BFGS-B":
        options, second_order = options | {"ftol": 0, "maxfun": 10**7}, {}
    try:
        result = optimize.minimize(
            watched(value_and_gradient),
            x0,
            jac=True,
            method=method,
            bounds=bounds,
            options=options,
            callback=good_enough and callback,
            **second_order,
        )
    except (TimeoutError, ValueError):
        return np.inf
    succeeded = good_enough(result.fun) if good_enough else np.abs(result.jac).max() <= 10 * gtol
    return time.perf_counter() - began if succeeded else np.inf
