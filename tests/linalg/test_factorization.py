import numpy as np
import pytest
from quadratics import laplacian, random_metric
from scipy import sparse

from trustopt._core import Scaled
from trustopt._linalg.factorization import Factorizer, gershgorin_shift
from trustopt._linalg.sparse_cholesky import Elimination, SuperLU
from trustopt.steps.inputs import as_metric

rng = np.random.default_rng(0)


def graph(n, i, j):
    links = sparse.coo_array((np.random.default_rng(n).uniform(0.5, 1, len(i)), (i, j)), shape=(n, n))
    return sparse.csr_array(links + links.T)  # no diagonal, so that a shift has to make room for one


def shuffled(H):
    order = rng.permutation(H.shape[0])
    return H[order][:, order]


nodes = np.arange(1, 600)
MATRICES = {
    "full": ("dense", random_metric(0, 30)),
    "one variable": ("banded", sparse.csr_array([[2.0]])),
    "zero": ("banded", sparse.csr_array((5, 5))),
    "diagonal": ("banded", sparse.diags_array(np.arange(-3.0, 97), format="csr")),
    "tridiagonal": ("banded", laplacian(200)),
    "shuffled tridiagonal": ("banded", shuffled(laplacian(200))),
    "grid": ("banded", laplacian(12, 20)),
    "shuffled grid": ("banded", shuffled(laplacian(12, 20))),
    "arrowhead": (
        "banded",
        graph(600, np.r_[nodes, nodes, nodes], np.r_[0 * nodes, 0 * nodes + 7, nodes - 1]),
    ),
    "tree": ("sparse (SuperLU)", graph(600, nodes, nodes // 3)),
    "random": ("dense", graph(200, *rng.integers(0, 200, (2, 3000)))),
    "sparse random": ("dense", graph(300, *rng.integers(0, 300, (2, 3000))) + sparse.eye_array(300)),
}


def test_a_layout_that_is_mostly_zeros_is_filled_only_to_be_factored():
    H = MATRICES["sparse random"][1]
    assert Factorizer().plan(H).layout.pack(H.data).size == H.nnz


@pytest.mark.parametrize("norm", ["euclidean", "scaled", "sparse", "dense"])
@pytest.mark.parametrize("name", MATRICES)
def test_factors_exist_exactly_when_positive_definite_and_solve(name, norm):
    kind, H = MATRICES[name]
    n, dense = H.shape[0], H.toarray() if sparse.issparse(H) else H.copy()
    band = 3 * np.eye(n) + np.eye(n, k=2) + np.eye(n, k=-2)
    M = {"euclidean": np.eye(n), "scaled": np.diag(np.linspace(1, 9, n))}.get(norm, band)
    metric = as_metric(None if norm == "euclidean" else sparse.csr_array(M) if norm == "sparse" else M, n)
    plan = Factorizer().plan(H)
    pencil, root = plan.bind(H, metric), np.linalg.inv(np.linalg.cholesky(M))
    pole, r = -np.linalg.eigvalsh(root @ dense @ root.T)[0], np.cos(np.arange(n))
    assert plan.kind == kind
    assert pencil.factor(pole - 1e-6) is None
    assert pencil.factor(pole + 1e-6) is not None
    assert (dense + (pole + 1) * M) @ pencil.factor(pole + 1).solve(r) == pytest.approx(r, abs=1e-10)
    assert np.array_equal(H.toarray() if sparse.issparse(H) else H, dense)
    assert gershgorin_shift(H, 1.0) >= -np.linalg.eigvalsh(dense)[0] - 1e-12


def test_general_layout_refuses_an_indefinite_matrix_with_positive_pivots_after_a_swap():
    H = sparse.coo_array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    layout = SuperLU(3, H.row, H.col, Elimination(1, 1))
    assert layout.decompose(layout.pack(H.data)) is None


def test_plan_lasts_as_long_as_the_pattern():
    factorizer, H = Factorizer(), laplacian(9, 9)
    plan = factorizer.plan(H)
    assert factorizer.plan(2 * H) is plan
    assert factorizer.plan(laplacian(81)) is not plan
    r = np.ones(81)
    assert laplacian(81) @ factorizer.pencil(laplacian(81)).factor(0).solve(r) == pytest.approx(r)


def test_duplicate_and_unsorted_entries_are_summed():
    H = sparse.csr_array(([1.0, 1.5, 1.5, 1, 3], [1, 0, 0, 0, 1], [0, 3, 5]), shape=(2, 2))
    assert Factorizer().plan(H).bind(H).factor(0).solve(np.array([4.0, 4])) == pytest.approx([1, 1])


def test_work_estimates_tell_fill_from_none():
    n = 10_000
    mesh, scattered = (
        Factorizer().plan(laplacian(100, 100)),
        Factorizer().plan(graph(n, *np.random.default_rng(0).integers(0, n, (2, 3 * n)))),
    )
    assert Factorizer().plan(laplacian(n)).work < mesh.work / 20 < scattered.work / 400
    assert Factorizer().plan(laplacian(400, 400)).kind.startswith("sparse")


def test_extreme_scales():
    scale, H = 10.0 ** np.linspace(-100, 100, 50), laplacian(50)
    D = sparse.diags_array(1 / scale)
    factor = Factorizer().plan(H).bind(D @ H @ D, Scaled(scale)).factor(1.0)
    u = factor.solve(1 / scale) / scale
    assert H @ u + u == pytest.approx(np.ones(50))
