"""What `curve_fit_many` and `minimize_many` return."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._core.names import import_extra
from trustopt._core.state import Code
from trustopt._many.derived import derived
from trustopt._many.one_of_many import RefitsOnDemand, as_result
from trustopt._many.table import Table
from trustopt._objectives.layout import Layout
from trustopt._result.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 1
"""The version of the pickled form. Raise it, and migrate in `__setstate__`, whenever that form changes."""
SAME_MINIMIZER = 1e-4
"""Two answers are one minimizer if they differ by less than this fraction of the spread of the starts."""


class Results:
    """The results of many fits. Each attribute is an array whose first axes are the batch's.

    `fits[i]` is one fit as a `Result`. A slice or a mask gives a smaller batch.
    """

    __module__ = "trustopt"  # Pickles name the public path, so the private layout is free to change.

    _solve_again: Callable[[int, Vector], Result] | None = None
    """Solves one fit again, given its number and a start. A pickle or a copy of the results lacks it."""

    def __init__(self, table: Table, layout: Layout, are_curves: bool, has_unit_variance: bool) -> None:
        self._table, self._layout = table, layout
        self._are_curves, self._has_unit_variance = are_curves, has_unit_variance

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self._table.f.shape

    @property
    def names(self) -> list[str]:
        """The names of the parameters, in the order of the last axis of `x`."""
        return self._layout.labels(self._table.x.shape[-1])

    @property
    def x(self) -> Any:
        """The parameters. A fit that failed has its best point, or NaN if it could not start."""
        return self._in_the_form_of_x(self._table.x)

    @property
    def fun(self) -> Vector:
        """The value of what was minimized. For a curve that is the `cost`, half the sum of squares."""
        return self._table.f

    cost = fun

    @property
    def success(self) -> Mask:
        """Whether x is a local minimizer, as after a single fit."""
        return self._table.status == Code.CONVERGED

    @property
    def status(self) -> NDArray[np.int_]:
        """The codes of `minimize`. A fit that could not start, or whose function raised, has 7."""
        return self._table.status

    @property
    def message(self) -> NDArray[np.object_]:
        """Why each fit ended, in words."""
        return self._table.message

    @property
    def nit(self) -> NDArray[np.int32]:
        """The iterations of each fit."""
        return self._table.nit

    def standard_errors(self) -> Any:
        """The standard errors, in the form of x. Those of a fit that failed are NaN.

        A fixed parameter gets 0, one on a bound NaN, and one that the data do not determine inf.
        """
        return self._in_the_form_of_x(self._errors())

    def covariance(self) -> Vector:
        """The covariance matrix of each fit's flat x, along the last two axes."""
        return self._table.covariance.copy()

    def propagate(self, function: Callable[[Any], Any]) -> tuple[Vector, Vector]:
        """The value of `function(x)` for each fit's own x, and its standard error. A failed fit gets NaN."""
        table, unflatten = self._table.reshaped([self._table.f.size]), self._layout.unflatten
        rows = np.flatnonzero(self.success)
        values, errors = derived(lambda flat: function(unflatten(flat)), table.x, table.covariance, rows)
        shape = self.shape + values.shape[1:]
        return values.reshape(shape), errors.reshape(shape)

    def minima(self) -> list[Result]:
        """The distinct minimizers of a multistart, best first. Each has the `count` of its starts."""
        table = self._table.reshaped([self._table.f.size])
        order = np.flatnonzero(table.status == Code.CONVERGED)
        order, found = order[np.argsort(table.f[order], kind="stable")], list[Result]()
        if not order.size:
            return found
        starts = table.x0[order]
        spread = np.median(abs(starts - np.median(starts, axis=0)), axis=0)
        spread = np.where(spread > 0, spread, abs(starts[0]) + (starts[0] == 0))
        while order.size:
            best = table.x[order[0]]
            # Beside a large x, the solver's own accuracy may be the coarser of the two.
            tolerance = SAME_MINIMIZER * np.clip(abs(best) / 10, spread, 100 * spread)
            is_same = (abs(table.x[order] - best) <= tolerance).all(axis=1)
            found.append(self._result(table.part(order[0])))
            found[-1].count, order = int(is_same.sum()), order[~is_same]
        return found

    def to_frame(self) -> DataFrame:
        """A data frame of pandas with a row for each fit: its parameters, their errors, and how it ended."""
        pandas, table = import_extra("pandas", "frames"), self._table.reshaped([self._table.f.size])
        names, errors = self.names, self._errors().reshape(table.x.shape)
        columns = [
            *zip(names, table.x.T),
            *[(f"{name}_error", error) for name, error in zip(names, errors.T)],
        ]
        columns += [("cost" if self._are_curves else "fun", table.f), ("success", self.success.ravel())]
        columns += [("status", table.status), ("nit", table.nit), ("message", table.message)]
        index = pandas.MultiIndex.from_product(map(range, self.shape)) if len(self.shape) > 1 else None
        frame = pandas.DataFrame({k: values for k, (_, values) in enumerate(columns)}, index)
        return frame.set_axis([name for name, _ in columns], axis=1)

    def __len__(self) -> int:
        return len(self._table.f)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            raise TypeError(
                f"An index picks fits. For a parameter, write fits.x[..., fits.names.index({key!r})]."
            )
        self._table.f[key]  # It raises for an index that goes beyond the batch's axes.
        parts = key if isinstance(key, tuple) else (key,)
        axes = len(self.shape)
        table = Table._make(column[(*parts, *[slice(None)] * (column.ndim - axes))] for column in self._table)
        if np.ndim(table.f):
            part = Results(table, self._layout, self._are_curves, self._has_unit_variance)
            part._solve_again = self._solve_again
            return part
        return self._result(table)

    def __repr__(self) -> str:
        codes, counts = np.unique(self.status, return_counts=True)
        endings = ", ".join(f"{count} {Code(code).name.lower()}" for code, count in zip(codes, counts))
        shape = " x ".join(map(str, self.shape)) or "1"
        return f"<Results of {shape} fits of {', '.join(self.names)}: {endings or 'none'}>"

    def _errors(self) -> Vector:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diagonal(self._table.covariance, axis1=-2, axis2=-1))

    def _in_the_form_of_x(self, flat: Vector) -> Any:
        return self._layout.unflatten_last_axis(flat)

    def _result(self, row: Table) -> Result:
        result = as_result(row, self._layout, self._are_curves, self._has_unit_variance)
        if self._solve_again and result.success:
            result._attach(_refits=RefitsOnDemand(self._solve_again, row))
        return result

    def __getstate__(self) -> dict[str, Any]:
        """Only built-in types and arrays, so that the classes behind the results are free to change."""
        return {
            "format": FORMAT,
            "columns": self._table._asdict(),
            "template": self._layout.template,
            "names": self._layout.names,
            "are_curves": self._are_curves,
            "has_unit_variance": self._has_unit_variance,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(
                f"These results have format {state['format']}, from a newer trustopt. Upgrade to open them."
            )
        self._table, self._layout = Table(**state["columns"]), Layout(state["template"], names=state["names"])
        self._are_curves, self._has_unit_variance = state["are_curves"], state["has_unit_variance"]
