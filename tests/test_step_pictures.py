"""The paths in the picture of a subproblem, and pictures in a figure that has no layout engine."""

import numpy as np
import pytest
from scipy.optimize import rosen

import trustopt
from trustopt import plots

Figure = pytest.importorskip("matplotlib.figure").Figure

H, G = np.diag([1.0, 4.0]), np.array([-3.0, -4.0])
CORNER, NEWTON = 25 / 73 * np.array([3.0, 4.0]), np.array([3.0, 1.0])


def drawn(method, radius, hessian=H, **settings):
    ax = plots.subproblem(hessian, G, radius, [method], ax=Figure().add_subplot(), **settings)
    return {line.get_gid() or line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("method", ["dogleg", "steihaug", trustopt.steps.Dogleg()])
def test_the_path_bends_at_the_minimizer_along_the_gradient_and_leads_on_to_newtons_point(method):
    lines = drawn(method, 2.5)
    start, corner, end = lines["path"]
    assert not start.any() and corner == pytest.approx(CORNER) and np.linalg.norm(end) == pytest.approx(2.5)
    assert lines["beyond"][-1] == pytest.approx(NEWTON) and lines["Newton's point"][0] == pytest.approx(
        NEWTON
    )


def test_in_a_small_region_the_bend_lies_beyond():
    lines = drawn("dogleg", 1.0)
    assert len(lines["path"]) == 2 and lines["beyond"] == pytest.approx(
        np.array([[0.6, 0.8], CORNER, NEWTON])
    )


@pytest.mark.parametrize("metric", [None, np.array([[2.0, 0.5], [0.5, 1.0]])])
def test_gltr_goes_on_along_the_boundary(metric):
    arc = drawn("gltr", 1.0, metric=metric)["path"][1:]
    M = np.eye(2) if metric is None else metric
    assert np.einsum("ki,ij,kj->k", arc, M, arc) == pytest.approx(1)
    assert arc[0] == pytest.approx(trustopt.solve_subproblem(H, G, 1.0, "steihaug", metric).s)
    assert arc[-1] == pytest.approx(trustopt.solve_subproblem(H, G, 1.0, "exact", metric).s)


def test_cg_pc_leaves_the_region_and_is_pulled_back():
    path = drawn("cg-pc", 1.0)["path"]
    assert path[:3] == pytest.approx(np.array([[0, 0], CORNER, [0.6, 0.8]]))
    assert path[-1] == pytest.approx(trustopt.solve_subproblem(H, G, 1.0, "exact").s, abs=1e-3)


@pytest.mark.parametrize("method", ["steihaug", "gltr", "cg-pc"])
@pytest.mark.parametrize("eigenvalues", [(-1, 4), (-4, -1), (0, 0)])
def test_a_path_on_a_nonconvex_model_ends_at_the_step(method, eigenvalues):
    lines = drawn(method, 3.0, np.diag(eigenvalues))
    assert lines["path"][-1] == pytest.approx(trustopt.solve_subproblem(np.diag(eigenvalues), G, 3, method).s)
    assert "Newton's point" not in lines


def test_legends_titles_and_panels_stay_in_their_places_in_a_plain_figure():
    figure = Figure(figsize=(10, 8))
    axes = figure.subplots(2, 2).ravel()
    places = [ax.get_window_extent().frozen().padded(1) for ax in axes]
    x = np.linspace(0, 1, 9)
    plots.subproblem(H, G, 2.0, ax=axes[0])
    plots.path(rosen, [-1.2, 1], ax=axes[1])
    plots.fit(lambda x, a: a * x, x, x**2, [0.8], [[0.01]], ax=axes[2])
    plots.history(trustopt.minimize(rosen, [-1.2, 1]), ax=axes[3])
    figure.draw_without_rendering()
    for ax, place in zip(axes, places):
        for part in ax.get_legend(), *ax.child_axes:
            assert all(place.contains(*corner) for corner in part.get_window_extent().corners())
        assert ax._left_title.get_window_extent().x1 <= place.x1
