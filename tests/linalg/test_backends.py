"""Every sparse backend keeps the one contract, and the user decides which may bid."""

import numpy as np
import pytest
from quadratics import laplacian
from scipy import sparse

from trustopt._linalg import backends, sparse_cholesky
from trustopt._linalg.factorization import Factorizer, Pencil
from trustopt._linalg.sparse_cholesky import Cholmod, Elimination, SuperLU

MESH = laplacian(300, 300)


@pytest.fixture(autouse=True)
def every_backend(monkeypatch):
    monkeypatch.delenv(backends.VARIABLE, raising=False)


def pencil_of(backend, H):
    if backend is Cholmod:
        pytest.importorskip("cvxopt")
    layout = backend(H.shape[0], H.tocoo().row.astype(int), H.indices, Elimination(1, 1))
    return Pencil(layout, layout.pack(H.data), 1.0)


@pytest.mark.parametrize("backend", [SuperLU, Cholmod])
def test_factors_exist_just_when_definite_and_outlive_later_ones(backend):
    H = sparse.csr_array(laplacian(9, 7) - 4 * sparse.eye_array(63))
    H.eliminate_zeros()  # No diagonal is stored.
    pole, pencil = -np.linalg.eigvalsh(H.toarray())[0], pencil_of(backend, H)
    assert pencil.factor(pole - 1e-6) is None
    factors = {shift: pencil.factor(shift) for shift in (pole + 1e-3, pole + 1, pole + 9)}
    assert pencil.factor(pole - 1) is None
    for r in np.cos(np.arange(63)), np.cos(np.arange(126)).reshape(63, 2):
        for shift, factor in factors.items():
            assert H @ (s := factor.solve(r)) + shift * s == pytest.approx(r)


def test_superlu_orders_a_pattern_once(monkeypatch):
    orderings, splu = [], sparse_cholesky.splu
    monkeypatch.setattr(
        sparse_cholesky, "splu", lambda A, **k: orderings.append(k["permc_spec"]) or splu(A, **k)
    )
    pencil = pencil_of(SuperLU, laplacian(9, 7))
    assert all(map(pencil.factor, (0.0, 1.0, 2.0)))
    assert orderings == ["MMD_AT_PLUS_A", "NATURAL", "NATURAL"]


def test_cholmod_analyzes_a_pattern_once(monkeypatch):
    cholmod = pytest.importorskip("cvxopt.cholmod")
    analyses, symbolic = [], cholmod.symbolic
    monkeypatch.setattr(cholmod, "symbolic", lambda A: analyses.append(A) or symbolic(A))
    pencil = pencil_of(Cholmod, laplacian(9, 7))
    assert [pencil.factor(shift) is None for shift in (0.0, -1.0, 2.0)] == [False, True, False]
    assert len(analyses) == 1


def test_cholmod_wins_a_large_mesh_unless_it_is_turned_off_or_unusable(monkeypatch):
    cholmod = pytest.importorskip("cvxopt.cholmod")
    assert Factorizer().plan(MESH).kind == "sparse (CHOLMOD)"
    with monkeypatch.context() as patch:
        patch.setitem(cholmod.options, "supernodal", 0)
        assert Factorizer().plan(MESH).kind == "sparse (SuperLU)"
    monkeypatch.setenv(backends.VARIABLE, "pyamg")
    assert Factorizer().plan(MESH).kind == "sparse (SuperLU)"


def test_a_broken_installation_withdraws_its_bid(monkeypatch):
    monkeypatch.setitem(backends.MODULES, "cholmod", "numpy.no_such_module")
    assert Factorizer().plan(MESH).kind == "sparse (SuperLU)"


def test_the_setting_is_read_and_checked(monkeypatch):
    monkeypatch.setenv(backends.VARIABLE, "none")
    assert not backends.is_available("cholmod")
    monkeypatch.setenv(backends.VARIABLE, "cholmod, umfpack")
    with pytest.raises(ValueError, match="umfpack, which is no backend"):
        backends.is_available("cholmod")
