"""What `minimize` and `least_squares` return."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Vector
from trustopt._core.names import unknown_name
from trustopt._core.text import printable
from trustopt._core.warnings import warn
from trustopt._objectives.jacobians import DIFFERENCE_ERROR, Regression
from trustopt._objectives.layout import Layout
from trustopt._objectives.robust import SmoothedRegression
from trustopt._result.uncertainty.covariance import Covariance, quantile
from trustopt._result.uncertainty.fit_checks import CheckedFit
from trustopt._result.uncertainty.intervals import intervals
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.inverse_forms import LazyArray, ProductOperator
from trustopt._result.uncertainty.profile import Profile
from trustopt._result.uncertainty.propagation import propagated_errors, value_and_slopes
from trustopt._result.uncertainty.refits import Effort, Refits
from trustopt._result.uncertainty.sources import JacobianOfFit, MatrixSource, StoredHessian
from trustopt._result.uncertainty.summary import Summary, summarize
from trustopt._result.uncertainty.surface import Surface

FORMAT = 5
"""The version of the pickled form. Raise it, and migrate in `__setstate__`, whenever that form changes."""
LONGEST_X = 1000
"""The most characters of x that a printed result shows."""
FORMS: dict[str, type] = {"array": LazyArray, "operator": ProductOperator}
"""The forms of SciPy's in which a lazy `hess_inv` may be, by their names in a pickle."""


