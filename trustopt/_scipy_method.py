"""Our methods in the form that SciPy's `method=` argument takes."""

from dataclasses import dataclass
from typing import Any

from trustopt._api import minimize
from trustopt._result.result import Result
from trustopt._solve.arguments import BoundsLike, Callback, Constraints, Hess, Jac, Method, UserCallable
from trustopt._solve.bounds import as_in_scipy
from trustopt._solve.methods import read_method


@dataclass(frozen=True)
class _Method:
    """A custom method, which `scipy.optimize.minimize` calls with its arguments and options."""

    method: Method

    def __call__(
        self,
        fun: Any,
        x0: object,
        args: object = (),
        jac: Jac = None,
        hess: Hess = None,
        hessp: UserCallable | None = None,
        bounds: BoundsLike = None,
        constraints: Constraints = (),
        callback: Callback | None = None,
        **options: Any,
    ) -> Result:
        # For jac=True, SciPy wraps the user's function in a cache, whose method it passes as jac.
        if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
            fun, jac = fun.fun, True
        tol, bounds = options.pop("tol", None), as_in_scipy(bounds)
        return minimize(
            fun, x0, args, self.method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )

    def lower(self) -> str:
        """Give a method's name, by which `shgo` decides what to pass. Only `auto` can take its bounds."""
        return "_custom" if getattr(read_method(self.method), "takes_bounds", False) else "trust-ncg"


def scipy_method(method: Method = "auto") -> _Method:
    """A `method=` for `scipy.optimize.minimize`, and for whatever passes one on to it.

    That includes `basinhopping`, `shgo`, `dual_annealing` and statsmodels' `fit(method="minimize")`.
    """
    read_method(method)
    return _Method(method)
