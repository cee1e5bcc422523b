import numpy as np
import pytest
from hypothesis import given
from quadratics import laplacian, random_case, random_metric, seeds
from scipy import linalg, sparse

from trustopt._core import Hessian
from trustopt._linalg import lanczos
from trustopt._linalg.eigen import bounded_below, leftmost
from trustopt._linalg.space import Space
from trustopt.steps.inputs import as_metric


@given(seeds)
def test_leftmost_pair_of_a_pencil(seed):
    H, full = random_case(seed, "indefinite", 30).H, random_metric(seed, 30)
    for M in full, np.diag(full.diagonal()):
        pair, w = leftmost(Hessian.of(H), as_metric(M, 30)), linalg.eigvalsh(H, M)
        assert pair.value == pytest.approx(w[0])
        assert pair.vector @ M @ pair.vector == pytest.approx(1)
        assert H @ pair.vector == pytest.approx(w[0] * M @ pair.vector, abs=1e-6)
        assert 0.9 <= pair.largest / abs(w).max() <= 1 + 1e-12


def test_leftmost_beyond_the_memory_budget(monkeypatch):
    H = laplacian(20, 30)
    stored = leftmost(Hessian.of(H))
    monkeypatch.setattr(lanczos, "MEMORY_BUDGET", 8 * 600 * 10)
    pair = leftmost(Hessian.of(H))
    assert pair.value == pytest.approx(4 - 2 * np.cos(np.pi / 21) - 2 * np.cos(np.pi / 31))
    assert pair.vector == pytest.approx(stored.vector, abs=1e-12)


def test_leftmost_of_zero_and_of_nan():
    assert leftmost(Hessian.of(np.zeros((3, 3)))).value == 0
    assert np.isnan(leftmost(Hessian.of(np.full((3, 3), np.nan))).value)


@pytest.mark.parametrize(("lowest", "expected"), [(-1e-3, False), (1e-3, True)])
def test_one_stray_eigenvalue_is_not_overlooked(lowest, expected):
    space = Space(Hessian.of(sparse.diags_array(np.r_[lowest, np.linspace(0.5, 1, 9999)], format="csr")))
    assert bounded_below(lanczos.Lanczos(space, space.random_dual()), 0.0) is expected
