"""A few variables of a large fit whose best values lie beyond infinity."""

import numpy as np
import pytest

from trustopt import Bounds, least_squares

DISPARITIES = np.append(np.random.default_rng(0).uniform(0.2, 1, 299), -0.01)


def misfits(depths):
    return 1 / depths - DISPARITIES


def test_a_point_whose_rays_diverge_ends_behind_the_cameras():
    result = least_squares(misfits, np.ones(300))
    assert result.success
    assert result.x == pytest.approx(1 / DISPARITIES, rel=1e-6)


def test_bounds_keep_it_in_front():
    result = least_squares(misfits, np.ones(300), bounds=Bounds(0.1, 1e4))
    assert result.success
    assert result.x == pytest.approx(np.append(1 / DISPARITIES[:-1], 1e4), rel=1e-6)