class Result(OptimizeResult):
    """SciPy's `OptimizeResult`, plus `method`, `derivatives`, `history` and the errors of the estimates.

    For the errors after `minimize`, f must be a negative log-likelihood. docs/errors.md has the formulas.
    """

    __module__ = "trustopt"  # Pickles name the public path, so the private layout is free to change.

    # Assigning an attribute would make it a key of the result, so these are set through `_attach`.
    _covariance: Covariance
    _refits: Refits | None = None
    """The means to solve the problem again. A copy or a pickle has none."""
    _names: Sequence[str] | None = None
    _unlisted: Mapping[str, Any] = MappingProxyType({})
    """Fields that can be read by name, but are no keys: other libraries copy every key of SciPy's results."""

    def __missing__(self, name: str) -> Any:
        return self._unlisted[name]

    def standard_errors(self, *, absolute_sigma: bool = False) -> Any:
        """The standard error of each parameter, in the form of x.

        A fixed parameter gets 0. With a warning, one that the data do not determine gets inf, and one on a
        bound gets NaN. `absolute_sigma` says that a fit's residuals are already divided by their standard
        deviations, so that their scatter does not set the errors' size. The other methods take it too.
        """
        if absolute_sigma:
            return self._with_known_sigmas().standard_errors()
        errors, layout = self._errors(), Layout.of(self.x)[0]
        self._warn_of_missing(errors)
        return layout.unflatten(errors)

    def covariance(self, *, absolute_sigma: bool = False) -> Vector:
        """The covariance matrix of the flat x, whose diagonal holds the squares of the standard errors."""
        if absolute_sigma:
            return self._with_known_sigmas().covariance()
        self._warn_of_failure()
        matrix = self._covariance.matrix()
        with np.errstate(invalid="ignore"):
            self._warn_of_missing(np.sqrt(matrix.diagonal()))
        return matrix

    def propagate(self, function: Callable[[Any], Any], *, absolute_sigma: bool = False) -> tuple[Any, Any]:
        """The value of `function(x)` and its standard error, which allows for the parameters' correlations.

        The function may return a number, or an array such as a curve. The error is of first order. It is inf
        or NaN if that of a parameter on which the value depends is.
        """
        if absolute_sigma:
            return self._with_known_sigmas().propagate(function)
        (layout, x), covariance, errors = Layout.of(self.x), self._covariance, self._errors()
        value, slopes = value_and_slopes(lambda flat: function(layout.unflatten(flat)), x)
        if ((slopes != 0) & ~np.isfinite(errors)).any():
            self._warn_of_missing(errors)
        return value[()], propagated_errors(slopes, covariance, errors).reshape(value.shape)[()]

    def confidence_intervals(
        self,
        level: float = 0.95,
        parameters: Iterable[int | str] | int | str | None = None,
        *,
        absolute_sigma: bool = False,
    ) -> tuple[Any, Any]:
        """The lower and the upper ends of each parameter's profile interval, both in the form of x.

        An end is where f, minimized over the other parameters, has risen by as much as `level` allows. If it
        never does, the end is the bound, or infinite. Each end costs a few refits. With `parameters`, a list
        of names or flat positions, only those are computed, and the ends are arrays in that order.
        """
        if absolute_sigma:
            return self._with_known_sigmas().confidence_intervals(level, parameters)
        threshold, layout = quantile(level, self._covariance.freedom), Layout.of(self.x)[0]
        chosen = range(len(self._labels())) if parameters is None else self._positions(parameters)
        ends = intervals(self._profiles(), chosen, threshold)
        low, high = np.reshape(ends, (-1, 2)).T.copy()
        if parameters is not None:
            return low, high
        return layout.unflatten(low), layout.unflatten(high)

    def summary(self, *, absolute_sigma: bool = False) -> Summary:
        """A table of the values and standard errors, the strong correlations and the size of the fit.

        Print it, or let a notebook show it.
        """
        if absolute_sigma:
            return self._with_known_sigmas().summary()
        failure = None if self.get("success", True) else str(self.message)
        return summarize(self._labels(), Layout.of(self.x)[1], self._value()[1], self._covariance, failure)

    def __repr__(self) -> str:
        counts = ", ".join(f"{key}={self[key]}" for key in ("nit", "nfev", "njev", "nhev") if key in self)
        with np.printoptions(threshold=10, edgeitems=3, precision=6, linewidth=90, legacy="1.25"):
            shown = "success", "message", self._value()[0], "x", "method", "derivatives"
            rows = {key: self[key] for key in shown if hasattr(self, key)} | {"counts": counts}
            if len(text := str(rows.get("x"))) > LONGEST_X:  # NumPy shortens an array, but not a dict.
                rows["x"] = f"{text[: LONGEST_X // 2]} ... {text[-LONGEST_X // 2 :]}"
            lines = (f"{key:>11}: {text}".replace("\n", "\n" + 13 * " ") for key, text in rows.items())
            return printable("\n".join(lines))

    def _attach(self, **private: object) -> None:
        """Set attributes that are no keys."""
        self.__dict__.update(private)

    def _unlist(self, names: Iterable[str]) -> None:
        """Take these fields out of the keys. They can still be read by name."""
        self._attach(_unlisted={name: self.pop(name) for name in names})

    def _set_covariance(self, covariance: Covariance) -> None:
        """Attach the covariance, and its `hess_inv` unless a method of SciPy's has brought its own."""
        self._attach(_covariance=covariance)
        if not hasattr(self, "hess_inv"):
            self.hess_inv = covariance.inverse

    def _with_known_sigmas(self) -> "Result":
        twin = Result(self)
        twin._attach(**self.__dict__ | {"_covariance": self._covariance.with_unit_variance()})
        return twin

    def _positions(self, parameters: Iterable[int | str] | int | str) -> list[int]:
        """Their positions in the flat x. The name of an array stands for all its entries."""
        labels, positions = self._labels(), list[int]()
        if isinstance(parameters, str) or not isinstance(parameters, Iterable):
            parameters = [parameters]
        for parameter in parameters:
            if isinstance(parameter, str):
                named = [
                    i for i, label in enumerate(labels) if parameter in (label, label.rpartition("[")[0])
                ]
                if not named:
                    raise unknown_name("parameter", parameter, labels)
                positions += named
            elif not isinstance(parameter, Integral) or isinstance(parameter, bool):
                raise TypeError(f"A parameter is given by its name or its position, not by {parameter!r}.")
            elif not -len(labels) <= int(parameter) < len(labels):
                raise IndexError(f"There are {len(labels)} parameters, so none has the position {parameter}.")
            else:
                positions.append(int(parameter) % len(labels))
        return positions

    def _value(self) -> tuple[str, Any]:
        """The name and the value of what was minimized."""
        is_fit = "_covariance" in self.__dict__ and self._covariance.is_fit
        return ("cost", self.cost) if is_fit else ("fun", self.get("fun"))

    def _labels(self) -> Sequence[str]:
        layout, x = Layout.of(self.x)
        return self._names or layout.labels(x.size)

    def _warn_of_missing(self, errors: Vector) -> None:
        self._covariance.warn_of_missing(errors, Layout(Layout.of(self.x)[0].template, names=self._names))

    def _warn_of_failure(self) -> None:
        if not self.get("success", True):
            warn("The run did not succeed, so these may not be the errors at a minimizer.", OptimizeWarning)

    def _errors(self) -> Vector:
        self._warn_of_failure()
        return self._covariance.errors()

    def _profiles(self) -> list[Profile]:
        if self._refits is None:
            raise ValueError(
                "A profile needs refits, but a copied or pickled result does not hold the function. "
                "Ask the original result, or fit again from this x."
            )
        self._refits.final.require_unchanged()
        covariance, labels = self._covariance, self._labels()
        if np.isnan(variance := self._refits.variance(covariance)):
            raise ValueError(covariance.why_unknown() or "The residuals at x are not finite.")
        try:
            errors = self._errors()
        except ValueError:  # They would only have suggested the first step.
            errors = np.full(len(labels), np.nan)
        effort = Effort(self._refits.final.x, errors)
        return [Profile(self._refits, effort, variance, i, errors, labels[i]) for i in range(len(labels))]

    def _profile(self, parameter: int | str, level: float) -> tuple[str, Profile, list[float], float]:
        """A parameter's name, profile and interval, and the ζ at which that ends."""
        labels, (index, *others) = self._labels(), self._positions(parameter)
        if others:
            raise ValueError(f"{parameter} is an array. Name one of its entries, such as {labels[index]}.")
        profiles, threshold = self._profiles(), quantile(level, self._covariance.freedom)
        return labels[index], profiles[index], intervals(profiles, [index], threshold)[0], threshold

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle only built-in types and arrays, so that the classes behind a result are free to change."""
        fields = {**self._unlisted, **self}
        state: dict[str, Any] = {"format": FORMAT, "fields": fields, "names": self._names}
        state["unlisted"] = [name for name in self._unlisted if name not in self]
        if (covariance := self.__dict__.get("_covariance")) is None:
            return Result, (), state
        inverse, source, hess_inv = covariance.inverse, covariance.inverse.source, fields.get("hess_inv")
        state |= {"free": inverse.free, "fixed": covariance.fixed, "hessian": None, "fit": None}
        if isinstance(source, JacobianOfFit):
            fit = source.fit_for_a_pickle(inverse.copies_may_call)
            regression = covariance.with_our_variance(fit.regression)
            state["fit"] = {
                "regression": tuple(regression),
                "without_effect": fit.without_effect,
                "refusal": fit.refusal,
            }
            state["fit"]["is_smoothed"] = isinstance(regression, SmoothedRegression)
            surface = source.surface
            state["fit"]["surface"] = surface and (surface.normals, surface.sizes, surface.equations)
        else:
            state["hessian"] = inverse.stored()
        state["form"] = next((name for name, form in FORMS.items() if isinstance(hess_inv, form)), None)
        if state["form"] or isinstance(hess_inv, InverseHessian):
            del fields["hess_inv"]
        if isinstance(fields.get("hess"), LinearOperator):
            fields["hess"] = state["hessian"] and state["hessian"]["matrix"]
        return Result, (), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(
                f"This result has format {state['format']}, from a newer trustopt. Upgrade to open it."
            )
        self.update(state["fields"])
        unlisted = state.get("unlisted", ())
        if state["format"] < 3:
            state = _from_format_1_or_2(state)
        if "regression" in state:
            state = _from_format_3(state)
        self._attach(_names=state["names"])
        if "free" in state:
            inverse = InverseHessian(state["free"], _source_in(state))
            if state["form"]:
                self.hess_inv = FORMS[state["form"]](inverse)
            self._set_covariance(Covariance(inverse, state["fixed"]))
        self._unlist(unlisted)


def _source_in(state: dict[str, Any]) -> MatrixSource:
    """The Hessian or the Jacobian that a pickle has kept."""
    if not (fit := state["fit"]):
        return StoredHessian(state["hessian"])
    regression = (SmoothedRegression if fit["is_smoothed"] else Regression)(*fit["regression"])
    surface = Surface(*fit["surface"]) if fit.get("surface") else None  # Format 4 had none.
    return JacobianOfFit(lambda: CheckedFit(regression, fit["without_effect"], fit["refusal"]), None, surface)


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """Convert format 3, which had no checks on a fit, and only one of SciPy's forms of `hess_inv`."""
    unchecked = {"without_effect": np.zeros(state["free"].size, bool), "refusal": None, "is_smoothed": False}
    fit = state["regression"] and unchecked | {"regression": state["regression"]}
    return state | {"fit": fit, "form": "array" if state["as_array"] else None}


def _from_format_1_or_2(state: dict[str, Any]) -> dict[str, Any]:
    """Convert formats 1 and 2 to 3. Only their fields told a fit from a likelihood, and 1 had no "fixed"."""
    fields, fit = state["fields"], None
    if "cost" in fields:
        error = DIFFERENCE_ERROR if fields["derivatives"] == "finite differences" else 0.0
        fit = fields["jac"], float(fields["fun"] @ fields["fun"]), error
    elif "hessian" not in state:
        return {"names": None}
    layout, x = Layout.of(fields["x"])
    free = np.broadcast_to(layout.flatten(fields.get("active_mask", 0)), x.size) == 0
    fixed = np.zeros(x.size, bool) if state.get("fixed") is None else state["fixed"]
    known = {"hessian": state.get("hessian"), "regression": fit}
    return known | {"free": free & ~fixed, "fixed": fixed, "names": None, "as_array": False}
