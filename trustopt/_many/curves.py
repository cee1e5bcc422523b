"""The problems of `curve_fit_many`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from trustopt._constraints.problem.reading import has_constraints
from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._fitting.data import CurveData, read_numbers
from trustopt._fitting.failures import named_result
from trustopt._fitting.labels import axes_of_columns, require_paired, require_same_order
from trustopt._fitting.model import COMPLEX_MODEL, Curve, bare_values
from trustopt._fitting.parameters import Parameters, bounds_layout, default_start, read_start
from trustopt._many.curve_rows import CurveRows
from trustopt._many.each import Each, Numbers, PerFit, Slot, filled, slots_in
from trustopt._many.job import Block, Parameterization
from trustopt._many.objectives import read_many_bounds
from trustopt._many.robust import robust_covariances
from trustopt._many.table import Rows
from trustopt._objectives.foreign import as_plain, mask_of, unit_of
from trustopt._objectives.function import UserCallable
from trustopt._objectives.layout import Layout
from trustopt._objectives.losses import read_loss
from trustopt._result.result import Result
from trustopt._solve.arguments import Keywords
from trustopt._solve.in_step.algebra import MANY
from trustopt._solve.in_step.costs import CostOfMany
from trustopt._solve.in_step.descent import MOST_VARIABLES, Fits
from trustopt._solve.in_step.hopeless import is_hopeless
from trustopt._solve.in_step.verdict import Verdict
from trustopt._tracer import nearby
from trustopt.optimize._constrained_curve import solve_curve
from trustopt.optimize._curve_runner import CurveRunner
from trustopt.optimize._minpack import as_keywords


@dataclass(frozen=True)
class Curves:
    """The job of `curve_fit_many`. x, y and sigma have a slot wherever they differ from fit to fit."""

    model: UserCallable
    x: Any
    y: Slot
    sigma: Any
    parameters: Parameterization
    absolute_sigma: bool
    nan_policy: str | None
    keywords: Keywords
    """The other keywords of `curve_fit`."""

    @classmethod
    def read(
        cls,
        per_fit: PerFit,
        model: UserCallable,
        data: tuple[object, Each, object],
        p0: object,
        bounds: Any,
        absolute_sigma: bool,
        nan_policy: str | None,
        keywords: Keywords,
    ) -> Self:
        """Check the arguments. `data` are xdata, ydata and sigma."""
        if nan_policy not in (None, "omit", "raise"):
            raise ValueError(f"nan_policy must be 'omit', 'raise' or None, not {nan_policy!r}.")
        if isinstance(constraints := keywords.get("constraints"), Iterator):  # Each fit reads them again.
            keywords = {**keywords, "constraints": list(constraints)}
        _require_paired(*data)
        x, y, sigma = map(per_fit.with_slots, data, ("xdata", "ydata", "sigma"))
        if not slots_in(x) and isinstance(x, list | tuple):
            numbers = read_numbers(x, "xdata")
            x = numbers if (mask := mask_of(x)) is None else np.ma.masked_array(numbers, mask)
        _check_shapes(y, sigma, p0)
        names: list[str] = []

        def flatten(given: Any) -> Vector:
            names[:], start = read_start(model, given)
            return start

        start = Numbers.read(per_fit.with_slots(p0, "p0", of_numbers=True), flatten)
        bounds = per_fit.with_slots(bounds, "bounds", of_numbers=True)
        sides = read_many_bounds(bounds, bounds_layout(bounds, names), len(names), sides_first=True)
        if not (start.slots or sides.slots):
            Parameters.read(model, p0, bounds)  # Raises if the start that all fits share is out of bounds.
        parameters = Parameterization(Layout(names=names), start, sides)
        return cls(model, x, y, sigma, parameters, absolute_sigma, nan_policy, keywords)

    def block(self, arrays: Sequence[Any], count: int) -> Block:
        return _CurveBlock(self, arrays, count)


def _require_paired(x: object, y: Each, sigma: object) -> None:
    """Check the labels of the arguments that all fits share. `PerFit` checks those of the others."""
    for name, shared in (("xdata", x), ("sigma", sigma)):
        for of_points in axes_of_columns(shared, y.labels):
            require_same_order(name, of_points, "ydata", y.labels[-len(of_points) :])
    if not y.labels:
        require_paired(x, None, sigma)


def _check_shapes(y: Slot, sigma: Any, p0: object) -> None:
    """Catch the usual mistake: an array with a row for each fit, but without `each`."""
    if isinstance(p0, np.ndarray) and np.squeeze(p0).ndim > 1:
        raise ValueError(f"p0 has shape {p0.shape}. For a start for each fit, write p0=trustopt.each(p0).")
    if sigma is not None and y.shape:
        shape = sigma.shape if isinstance(sigma, Slot) else np.shape(sigma)
        if shape not in ((), (1,), y.shape, 2 * y.shape):
            raise ValueError(
                f"sigma has shape {shape} for a fit, but each has {y.shape[0]} points. "
                "If it differs from fit to fit, write sigma=trustopt.each(sigma)."
            )


class _CurveBlock(Block):
    is_vector = True

    def __init__(self, job: Curves, arrays: Sequence[Any], count: int) -> None:
        super().__init__(job.parameters.start, job.parameters.bounds, arrays, count)
        self._job, self._arrays, (lower, upper) = job, arrays, self.bounds
        self._unknown = np.isnan(job.parameters.start.shared)
        self.is_start_a_guess = bool(self._unknown.any())
        if self.is_start_a_guess:
            self.x0[self._unknown] = default_start(lower, upper)[self._unknown]
        self.refuse(~np.isfinite(self.x0).all(axis=0), "its p0 is not finite")
        self.refuse(((self.x0 < lower) | (self.x0 > upper)).any(axis=0), "its p0 is outside its bounds")
        self.loss = read_loss(job.keywords.get("loss", "linear"), job.keywords.get("f_scale", 1.0))
        self.data, self.may_move_in_step = [], np.zeros(count, bool)
        # Rows of different lengths, and quantities or durations with units, are left to the single fit.
        has_units = any(unit_of(array) is not None for array in (job.x, job.sigma, *arrays))
        if job.y.shape and not has_units and as_plain(filled(job.sigma, arrays)).dtype.kind != "m":
            self._read_rows()

    def _read_rows(self) -> None:
        job = self._job
        self._rows = rows = CurveRows(job.x, job.y, job.sigma, self._arrays, job.nan_policy)
        for fits, reason in rows.faults:
            self.refuse(fits, reason)
        self.points, free = rows.points, np.count_nonzero(self.bounds.lower < self.bounds.upper, axis=0)
        self.refuse(self.points < np.maximum(free, 1), "it has fewer points than parameters")
        is_allowed = self._runner(0).may_go_in_step and job.keywords.get("jac") is None
        is_allowed = is_allowed and not has_constraints(job.keywords.get("constraints"))
        if is_allowed and job.parameters.size <= MOST_VARIABLES and (sound := self.without_fault()).size:
            p = nearby(self.x0[:, sound[0]], self.box(sound[0]))
            rows.adapt_to(lambda x: job.model(x, *p), sound[0])
            self.data = [rows.y, *([] if rows.weights is None else [rows.weights]), *rows.own_x]
            self.may_move_in_step = rows.suits

    def function(self, x: Any, *data: Any) -> Any:
        rows, y = self._rows, data[0]
        values = self._job.model(rows.x_of(data[len(data) - len(rows.own_x) :]), *x)
        values = values if type(values) is np.ndarray else bare_values(values, None)
        if type(values) is np.ndarray and values.dtype.kind == "c":
            raise TypeError(COMPLEX_MODEL)
        if np.shape(values) not in (y.shape, ()):
            raise ValueError(f"The model returns shape {np.shape(values)}, but a row of ydata has {y.shape}.")
        return rows.decorrelation.apply(values - y if rows.weights is None else (values - y) * data[1])

    def covariances(self, cost: CostOfMany, fits: Fits, verdict: Verdict, rows: Rows) -> Vector:
        free = len(fits.x) - (0 if verdict.held is None else np.count_nonzero(verdict.held, axis=0))
        freedom, is_absolute = self.points[rows] - free, self._job.absolute_sigma
        if self.loss is not None:
            observed = self._rows.weights_of(rows) != 0
            return robust_covariances(cost, fits, verdict.held, self.loss, observed, freedom, is_absolute)
        if is_absolute:
            return verdict.inverse
        return np.where(freedom > 0, verdict.inverse * (2 * fits.model.f / freedom), np.inf)

    def hopeless(self, cost: CostOfMany, fits: Fits, rows: Rows) -> Mask:
        if self._rows.decorrelation.are_correlated or self.is_start_a_guess:
            return super().hopeless(cost, fits, rows)
        weights = self._rows.weights_of(rows)
        y, at_start = self._rows.y[rows].T * weights, cost(fits.x0, fits.rows, fits.rows < 0)
        first, last = (np.hstack([t.value for _, t in cost.terms(x, fits.rows)]) for x in (fits.x0, fits.x))
        return is_hopeless(MANY, fits, at_start, first + y, y, weights, (last * last).sum(axis=0), self.loss)

    def _runner(self, row: int) -> CurveRunner:
        keywords = dict(self._job.keywords)
        keywords.pop("check_finite", None)  # A row that is not finite fails by itself.
        keywords.pop("constraints", None)
        jac, method = keywords.pop("jac", None), keywords.pop("method", None)
        return CurveRunner(self.box(row), method, None if callable(jac) else jac, as_keywords(keywords))

    def _curve(self, row: int) -> Curve:
        job, values = self._job, [array[row] for array in self._arrays]
        x, y, sigma = filled((job.x, job.y, job.sigma), values)

        def near_the_start(x: object) -> object:
            return job.model(x, *nearby(self.x0[:, row], self.box(row)))

        data, jac = CurveData.read(x, y, sigma, None, job.nan_policy, near_the_start), job.keywords.get("jac")
        self.points[row] = data.size
        return Curve(job.model, jac if callable(jac) else None, False, data)

    def call_at_the_start(self, row: int) -> None:
        self._curve(row).residuals(self.x0[:, row].copy())

    def alone(self, row: int) -> Result:
        names = list(self._job.parameters.layout.names or ())
        parameters = Parameters(
            names, self.x0[:, row].copy(), self._unknown & self.is_start_a_guess, self.box(row)
        )
        try:
            constraints = self._job.keywords.get("constraints")
            outcome = solve_curve(self._runner(row), self._curve(row), parameters, constraints)
            result = named_result(outcome, parameters)
        except RuntimeError as error:
            if not isinstance(best := getattr(error, "result", None), Result):
                raise
            result = best
        if self._job.absolute_sigma:
            result._set_covariance(result._covariance.with_unit_variance())
        return result
