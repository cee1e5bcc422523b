"""The Hessian of a fit, JᵀWJ + S, put together from its two terms.

W is the identity for a sum of squares, and has the loss's curvatures for a robust fit. S is Σwᵢ∇²rᵢ, where
wᵢ is the derivative of the cost with respect to the residual rᵢ.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Hessian, Matrix, SparseMatrix, Terms, Vector, require_dense_fits, to_dense
from trustopt._objectives.jacobians import GramStructure, Jacobian


def fit_hessian(J: Jacobian, WJ: Jacobian, S: Hessian) -> Hessian:
    """JᵀWJ + S. Nothing is multiplied or assembled until it is asked for."""

    def product(v: Vector) -> Vector:
        return J.T @ (WJ @ v) + S @ v

    if isinstance(J, LinearOperator):
        return Hessian(S.n, product, lambda: (J.T @ WJ) @ np.eye(S.n) + S.matrix(), S.structure)
    total = _Sum(J, WJ, S)
    H = Hessian(S.n, product, lambda: total.matrix, total)
    H.find_terms = lambda: _SumTerms(J, WJ, S.terms) if S.terms else None
    return H


class _Sum:
    """The `Structure` of JᵀWJ + S, and its matrix. It is sparse if both terms are."""

    def __init__(self, J: Matrix, WJ: Matrix, S: Hessian) -> None:
        assert S.structure is not None
        self._J, self._WJ, self._S = J, WJ, S
        self._first, self._second = GramStructure(J), S.structure
        self._has_pattern = False

    @cached_property
    def matrix(self) -> Matrix:
        if self._is_sparse():
            return sparse.csr_array(self._J.T @ self._WJ + self._S.matrix())
        require_dense_fits(self._S.n)
        return to_dense(self._J.T.dot(self._WJ)) + to_dense(self._S.matrix())

    def product_work(self) -> float:
        return self._first.product_work() + self._second.product_work()

    def discovery_work(self) -> float:
        if self._has_pattern:
            return 0.0
        return self._first.discovery_work() + self._second.discovery_work()

    def pattern(self) -> SparseMatrix | None:
        self._has_pattern = True
        return self.matrix if self._is_sparse() else None

    def assembly_work(self) -> float:
        return self._first.assembly_work() + self._second.assembly_work()

    def _is_sparse(self) -> bool:
        return self._first.is_sparse and self._second.pattern() is not None


class _SumTerms:
    """The `Terms` of JᵀWJ + S. They give its diagonal and a lower bound, which preconditioners use."""

    are_stored = False

    def __init__(self, J: Matrix, WJ: Matrix, second: Terms) -> None:
        self._J, self._WJ, self._second = J, WJ, second

    def diagonal(self) -> Vector | None:
        second = self._second.diagonal()
        return None if second is None else (self._J * self._WJ).sum(axis=0) + second

    def floor(self) -> Vector | None:
        """A residual of one variable, such as a ridge penalty, adds a diagonal matrix to JᵀWJ."""
        second = self._second.floor()
        if second is None or (squares := self._J * self._WJ).min() < 0:
            return None
        has_one_variable = (self._J != 0).sum(axis=1) == 1
        return squares.T @ has_one_variable.astype(float) + second

    def grid(self) -> None:
        return None

    def diagonals(self) -> None:
        return None

    def sample(self) -> None:
        return None

    def sample_work(self) -> float:
        return np.inf
