"""The Jacobian of a small fit, written out by columns, against the complex step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustopt._tracer import VectorDifferentiator
from trustopt._tracer.replay import structured

T = np.linspace(0.1, 3, 12)
MODELS = {
    "decay": lambda p: p[0] * np.exp(-p[1] * T) + p[2],
    "an idle parameter, and one read from the end": lambda p: p[-1] * np.sin(p[0] * T) / p[-1] ** 3,
    "terms that cancel": lambda p: (p[0] - p[0]) * T + p[1] + 0 * p[2],
    "a grid": lambda p: (p[0] * T[:, None] + np.cos(p[1] * T[:4]) + p[2]).ravel(),
    "two data sets": lambda p: np.concatenate([p[0] * T ** p[1], np.ones(2), p[2] + 0 * T]),
    "a list": lambda p: np.array([p[0] * p[1], 2.0, p[2]]),
    "a branch that is NaN elsewhere": lambda p: np.where(T > 1, np.sqrt(p[0] * (T - 1)), p[1]) * p[2],
    "one residual": lambda p: np.array([p[1] ** 2]),
}


@pytest.mark.parametrize("name", MODELS)
@np.errstate(invalid="ignore")
def test_columns_match_the_complex_step(name, monkeypatch):
    model, written, columns = MODELS[name], [], structured.columns
    monkeypatch.setattr(structured, "columns", lambda *given: written.append(columns(*given)) or written[-1])
    source = VectorDifferentiator(model)
    for p in np.array([[1.0, 1, 1], [2.3, 0.4, -1.7]]):
        expected = np.transpose([model(p + 1e-30j * unit).imag * 1e30 for unit in np.eye(3)])
        assert_allclose(source.at(p, model(p)).jacobian(), expected, rtol=1e-12, atol=1e-15)
    assert len(written) == 1
