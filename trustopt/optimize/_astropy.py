"""Reads the bounds that astropy's `LevMarLSQFitter` cannot pass to `leastsq`."""

import sys
from typing import Any

from trustopt._solve.arguments import BoundsLike


def clipping_bounds(func: object, args: tuple[Any, ...]) -> BoundsLike:
    """The bounds to which `func` clips its parameters, if it is that fitter's. Otherwise None.

    Beyond such a bound the residuals are flat, while `Dfun` still gives a slope. MINPACK then stops short of
    the best fit. Within the bounds the problem is smooth.
    """
    fitting = sys.modules.get("astropy.modeling.fitting")
    if fitting is None or not isinstance(getattr(func, "__self__", None), fitting.LevMarLSQFitter):
        return None
    return fitting.model_to_fit_params(args[0])[2] if args[0].has_bounds else None
