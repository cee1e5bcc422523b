"""The faster forms of long operations give the derivatives that autograd, or a closed form, gives."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from trustopt._core import to_dense
from trustopt._tracer import Differentiator
from trustopt._tracer.graph.linear import TAKE
from trustopt._tracer.special_points import SpecialPoints

ROWS = 60


def expansion_at(f, x):
    source = Differentiator(f, always=True)
    source.at(x + 0.1, f(x + 0.1))
    expansion = source.at(x, f(x))
    assert source.source == "replayed autograd" and len(source._tapes) == 1
    return expansion, source._tapes[0].tape


def assert_agrees_with_autograd(f, x):
    (expansion, tape), v = expansion_at(f, x), np.cos(np.arange(x.size))
    gradient, product = autograd.grad(f)(x), autograd.hessian_vector_product(f)(x, v)
    assert np.abs(expansion.gradient - gradient).max() < 1e-11 * np.abs(gradient).max()
    for ours in tape.at(x).multiplier(0)(v), expansion.product(v), expansion.matrix() @ v:
        assert np.abs(ours - product).max() < 1e-10 * np.abs(product).max()
    assert tape.value(x) == tape.at(x).value
    return tape


def terms_of_rows(k, pairs, rng):
    """Functions of a matrix W with k columns, each of which reads it through gathers of rows."""
    i, j, m = rng.integers(ROWS, size=(3, pairs))
    y, Y, w = rng.normal(size=pairs), rng.normal(size=(pairs, k)), rng.normal(size=k)
    columns = np.arange(k)[::-1]
    return [
        lambda W: (anp.sum(W[i] * W[j], axis=1) - y) ** 2,
        lambda W: anp.logaddexp(0, y * anp.sum(3 * W[i] * anp.exp(W)[j] - W[m] * W[i], axis=1)),
        lambda W: anp.sin(anp.sum(y[:, None] * W[i] * W[i], axis=1) * W[0, 0]),
        lambda W: anp.sin(anp.sum(W[0, 0] * W[: ROWS // 2][i // 2] * W[j], axis=1)),
        lambda W: anp.cos(anp.sum(W[i] * W[j] * W[m], axis=1)),
        lambda W: anp.cos(anp.sum(W[i] * w * W[j] + Y * W[m], axis=1)),
        lambda W: anp.sum(W[i[:, None], columns] * W[j], axis=1) ** 2,
        lambda W: anp.sum(W[i] * W[j], axis=0) ** 2,
        lambda W: anp.sqrt(1 + anp.sum((W[i] - W[j] - Y) ** 2, axis=1)),
        lambda W: anp.log(anp.sum(anp.exp(anp.dot(Y, W[:k]) - W[i] * y[:, None]), axis=1)),
        lambda W: anp.max(W[i] * Y, axis=1) ** 2 + anp.sum(anp.where(Y > 0, W[j], Y)[:, 1:], axis=1) ** 2,
        lambda W: anp.sum((W[i][:, :2, None] * Y[:, None, :]) ** 2, axis=(1, 2)) ** 2,
    ]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 11), st.sampled_from([2, 3, 5, 8, 12]), st.integers(0, 99))
def test_gathers_of_rows(term, k, seed):
    rng = np.random.default_rng(seed)
    of_rows = terms_of_rows(k, 2100, rng)[term]
    assert_agrees_with_autograd(lambda x: anp.sum(of_rows(x.reshape(ROWS, k))), rng.normal(0, 0.5, ROWS * k))


@pytest.mark.parametrize("term", [0, 8, 9])
def test_gathers_of_rows_in_blocks(term):
    rng = np.random.default_rng(term)
    of_rows = terms_of_rows(4, 70_000, rng)[term]
    assert_agrees_with_autograd(lambda x: anp.sum(of_rows(x.reshape(ROWS, 4))), rng.normal(0, 0.5, ROWS * 4))


def test_a_factorization_writes_out_no_rows():
    rng = np.random.default_rng(0)
    of_rows = terms_of_rows(8, 3000, rng)[0]
    _, tape = expansion_at(lambda x: anp.sum(of_rows(x.reshape(ROWS, 8))), rng.normal(size=ROWS * 8))
    programs = tape._value_and_gradient, tape.product(0)._prepare, tape.product(0)._multiply
    assert not any(node.op is TAKE for program in programs for node in program.nodes)


def test_all_pairs_of_points():
    def energy(x):
        q = x.reshape(70, 3)
        u = q / anp.sqrt(anp.sum(q**2, axis=1))[:, None]
        return anp.sum((1 + anp.sum((u[:, None] - u) ** 2, axis=2)) ** -0.5)

    assert_agrees_with_autograd(energy, np.random.default_rng(0).normal(size=210))


def test_an_image_in_colour():
    seen = np.random.default_rng(0).random((32, 70, 3))

    def variation(x):
        u = x.reshape(seen.shape)
        squares = anp.diff(u, axis=0)[:, 1:] ** 2 + anp.diff(u, axis=1)[1:] ** 2
        return anp.sum((u - seen) ** 2 * anp.array([1, 2, 3])) + anp.sum(
            anp.sqrt(1 + anp.sum(squares, axis=2))
        )

    size = np.getbufsize()
    assert_agrees_with_autograd(variation, seen.ravel() ** 2)
    assert np.getbufsize() == size


@pytest.mark.parametrize(
    "softplus",
    [lambda z: np.logaddexp(0, z), lambda z: np.logaddexp(z, 0.0), lambda z: -special.log_expit(-z)],
)
def test_the_logistic_loss_keeps_its_digits_in_both_tails(softplus):
    z = np.concatenate([np.linspace(-700, 700, 2001), [-1e4, 1e4, 1e-300, -0.0]])
    expansion, tape = expansion_at(lambda x: np.sum(softplus(x)), z)
    assert expansion.gradient == pytest.approx(special.expit(z), rel=1e-14, abs=0)
    curvatures = special.expit(z) * special.expit(-z)
    assert np.diag(to_dense(expansion.matrix())) == pytest.approx(curvatures, rel=1e-14, abs=0)
    for level in -300.0, -36.0, -20.0, -1.0, 0.0, 30.0:
        assert tape.value(np.full(z.size, level)) == pytest.approx(
            z.size * np.logaddexp(0, level), rel=1e-14, abs=0
        )


@pytest.mark.parametrize("k", [-2.5, -0.5, -0.3, 0.75, 1.5, 2.2])
def test_fractional_powers_in_any_units(k):
    x = np.geomspace(1e-60, 1e60, 2000)
    expansion, tape = expansion_at(lambda x: np.sum(x**k), x)
    assert expansion.gradient == pytest.approx(k * x ** (k - 1), rel=1e-13, abs=0)
    assert expansion.product(x) == pytest.approx(k * (k - 1) * x ** (k - 1), rel=1e-13, abs=0)
    with np.errstate(all="ignore"):
        assert np.array_equal(tape.at(0 * x).gradient, k * (0 * x) ** (k - 1))


@pytest.mark.parametrize("least", [1e-8, -3.3])
def test_the_curvature_of_gammaln(least):
    x = least + np.geomspace(1e-9, 1e9, 1000)
    expansion, _ = expansion_at(lambda x: np.sum(special.gammaln(x)), x)
    assert expansion.product(np.ones(x.size)) == pytest.approx(special.zeta(2, x), rel=5e-15, abs=0)


TRANSFORMS = {
    "fft": lambda u, z, norm: np.fft.fft(u, axis=0, norm=norm),
    "ifft": lambda u, z, norm: np.fft.ifft(z, z.shape[-1], norm=norm),
    "fft2": lambda u, z, norm: np.fft.ifft2(np.fft.fft2(z, norm=norm) * 1j, axes=(2, 0)),
    "fftn": lambda u, z, norm: np.fft.ifftn(np.fft.fftn(u, axes=(0, 2)), norm=norm),
    "rfft": lambda u, z, norm: np.fft.rfft(u, None, 1, norm),
    "irfft": lambda u, z, norm: np.fft.irfft(z, norm=norm),
    "irfft of odd length": lambda u, z, norm: np.fft.irfft(z, 2 * z.shape[0] - 1, 0, norm),
    "rfft2": lambda u, z, norm: np.fft.irfft2(np.fft.rfft2(u, norm=norm) * (1 + 2j), u.shape[1:]),
    "rfftn": lambda u, z, norm: np.fft.rfftn(u, axes=(2, 0), norm=norm),
    "irfftn": lambda u, z, norm: np.fft.irfftn(z, norm=norm),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("shape", "norm"), [((8, 9, 8), None), ((9, 8, 9), "ortho"), ((8, 8, 9), "forward")])
def test_fourier_transforms(name, shape, norm):
    """The function is quadratic, so its own differences are exact."""

    def f(x):
        u = x.reshape(shape)
        w = np.ravel(TRANSFORMS[name](u, u + 2j * u[::-1], norm))
        weights = 2 + np.sin(np.arange(w.size))
        return np.sum(weights * (np.real(w) + 0.3 * np.imag(w) - 1) ** 2)

    x, v, w = np.random.default_rng(0).normal(size=(3, np.prod(shape)))
    expansion, tape = expansion_at(f, x)
    assert not tape.recording.foreign_rules
    assert expansion.gradient @ v == pytest.approx((f(x + v) - f(x - v)) / 2, rel=1e-9)
    mixed = f(x + v + w) - f(x + v) - f(x + w) + f(x)
    assert w @ expansion.product(v) == pytest.approx(mixed, rel=1e-9)
    assert w @ expansion.matrix() @ v == pytest.approx(mixed, rel=1e-9)


def test_a_wide_branch_needs_no_search_next_to_whole_numbers(monkeypatch):
    x, outcomes = np.linspace(0.5, 9.5, 500), []
    x[7] = 1 + 1e-7

    def huber(x):
        return np.sum(np.where(abs(x - 3) < 1.3, (x - 3) ** 2 / 2, 1.3 * abs(x - 3) - 0.845))

    def with_a_limit(x):
        return np.sum(np.where(x == 1, 1.0, np.expm1(x - 1) / (x - 1)))

    assert expansion_at(with_a_limit, x)[0].product(np.ones(x.size))[7] == pytest.approx(1 / 3, rel=1e-3)
    source = Differentiator(huber, always=True)
    source.at(x + 0.1, huber(x + 0.1))
    monkeypatch.setattr(SpecialPoints, "_outcomes", outcomes.append)
    assert source.at(x, huber(x)).gradient == pytest.approx(np.clip(x - 3, -1.3, 1.3))
    assert not outcomes
