"""For every primitive that has a rule, the replay equals plain autograd, away from the recorded x."""

from functools import partial

import autograd
import autograd.builtins as ab
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.core import primitive_vjps, vspace
from autograd.misc.fixed_points import fixed_point
from autograd.numpy import fft, linalg, numpy_vjps
from autograd.scipy import integrate, signal, special, stats
from autograd.scipy import linalg as scipy_linalg
from autograd.tracer import getval

from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.record.calls import CallRecorder
from trustopt._tracer.replay import shared

# SciPy's ufuncs have no module. Primitives that other tests define are left out.
AUTOGRADS_PRIMITIVES = {
    fun
    for fun in primitive_vjps
    if (getattr(fun.fun, "__module__", None) or "scipy").startswith(("autograd", "numpy", "scipy"))
}
N = 12
RNG = np.random.default_rng(0)
C, M, TALL = RNG.uniform(0.2, 0.9, N), RNG.normal(size=(4, 4)), RNG.normal(size=(30, N))
PICKS = RNG.integers(0, N, (600, 4))
COUNTS = np.arange(N)


def mat(x):
    return x.reshape(3, 4)


def cube(x):
    return x.reshape(2, 3, 2)


def spd(x):
    return mat(x).T @ mat(x) + np.diag([1.0, 2, 3, 4])


def square(x):
    return x[:9].reshape(3, 3) + np.diag([2.0, 4, 7])


def wide(x):
    return anp.outer(x[:6], x[6:]) + TALL[:6, :6]


def cplx(x):
    return x[:6] + 1j * x[6:]


def space(x):
    return vspace(getval(x))


def meta(a):
    return anp.metadata(a)


CASES = {}


def add(module, names, *calls):
    for name in names.split():
        prefix = module.__name__.removeprefix("autograd.")
        for k, call in enumerate(calls, sum(key.startswith(f"{prefix}.{name}-") for key in CASES)):
            CASES[f"{prefix}.{name}-{k}"] = partial(call, getattr(module, name))


