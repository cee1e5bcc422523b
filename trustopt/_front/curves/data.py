"""The data of `curve_fit`, checked and weighted, with SciPy's rules and errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from trustopt._core import Matrix, Vector


@dataclass(frozen=True)
class CurveData:
    x: Any
    """Lists, tuples and arrays become float arrays. Anything else, such as a data frame, stays as it is."""
    y: Vector
    whiten: Callable[[Any], Any]
    """Divides residuals, or the rows of a Jacobian, by their standard deviations, and decorrelates them."""

    @classmethod
    def read(
        cls,
        xdata: Any,
        ydata: ArrayLike,
        sigma: ArrayLike | None,
        check_finite: bool | None,
        nan_policy: str | None,
    ) -> Self:
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
        if np.iscomplexobj(ydata):
            raise TypeError("ydata is complex. Stack its real and imaginary parts, and those of the model.")
        is_array = isinstance(xdata, list | tuple | np.ndarray)
        x, y = np.asarray(xdata, float) if is_array else xdata, np.asarray(ydata, float)
        spread = None if sigma is None else np.asarray(sigma, float)
        if nan_policy is None if check_finite is None else check_finite:
            for name, values in [("ydata", y), *[("xdata", x)] * is_array]:
                if not np.isfinite(values).all():
                    raise ValueError(
                        f"{name}: array must not contain infs or NaNs. nan_policy='omit' leaves out NaNs."
                    )
        elif nan_policy and (missing := _missing(x, y)).any():
            if nan_policy == "raise":
                raise ValueError("The input contains nan values. nan_policy='omit' leaves them out.")
            x, y = x[~missing] if hasattr(x, "iloc") else x[..., ~missing], y[~missing]
            if spread is not None and spread.size > 1 and set(spread.shape) == {missing.size}:
                spread = spread[np.ix_(*[~missing] * spread.ndim)]
        if not y.size:
            raise ValueError("`ydata` must not be empty!")
        return cls(x, y, _whitener(spread, y.size))


def _missing(x: Any, y: Vector) -> Any:
    """The points with a NaN. They run along the last axis of an array, and down the rows of a data frame."""
    if hasattr(x, "iloc"):
        return np.asarray(x.isna()).reshape(len(x), -1).any(axis=1) | np.isnan(y)
    in_x = np.isnan(x) if isinstance(x, np.ndarray) else np.zeros((), bool)
    return in_x.any(axis=tuple(range(in_x.ndim - 1))) | np.isnan(y)


def _whitener(sigma: Vector | None, m: int) -> Callable[[Any], Any]:
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (m,):
        if np.isnan(sigma).any() or not sigma.all():
            raise ValueError(
                "`sigma` has a 0 or a NaN. Give each point a positive error, or leave the point out."
            )
        weights = 1 / sigma.ravel()
        return lambda rows: rows * (weights[:, None] if np.ndim(rows) == 2 else weights)
    if sigma.shape != (m, m):
        raise ValueError(f"`sigma` has incorrect shape. It must be {(m,)} or {(m, m)}, not {sigma.shape}.")
    try:
        factor = linalg.cholesky(sigma, lower=True)
    except linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    inverse = linalg.solve_triangular(factor, np.eye(m), lower=True)  # A product can always be traced.
    return lambda rows: inverse @ rows


@dataclass(frozen=True)
class Curve:
    """The user's model on the data, as weighted functions of the vector of parameters."""

    model: Callable[..., Any]
    jac: Callable[..., Any] | None
    by_columns: bool
    """Whether `jac` gives a row for each parameter: MINPACK's `col_deriv`."""
    data: CurveData

    def residuals(self, p: Any) -> Any:
        values, y = self.model(self.data.x, *p), self.data.y
        if isinstance(values, np.ndarray) and values.shape == y.shape == (y.size,):
            return self.data.whiten(values - y)
        shape = np.shape(values := _without_container(values))
        if shape != y.shape and y.size > 1 and np.size(values) > 1:
            raise ValueError(
                f"The model returns shape {shape}, but ydata has shape {y.shape}. Make them agree."
            )
        return self.data.whiten(np.ravel(values - y))

    def values(self, p: Vector) -> Vector:
        return self.data.whiten(np.ravel(_without_container(self.model(self.data.x, *p)) + 0 * self.data.y))

    def target(self) -> Vector:
        return self.data.whiten(self.data.y.ravel())

    def jacobian(self, p: Vector) -> Matrix:
        assert self.jac is not None
        J = self.jac(self.data.x, *p)
        if isinstance(J, np.ndarray | list | tuple):
            J = (
                np.reshape(J, (-1, 1))
                if p.size == 1
                else np.transpose(J)
                if self.by_columns
                else np.asarray(J)
            )
        return self.data.whiten(J)


def _without_container(values: Any) -> Any:
    """A list or a pandas column as an array."""
    if hasattr(values, "iloc"):
        return values.to_numpy()
    return np.array(values) if isinstance(values, list) else values
