"""Large sparse fits: networks of measurements, and scenes with many small independent blocks."""

import numpy as np
import pytest
from scipy import optimize

from trustopt import least_squares

CAMERAS, POINTS = 12, 600
PLACES = np.column_stack([np.arange(CAMERAS), np.zeros(CAMERAS)])


def scene(seed=0, diverging=False):
    """Bearings in a plane, from cameras at known places but with unknown headings and zooms."""
    rng = np.random.default_rng(seed)
    first = rng.integers(CAMERAS - 3, size=POINTS)
    point, camera = np.repeat(np.arange(POINTS), 4), (first[:, None] + np.arange(4)).ravel()
    cloud = np.column_stack([first + rng.uniform(-2, 5, POINTS), rng.uniform(3, 9, POINTS)])
    truth = np.r_[np.tile([0.0, 1.0], CAMERAS), cloud.ravel()]

    def bearings(x):
        lens, ray = (
            x[: 2 * CAMERAS].reshape(-1, 2)[camera],
            x[2 * CAMERAS :].reshape(-1, 2)[point] - PLACES[camera],
        )
        return lens[:, 0] + lens[:, 1] * ray[:, 0] / ray[:, 1]

    seen = bearings(truth) + rng.normal(0, 1e-3, point.size)
    if diverging:
        seen[:4] = np.arange(4) * 1e-2

    def residuals(x):
        return np.concatenate([bearings(x) - seen, (x - truth)[: 2 * CAMERAS]]) / 1e-3

    return residuals, truth + rng.normal(0, 0.05, truth.size), truth


@pytest.mark.parametrize("keywords", [{}, {"loss": "soft_l1"}, {"bounds": (-9, 9)}])
def test_a_scene_is_factored_from_the_first_step(keywords):
    residuals, start, truth = scene()
    result = least_squares(residuals, start.clip(-9, 9), **keywords)
    assert result.success and result.history[0]["factorizations"] and result.nit < 60
    peer = optimize.least_squares(residuals, result.x, jac_sparsity=result.jac != 0, max_nfev=5, **keywords)
    assert peer.cost > result.cost * (1 - 1e-9)
    if "bounds" not in keywords:
        assert result.x == pytest.approx(truth, abs=0.15)


def test_the_errors_of_a_scene_are_those_of_the_dense_formula():
    residuals, start, _ = scene()
    result = least_squares(residuals, start)
    J = result.jac.toarray()
    variances = np.linalg.inv(J.T @ J).diagonal() * 2 * result.cost / (J.shape[0] - J.shape[1])
    assert result.standard_errors() == pytest.approx(np.sqrt(variances), rel=1e-5)


def test_a_point_whose_rays_diverge_ends_where_they_meet_behind_the_cameras():
    residuals, start, _ = scene(diverging=True)
    result = least_squares(residuals, start)
    assert result.success and result.nit < 100
    assert result.x[2 * CAMERAS + 1] < 0
    assert optimize.least_squares(residuals, result.x, max_nfev=3).cost > result.cost * (1 - 1e-9)


def test_a_drifting_loop_of_poses_closes():
    """A robot drives twice round a circle, and its odometry drifts by a quarter of a turn."""
    n = 600
    heading = np.arange(2 * n) * 2 * np.pi / n
    truth = np.column_stack([100 * np.sin(heading), 100 * (1 - np.cos(heading)), heading])
    i, j = np.r_[np.arange(2 * n - 1), np.arange(0, n, 7)], np.r_[np.arange(1, 2 * n), np.arange(n, 2 * n, 7)]

    def relative(poses):
        c, s, d = np.cos(poses[i, 2]), np.sin(poses[i, 2]), poses[j] - poses[i]
        return np.concatenate([c * d[:, 0] + s * d[:, 1], c * d[:, 1] - s * d[:, 0], 10 * d[:, 2]])

    drifted = heading * 1.125
    start = np.column_stack([89 * np.sin(drifted), 89 * (1 - np.cos(drifted)), drifted])
    measured = relative(truth)
    result = least_squares(
        lambda x: relative(np.vstack([truth[0], x.reshape(-1, 3)])) - measured, start[1:].ravel()
    )
    assert result.success and result.nit < 25
    assert result.x == pytest.approx(truth[1:].ravel(), abs=1e-4)
