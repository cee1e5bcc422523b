"""Holds the derivatives of a model that calls SciPy's solvers against an independent truth."""

import numpy as np

from trustopt._tracer import VectorDifferentiator

TIGHT = {"rtol": 1e-11, "atol": 1e-13}


def derivatives(model, x, recorded_at=None):
    """The Jacobian of the flattened model at x, and the Hessian of a weighted sum of its values."""
    differentiator = VectorDifferentiator(model, always=True)
    for point in (x,) if recorded_at is None else (recorded_at, x):
        point = np.array(point, float)
        value = np.ravel(differentiator.call(model, point))
        linear = differentiator.at(point, value)
    return np.asarray(linear.jacobian()), linear.curvature(weights(value.size)).matrix()


def weights(count):
    return np.cos(1.0 + np.arange(count))


def by_differences(truth, x, step=2e-3):
    """The same from differences of fourth order, with steps that are this share of each variable."""
    x = np.array(x, float)
    moves = np.diag(step * np.where(x == 0, 1.0, np.abs(x)))

    def value(z):
        return np.ravel(truth(z))

    def along(move):
        near, far = [(value(x + k * move), value(x - k * move)) for k in (1, 2)]
        slope = (8 * (near[0] - near[1]) - (far[0] - far[1])) / 12
        return slope, w @ (16 * sum(near) - sum(far) - 30 * centre) / 12

    centre = value(x)
    w, lengths = weights(centre.size), moves.diagonal()
    slopes, bends = zip(*map(along, moves))
    H = np.diag(bends)
    for i, j in zip(*np.triu_indices(x.size, 1)):
        H[i, j] = H[j, i] = (along(moves[i] + moves[j])[1] - bends[i] - bends[j]) / 2
    return np.array(slopes).T / lengths, H / np.outer(lengths, lengths)


def assert_right(model, x, truth=None, rtol=1e-5, recorded_at=None, step=2e-3):
    """Each column of J is held to its own size. The Hessian may have a hundred times J's error."""
    J, H = derivatives(model, x, recorded_at)
    true_J, true_H = by_differences(truth or model, x, step)
    units = np.where(np.equal(x, 0), 1.0, np.abs(x))
    largest = np.abs(true_J * units).max()
    assert np.abs((J - true_J) * units / (np.abs(true_J * units).max(axis=0) + 1e-4 * largest)).max() < rtol
    scaled = np.outer(units, units)
    assert np.abs((H - true_H) * scaled).max() < 100 * rtol * (np.abs(true_H * scaled).max() + 1e-2 * largest)
