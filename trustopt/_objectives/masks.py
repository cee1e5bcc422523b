"""Leaves masked residuals out of a fit, since the numbers under a mask are not data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._objectives.foreign import as_plain, mask_of
from trustopt._objectives.jacobians import Jacobian
from trustopt._tracer import Transparent


class Unmasked(Transparent):
    """Wraps a function, and returns only the residuals that it does not mask at its first call.

    `numpy.ma` also masks the result of an invalid operation, such as log(−1). So a residual that is masked
    only at a later call is NaN, which rejects the step, and does not lower the cost by dropping out.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self._is_first_call = True
        self._kept: Mask | None = None
        """Which residuals take part in the fit. None if the first call masked nothing."""

    def __call__(self, x: Any) -> Any:
        r = self.function(x)
        mask = None if type(r) is np.ndarray else mask_of(r)
        if self._is_first_call:
            if mask is not None and mask.size and mask.all():
                raise ValueError("All the residuals are masked at the start, so there is nothing to fit.")
            self._is_first_call = False
            self._kept = ~mask.ravel() if mask is not None and mask.any() else None
        if self._kept is None:
            return r
        if mask is None or mask.size != self._kept.size or not mask.ravel()[~self._kept].all():
            raise ValueError(
                "Some residuals are masked at the start, but not at other parameters, so the model is "
                "probably invalid for them there. Start where it is valid for all the data."
            )
        values = np.where(mask, np.nan, as_plain(r))
        return values.ravel()[self._kept]

    def rows(self, J: Any) -> Jacobian:
        """A Jacobian or its pattern, without the masked rows. One that lacks them already is unchanged."""
        if self._kept is None:
            return J
        if not (sparse.issparse(J) or isinstance(J, LinearOperator)):
            J = as_plain(J)
        if J.shape[:1] != self._kept.shape:
            return J
        if isinstance(J, np.ndarray):
            return J[self._kept]
        selection = sparse.eye_array(self._kept.size, format="csr")[self._kept]
        return (aslinearoperator(selection) if isinstance(J, LinearOperator) else selection) @ J

    def jacobian(self, jac: Callable[[Vector], Any], x: Vector) -> Jacobian:
        """The user's Jacobian, without the rows of the masked residuals."""
        return self.rows(jac(x))