add(
    anp,
    "negative abs fabs reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh "
    "cosh tanh arcsinh arctanh rad2deg degrees deg2rad radians square sqrt sinc nan_to_num real "
    "real_if_close conj",
    lambda f, x: f(x),
    lambda f, x: f(x[0]) * x,
)
add(anp, "abs fabs", lambda f, x: f(x - 0.5))
add(anp, "arccosh", lambda f, x: f(x + 1))
add(anp, "real imag conj angle abs exp", lambda f, x: f(cplx(x)))
add(
    anp,
    "add subtract multiply divide maximum minimum fmax fmin logaddexp logaddexp2 mod power arctan2 hypot",
    lambda f, x: f(x, x[::-1]),
    lambda f, x: f(x[:3, None], x[3:]),
    lambda f, x: f(x[0], C) + f(0.55, x),
    lambda f, x: f(mat(x), x[1]) + f(x[:4], mat(C)),
)
add(anp, "maximum minimum multiply subtract", lambda f, x: f(x, x) + x)
add(
    anp, "power", *[lambda f, x, k=k: f(x, k) + f(x[0], k) for k in (0, 1, 2, 3, 7, -1, -2, -6, 0.5, 2.5, 40)]
)
add(
    anp,
    "power",
    lambda f, x: f(x, COUNTS),
    lambda f, x: f(anp.abs(x - 0.5), 2),
    lambda f, x: f(anp.sqrt(x), 4),
)
add(anp, "clip", lambda f, x: f(x, 0.4, 0.7), lambda f, x: f(x, C - 0.2, C))
add(anp, "where", lambda f, x: f(x > 0.5, x**2, x[::-1]), lambda f, x: f(C > 0.5, 1.0, x))
add(anp, "where", lambda f, x: f(anp.maximum(x - 0.5, 0), x, C))
add(
    anp,
    "sum mean prod var std max min amax amin",
    lambda f, x: f(x),
    lambda f, x: f(mat(x * C), axis=0),
    lambda f, x: f(mat(x**2), 1),
    lambda f, x: f(cube(x), axis=-2, keepdims=True) * cube(x),
    lambda f, x: f(cube(x), axis=(0, 2)),
    lambda f, x: f(anp.sin(x[:, None] * C + x[:1]), axis=0),
    lambda f, x: f(anp.sin(x[:, None] - 2 * x), axis=1),
)
add(anp, "var std", lambda f, x: f(x, ddof=1))
add(anp, "sum", lambda f, x: f(x[PICKS], axis=1) / 4, lambda f, x: f(x[:0]) + x, lambda f, x: f(x[0] + C))
add(anp, "cumsum", lambda f, x: f(mat(x)), lambda f, x: f(mat(x), axis=0), lambda f, x: f(cube(x), 1))
add(anp, "reshape", lambda f, x: f(x, (4, -1)), lambda f, x: f(mat(x), (2, 6), order="F"))
add(anp, "ravel", lambda f, x: f(mat(x).T), lambda f, x: f(mat(x), order="F"))
add(anp, "roll", lambda f, x: f(x, 2), lambda f, x: f(mat(x), -1, axis=1))
add(anp, "split array_split", lambda f, x: f(x, 3)[1] * f(x, [2, 6])[1], lambda f, x: anp.stack(f(x, 2)))
add(anp, "vsplit hsplit dsplit", lambda f, x: f(x.reshape(2, 2, 3)[..., :2], 2)[1])
add(anp, "expand_dims", lambda f, x: f(x, 1))
add(anp, "squeeze", lambda f, x: f(x[None]))
add(anp, "atleast_1d atleast_2d atleast_3d", lambda f, x: f(x[0]) * f(x))
add(anp, "diag flipud fliplr rot90 trace triu tril transpose", lambda f, x: f(square(x)))
add(anp, "diag", lambda f, x: f(x, 1))
add(anp, "diagonal", lambda f, x: f(square(x), 0, -1, -2))
add(anp, "make_diagonal", lambda f, x: f(x, 0, -1, -2))
add(anp, "full", lambda f, x: f((2, 3), x[1]))
add(anp, "swapaxes moveaxis", lambda f, x: f(cube(x), 0, 2), lambda f, x: f(cube(x), 1, 0))
add(anp, "rollaxis", lambda f, x: f(cube(x), 2))
add(anp, "transpose", lambda f, x: f(cube(x), (1, 2, 0)))
add(anp, "cross", lambda f, x: f(x[:3], x[3:6]))
add(anp, "linspace", lambda f, x: f(x[0], x[1], 5))
add(anp, "astype", lambda f, x: f(x, float), lambda f, x: f(x, complex))
add(anp, "diff", lambda f, x: f(x), lambda f, x: f(mat(x), 2, 0))
add(anp, "gradient", lambda f, x: f(x))
add(anp, "repeat", lambda f, x: f(x, 2), lambda f, x: f(mat(x), 3, axis=1))
add(anp, "tile", lambda f, x: f(x, 2), lambda f, x: f(mat(x), (2, 3)))
add(anp, "kron", lambda f, x: f(mat(x), square(x)))
add(anp, "broadcast_to", lambda f, x: f(x[None], (3, N)))
add(anp, "pad", lambda f, x: f(x, 2, "constant"))
add(anp, "pad", lambda f, x: f(mat(x), ((1, 0), (2, 1)), mode="constant", constant_values=0.3))
add(anp, "sort", lambda f, x: f(x))
add(anp, "partition", lambda f, x: f(x, 3)[3])
add(anp, "outer inner dot", lambda f, x: f(x, x[::-1]), lambda f, x: f(C, x))
add(anp, "inner", lambda f, x: f(mat(x), M), lambda f, x: f(cube(x), x[:2]))
add(
    anp,
    "dot matmul",
    lambda f, x: f(TALL, x),
    lambda f, x: f(x, TALL.T),
    lambda f, x: f(mat(x), M) + f(M, mat(x).T).T,
    lambda f, x: f(mat(x), x[:4]) + f(x[:4], mat(x).T),
    lambda f, x: f(mat(x), mat(x).T),
    lambda f, x: f(wide(x), wide(x)) / 9,
    lambda f, x: f(anp.outer(x, x * C), x) + f(x, anp.outer(x, x * C)),
    lambda f, x: f(cube(x), x[:6].reshape(2, 3)),
)
add(anp, "dot", lambda f, x: f(x[0], x))
add(
    anp,
    "tensordot",
    lambda f, x: f(cube(x), cube(x), ([0, 1], [2, 1])),
    lambda f, x: f(mat(x), M, 1),
    lambda f, x: f(x[:2], x, 0),
)
add(
    anp,
    "einsum",
    lambda f, x: f("ij,kj->ik", mat(x), mat(x)),
    lambda f, x: f("ij,j", mat(x), x[:4]),
    lambda f, x: f("i,ij,j->", x[:4], M, x[4:8]),
    lambda f, x: f("abc,abd->dac", cube(x), cube(x)),
    lambda f, x: f("ij,ij->i", mat(x), mat(C)),
    lambda f, x: f("ij->j", mat(x)),
    lambda f, x: f("ij,kl,j->k", mat(x), M, x[:4]) / 9,
    lambda f, x: f(x, [0], x, [0], []),
    lambda f, x: f("i,j->ji", x, C[:3]),
    lambda f, x: f("...j,...j->...", cube(x), cube(x)),
)
add(anp, "concatenate", lambda f, x: f([x[3:], C, x**2]), lambda f, x: f([mat(x), mat(C), mat(x)], axis=-1))
add(anp, "stack vstack hstack column_stack", lambda f, x: f([x, C, x**2]))
add(anp, "array", lambda f, x: f([[x[0], 1], [x[1] * x[2], x[0]]]), lambda f, x: f(x, ndmin=2))
add(numpy_vjps, "dot_adjoint_0 dot_adjoint_1", lambda f, x: f(square(x), square(x), *[meta(np.eye(3))] * 2))
add(numpy_vjps, "tensordot_adjoint_0 tensordot_adjoint_1", lambda f, x: f(square(x), square(x), 1, 2, 2))
add(fft, "fft ifft fftshift ifftshift rfft", lambda f, x: f(x))
add(fft, "fft2 ifft2 fftn ifftn rfft2 rfftn", lambda f, x: f(x.reshape(2, 6)))
add(fft, "irfft", lambda f, x: f(cplx(x)))
add(fft, "irfft2 irfftn", lambda f, x: f(cplx(x).reshape(2, 3)))
add(fft, "truncate_pad", lambda f, x: f(x, (15,)))
add(linalg, "inv pinv det", lambda f, x: f(square(x)), lambda f, x: f(anp.stack([square(x), square(x).T])))
add(linalg, "slogdet", lambda f, x: f(square(x))[1], lambda f, x: f(-square(x))[0] * x)
add(linalg, "solve", lambda f, x: f(square(x), x[9:]), lambda f, x: f(square(x), mat(x)))
add(linalg, "solve", lambda f, x: f(M, x[:4]), lambda f, x: f(square(x), C[:3]))
add(linalg, "cholesky", lambda f, x: f(spd(x)), lambda f, x: f(anp.stack([spd(x), spd(x**2)])))
add(linalg, "norm", lambda f, x: f(x), lambda f, x: f(x, 3), lambda f, x: f(mat(x), axis=1) ** 2)
add(linalg, "norm", lambda f, x: f(mat(x), "fro"), lambda f, x: f(mat(x), "nuc"))
add(linalg, "eigh", lambda f, x: f(spd(x))[0], lambda f, x: f(spd(x))[1] ** 2)
add(linalg, "eig", lambda f, x: f(square(x))[0])
add(
    linalg,
    "svd",
    lambda f, x: f(mat(x), compute_uv=False),
    lambda f, x: f(mat(x), full_matrices=False)[0] ** 2,
)
add(scipy_linalg, "sqrtm", lambda f, x: f(spd(x)))
add(scipy_linalg, "solve_sylvester", lambda f, x: f(square(x), spd(x), mat(x)))
add(scipy_linalg, "solve_banded", lambda f, x: f((1, 1), mat(C) + np.array([[0], [3], [0]]), x[:4]))
add(
    scipy_linalg,
    "solve_triangular",
    lambda f, x: f(square(x), x[9:]),
    lambda f, x: f(square(x), mat(x), trans="T", lower=True),
    lambda f, x: f(linalg.cholesky(spd(x)), C[:4], lower=True),
)
add(
    special,
    "psi digamma gamma gammaln rgamma j0 y0 j1 y1 i0 i1 erf erfc erfinv erfcinv logit expit logsumexp",
    lambda f, x: f(x),
    lambda f, x: f(x[0]),
)
add(special, "gammasgn", lambda f, x: f(x - 0.5) * x)
add(special, "beta betaln", lambda f, x: f(x[:3, None], x[3:]))
add(special, "betainc", lambda f, x: f(2.0, C, x))
add(special, "polygamma jn yn iv ive gammainc gammaincc", lambda f, x: f(1, x + 1))
add(special, "multigammaln", lambda f, x: f(x + 2, 3))
add(special, "logsumexp", lambda f, x: f(mat(x), axis=1, keepdims=True), lambda f, x: f(x, b=C))
add(
    stats.norm,
    "pdf cdf sf logpdf logcdf logsf",
    lambda f, x: f(x, x[0], x[1] + 1),
    lambda f, x: f(x, scale=2),
)
add(stats.t, "pdf cdf logpdf logcdf", lambda f, x: f(x, 3.0, x[0], 1.5))
add(stats.beta, "pdf cdf logpdf", lambda f, x: f(x, 2.0, 3.0))
add(stats.gamma, "pdf cdf logpdf", lambda f, x: f(x, 2.0))
add(stats.chi2, "pdf cdf logpdf", lambda f, x: f(x, 3))
add(stats.poisson, "pmf cdf logpmf", lambda f, x: f(COUNTS, x + 2))
add(stats.dirichlet, "pdf logpdf", lambda f, x: f(x[:3] / anp.sum(x[:3]), x[3:6] + 1))
add(stats.multivariate_normal, "pdf logpdf", lambda f, x: f(x[:4], x[4:8], spd(x)))
add(stats.multivariate_normal, "entropy", lambda f, x: f(C[:4], spd(x)))
add(signal, "convolve", lambda f, x: f(x, x[:3]))
add(
    integrate,
    "odeint",
    lambda f, x: f(lambda y, t, k: -k * y, x[:1], np.array([0, 0.05]), ab.tuple((x[2],)))[-1],
)
CASES |= {
    "slices": lambda x: mat(x)[1:, ::-2] * mat(x)[0, 1] + cube(x)[..., 0, None][1, :2],
    "repeated-index": lambda x: x[[0, 0, 5]] * mat(x)[[0, 0, 2], [1, 1, -1]] * mat(x)[[1, 1, 1]][:, 0],
    "constant-mask": lambda x: x[C > 0.5],
    "traced-index": lambda x: (
        x[anp.argmax(x)] * x[anp.argsort(x)] + mat(x)[np.arange(3), mat(x).argmin(1)][0]
    ),
    "traced-weights": lambda x: (
        anp.sign(x - 0.5) * x**2 + anp.floor(4 * x) * x + ((x > 0.3) & ~(x > 0.7)) * x
    ),
    "tuples": lambda x: (ab.tuple((x, x**2)) + (x**3,))[2] * ((C, x) + ab.tuple((x**2,)))[1],  # noqa: RUF005
    "dicts": lambda x: ab.dict(a=x, b=x**2)["b"],
    "inner-gradient": lambda x: autograd.grad(
        lambda z: anp.sum(z[1:] * z[:-1] ** 2) + z[[0, 0]] @ z[:2] + z @ z
    )(x),
    "inner-fan-out": lambda x: autograd.grad(lambda z: anp.sum(anp.sin(z) * z * anp.cos(z) * z))(x),
    "vector-space": lambda x: space(x).scalar_mul(space(x).covector(x), space(x).inner_prod(x, x) / 9),
    "fixed-point": lambda x: fixed_point(
        lambda a: lambda y: 0.5 * (y + a / y), x[0], 1.0, lambda p, q: abs(p - q), 1e-14
    ),
}
# Its results are no numbers, and occur only inside a gradient with respect to a tuple: plain autograd runs.
NOT_REPLAYED = {
    "tuple-gradient": lambda x: autograd.grad(lambda p: anp.sum(p[0] * p[1] ** 2))(ab.tuple((x, x)))[1]
}
CASES |= NOT_REPLAYED


