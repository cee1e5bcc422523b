"""Calls of SciPy and pandas get exact derivatives. Each stand-in is tested against the real function."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from far_from_the_recording import assert_exact, differences, expand
from scipy import fft, integrate, interpolate, linalg, ndimage, signal, special, stats
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

from trustopt._tracer import Untraceable
from trustopt._tracer.graph.functions import FUNCTIONS
from trustopt._tracer.rules.stand_ins import signals

RNG = np.random.default_rng(0)
T, M, COUNTS = np.linspace(0.1, 0.9, 8), RNG.normal(size=(4, 3)), np.arange(8) % 5
KNOTS = np.linspace(0, 1, 6)
CASES = {}


def case(f):
    CASES[f.__name__] = f
    return f


def square(x):
    return np.outer(x[:3], x[3:]) + M[:3] + np.diag(x[:3])


def spd(x):
    return square(x) @ square(x).T + np.eye(3)


def turned_in_place(x):
    rotation = Rotation.from_rotvec([1, 0, 1])
    rotation *= Rotation.from_rotvec(x[:3])
    return rotation.apply(x[3:])


def elementwise(fun, x):
    """With constants in the places of orders, which have no derivative."""
    constants = [2.0] * len(getattr(FUNCTIONS[fun], "unknown", ()))
    arrays = [x + (fun is np.arccosh), x[::-1] ** 2, x / 2][: getattr(fun, "nin", 1) - len(constants)]
    return fun(*([2] if fun in (special.yn, special.kn) else constants), *arrays)


for _fun in FUNCTIONS.keys() - {np.sign}:
    CASES[f"{_fun.__name__} of {'numpy' if _fun in vars(np).values() else 'scipy'}"] = lambda x, f=_fun: (
        elementwise(f, x)
    )

CONTINUOUS = {
    **dict.fromkeys(
        [
            "norm",
            "logistic",
            "laplace",
            "cauchy",
            "gumbel_r",
            "gumbel_l",
            "expon",
            "rayleigh",
            "halfnorm",
            "uniform",
        ],
        (),
    ),
    **dict.fromkeys(
        [
            "lognorm",
            "weibull_min",
            "pareto",
            "genextreme",
            "genpareto",
            "fisk",
            "lomax",
            "invgauss",
            "exponnorm",
        ],
        (0,),
    ),
    **dict.fromkeys(
        ["t", "gamma", "chi2", "invgamma", "skewnorm", "nakagami", "vonmises", "gennorm", "rice"], (0,)
    ),
    **dict.fromkeys(["beta", "f", "burr12", "johnsonsu", "betaprime", "exponweib"], (0, 1)),
}
CLOSED_CDF = list(CONTINUOUS)[:19]


def continuous(name, method, x):
    shapes = [x[k] + 0.1 for k in CONTINUOUS[name]]
    return getattr(getattr(stats, name), method)(
        T + 3 * (name == "pareto"), *shapes, -x[2] / 9, scale=x[3] + 1
    )


for _name in CONTINUOUS:
    for _method in ("pdf", "cdf", "logsf") if _name in CLOSED_CDF else ("logpdf",):
        CASES[f"{_name}.{_method}"] = partial(continuous, _name, _method)

DISCRETE = {"poisson": lambda x: [x[0]], "binom": lambda x: [6, x[0]], "nbinom": lambda x: [4 * x[0], x[1]]}
DISCRETE |= {"betabinom": lambda x: [6, x[0], x[1]], "geom": lambda x: [x[0]], "bernoulli": lambda x: [x[0]]}
for _name, _shapes in DISCRETE.items():
    CASES[f"{_name}.pmf"] = lambda x, name=_name, shapes=_shapes: getattr(stats, name).pmf(COUNTS, *shapes(x))


class Ramp(stats.rv_continuous):
    def _pdf(self, t, k):
        return (k + 1) * t**k


RAMP = Ramp(a=0, b=1)
LINE, SPLINE = interpolate.interp1d(KNOTS, KNOTS**2), interpolate.CubicSpline(KNOTS, np.cos(3 * KNOTS))
SPLINES = [
    interpolate.make_interp_spline(KNOTS, np.sin(KNOTS)),
    interpolate.UnivariateSpline(KNOTS, np.sin(KNOTS), k=1, s=0),
    interpolate.PchipInterpolator(KNOTS, np.exp(KNOTS)),
    interpolate.interp1d(KNOTS, np.sin(KNOTS), "cubic"),
    interpolate.interp1d(KNOTS / 2, np.sin(KNOTS), bounds_error=False, fill_value=(0, 1)),
]
STANDARD, CLOUD, TURN = (
    stats.norm(0, 2),
    stats.multivariate_normal([0, 1], 2),
    Rotation.from_rotvec([1, 0, 1]),
)
CASES |= {
    "cdf in x alone": lambda x: (
        stats.t.cdf(x, 3) + stats.gamma.sf(x, 2) + stats.beta.cdf(x, 2, 3) + stats.chi2.cdf(x, 3)
    ),
    "cdf in its shapes": lambda x: (
        stats.t.cdf(T, 9 * x[0]) + stats.gamma.logsf(9 * T, x[1]) + stats.beta.cdf(T, x[2], 5 * x[3])
    ),
    "binomial cdf": lambda x: stats.binom.cdf(COUNTS, 4, x[0]) * stats.binom.sf(COUNTS, 6, x[1]),
    "seeded draws": lambda x: [
        getattr(make(0), name)(x[0], x[1] + 1, 3)
        for make in (np.random.default_rng, np.random.RandomState)
        for name in ("normal", "lognormal", "uniform")
    ],
    "physics": lambda x: special.lambertw(x).real + special.spherical_jn(1, x) + special.legendre(3)(x),
    "matrix functions": lambda x: (
        linalg.sqrtm(spd(x)) + linalg.logm(spd(x)) + np.linalg.svd(square(x))[0] ** 2
    ),
    "b-splines": lambda x: (
        interpolate.splev(x, interpolate.splrep(T, T**4))
        + interpolate.BSpline(np.arange(9) / 4 - 0.5, x, 2)(KNOTS)
    ),
    "back to a vector": lambda x: (
        (Rotation.from_euler("xyz", x[:3]) * TURN).as_rotvec() * Rotation.from_quat(x[2:]).magnitude()
    ),
    "discrete cdf": lambda x: (
        stats.poisson.cdf(COUNTS, x[0]) + stats.poisson.sf(COUNTS, x[1]) + stats.poisson.logpmf(COUNTS, x[2])
    ),
    "outside the support": lambda x: (
        stats.gamma.pdf(T, 2 + x[0], loc=x[1]) + stats.weibull_min.cdf(T - 0.3, 2 + x[2], scale=x[3])
    ),
    "filled in pieces": lambda x: stats.triang.pdf(T, x[0]),
    "truncated": lambda x: stats.truncnorm.pdf(T, -x[0] / x[1], (2 - x[0]) / x[1], x[0], x[1]),
    "quantiles": lambda x: (
        stats.norm.ppf(x, x[0]) + stats.lognorm.ppf(0.9, x[1]) + stats.expon.isf(x, scale=x[2])
    ),
    "moments": lambda x: [
        stats.gamma.mean(x[0], scale=x[1]),
        stats.lognorm(x[2]).std(),
        stats.expon.median(scale=x[3]),
    ],
    "frozen": lambda x: (
        stats.norm(x[0], scale=x[1]).logpdf(T) + STANDARD.logcdf(x[2]) + stats.poisson(x[3]).logpmf(COUNTS)
    ),
    "own distribution": lambda x: RAMP.logpdf(T, x[0]),
    "normal in many": lambda x: stats.multivariate_normal.logpdf(M, x[:3], spd(x)) + CLOUD.pdf(x[:2]),
    "frozen normal in many": lambda x: stats.multivariate_normal(mean=x[:3], cov=x[3:] + 1).pdf(M),
    "simplex": lambda x: (
        stats.dirichlet.logpdf([0.2, 0.3, 0.5], x[:3])
        + stats.multinomial.logpmf([1, 0, 2], 3, x[3:] / sum(x[3:]))
    ),
    "descriptive": lambda x: (
        stats.entropy(x) * stats.zscore(x) + stats.skew(x) + stats.kurtosis(x) + stats.gmean(x)
    ),
    "softmax": lambda x: (
        special.softmax(M * x[:3], axis=1) + special.log_softmax(x[3:]) + special.logsumexp(x, b=x**2)
    ),
    "more special": lambda x: (
        special.polygamma(1, x + 1) + special.huber(0.5, x) + special.factorial(x) + special.comb(5, x)
    ),
    "line shapes": lambda x: (
        special.wofz((T - x[0] + 1j * x[1]) / x[2]).real + special.voigt_profile(T, x[3], x[4])
    ),
    "cholesky": lambda x: linalg.cholesky(spd(x)) + linalg.cholesky(spd(x), lower=True, check_finite=False),
    "cho_solve": lambda x: [
        linalg.cho_solve(linalg.cho_factor(spd(x), lower=k), x[:3]) for k in (False, True)
    ],
    "cho_solve with a plain factor": lambda x: linalg.cho_solve(linalg.cho_factor(spd(KNOTS)), x[:3] ** 2),
    "solves": lambda x: (
        linalg.solve(square(x), x[:3]) + linalg.solve(spd(x), x[3:], assume_a="pos") + linalg.inv(spd(x))
    ),
    "triangular": lambda x: (
        linalg.solve_triangular(square(x), x[:3], unit_diagonal=True) + linalg.det(square(x))
    ),
    "lu": lambda x: linalg.lu_solve(linalg.lu_factor(square(x)), x[:3]),
    "qr": lambda x: np.vstack(np.linalg.qr(M * x[:3] + x[3:])) + linalg.qr(square(x))[1][0],
    "banded": lambda x: linalg.solve_banded((1, 1), [x[:3], x[3:] + 3, x[1:4]], T[:3]),
    "eigenvalues": lambda x: (
        linalg.eigh(spd(x))[1] ** 2 + linalg.eigvalsh(spd(x), spd(x**2)) + linalg.svdvals(square(x))
    ),
    "least squares": lambda x: (
        linalg.lstsq(M + x[:3], T[:4])[0] + linalg.pinv(M * x[3:])[:, 0] + linalg.norm(x)
    ),
    "expm": lambda x: linalg.expm(square(x)) + linalg.expm(-9 * spd(x)),
    "equations": lambda x: (
        linalg.solve_discrete_lyapunov(square(x) / 9, spd(x))
        + linalg.solve_continuous_lyapunov(spd(x), M[:3])
    ),
    "patterns": lambda x: (
        linalg.toeplitz(x[:3]) @ linalg.block_diag(x[3], np.outer(x[4:], x[4:])) + linalg.circulant(x[:3])
    ),
    "cdist": lambda x: sum(
        distance.cdist(M, x.reshape(2, 3), m) for m in ("euclidean", "sqeuclidean", "cityblock", "cosine")
    ),
    "own distances": lambda x: (
        distance.cdist(M / x[:3], M / x[:3]) + distance.squareform(distance.pdist(M * x[3:]))
    ),
    "one distance": lambda x: distance.euclidean(x[:3], M[0]) * distance.cosine(x[:3], x[3:]),
    "rotation vector": lambda x: (
        Rotation.from_rotvec(x[:3]).apply(M) + Rotation.from_rotvec(4 * x[3:]).as_matrix()[0]
    ),
    "rotations": lambda x: Rotation.from_rotvec(x.reshape(2, 3)).inv().apply(M[:2]) + TURN.apply(x[:3]),
    "euler": lambda x: (
        Rotation.from_euler("zyx", x[:3]) * Rotation.from_euler("XZX", 90 * x[3:], degrees=True)
    ).apply(M),
    "rotation in place": turned_in_place,
    "keywords that say how": lambda x: (
        linalg.pinv(square(x), rtol=1e-12, check_finite=False)
        + linalg.pinvh(spd(x) + np.triu(square(x), 1))
        + linalg.eigvalsh(spd(x), spd(x**2), type=1, subset_by_index=None, driver="gv")
    ),
    "quaternion": lambda x: (TURN * Rotation.from_quat(x[:4]) * Rotation.from_euler("z", x[4])).as_matrix(),
    "quadrature": lambda x: (
        integrate.cumulative_trapezoid(x**2, KNOTS, initial=0) * integrate.simpson(x, x=KNOTS)
        + integrate.trapezoid(x)
    ),
    "plain interpolants": lambda x: [LINE(x), SPLINE(x), SPLINE(x, 1), *[spline(x) for spline in SPLINES]],
    "traced heights": lambda x: (
        interpolate.CubicSpline(KNOTS, x**2, bc_type="natural")(T)
        * interpolate.interp1d(KNOTS, x, kind="cubic")(T)
    ),
    "traced knots": lambda x: interpolate.interp1d(np.cumsum(x), x**2, fill_value="extrapolate")(3 * T),
    "convolutions": lambda x: np.concatenate(
        [signal.fftconvolve(x[:4], T * x[0], m) for m in ("full", "same", "valid")]
    ),
    "convolution of images": lambda x: signal.convolve2d(M * x[0], square(x)[:2], mode="same"),
    "filters": lambda x: (
        signal.lfilter([x[0], 1], [1, -x[1]], T * x[2])[:6]
        + ndimage.gaussian_filter1d(x**2, 1)
        + signal.savgol_filter(x, 5, 2)
    ),
    "fft": lambda x: abs(fft.rfft(x)) ** 2,
}

TABLE = pd.DataFrame(
    {"t": T, "y": np.sin(9 * T), "group": list("abcabcab"), "n": COUNTS}, index=np.arange(8)[::-1]
)
RETURNS = pd.DataFrame(M, columns=list("ABC"))
CASES |= {
    "portfolio": lambda x: (RETURNS.mean() * x[:3]).sum() / np.sqrt(x[:3].dot(RETURNS.cov().dot(x[:3]))),
    "frame times weights": lambda x: (
        (RETURNS * x[:3]).sum(axis=1).cumsum() + RETURNS.mul(x[3:], axis=1).mean(axis=1).std()
    ),
    "drawdown": lambda x: (
        (1 + RETURNS @ x[:3] / 9).cumprod().pipe(lambda wealth: wealth / wealth.cummax() + wealth**2)
    ),
    "labels": lambda x: (TABLE.t * x[0] - TABLE.y.sort_index() ** 2 * x[1]).loc[2:6].iloc[1:] ** 2,
    "series of parameters": lambda x: (
        TABLE.group.map(pd.Series(x[:3], index=list("cab"))) * pd.Series(x, list("uvwxyz"))["w"]
    ),
    "dict of parameters": lambda x: TABLE.group.map(dict(zip("abc", x))) ** 2,
    "frame of results": lambda x: pd.DataFrame({"a": x, "b": x**2, "c": 1.0}).T.var(axis=1),
    "lags": lambda x: (TABLE.y * x[0] + np.exp(TABLE.t * x[1])).diff().shift(1).dropna() ** 2,
    "ufuncs and methods": lambda x: (
        np.log(TABLE.t + x[0]).abs().clip(upper=0.3).pow(2) + np.sum(TABLE.t * x[1]) + np.std(TABLE.y * x[2])
    ),
    "where": lambda x: (
        (TABLE.t * x[0]).where(TABLE.y > x[1] - 0.5, x[2] ** 2) + TABLE.y[TABLE.t > x[3]].sum()
    ),
    "likelihood": lambda x: stats.norm.logpdf(TABLE["y"], loc=x[0] + x[1] * TABLE["t"], scale=x[2]).sum(),
    "apply to rows": lambda x: TABLE.apply(
        lambda row: math.exp(x[0] * row["t"]) * (row.group == "a"), axis=1
    ),
    "apply to items": lambda x: (TABLE.t * x[0]).apply(math.exp) + TABLE.t.map(lambda t: max(t, x[1]) ** 2),
    "rows": lambda x: (
        [math.sin(row.t * x[0]) for row in TABLE.itertuples()]
        + [row["y"] * x[1] for _, row in TABLE.iterrows()]
    ),
    "missing values": lambda x: ((TABLE.y.where(TABLE.n > 0) - np.exp(x[0] * TABLE.t)) ** 2).mean(),
    "windows": lambda x: (
        (TABLE.y * x[0]).ewm(alpha=0.3).mean() * np.exp(TABLE.t * x[1]).expanding(2).sum().fillna(0)
    ),
    "order": lambda x: (
        pd.Series(x**2).sort_values().iloc[:3].values * pd.Series(x).nlargest(3).values
        + x[pd.Series(x).idxmax()]
    ),
    "rolling": lambda x: ((TABLE.y - x[0]) ** 2).rolling(3).mean().dropna(),
    "concat": lambda x: pd.concat([TABLE.t * x[0], TABLE.y * x[1]], axis=1).prod(axis=1).tolist(),
}


@case
def new_columns(x, table=TABLE.copy()):  # noqa: B008
    table["fit"] = x[0] * np.exp(-x[1] * table["t"])
    table["miss"] = table.y - table.fit
    table.loc[table.group == "a", "miss"] *= x[2]
    return table["miss"] ** 2 + table[["fit", "t"]].sum(axis=1)


@case
def choice_within_groups(x):
    table = TABLE.assign(utility=np.exp(x[0] * TABLE.t + x[1] * TABLE.y))
    shares = table.utility / table.groupby("group")["utility"].transform("sum")
    best = table.groupby("group").utility.max()
    return np.log(shares[table.n > 1]).sum() + best + shares.groupby(table.group).mean() ** 2


@case
def loop_over_a_frame(x):
    table = TABLE.reset_index(drop=True)
    table["level"] = 0.0
    for k in range(1, 4):
        table.loc[k, "level"] = x[0] * table.at[k - 1, "level"] + x[1] * table.y[k]
    return [part["level"].sum() for _, part in table.groupby("group")]


@pytest.mark.parametrize("name", sorted(CASES))
def test_exact(name):
    assert_exact(CASES[name])


@pytest.mark.parametrize(
    "model",
    [
        lambda x: signal.convolve2d(M * x[0], square(x), "same", "wrap"),
        lambda x: signal.fftconvolve(M * x[0], square(x), "same", 0),
        lambda x: linalg.eigh(spd(x), spd(x**2), type=2)[0],
        lambda x: linalg.eigvalsh(spd(x), spd(x**2), type=3),
        lambda x: linalg.pinv(square(x), rtol=0.9),
        lambda x: linalg.qr(square(x), pivoting=True)[1],
        lambda x: signal.lfilter(x, 1, np.tile(T, 9)),
        lambda x: np.correlate(x, np.tile(T, 9)),
    ],
)
def test_a_stand_in_is_right_for_its_arguments_or_declines_them(model, monkeypatch):
    def f(x):
        return np.sum(np.sin(model(x)))

    monkeypatch.setattr(signals, "MAX_WINDOW_ELEMENTS", 200)
    try:
        gradient = expand(f, T[:6]).gradient
    except Untraceable as reason:
        assert str(reason).endswith(f"line {model.__code__.co_firstlineno}")
    else:
        np.testing.assert_allclose(gradient, differences(f, T[:6]), atol=1e-6)
