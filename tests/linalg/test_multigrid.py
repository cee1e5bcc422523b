"""Algebraic multigrid on meshes and graphs, with one unknown at a node or with several."""

import tracemalloc

import numpy as np
import pytest
from quadratics import laplacian
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from trustopt._linalg.grid_multigrid import grid_multigrid
from trustopt._linalg.multigrid import multigrid


def iterations(H, solve):
    (u, v), iterates = H.diagonal() ** 0.5 * np.random.default_rng(0).normal(size=(2, H.shape[0])), []
    assert u @ solve(v) == pytest.approx(v @ solve(u))
    assert not cg(H, u, rtol=1e-6, M=LinearOperator(H.shape, solve), callback=iterates.append)[1]
    return len(iterates)


def graph(n, i, j, weights, ridge=1e-6):
    ties = sparse.csr_array((weights, (i, j)), (n, n))
    ties = ties + ties.T
    return sparse.csr_array(sparse.diags_array(ties.sum(axis=1) + ridge) - ties)


def truss(side):
    """The stiffness of bars between jittered points, on a soft foundation."""
    points = np.indices((side, side)).reshape(2, -1).T + np.random.default_rng(0).uniform(
        0, 0.4, (side**2, 2)
    )
    ends = KDTree(points).query_pairs(1.8, output_type="ndarray")
    along = points[ends[:, 0]] - points[ends[:, 1]]
    columns = (2 * ends[:, :, None] + [0, 1]).ravel()
    J = sparse.csr_array((np.hstack([along, -along]).ravel(), columns, np.arange(0, columns.size + 1, 4)))
    return sparse.csr_array(J.T @ J + 1e-4 * sparse.eye_array(2 * side**2))


@pytest.mark.parametrize("unit", [1e-100, 1.0])
@pytest.mark.parametrize("shape", [(80, 80), (200, 200), (20, 20, 20)])
def test_a_diffusion_takes_few_iterations_on_any_mesh(unit, shape):
    H = unit * laplacian(*shape)
    assert iterations(H, multigrid(H)) < 25


def test_weights_may_differ_by_orders_of_magnitude():
    rng = np.random.default_rng(1)
    i, j = KDTree(rng.random((8000, 2))).query_pairs(0.02, output_type="ndarray").T
    H = graph(8000, i, j, rng.lognormal(0, 2, i.size))
    assert iterations(H, multigrid(H)) < 60


@pytest.mark.parametrize("is_interleaved", [True, False])
def test_a_truss_takes_a_tenth_of_jacobis_iterations(is_interleaved):
    H = truss(60)
    order = np.arange(7200) if is_interleaved else np.arange(7200).reshape(-1, 2).T.ravel()
    H = sparse.csr_array(H[order][:, order]).sorted_indices()
    assert iterations(H, multigrid(H)) < iterations(H, lambda r: r / H.diagonal()) / 10


def test_a_graph_with_hubs_does_not_fill_the_coarse_levels():
    rng, n = np.random.default_rng(2), 20_000
    H = graph(n, rng.integers(n, size=4 * n), (n * rng.random(4 * n) ** 4).astype(int), np.ones(4 * n))
    tracemalloc.start()
    solve = multigrid(H)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * H.nnz and iterations(H, solve) < 30


def test_what_is_not_like_a_diffusion_is_refused():
    mesh, eye = laplacian(80, 80), sparse.eye_array(6400)
    for H in abs(mesh), mesh - 5 * eye, mesh + 4 * eye:
        assert multigrid(sparse.csr_array(H)) is None
        assert grid_multigrid(sparse.dia_array(H), (80, 80)) is None


@pytest.mark.parametrize("is_on_a_grid", [False, True])
def test_rounding_does_not_send_a_free_membrane_adrift(is_on_a_grid):
    nodes = np.arange(110**2).reshape(110, 110)
    i, j = np.r_[nodes[1:].flat, nodes[:, 1:].flat], np.r_[nodes[:-1].flat, nodes[:, :-1].flat]
    H = graph(nodes.size, i, j, np.random.default_rng(3).uniform(1, 2, i.size), ridge=0)
    solve = grid_multigrid(H.todia(), nodes.shape) if is_on_a_grid else multigrid(H)
    assert abs(solve(H @ np.cos(nodes.ravel() / 4000))).max() < 3
