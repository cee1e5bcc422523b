"""The problems of a comparison, from any of the forms in which a user may give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from trustopt._compare.references import fingerprint, resolve
from trustopt._core import Matrix, Vector
from trustopt._core.names import unknown_name
from trustopt._objectives.function import UserCallable
from trustopt._objectives.layout import Layout
from trustopt._objectives.libraries import UserFunction, library_of, to_numpy
from trustopt._solve.arguments import BoundsLike, Constraint, listed
from trustopt._solve.bounds import read_bounds
from trustopt._solve.derivatives import Derivatives, derivatives_of_fixed_data
from trustopt._solve.functions import scalar_objective
from trustopt.steps.inputs import as_vector

if TYPE_CHECKING:
    from cutest_like_problems import Problem

DERIVATIVES = ("jac", "hess", "hessp")
FIELDS = ("fun", "x0", *DERIVATIVES, "bounds", "constraints", "f_best", "name")


@dataclass(frozen=True)
class ComparedProblem:
    """One problem of a comparison, in the one form that the solvers and the judge read."""

    name: str
    fun: UserCallable
    x0: Vector
    f_best: float | None
    given: dict[str, UserCallable]
    """The user's own derivatives, by `minimize`'s names for them."""
    settings: str
    """What tells this problem from another of the same name and size."""
    bounds: Matrix | None = None
    """A row (lower, upper) for each variable. x0 lies within them."""
    constraints: Sequence[Constraint] = ()
    """In SciPy's forms."""

    @property
    def has_users_code(self) -> bool:
        return self.settings.startswith("own#")

    def project(self, x: Vector) -> Vector:
        return x if self.bounds is None else x.clip(*self.bounds.T)

    def contains(self, x: Vector) -> bool:
        return np.array_equal(self.project(x), x)

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """x − P(x − g), in a form that keeps the digits of a g that is small beside x."""
        return g if self.bounds is None else g.clip(x - self.bounds[:, 1], x - self.bounds[:, 0])

    def derivatives(self, x: Vector) -> Derivatives:
        """The user's own where there are any, and otherwise trustopt's, recorded at x."""
        if not self.given:
            return derivatives_of_fixed_data(self.fun, x)
        jac, hess, hessp = map(self.given.get, DERIVATIVES)
        return Derivatives(scalar_objective(self.fun, (), jac, hess, hessp, Layout(), x), x, Layout())


def read_problem(spec: Any, label: str | None = None) -> ComparedProblem:
    """Read "NAME", "NAME:n", "module:name", a pair (fun, x0), or a dict or object with `fun` and `x0`."""
    import cutest_like_problems

    if isinstance(spec, str):
        if is_users(spec):
            return read_problem(resolve(spec), label or spec)
        spec = from_catalogue(spec)
    if type(spec) is cutest_like_problems.Problem:  # A subclass has code of the user's.
        return ComparedProblem(
            label or spec.name, spec.fun, spec.x0, spec.f_best, {}, spec.name, spec.bounds, spec.constraints
        )

    fields = _fields(spec)
    fun, f_best = fields["fun"], fields.get("f_best")
    name = label or fields.get("name") or getattr(fun, "__name__", type(fun).__name__).strip("<>")
    given = {key: fields[key] for key in DERIVATIVES if fields.get(key) is not None}
    for key, function in {"fun": fun, **given}.items():
        if not callable(function):
            raise TypeError(f"The {key} of problem {name!r} must be a function, not {function!r:.60}.")
    x0 = as_vector(np.atleast_1d(to_numpy(fields["x0"])), f"The x0 of problem {name!r}").copy()
    f_best = None if f_best is None else float(f_best)
    settings = "own" + fingerprint(fun, x0, f_best, given)
    bounds = _read_bounds(fields.get("bounds"), x0.size, name)
    if bounds is not None:
        x0, settings = x0.clip(*bounds.T), f"{settings},bounds={fingerprint(bounds)}"
    constraints = listed(fields.get("constraints"))
    if constraints:
        contents = [one if isinstance(one, dict) else vars(one) for one in constraints]
        settings += f",constraints={fingerprint(contents)}"
    adapt = partial(UserFunction, preferred=library_of(fields["x0"]))
    return ComparedProblem(
        name, adapt(fun), x0, f_best, {k: adapt(v) for k, v in given.items()}, settings, bounds, constraints
    )


def _read_bounds(given: BoundsLike, n: int, name: str) -> Matrix | None:
    try:
        box = read_bounds(given, Layout(), n)
    except ValueError as error:
        raise ValueError(f"Problem {name!r}: {error}") from None
    return np.column_stack([box.lower, box.upper]) if box.is_bounded else None


def is_users(name: str) -> bool:
    """Whether this is module:name, rather than NAME or NAME:n."""
    _, colon, rest = name.partition(":")
    return bool(colon) and not rest.lstrip("-").isdigit()


def from_catalogue(name: str, n: int | None = None) -> Problem:
    """The test problem "NAME:size", or "NAME" with n variables."""
    import cutest_like_problems

    name, colon, size = name.partition(":")
    return cutest_like_problems.get(name, int(size) if colon else n)


def is_pair(spec: object) -> bool:
    return isinstance(spec, tuple) and len(spec) == 2 and callable(spec[0])


def _fields(spec: Any) -> Mapping[str, Any]:
    if is_pair(spec):
        return dict(zip(FIELDS, spec))
    if isinstance(spec, Mapping):
        if unknown := [key for key in spec if key not in FIELDS]:
            raise unknown_name("field of a problem", unknown[0], FIELDS)
        fields = dict(spec)
    else:
        fields = {key: getattr(spec, key) for key in FIELDS if hasattr(spec, key)}
    if not {"fun", "x0"} <= fields.keys():
        raise TypeError(
            f"A problem is a name, a pair (fun, x0), or a dict or object with fun and x0, not {spec!r:.60}."
        )
    return fields
