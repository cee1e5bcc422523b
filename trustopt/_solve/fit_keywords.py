"""Checks the keywords of `least_squares`, which are named as SciPy's, and translates them for our solver."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import lsmr

from trustopt._constraints.problem.reading import has_constraints
from trustopt._core import EPS, Matrix, StepSolver, Vector
from trustopt._core.names import nearest, unknown_name
from trustopt._core.warnings import warn
from trustopt._objectives.losses import Rho
from trustopt._solve.arguments import BoundsLike, Constraints, Keywords, WorkersLike
from trustopt._solve.options import Options
from trustopt.steps.registry import STEPS

SCIPY_FIT_METHODS = ("trf", "dogbox", "lm")
TOLERANCES = ("ftol", "xtol", "gtol")
TIGHTEST_RTOL = 1e-13
"""The relative accuracy in x that stands for "as accurate as can be"."""


@dataclass(frozen=True)
class FitKeywords:
    """The keywords of one fit. A tolerance that was not given is NaN, and None turns one off, as in SciPy."""

    bounds: BoundsLike = None
    method: str | StepSolver | None = None
    ftol: float | None = math.nan
    xtol: float | None = math.nan
    gtol: float | None = math.nan
    x_scale: object = None
    loss: str | Rho = "linear"
    f_scale: float = 1.0
    diff_step: ArrayLike | None = None
    tr_solver: str | None = None
    tr_options: Keywords | None = None
    jac_sparsity: ArrayLike | Matrix | None = None
    max_nfev: float | None = None
    verbose: int = 0
    workers: WorkersLike = None
    constraints: Constraints = None

    @classmethod
    def read(cls, given: Keywords) -> Self:
        for name in given.keys() - _NAMES:
            hint = f" Did you mean {close[0]!r}?" if (close := nearest(name, _NAMES)) else ""
            raise TypeError(f"least_squares() got an unexpected keyword argument {name!r}.{hint}")
        read = cls(**given)
        if isinstance(read.constraints, Iterator):  # Each refit reads them again.
            read = replace(read, constraints=list(read.constraints))
        if given:
            read._check()
        return read

    def _check(self) -> None:
        methods = ("auto", *SCIPY_FIT_METHODS, *STEPS)
        if not callable(self.method) and self.method not in (None, *methods):
            raise unknown_name("method", self.method, methods)
        for name, choices in (
            ("tr_solver", (None, "exact", "lsmr")),
            ("verbose", (0, 1, 2)),
        ):
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), map(str, choices))
        if self.max_nfev is not None and not self.max_nfev > 0:
            raise ValueError(f"`max_nfev` must be None or positive, not {self.max_nfev!r}.")
        if self.tr_solver == "exact" and self.jac_sparsity is not None:
            raise ValueError("tr_solver='exact' is incompatible with `jac_sparsity`.")
        if self.method not in SCIPY_FIT_METHODS:
            self._check_for_our_solver()
        elif has_constraints(self.constraints):
            raise ValueError(f"method={self.method!r} is SciPy's, and takes no constraints. Leave it out.")

    def _check_for_our_solver(self) -> None:
        tolerances = {name: getattr(self, name) for name in TOLERANCES}
        if all(value is None or value < EPS for value in tolerances.values()):
            raise ValueError(
                f"At least one of the tolerances must be higher than machine epsilon ({EPS:.2e})."
            )
        for name, value in tolerances.items():
            if value is not None and value < EPS:
                warn(
                    f"Setting `{name}` below the machine epsilon ({EPS:.2e}) turns its test off.", UserWarning
                )
        if isinstance(self.x_scale, str) and self.x_scale != "jac":
            raise ValueError(f"`x_scale` must be 'jac' or positive numbers, not {self.x_scale!r}.")
        for name in (self.tr_options or {}).keys() - {"regularize"}:
            if name not in inspect.signature(lsmr).parameters:
                raise TypeError(f"tr_options takes 'regularize' and the keywords of lsmr, not {name!r}.")

    def as_options(self) -> dict[str, object]:
        """The entries of `options` that these keywords stand for."""
        x_scale = None if isinstance(self.x_scale, str) else self.x_scale
        options = {
            "workers": self.workers,
            "rtol": self._rtol(),
            "x_scale": x_scale,
            "maxiter": self.max_nfev,
        }
        return {name: value for name, value in options.items() if value is not None}

    def _rtol(self) -> float | None:
        """Our `rtol`: it is `xtol`, or else a tight `ftol` sets it: f's error is the square of x's."""
        if self.xtol is None or not math.isnan(self.xtol):
            return max(self.xtol or 0.0, TIGHTEST_RTOL)
        if self.ftol is not None and self.ftol < Options.rtol**2:
            return math.sqrt(max(self.ftol, EPS))
        return None

    def steps(self, n: int) -> Callable[[Vector], Vector] | None:
        """The steps of the differences at each x. `diff_step` is relative to x, and absolute where x is 0."""
        if self.diff_step is None:
            return None
        relative = np.abs(np.asarray(self.diff_step, float))
        if relative.size not in (1, n) or not ((relative > 0) & (relative < np.inf)).all():
            raise ValueError(
                f"diff_step must be one positive number, or {n} of them, not {self.diff_step!r}."
            )
        return lambda x: relative * np.where(x == 0, 1.0, np.abs(x))

    def pattern(self) -> Matrix | None:
        """Where the Jacobian can be nonzero, if the user has said."""
        given = self.jac_sparsity
        return given if given is None or sparse.issparse(given) else np.atleast_2d(given)


_NAMES = {field.name for field in fields(FitKeywords)}
