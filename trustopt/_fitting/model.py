"""Joins the user's model to the data of `curve_fit`, as weighted functions of the vector of parameters."""

import traceback
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.tracer import Box
from scipy import sparse

from trustopt._core import Matrix, Vector
from trustopt._fitting.data import CurveData
from trustopt._fitting.labels import require_in_order_of_y
from trustopt._objectives.foreign import as_floats, as_plain, mask_of, unit_of, without_labels
from trustopt._objectives.libraries import library_of
from trustopt._solve.arguments import UserCallable
from trustopt._tracer import Origin

COMPLEX_MODEL = "The model returns complex values, but ydata is real. Return their real part or modulus."


@dataclass(frozen=True)
class Curve:
    """A model with its data."""

    model: UserCallable
    jac: UserCallable | None
    by_columns: bool
    """Whether `jac` gives a row for each parameter: MINPACK's `col_deriv`."""
    data: CurveData

    def residuals(self, p: Vector) -> Vector:
        """The weighted residuals at the observed points. p may be traced."""
        data = self.data
        values, y = self.model(data.x, *p), data.y
        # The usual case calls no other function, since a recording has to follow each.
        if (type(values) is np.ndarray or isinstance(values, Box)) and values.shape == y.shape == (y.size,):
            r = values - y
        else:
            if data.axes:
                require_in_order_of_y(values, data.axes)
            r = self._differences(bare_values(values, data.unit))
        if type(r) is np.ndarray and r.dtype.kind == "c" and not np.iscomplexobj(p):  # jac="cs" makes p so.
            raise TypeError(COMPLEX_MODEL)
        return r if data.observed is None and data.weights.factors is None else data.weighted(r)

    def _differences(self, values: Vector) -> Vector:
        shape, y = np.shape(values), self.data.y
        if shape != y.shape and y.size > 1 and np.size(values) > 1:
            raise ValueError(
                f"The model returns shape {shape}, but ydata has shape {y.shape}. Make them agree."
            )
        return np.ravel(values - y)

    def values(self, p: Vector) -> Vector:
        """The model at the observed points, weighted."""
        return self.data.weighted(self.at(self.data.x, p))

    def at(self, x: object, p: Vector) -> Vector:
        """The model at an x of the data's shape, as a flat array."""
        values = bare_values(self.model(x, *p), self.data.unit)
        return np.broadcast_to(as_floats(values), self.data.y.shape).ravel()

    def target(self) -> Vector:
        """The observed data, weighted."""
        return self.data.weighted(self.data.y.ravel())

    def about_a_constant(self) -> Vector:
        """The weighted data, less the constant that fits them best."""
        y, ones = self.target(), self.data.weighted(np.ones(self.data.y.size))
        return y - ones * ((ones @ y) / (ones @ ones))

    def observations(self) -> tuple[Vector, Vector] | None:
        """The weighted data and their weights. None if their errors are correlated."""
        if self.data.weights.are_correlated:
            return None
        return self.target(), self.data.weighted(np.ones(self.data.y.size))

    def origin(self) -> Origin:
        return Origin(self.model, (self.data.x, self.data.y, self.data.weights.factors))

    def jacobian(self, p: Vector) -> Matrix:
        """The Jacobian of the residuals, from the user's `jac`."""
        assert self.jac is not None
        J = self.jac(self.data.x, *p)
        if sparse.issparse(J):
            J = sparse.csr_array(J)
        elif isinstance(J, list | tuple) or hasattr(J, "__array__"):
            J = as_floats(J if unit_of(J) is None else _in_unit_of_y(J, self.data.unit))
            if p.size == 1:
                J = J.reshape(-1, 1)
            elif self.by_columns:
                J = J.T
        return self.data.weighted(J)

    def has_raised(self, error: BaseException) -> bool:
        """Whether the error comes from the model or its `jac`, and not from a callback or the solver."""
        callers = Curve.residuals.__code__, Curve.jacobian.__code__
        return any(frame.f_code in callers for frame, _ in traceback.walk_tb(error.__traceback__))


def bare_values(values: Any, unit: object) -> Any:
    """What the model returned, as an array in the `unit` of ydata. A masked value is NaN."""
    if isinstance(values, list):
        return np.array(values)
    if hasattr(values, "iloc"):
        return values.to_numpy()
    if is_quantity := unit_of(values) is not None:
        values = _in_unit_of_y(without_labels(values), unit)
    if mask_of(values) is not None:
        return as_floats(values)
    return as_plain(values) if is_quantity or _is_container(values) else values


def _is_container(values: object) -> bool:
    """Whether it merely holds numbers. A traced array, or one of JAX or PyTorch, must not be converted."""
    return hasattr(type(values), "__array__") and not (isinstance(values, Box) or library_of(values))


def _in_unit_of_y(values: Any, unit: object) -> object:
    """Convert a quantity to the unit of ydata. A pure number is taken as a multiple of that unit."""
    for wanted in ("",) if unit is None else (unit, ""):
        try:
            return values.to(wanted)
        except (TypeError, ValueError):
            continue
    of_y = "has no unit" if unit is None else f"is in '{unit}'"
    raise ValueError(
        f"The model returns the unit '{unit_of(values)}', but ydata {of_y}. The parameters are plain "
        "numbers, so give them their units inside the model."
    )
