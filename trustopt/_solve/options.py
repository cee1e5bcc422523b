"""Reads and checks the `options` dictionary."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from trustopt._core import Vector
from trustopt._core.names import nearest
from trustopt._core.state import ModelBuilder, RadiusRule, StopTest
from trustopt._core.warnings import warn
from trustopt._solve.arguments import Keywords, WorkersLike
from trustopt.steps.gltr_policies import PolicyLike

LARGEST_ETA = 0.25
"""Below this ratio the radius shrinks. A step that is rejected must shrink it, so `eta` must be smaller."""


@dataclass(frozen=True)
class Options:
    """The options of one run, with their defaults. docs/options.md describes each."""

    gtol: float | None = None
    rtol: float = 1e-6
    maxiter: float | None = None
    maxfev: float = math.inf
    max_time: float = math.inf
    initial_trust_radius: float | None = None
    max_trust_radius: float = math.inf
    eta: float | None = None
    disp: int = 0
    return_all: bool = False
    progress: bool = False
    radius_rule: str | RadiusRule | None = None
    model: ModelBuilder | None = None
    stop: StopTest | None = None
    policy: str | PolicyLike | None = None
    preconditioner: object = None
    x_scale: object = None
    """These three come in many forms, and the part that uses each one checks it."""
    inexact: bool = True
    subproblem_maxiter: int | None = None
    workers: WorkersLike = None
    ftol: float = 0.0
    eps: ArrayLike | None = None
    finite_diff_rel_step: ArrayLike | None = None

    @property
    def prints_iterations(self) -> bool:
        return isinstance(self.disp, numbers.Real) and float(self.disp) >= 2

    @property
    def sets_radius(self) -> bool:
        return self.initial_trust_radius is not None or self.max_trust_radius < math.inf

    def difference_steps(self, x: Vector) -> Vector:
        """The user's own steps: `eps` is absolute, and `finite_diff_rel_step` is relative."""
        if self.eps is not None:
            return np.broadcast_to(np.abs(self.eps), x.shape).astype(float)
        assert self.finite_diff_rel_step is not None
        return np.abs(self.finite_diff_rel_step) * np.where(x == 0, 1.0, np.abs(x))

    @property
    def acceptance(self) -> dict[str, float]:
        """`eta` as a keyword for a radius rule, each of which has its own default."""
        return {} if self.eta is None else {"eta": self.eta}


_DEFAULTS = Options()
_NAMES = [field.name for field in fields(Options)]
_POSITIVE = ("rtol", "maxfev", "max_time", "initial_trust_radius", "max_trust_radius", "subproblem_maxiter")
_NON_NEGATIVE = ("gtol", "ftol", "maxiter", "eta")
_ONLY_FOR_LBFGSB = ("maxcor", "maxls", "iprint")
"""They tune L-BFGS-B's own memory, line search and printing, so they have nothing to act on here."""


def read_options(options: Keywords | None, tol: float | None = None, bounded: bool = False) -> Options:
    """Check the user's options. As in SciPy, `tol` stands for `gtol`, and None for an option's default."""
    if tol is None and (options is None or (type(options) is dict and not options)):
        return _DEFAULTS
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, such as {{'maxiter': 100}}, not {options!r}.")
    given = {name: value for name, value in (options or {}).items() if value is not None}
    tol = given.pop("tol", tol)
    if tol is not None:
        given.setdefault("gtol", tol)
    if "maxfun" in given:
        given.setdefault("maxfev", given.pop("maxfun"))
    if bounded:
        given = {name: value for name, value in given.items() if name not in _ONLY_FOR_LBFGSB}
    if unknown := [name for name in given if name not in _NAMES]:  # As in SciPy, these only give a warning.
        warn(f"Unknown solver options: {', '.join(map(_with_hint, unknown))}", OptimizeWarning)
        given = {name: value for name, value in given.items() if name in _NAMES}
    for name, value in given.items():
        if name in _POSITIVE + _NON_NEGATIVE:
            given[name] = _as_number(name, value)
    for name in {"eps", "finite_diff_rel_step"} & given.keys():
        if not (np.abs(given[name]) > 0).all():
            raise ValueError(f"The option {name} must be a step, or one for each variable, and not 0.")
    read = Options(**given)
    if not (read.initial_trust_radius or 0) < read.max_trust_radius:
        raise ValueError("The initial trust radius must be finite, and less than the max trust radius.")
    if (read.eta or 0) >= LARGEST_ETA:
        raise ValueError(f"eta, the acceptance stringency, must be in [0, {LARGEST_ETA}), not {read.eta}.")
    if "rtol" in given and "gtol" in given:
        warn("rtol has no effect when gtol or tol is given. Leave one of them out.", OptimizeWarning)
    return read


def _with_hint(unknown_option: str) -> str:
    close = nearest(unknown_option, _NAMES)
    return f"{unknown_option} (did you mean {close[0]}?)" if close else unknown_option


def _as_number(name: str, value: Any) -> numbers.Real:
    """The checked value. An array with no axes, as JAX and xarray give for a number, stands for its entry."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"The option {name} must be a number, not {value!r}.")
    if name in _POSITIVE and not float(value) > 0:
        raise ValueError(f"The option {name} must be positive, not {value}.")
    if not float(value) >= 0:
        raise ValueError(f"The option {name} must be 0 or more, not {value}.")
    return value
