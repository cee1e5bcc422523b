"""The derivatives of functions that filter, by Fourier transforms or by convolutions."""

import numpy as np
import pytest

from trustopt import iterate

N = 64
GAIN = np.exp(-20 * np.fft.fftfreq(N) ** 2 + 3j * np.fft.fftfreq(N))
FILTERS = {
    "real part": lambda u: np.real(np.fft.ifft(GAIN * np.fft.fft(u))),
    "imaginary part": lambda u: np.fft.ifft(np.conj(np.fft.fft(u)) / GAIN * 1j).imag,
    "real transform": lambda u: np.fft.irfft(np.fft.rfft(u) * GAIN[: N // 2 + 1]),
    "image": lambda u: np.fft.ifft2(np.fft.fftshift(np.fft.fft2(u.reshape(8, 8))) * GAIN[:8]).real.ravel(),
}


@pytest.mark.parametrize("apply", FILTERS.values(), ids=FILTERS)
def test_the_product_is_that_of_the_filters_matrix(apply):
    x, v = np.random.default_rng(0).normal(0, 0.1, (2, N))
    A = np.transpose([apply(unit) for unit in np.eye(N)])
    u = np.exp(x)
    J, image = A * u, A @ u
    expected = J.T @ (np.cos(image) * (J @ v)) + (J.T @ np.sin(image)) * v
    H = next(iter(iterate(lambda x: -np.sum(np.cos(apply(np.exp(x)))), x))).point.H
    assert H @ v == pytest.approx(expected, rel=1e-9, abs=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize(
    "window", [[0.5, 0.0, -1.0, 2.0] * 3, np.exp(-np.arange(31) / 9)], ids=["gaps", "decay"]
)
def test_a_long_convolution_has_the_derivatives_of_its_matrix(mode, window):
    x, v = np.random.default_rng(0).normal(0, 0.1, (2, 400))
    A = np.transpose([np.convolve(unit, window, mode) for unit in np.eye(x.size)])
    point = next(iter(iterate(lambda x: np.sum(np.exp(np.convolve(x, window, mode))), x))).point
    expected = A.T @ (np.exp(A @ x)[:, None] * A)
    assert point.g == pytest.approx(A.T @ np.exp(A @ x))
    assert point.H @ v == pytest.approx(expected @ v)
    assert point.H.matrix() @ v == pytest.approx(expected @ v)
