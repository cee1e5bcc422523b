"""A Hessian on a face of a box, where some variables are held on their bounds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from trustopt._core import (
    SMALL,
    Extended,
    Grid,
    Hessian,
    Matrix,
    Vector,
    altered,
    largest,
    zero_if_not_finite,
)
from trustopt._core.box import Mask
from trustopt._core.hessian import Terms
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.fixed_random import fixed_random_vector


class OnFace(Hessian):
    """H with the rows and columns of the held variables replaced by those of a positive diagonal.

    A step or an eigenvector then leaves those variables alone. The size and the sparsity pattern stay as they
    were, so the analysis of that pattern, and any preconditioner, serve every face.
    """

    def __init__(self, H: Hessian, held: Mask, curvatures: Vector) -> None:
        free, variables = 1.0 - held, np.flatnonzero(held)
        own = curvatures[variables]

        def product(v: Vector) -> Vector:
            image = H @ (v * free)
            image[variables] = own * v[variables]
            return image

        super().__init__(H.n, product, lambda: _masked(H.assemble(), held, curvatures), H.structure)
        self.error, self.whole, self.held, self.curvatures = H.error, H, held, curvatures
        self.find_terms = lambda: H.terms and _TermsOnFace(H.terms, held, curvatures)
        self.find_extended = lambda: H.extended and _extended_on_face(H.extended, held, curvatures)
        if H.explicit and H.n <= SMALL:
            self.assemble()
        self.explicit = H.explicit  # A large matrix is copied only for a part that reads its entries.

    @classmethod
    def balanced(cls, H: Hessian, held: Mask, g: Vector, scale: Vector) -> "OnFace":
        """The held variables get a curvature like the others', so that they change no condition number."""
        if (diagonal := H.diagonal()) is None:
            diagonal = H @ np.where(held, 0.0, scale * fixed_random_vector(H.n)) / scale
        free = zero_if_not_finite(np.where(held, 0.0, diagonal * scale * scale))
        typical = np.abs(free).sum() / max(np.count_nonzero(free), 1)
        return cls(H, held, (typical or largest(g * scale) or 1.0) / scale / scale)

    def product_work(self) -> float:
        return self.whole.product_work()

    def diagonal(self) -> Vector | None:
        diagonal = self.whole.diagonal()
        return None if diagonal is None else np.where(self.held, self.curvatures, diagonal)


def fitted_to(H: Hessian, solve: Solve) -> Solve:
    """A preconditioner, perhaps from another face, made exact for any variables that H holds."""
    if not isinstance(H, OnFace):
        return solve
    free, inverses = 1.0 - H.held, H.held / H.curvatures
    return lambda r: free * solve(r * free) + inverses * r


@dataclass(frozen=True)
class _TermsOnFace:
    """What the terms of the whole Hessian say of a face. `Terms` describes the methods."""

    whole: Terms
    held: Mask
    curvatures: Vector

    @property
    def are_stored(self) -> bool:
        return self.whole.are_stored

    def _with_held(self, diagonal: Vector | None) -> Vector | None:
        return None if diagonal is None else np.where(self.held, self.curvatures, diagonal)

    def diagonal(self) -> Vector | None:
        return self._with_held(self.whole.diagonal())

    def grid(self) -> Grid | None:
        return self.whole.grid()

    def diagonals(self) -> sparse.dia_array | None:
        if (matrix := self.whole.diagonals()) is None:
            return None
        table = matrix.data * ~self.held
        for offset, diagonal in zip(matrix.offsets.tolist(), table):
            diagonal *= np.roll(~self.held, offset)
            if not offset:
                diagonal[self.held] = self.curvatures[self.held]
        return altered(matrix, data=table)

    def floor(self) -> Vector | None:
        return self._with_held(self.whole.floor())

    def sample(self) -> Matrix | None:
        sample = self.whole.sample()
        return None if sample is None else _masked(sample, self.held, self.curvatures)

    def sample_work(self) -> float:
        return self.whole.sample_work()


def _extended_on_face(extended: Extended, held: Mask, curvatures: Vector) -> Extended:
    more = 0, extended.matrix.shape[0] - held.size
    return extended._replace(matrix=_masked(extended.matrix, np.pad(held, more), np.pad(curvatures, more)))


def _masked(matrix: Matrix, held: Mask, curvatures: Vector) -> Matrix:
    if isinstance(matrix, np.ndarray):
        masked, variables = matrix.copy(), held.nonzero()[0]
        masked[variables] = masked[:, variables] = 0.0
        masked[variables, variables] = curvatures[variables]
        return masked
    rows = np.repeat(np.arange(held.size), np.diff(matrix.indptr))
    data = np.where(held[rows] | held[matrix.indices], 0.0, matrix.data)
    slots = np.flatnonzero((rows == matrix.indices) & held[rows])
    masked = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    if not np.array_equal(rows[slots], np.flatnonzero(held)):  # The pattern lacks some of the diagonal.
        return masked + sparse.diags_array(np.where(held, curvatures, 0.0))
    masked.data[slots] = curvatures[held]
    return masked
