"""What each fit minimizes, with its derivatives: a recorded scalar, or the squares of recorded residuals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from trustopt._objectives.losses import Loss
from trustopt._solve.in_step.algebra import MANY, Algebra, Array, symmetric
from trustopt._tracer import Formula, Terms

ELEMENTS_IN_CACHE = 20_000
"""A formula is replayed for so many fits at a time that its arrays have about this size."""
FEWEST_FITS_AT_A_TIME = 32
"""The batch is NumPy's inner loop, which is slow if it is shorter."""


class Model(NamedTuple):
    """The quadratic model of f at a point. f is NaN where it or a derivative is not finite."""

    f: Array
    g: Array
    H: Array
    information: Array
    """The part of H from which the errors come: JᵀJ for a sum of squares, and else all of it."""


class Cost(Protocol):
    algebra: Algebra
    is_sum_of_squares: bool

    @property
    def is_smooth(self) -> bool:
        """Whether the derivatives so far have come from formulas with no branch, kink or 0 × inf."""

    def __call__(self, x: Array, rows: Array, exact: Array) -> Model:
        """The models at x of the fits with these numbers. Unless `exact`, H may be Gauss and Newton's."""


class Models:
    """Makes models from a formula. Without a `loss`, a vector of residuals counts by its sum of squares."""

    def __init__(self, formula: Formula, algebra: Algebra, is_vector: bool, loss: Loss | None) -> None:
        self._formula, self._algebra, self._is_vector, self._loss = formula, algebra, is_vector, loss
        self.strong_zeros = False
        """Whether a derivative has been NaN where f is not, as that of (t/τ)^β is at t = 0."""

    @property
    def is_smooth(self) -> bool:
        return self._formula.is_smooth and not self.strong_zeros

    def at(self, x: Array, fixed: Sequence[Array], exact: bool) -> Model:
        return self.from_terms(self.terms(x, fixed, exact), x, fixed, exact)

    def from_terms(self, terms: Terms | None, x: Array, fixed: Sequence[Array], exact: bool) -> Model:
        """The same, for a caller that has replayed the formula at x already."""
        if terms is None:
            return unknown_model(x)
        algebra, model = self._algebra, self._model(terms, len(x))
        # Any NaN or inf shows in this sum.
        is_finite = abs(model.f + algebra.dot(algebra.times(model.H, x) + model.g, x)) < np.inf
        if algebra.all(is_finite):
            return model
        if not self.strong_zeros and algebra.any(np.isfinite(model.f) & ~is_finite):
            self.strong_zeros = True
            return self.at(x, fixed, exact)
        return model._replace(f=algebra.where(is_finite, model.f, np.float64(np.nan)))

    def terms(self, x: Array, fixed: Sequence[Array], exact: bool) -> Terms | None:
        if exact:
            return self._formula.quadratic(x, fixed, self.strong_zeros, self._influence)
        return self._formula.linear(x, fixed, self.strong_zeros)

    def _influence(self, r: Array) -> Array:
        """The derivative of f by each residual."""
        return r if self._loss is None else robust_terms(self._loss, r)[1] * r

    def _model(self, terms: Terms, n: int) -> Model:
        algebra, (r, slopes, curvatures) = self._algebra, terms
        if not self._is_vector:
            H = symmetric(algebra.stacked(curvatures, like=r), n)
            return Model(r, algebra.stacked(slopes, like=r), H, H)
        if self._loss is None:
            products = algebra.gram([*slopes, r])
            f, H = products[n, n] / 2, products[:n, :n]
        else:
            f, weights, curvature_weights = robust_terms(self._loss, r)
            products = algebra.gram([*slopes, r], weights)
            H = (algebra.gram([*slopes, r], curvature_weights) if curvatures else products)[:n, :n]
        if curvatures:
            H = H + symmetric(algebra.stacked(curvatures, like=f), n)
        return Model(f, products[n, :n], H, products[:n, :n])


def unknown_model(x: Array) -> Model:
    H = np.full((len(x), *x.shape), np.nan)
    return Model(H[0, 0].copy(), H[0].copy(), H, H.copy())


def robust_terms(loss: Loss, r: Array) -> tuple[Array, Array, Array]:
    """Each fit's robust cost, and the weights of its residuals in the gradient and in the Hessian."""
    z = (r / loss.scale) ** 2
    rho, slope, bend = np.reshape(loss.rho(z.ravel()), (3, *z.shape))
    return loss.scale**2 / 2 * rho.sum(axis=0), slope, slope + 2 * z * bend


class CostOfMany:
    """The cost of each fit of a batch. `fixed` is what the formula has prepared from their data."""

    algebra = MANY

    def __init__(self, formula: Formula, fixed: Sequence[Array], is_vector: bool, loss: Loss | None) -> None:
        self._models, self._fixed = Models(formula, MANY, is_vector, loss), fixed
        self.is_sum_of_squares = is_vector
        self._at_a_time = max(ELEMENTS_IN_CACHE // formula.size, FEWEST_FITS_AT_A_TIME)

    @property
    def is_smooth(self) -> bool:
        return self._models.is_smooth

    def __call__(self, x: Array, rows: Array, exact: Array) -> Model:
        whole, order = unknown_model(x), np.argsort(exact, kind="stable")
        x, rows, first_exact = x.take(order, -1), rows[order], rows.size - int(np.count_nonzero(exact))
        for start, stop, is_exact in (0, first_exact, False), (first_exact, rows.size, True):
            for part in self._parts(start, stop):
                model = self._models.at(x[:, part], self._fixed_of(rows[part]), is_exact)
                for into, values in zip(whole, model):
                    into[..., part] = values
        if first_exact in (0, rows.size):
            return whole
        places = np.argsort(order)
        return Model(*[values.take(places, -1) for values in whole])

    def terms(self, x: Array, rows: Array) -> Iterator[tuple[slice, Terms]]:
        """The values and the slopes of these fits, part by part."""
        for part in self._parts(0, rows.size):
            terms = self._models.terms(x[:, part], self._fixed_of(rows[part]), exact=False)
            assert terms is not None
            yield part, terms

    def _parts(self, start: int, stop: int) -> list[slice]:
        return [slice(k, min(k + self._at_a_time, stop)) for k in range(start, stop, self._at_a_time)]

    def _fixed_of(self, rows: Array) -> list[Array]:
        return [values.take(rows, -1) for values in self._fixed]
