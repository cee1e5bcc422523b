"""PyTorch gives `abs` and `relu` no slope at 0. That must not spoil the errors of an answer there."""

import numpy as np
import pytest

import trustopt

torch = pytest.importorskip("torch")


def test_a_residual_of_zero_keeps_its_curvature():
    data = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    result = trustopt.minimize(lambda x: torch.sum((x - data).abs() ** 2) / 2, [2.0])
    assert result.derivatives == "PyTorch" and result.x == 2
    assert result.standard_errors() == pytest.approx([3**-0.5], rel=1e-4)


def test_a_residual_keeps_its_slope():
    def residuals(x):
        through_a_kink = torch.relu(x - 1) - torch.relu(1 - x) + torch.tensor([-1.0, 1.0])
        return torch.cat([x - 0.5, x - 1.5, through_a_kink])

    result = trustopt.least_squares(residuals, [1.0])
    assert result.derivatives == "PyTorch" and result.x == 1
    assert result.standard_errors() == pytest.approx([np.sqrt(2.5 / 3 / 4)], rel=1e-4)