def residuals_of(case):
    def residuals(x):
        y = anp.ravel(case(x))
        return anp.concatenate([anp.real(y), anp.imag(y)]) if anp.iscomplexobj(y) else y

    return residuals


def objective_of(case):
    def objective(x):
        r = residuals_of(case)(x)
        return anp.sum(anp.sin(r + np.arange(r.size))) * x[0]

    return objective


def assert_close(got, want, name):
    tolerance = 1e-6 if "odeint" in name else 1e-11
    np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * max(1, abs(want).max()), equal_nan=False)


@pytest.fixture
def points():
    return np.random.default_rng(1).uniform(0.15, 0.85, (3, N))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_replay_equals_autograd(name, points):
    f, (x0, x, v) = objective_of(CASES[name]), points
    differentiator = Differentiator(f)
    differentiator.at(x0, f(x0)).product(v)
    expansion = differentiator.at(x, f(x))
    hvp, gradient = autograd.make_hvp(f)(x)
    assert_close(expansion.gradient, gradient, name)
    assert_close(expansion.product(v), hvp(v), name)
    assert_close(expansion.matrix() @ v, hvp(v), name)
    assert differentiator.confirm(x, expansion.gradient)
    assert differentiator.source == ("autograd" if name in NOT_REPLAYED else "replayed autograd")
    assert name in NOT_REPLAYED or len(differentiator._tapes) == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n in CASES if n not in NOT_REPLAYED])
