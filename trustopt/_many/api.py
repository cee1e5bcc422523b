"""`curve_fit_many` and `minimize_many`."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trustopt._fitting.data import COMPLEX_DATA
from trustopt._fitting.labels import axes_of
from trustopt._many.curves import Curves
from trustopt._many.each import Each, PerFit, as_indexable
from trustopt._many.job import Job
from trustopt._many.objectives import Objectives
from trustopt._many.results import Results
from trustopt._many.schedule import solve_again, solve_all
from trustopt._many.table import NOT_REACHED, Table
from trustopt._objectives.function import UserCallable
from trustopt._solve.arguments import Jac, Keywords
from trustopt._solve.bounds import UNBOUNDED
from trustopt._solve.functions import as_tuple, check_jac


def curve_fit_many(
    f: Callable[..., ArrayLike],
    xdata: object,
    ydata: Any,
    p0: object = None,
    sigma: object = None,
    absolute_sigma: bool = False,
    *,
    bounds: object = UNBOUNDED,
    nan_policy: str | None = "omit",
    progress: bool = False,
    **kwargs: object,
) -> Results:
    """Fit `f(xdata, *parameters)` to each row of ydata. The model is the one that `curve_fit` takes.

    Parameters
    ----------
    ydata
        The last axis holds the data of one fit, and all before it are the batch. It may be a masked array, a
        `DataArray` or a Dask array, which is fitted chunk by chunk on Dask's scheduler.
    xdata, p0, sigma, bounds
        As for `curve_fit`, and shared by all fits. Wrap one in `each`, or any part of it, to give every fit
        its own. Without `p0` the fits search for their starts one by one, which is far slower.
    nan_policy
        "omit" leaves out the points with a NaN. With None their fits fail, and with "raise" the call does.
    progress
        Whether to show a bar.
    **kwargs
        Any other keyword of `curve_fit`, such as `loss` and `f_scale`.

    Returns
    -------
    Results
        A fit that fails has `success=False` and NaN errors, and harms no other. After Ctrl-C, the fits that
        are done are in the exception's `result`.
    """
    if not isinstance(ydata, Each):
        labels, ydata = axes_of(ydata), as_indexable(ydata)
        if ydata.dtype.kind == "c":
            raise TypeError(COMPLEX_DATA)
        is_ragged = ydata.dtype == object and ydata.ndim == 1
        if ydata.ndim < 2 and not is_ragged:
            raise ValueError(
                f"ydata must have a row for each fit, but has shape {ydata.shape}. Use curve_fit for one."
            )
        ydata = Each(ydata, ydata.ndim - (not is_ragged), labels)
    per_fit = PerFit(ydata.values.shape[: ydata.axes or max(ydata.values.ndim - 1, 1)])
    job = Curves.read(per_fit, f, (xdata, ydata, sigma), p0, bounds, absolute_sigma, nan_policy, kwargs)
    return _solved(job, per_fit, progress, are_curves=True, has_unit_variance=absolute_sigma)


def minimize_many(
    fun: UserCallable,
    x0: object,
    args: object = (),
    *,
    jac: Jac = None,
    bounds: object = None,
    options: Keywords | None = None,
    progress: bool = False,
) -> Results:
    """Minimize `fun(x, *args)` for many data or from many starts. `fun` is the one that `minimize` takes.

    Parameters
    ----------
    x0, args, bounds
        As for `minimize`. Wrap one of them in `each`, or any part of it, to give every problem its own.
        With `x0=each(starts)` this is a multistart, and the result's `minima()` lists what it found.
    jac, options
        As for `minimize`. With either, the problems are solved one at a time, which is far slower.
    progress
        Whether to show a bar.

    Returns
    -------
    Results
        As after `curve_fit_many`. For its errors, `fun` must be a negative log-likelihood.
    """
    check_jac(jac)
    per_fit = PerFit(None)
    job = Objectives.read(per_fit, fun, x0, as_tuple(args), jac, bounds, options)
    return _solved(job, per_fit, progress, are_curves=False, has_unit_variance=True)


@np.errstate()  # Restores the caller's error state even if an interrupt cuts an inner one short.
def _solved(job: Job, per_fit: PerFit, progress: bool, are_curves: bool, has_unit_variance: bool) -> Results:
    if (batch := per_fit.batch) is None:
        raise ValueError(
            "Nothing differs from problem to problem. Wrap x0, or one of args, in trustopt.each()."
        )
    table = Table.empty(prod(batch), job.parameters.size)
    results = Results(table.reshaped(batch), job.parameters.layout, are_curves, has_unit_variance)
    results._solve_again = partial(solve_again, job, per_fit.arrays, batch)
    try:
        solve_all(job, per_fit.arrays, batch, table, progress)
    except KeyboardInterrupt as interrupt:
        done = np.count_nonzero(table.status != NOT_REACHED.code)
        interrupt.result = results  # type: ignore[attr-defined]
        interrupt.__notes__ = [
            f"The {done} of {table.status.size} fits that are done are in this exception's `result`: "
            "catch it, or at a prompt use sys.last_value.result."
        ]
        raise
    return results
