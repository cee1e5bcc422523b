"""Multigrid on a grid: its coarse operators, its cycle, and the iterations that it takes."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from quadratics import laplacian
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, spsolve

from trustopt import minimize
from trustopt._linalg.face import OnFace
from trustopt._linalg.grid_multigrid import grid_multigrid
from trustopt._linalg.grids import Arrangement, GridOperator, interpolated, restricted
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.sources.hessians import EngineHessians
from trustopt._tracer import Differentiator


def line(length, weights=(-1.0, 2.0, -1.0)):
    reach = len(weights) // 2
    return sparse.diags_array(weights, offsets=range(-reach, reach + 1), shape=(length, length))


def kron(*factors):
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


def random_stencil(rng, shape):
    """An indefinite matrix that ties all fields at nodes up to two apart, and closes the grid."""
    matrix = kron(*[np.ones((k, k)) if k <= 4 else line(k, [1.0] * 5) + np.eye(k, k=k - 1) for k in shape])
    matrix.data = rng.normal(size=matrix.nnz)
    matrix = matrix + matrix.T
    matrix.setdiag(rng.uniform(1, 9, matrix.shape[0]))
    return sparse.dia_array(matrix)


def hessian_of(f, x):
    return EngineHessians(Ledger(), None)(Differentiator(f).at(x, f(x)), None)


def iterations(matrix, solve):
    r, iterates = matrix.diagonal() ** 0.5 * np.random.default_rng(0).random(matrix.shape[0]), []
    assert not cg(matrix, r, rtol=1e-6, M=LinearOperator(matrix.shape, solve), callback=iterates.append)[1]
    return len(iterates)


SHAPES = st.sampled_from([(11, 12), (2, 12, 11), (11, 12, 2), (12, 3, 11)])


@pytest.mark.filterwarnings("ignore:Constructing a DIA")
@given(SHAPES, st.integers(0, 1), st.integers(0, 10**6))
def test_the_coarse_operator_is_galerkins(shape, axis, seed):
    rng, arrangement = np.random.default_rng(seed), Arrangement(shape)
    matrix = random_stencil(rng, shape)
    coarse = GridOperator.of(matrix, arrangement).coarsened(axis)
    v = rng.normal(size=coarse.shape)
    image = matrix @ arrangement.as_vector(interpolated(v, axis, arrangement.nodes[axis]))
    assert_allclose(
        coarse.matrix(float) @ v.ravel(), restricted(arrangement.on_grid(image), axis).ravel(), atol=1e-11
    )


@pytest.mark.filterwarnings("ignore:Constructing a DIA")
@pytest.mark.parametrize("shape", [(11, 12), (11, 12, 2)])
def test_the_cycle_is_symmetric_and_definite_where_the_matrix_is_not(shape):
    matrix = random_stencil(np.random.default_rng(1), shape)
    cycle = np.array([*map(grid_multigrid(matrix, shape), np.eye(matrix.shape[0]))])
    assert_allclose(cycle, cycle.T, atol=1e-4 * abs(cycle).max())
    assert np.linalg.eigvalsh(matrix.toarray())[0] < 0 < np.linalg.eigvalsh(cycle)[0]


@pytest.mark.parametrize("side", [40, 161])
@pytest.mark.parametrize("unit", [1e-100, 1e60])
def test_the_iterations_depend_on_neither_the_grid_nor_the_units(side, unit):
    eye, mesh = sparse.eye_array(side), laplacian(side, side)
    fields = kron(np.array([[1.0, 0.5e9], [0.5e9, 1e18]]), mesh)
    layers = kron(line(side), eye) + 1e-3 * kron(eye, line(side))
    ring = line(side) - sparse.eye_array(side, k=side - 1) - sparse.eye_array(side, k=1 - side)
    tube = kron(line(side), eye) + kron(eye, ring)
    for matrix, shape, most in (
        (mesh, (), 8),
        (tube, (), 10),
        (layers, (), 10),
        (mesh @ mesh, (), 40),
        (fields, (2,), 10),
    ):
        matrix = sparse.dia_array(unit * matrix)
        assert iterations(matrix, grid_multigrid(matrix, (*shape, side, side))) <= most


def test_a_matrix_that_does_not_fit_the_grid_is_refused():
    assert grid_multigrid(sparse.dia_array(laplacian(30, 30)), (20, 45)) is None
    assert grid_multigrid(sparse.dia_array(-laplacian(30, 30)), (30, 30)) is None


def energy(u, v):
    return sum(np.sum(np.diff(w, axis=k) ** 2) for w in (u, v) for k in (0, 1)) + np.sum((u * u + v * v) ** 2)


@pytest.mark.parametrize(
    ("fields", "shape"),
    [
        (lambda x: x.reshape(2, 50, 70), (2, 50, 70)),
        (lambda x: (x[:3500].reshape(50, 70), x[3500:].reshape(50, 70)), (2, 50, 70)),
        (lambda x: x.reshape(50, 70, 2).T, (50, 70, 2)),
        (lambda x: (x[::2].reshape(50, 70), x[1::2].reshape(50, 70)), (50, 70, 2)),
    ],
)
def test_the_grid_is_found_however_the_fields_are_sliced(fields, shape):
    assert hessian_of(lambda x: energy(*fields(x)), np.ones(7000)).terms.grid().shape == shape


def test_on_a_face_the_held_variables_stay_still():
    rng = np.random.default_rng(2)
    held, v = rng.random(7000) < 0.2, rng.normal(size=7000)
    H = OnFace(hessian_of(lambda x: energy(*x.reshape(2, 50, 70)), v / 10), held, np.full(7000, 3.0))
    assert_allclose(H.terms.diagonals() @ v, H @ v, atol=1e-12)
    assert not grid_multigrid(H.terms.diagonals(), (2, 50, 70))(v * ~held)[held].any()


def test_a_plate_is_solved_by_multigrid():
    side = 100

    def f(x):
        u = np.pad(x.reshape(side, side), 1)
        bending = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
        return np.sum(bending**2) / 2 - 1e-6 * np.sum(x)

    result, mesh = minimize(f, np.zeros(side**2)), laplacian(side, side)
    assert result.success and "multigrid on its grid" in result.method
    assert_allclose(result.x, spsolve(mesh, spsolve(mesh, np.full(side**2, 1e-6))), rtol=1e-6)


def test_two_fields_along_a_line_get_banded_factors():
    length = 10_000
    seen = np.cumsum(np.random.default_rng(0).normal(size=length)) / 10

    def f(x):
        place, speed = x[:length], x[length:]
        motion = np.sum((np.diff(place) - np.sin(speed[1:])) ** 2) + 10 * np.sum(np.diff(speed) ** 2)
        return np.sum(np.sqrt(1 + (place - seen) ** 2)) + 1e3 * motion

    result = minimize(f, np.zeros(2 * length))
    assert result.success and "banded" in result.method
    assert sum(row["products"] for row in result.history) < 200