def test_jacobian_and_its_pattern(name, points, monkeypatch):
    monkeypatch.setattr(shared, "MAX_OPERATIONS", 0)  # A shared tape has no pattern.
    r, (x0, x, v) = residuals_of(CASES[name]), points
    differentiator = VectorDifferentiator(r)
    differentiator.at(x0, r(x0))
    linearization = differentiator.at(x, r(x))
    J, w = linearization.jacobian(), np.cos(np.arange(r(x).size))
    want = autograd.make_vjp(r)(x)[0](w)
    assert_close(w @ J, want, name)
    assert_close(linearization.transposed(w), want, name)
    assert_close(linearization.product(v), J @ v, name)
    assert differentiator.source == "replayed autograd"
    pattern = differentiator._tapes[0][0].search()
    assert pattern is None or abs(J[~pattern.toarray()]).max(initial=0) <= 1e-14


@pytest.mark.filterwarnings("ignore")
def test_every_primitive_with_a_rule_has_a_case(monkeypatch, points):
    seen = set()

    def spying_on(method):
        def spy(self, fun, *rest):
            seen.add(getattr(fun, "__name__", ""))
            return method(self, fun, *rest)

        return spy

    for name in ("call", "note_primitive"):
        monkeypatch.setattr(CallRecorder, name, spying_on(getattr(CallRecorder, name)))
    for case in CASES.values():
        VectorDifferentiator(residuals_of(case)).at(points[0], residuals_of(case)(points[0]))
    missed = {fun.__name__ for fun in AUTOGRADS_PRIMITIVES} - seen
    # These are reached only through syntax, or through wrappers such as `array`, which go straight to us.
    assert all(name.startswith(("_", "array_from", "con", "sequence")) for name in missed), missed
