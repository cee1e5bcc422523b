"""Factors a dense Hessian whose blocks off the diagonal have low rank, from products with it alone.

Running sums and products, and linear recursions, give such Hessians: the past passes only a few numbers on
to the future. The matrix is halved again and again, down to small dense leaves. At each level, two halves
are coupled by U₁U₂ᵀ, where each U has a few columns. A diagonal shift changes only the leaves.

Source: Martinsson, "Compressing rank-structured matrices via randomized sampling" (2016).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from trustopt._core import DenseMatrix, Hessian, Vector
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.factorization import Pencil

RANK, TYPICAL_RANK = 8, 3
"""The highest and the usual rank of a coupling. Each running sum adds 1, as does each variable that is in all
terms."""
LARGEST_LEAF = 16
FEWEST_VARIABLES = 256
"""With fewer variables, a dense matrix takes hardly more products."""
COMPRESSION_TOLERANCE = 1e-9
"""The relative error in a product above which the matrix does not have this form."""


def _levels(n: int) -> int:
    return math.ceil(math.log2(n / LARGEST_LEAF))


def products_to_compress(n: int) -> int:
    return 2 * TYPICAL_RANK * _levels(n) + LARGEST_LEAF + TYPICAL_RANK + 2


def compress(H: Hessian, scale: Vector) -> Pencil | None:
    """H in this form, ready to be factored; None if it has no such form. `scale` has the variables' sizes."""
    rng = np.random.default_rng(0)
    rank = _rank_between_the_halves(H, scale, rng)
    if rank >= RANK:
        return None
    # The smaller blocks seldom share more than the halves do.
    return _with_rank(max(rank, 1), H, scale, rng) or _with_rank(RANK, H, scale, rng)


def _rank_between_the_halves(H: Hessian, scale: Vector, rng: np.random.Generator) -> int:
    """Multiplies by random vectors until one adds nothing to the span of the others, or `RANK` is reached."""
    half, samples = H.n // 2, []
    for rank in range(RANK):
        probe = np.concatenate((np.zeros(half), rng.standard_normal(H.n - half)))
        samples.append((scale * (H @ (scale * probe)))[:half])
        triangle = np.abs(np.linalg.qr(np.transpose(samples), mode="r"))
        if triangle[-1, -1] <= COMPRESSION_TOLERANCE * triangle.max():
            return rank
    return RANK


def _with_rank(rank: int, H: Hessian, scale: Vector, rng: np.random.Generator) -> Pencil | None:
    layout = Hierarchical(scale)
    size, couplings = layout.size, layout.couplings

    def remainder(V: DenseMatrix) -> DenseMatrix:
        """The product with the part of the scaled H that no coupling found so far explains."""
        image = np.zeros(V.shape)
        image[: H.n] = np.transpose([scale * (H @ (scale * v)) for v in V[: H.n].T])
        for U in couplings:
            image -= (U @ (U.mT @ V.reshape(*U.shape[:3], -1))[:, ::-1]).reshape(size, -1)
        return image

    for level in range(_levels(H.n)):
        shape = 2**level, 2, size >> (level + 1), rank  # The pairs, their halves, and each half's rows.
        probes = np.zeros(shape)
        probes[:, 1] = rng.standard_normal(probes[:, 1].shape)
        samples = remainder(probes.reshape(size, rank)).reshape(shape)[:, 0]
        if not np.isfinite(samples).all():
            return None
        U = np.zeros(shape)
        U[:, 0] = np.linalg.qr(samples).Q
        U[:, 1] = remainder(U.reshape(size, rank)).reshape(shape)[:, 1]
        couplings.append(U)
    count, leaf = size // layout.leaf, layout.leaf
    leaves = remainder(np.tile(np.eye(leaf), (count, 1))).reshape(count, leaf, leaf)
    v = rng.standard_normal((size, 1))
    v[H.n :] = 0.0
    expected = (leaves @ v.reshape(count, leaf, 1)).reshape(size, 1)
    error = np.linalg.norm(remainder(v) - expected)
    if not error <= math.sqrt(COMPRESSION_TOLERANCE) * np.linalg.norm(expected):
        return None
    return Pencil(layout, layout.unscaled((leaves + leaves.mT) / 2), 1.0)


