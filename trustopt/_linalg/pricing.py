"""What products and factors of a Hessian cost, in counted work, for the parts that choose between them."""

import math
from typing import NamedTuple

from trustopt._core import LEAST_PRODUCT_WORK, SMALL, Hessian, Matrix, matvec_work
from trustopt._linalg import hierarchical
from trustopt._linalg.cholesky import dense_work
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.layouts import choosing_work

LARGEST_ASSEMBLED = 3000
"""Beyond this n, a dense Hessian is never assembled unasked."""
FEW_PRODUCTS = 12
"""The products that an estimate of H's diagonal takes."""
FEW_PRODUCTS_BESIDE_TERMS = 4
"""What the diagonal of a large H costs, in products, where its terms give it."""
SHORT_RUN = 70
"""The products that a short run takes, with those of its scaling and its final check."""
SMALL_SETUP = 3000
"""A set-up of more counted work than this waits until the run has shown a need for it."""


class Assembling(NamedTuple):
    """What follows from H's pattern alone, in counted work."""

    work: float
    """Of one matrix. It is infinite where H should not be assembled."""
    product: float
    """Of a product with that matrix."""
    choosing: float
    """Of choosing a layout for its factors."""


class Factoring(NamedTuple):
    """How a Hessian would be factored, with the counted work of each stage."""

    kind: str
    assembly: float
    factor: float
    solve: float
    counting: float = 0.0
    """The work of counting the real fill, while `factor` and `solve` rest on an estimate. Otherwise 0."""


def krylov_work(H: Hessian) -> float:
    """One iteration of CG or Lanczos: a product, and the vector operations around it."""
    return H.product_work() + _vector_work(H.n)


def _vector_work(n: int) -> float:
    return 15 + 0.008 * n


def is_within_products(H: Hessian, work: float, count: float) -> bool:
    """Whether `work` is at most `count` iterations of CG. Small work spares building the product."""
    return work <= count * (_vector_work(H.n) + LEAST_PRODUCT_WORK) or work <= count * krylov_work(H)


def pattern_work(H: Hessian) -> float:
    """Finding the pattern, colouring it and ordering it: what `factoring` costs the first time."""
    return discovery_work(H) + 500 + 0.5 * H.n


def discovery_work(H: Hessian) -> float:
    """The first part of `pattern_work`, which is all that assembling H needs."""
    return H.structure.discovery_work() if H.structure and not H.explicit else 0.0


def pattern_of(H: Hessian) -> Matrix | None:
    """The matrix or its sparse pattern; None if it is dense and not at hand."""
    return H.assemble() if H.explicit else H.structure and H.structure.pattern()


def is_cheap_setup(H: Hessian, work: float) -> bool:
    """Whether a set-up is worth paying for before anything is known of the run's length."""
    return work <= SMALL_SETUP and is_within_products(H, work, SHORT_RUN)


def has_cheap_pattern(H: Hessian) -> bool:
    """Whether finding the pattern costs less than even a short matrix-free run would."""
    if H.explicit:
        return True
    return H.terms is not None and is_cheap_setup(H, discovery_work(H))


def has_cheap_entries(H: Hessian) -> bool:
    """Whether H's entries are at hand, or cost no more than an estimate of its diagonal would."""
    if H.n <= SMALL or H.explicit:
        return True
    structure = H.structure
    if structure is None or (H.terms and H.terms.are_stored):
        return False
    if structure.discovery_work() and not has_cheap_pattern(H):
        return False
    work = structure.assembly_work()
    return is_within_products(
        H, work, FEW_PRODUCTS_BESIDE_TERMS if H.terms and work > SMALL_SETUP else FEW_PRODUCTS
    )


def assembling(H: Hessian) -> Assembling:
    """Finds H's pattern, if it has one."""
    pattern, work = pattern_of(H), _assembly_work(H)
    if pattern is None:
        return Assembling(work if H.n <= LARGEST_ASSEMBLED else math.inf, 1 + 2e-4 * H.n**2, 0.0)
    return Assembling(work, matvec_work(pattern), choosing_work(pattern))


def _assembly_work(H: Hessian) -> float:
    if H.explicit:
        return 0.0
    return H.structure.assembly_work() if H.structure else math.inf


def factoring(H: Hessian, factorizer: Factorizer, count_fill: bool = False) -> Factoring:
    """How H would be factored. The work is infinite where it should not be."""
    pattern, assembly = pattern_of(H), _assembly_work(H)
    if pattern is None:
        factor = dense_work(H.n) if H.n <= LARGEST_ASSEMBLED and H.structure else math.inf
        return Factoring("dense", assembly, factor, 5e-4 * H.n**2)
    plan = factorizer.plan(pattern)
    if count_fill:
        plan.count_fill()
    counting = plan.counting_work if plan.counting_work < plan.work else 0.0
    return Factoring(plan.kind, assembly, plan.work, plan.solve_work, counting)


def compressing(H: Hessian, prices: Factoring, factorizer: Factorizer) -> Factoring | None:
    """The prices of factors that need no matrix, if H has no sparse pattern and so may have use for them."""
    if prices.kind != "dense" or H.n < hierarchical.FEWEST_VARIABLES or H.structure is None:
        return None
    if H.extended:
        plan = factorizer.of_extended.plan(H.extended.matrix)
        return Factoring(f"{plan.kind} state-space", H.extended.work, plan.work, plan.solve_work)
    product = krylov_work(H)
    assembly = hierarchical.products_to_compress(H.n) * (product + 0.03 * H.n)
    return Factoring("hierarchical", assembly, *hierarchical.factor_work(H.n))