def factor_work(n: int) -> tuple[float, float]:
    """The counted work of a factorization, and of a solve."""
    levels = _levels(n)
    return 100 * levels + n * (0.6 + 0.008 * levels**2), 10 * levels + 0.01 * n * (levels + 2)


class Hierarchical:
    """The layout of one compressed matrix. Its packed entries are the leaves, in the caller's variables."""

    kind = "hierarchical"

    def __init__(self, scale: Vector) -> None:
        self._n, count = scale.size, 2 ** _levels(scale.size)
        self.leaf = -(-self._n // count)
        self.size = count * self.leaf
        """The order of the matrix, once it is padded to a whole number of leaves."""
        self._scale = np.concatenate((scale, np.ones(self.size - self._n))).reshape(count, self.leaf, 1)
        self.couplings: list[DenseMatrix] = []
        """The U of each level, from the top, in the scaled variables."""
        self._whole_diagonal = np.arange(self.size) * self.leaf + np.arange(self.size) % self.leaf
        self.diagonal = self._whole_diagonal[: self._n]
        self.work, self.solve_work = factor_work(self._n)

    def unscaled(self, leaves: DenseMatrix) -> Vector:
        """The packed form of leaves in the scaled variables. The padding gets the identity."""
        packed = (leaves / self._scale / self._scale.mT).ravel()
        packed[self._whole_diagonal[self._n :]] = 1.0
        return packed

    def pack(self, data: Vector) -> Vector:
        return data

    def decompose(self, packed: Vector) -> Solve | None:
        """Inverts the leaves, and then joins the halves level by level, by Woodbury's formula."""
        leaves = packed.reshape(-1, self.leaf, self.leaf) * self._scale * self._scale.mT
        try:
            np.linalg.cholesky(leaves)
        except np.linalg.LinAlgError:
            return None
        inverses = np.linalg.inv(leaves)
        # The U of all levels that are still to be joined, solved with the blocks that are joined so far.
        solved = np.hstack([U.reshape(self.size, -1) for U in self.couplings])
        solved = (inverses @ solved.reshape(len(leaves), self.leaf, -1)).reshape(self.size, -1)
        joins = []
        for U in reversed(self.couplings):
            rank = U.shape[-1]
            join = _Join(U, np.ascontiguousarray(solved[:, -rank:]).reshape(U.shape))
            if not join.is_definite():
                return None
            joins.append(join)
            solved = join.corrected(solved[:, :-rank])

        def solve(r: DenseMatrix) -> DenseMatrix:
            x = np.zeros((self.size, r.size // self._n))
            x[: self._n] = r.reshape(self._n, -1)
            x = (inverses @ (self._scale * x.reshape(len(leaves), self.leaf, -1))).reshape(self.size, -1)
            for join in joins:
                x = join.corrected(x)
            return (x * self._scale.reshape(-1, 1))[: self._n].reshape(r.shape)

        return solve


class _Join:
    """Turns solutions for the halves A₁ and A₂ into those for [A₁, U₁U₂ᵀ; U₂U₁ᵀ, A₂]. `solved` is Aᵢ⁻¹Uᵢ."""

    def __init__(self, U: DenseMatrix, solved: DenseMatrix) -> None:
        self._U, self._solved, self._grams = U, solved, U.mT @ solved

    def is_definite(self) -> bool:
        """Whether the joined matrix is positive definite, given that its halves are."""
        coupling = self._grams[:, 0] @ self._grams[:, 1]
        return bool(np.isfinite(coupling).all() and np.linalg.eigvals(coupling).real.max() < 1)

    @cached_property
    def _inverse(self) -> DenseMatrix:
        identity = np.broadcast_to(np.eye(self._U.shape[-1]), self._grams[:, 0].shape)
        return np.linalg.inv(np.block([[self._grams[:, 0], identity], [identity, self._grams[:, 1]]]))

    def corrected(self, x: DenseMatrix) -> DenseMatrix:
        pairs, _, rows, rank = self._U.shape
        halves = x.reshape(pairs, 2, rows, x.shape[1])
        weights = self._inverse @ (self._U.mT @ halves).reshape(pairs, 2 * rank, x.shape[1])
        return (halves - self._solved @ weights.reshape(pairs, 2, rank, x.shape[1])).reshape(x.shape)
