"""The sixteen large problems on which the defaults were profiled and chosen."""

import numpy as np
from scipy.spatial import KDTree

from large_problems.common import laplacian, roughness, tuned


@tuned
def clamped_plate(xp, side=120):
    """Mechanics: a fourth-order operator on a grid, on a foundation that stiffens."""
    h = 1 / side
    load = 3000 * np.outer(np.linspace(0, 1, side), np.ones(side)).ravel()

    def f(w):
        bending = laplacian(xp.pad(w.reshape(side, side), 2, mode="constant")) / h**2
        return h**2 * (xp.sum(bending**2) / 2 + xp.sum(200 * w**4 - load * w))

    return f, np.zeros(side * side)


@tuned
def exam_answers(xp, pupils=6000, questions=800, answers=200_000):
    """Psychometrics: abilities, difficulties and discriminations, crossed and multiplied."""
    rng = np.random.default_rng(11)
    who, which = rng.integers(pupils, size=answers), rng.integers(questions, size=answers)
    gap = rng.normal(size=pupils)[who] - rng.normal(size=questions)[which]
    sign = np.sign(rng.lognormal(0, 0.3, questions)[which] * gap + rng.logistic(size=answers))

    def f(x):
        ability, difficulty, sharpness = x[:pupils], x[pupils:-questions], x[-questions:]
        odds = xp.exp(sharpness)[which] * (ability[who] - difficulty[which])
        prior = xp.sum(ability**2) / 2 + xp.sum(difficulty**2) / 8 + 2 * xp.sum(sharpness**2)
        return xp.sum(xp.logaddexp(0, -sign * odds)) + prior

    return f, np.zeros(pupils + 2 * questions)


@tuned
def sediment_ages(xp, layers=4000):
    """Geology: each layer took a time of 0 or more, and their running sum is dated with errors."""
    rng = np.random.default_rng(12)
    dates = np.cumsum(rng.gamma(0.3, 3, layers)) + rng.normal(0, 4, layers)

    def f(times):
        return xp.sum(xp.sqrt(1 + ((xp.cumsum(times) - dates) / 8) ** 2)) + 1e-3 * xp.sum(times**2)

    return f, np.ones(layers), 0, np.inf


@tuned
def superconductor(xp, side=130):
    """Physics: Ginzburg and Landau's energy of a complex field, held at the edge. It is not convex."""
    t = np.linspace(-1, 1, side + 2)
    edge = np.exp(1.2j * np.add.outer(t, t**2))
    edge[1:-1, 1:-1] = 0

    def f(x):
        real, imaginary = (xp.pad(part.reshape(side, side), 1, mode="constant") for part in xp.split(x, 2))
        real, imaginary = real + edge.real, imaginary + edge.imag
        wells = xp.sum((real**2 + imaginary**2 - 1) ** 2)
        return roughness(xp, real) + roughness(xp, imaginary) + 0.01 * wells

    return f, np.repeat([0.7, 0.2], side * side)


@tuned
def screened_charges(xp, side=40):
    """Chemistry: the Poisson–Boltzmann equation in three dimensions."""
    rng = np.random.default_rng(13)
    charge = rng.normal(0, 8, side**3) * (rng.random(side**3) < 0.002)

    def f(x):
        potential = xp.pad(x.reshape(side, side, side), 1, mode="constant")
        return roughness(xp, potential) / 2 + xp.sum(0.003 * xp.cosh(x) - charge * x)

    return f, np.zeros(side**3)


@tuned
def chess_ratings(xp, players=30_000, games=400_000):
    """Sport: Bradley and Terry's model, where players meet those of like strength."""
    rng = np.random.default_rng(14)
    white = (players * rng.random(games) ** 1.5).astype(int)
    black = (white + 1 + rng.geometric(0.003, games)) % players
    strength = np.linspace(-6, 6, players) + rng.normal(0, 0.5, players)
    sign = np.sign(strength[white] - strength[black] + rng.logistic(size=games))

    def f(x):
        return xp.sum(xp.logaddexp(0, -sign * (x[white] - x[black]))) + 0.01 * xp.sum(x**2)

    return f, np.zeros(players)


@tuned
def film_ratings(xp, viewers=2000, films=600, rank=3, ratings=60_000):
    """Recommendation: a matrix of low rank from a few of its entries."""
    rng = np.random.default_rng(15)
    who, which = rng.integers(viewers, size=ratings), rng.integers(films, size=ratings)
    truth = rng.normal(size=(viewers + films, rank)) * [2, 1.2, 0.8]
    seen = np.sum(truth[who] * truth[viewers + which], axis=1) + rng.normal(0, 0.5, ratings)

    def f(x):
        tastes = x.reshape(-1, rank)
        return xp.sum((xp.sum(tastes[who] * tastes[viewers + which], axis=1) - seen) ** 2) + xp.sum(x**2)

    return f, rng.normal(0, 0.3, truth.size)


@tuned
def survival(xp, patients=40_000, columns=120):
    """Medicine: Cox's partial likelihood, with a running sum over those still at risk."""
    rng = np.random.default_rng(16)
    data = (rng.normal(size=(patients, columns)) + rng.normal(size=(patients, 1))) * rng.lognormal(
        0, 1, columns
    )
    risk = data @ (rng.normal(0, 0.1, columns) / data.std(axis=0))
    data = data[np.argsort(-rng.exponential(np.exp(-risk)))]
    died = 1.0 * (rng.random(patients) < 0.7)

    def f(w):
        score = xp.dot(data, w)
        return xp.sum(died * (xp.log(xp.cumsum(xp.exp(score))) - score))

    return f, np.zeros(columns)


@tuned
def hanging_net(xp, side=60):
    """Graphics: a square net of stretched springs under its own weight, with three unknowns at each knot."""
    frame = np.zeros((3, side + 2, side + 2))
    frame[:2] = np.indices(frame.shape[1:])

    def f(x):
        knots = frame + xp.pad(x.reshape(3, side, side), ((0, 0), (1, 1), (1, 1)), mode="constant")
        lengths = (xp.sqrt(xp.sum(xp.diff(knots, axis=axis) ** 2, axis=0)) for axis in (1, 2))
        return sum(xp.sum((length - 0.98) ** 2) for length in lengths) + 0.01 * xp.sum(knots[2])

    return f, np.zeros(3 * side * side)


@tuned
def seismic_rays(xp, side=90, rays=12_000, cells=70):
    """Geophysics: the slowness of each cell, from travel times along straight rays."""
    rng = np.random.default_rng(21)
    ends = rng.uniform(0, side, (2, 2, rays, 1))
    row, column = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, cells)).astype(int)
    crossed, t = row * side + column, np.linspace(0, 9, side)
    times = np.exp(0.3 * np.outer(np.sin(t), np.cos(1.3 * t))).ravel()[crossed].sum(axis=1)
    times += rng.normal(0, 0.3, rays)

    def f(x):
        misfit = xp.sum(xp.exp(x)[crossed], axis=1) - times
        return xp.sum(misfit**2) + 20 * roughness(xp, x.reshape(side, side))

    return f, np.zeros(side * side)


@tuned
def power_grid(xp, buses=30_000):
    """Power systems: the phase angles at which the flows along the lines balance the loads."""
    rng = np.random.default_rng(22)
    places = rng.random((buses, 2))
    start, end = np.repeat(np.arange(buses), 4), KDTree(places).query(places, 5)[1][:, 1:].ravel()
    capacity, load = rng.lognormal(0, 0.7, start.size), rng.normal(0, 0.1, buses)

    def f(angle):
        return xp.sum(capacity * (1 - xp.cos(angle[start] - angle[end]))) + xp.sum(
            1e-4 * angle**2 - load * angle
        )

    return f, np.zeros(buses)


@tuned
def volatility(xp, days=200_000):
    """Finance: the hidden logarithm of the variance of returns, which wanders slowly."""
    rng = np.random.default_rng(23)
    squares = (
        np.exp(np.convolve(rng.normal(0, 0.04, days), np.ones(400), "same")) * rng.normal(size=days) ** 2
    )

    def f(h):
        return xp.sum(h + squares * xp.exp(-h)) / 2 + 300 * xp.sum((h[1:] - 0.999 * h[:-1]) ** 2)

    return f, np.zeros(days)


@tuned
def insurance_claims(xp, policies=100_000, columns=80):
    """Insurance: a gamma regression on many rows of correlated columns."""
    rng = np.random.default_rng(24)
    data = np.cumsum(rng.normal(size=(policies, columns)), axis=1) / 6
    data[:, 0] = 1
    claims = rng.gamma(2, np.exp(1 + data @ rng.normal(0, 0.1, columns)))

    def f(w):
        mean = xp.dot(data, w)
        return xp.sum(mean + claims * xp.exp(-mean))

    return f, np.zeros(columns)


@tuned
def optical_flow(xp, side=150):
    """Vision: two fields of motion, tied by the brightness, with a robust penalty on their jumps."""
    rng = np.random.default_rng(25)
    row, column = np.indices((side, side)) / side
    slopes = np.gradient(np.sin(31 * row + 5 * np.sin(9 * column)) + np.cos(27 * column * (1 + row)))
    change = slopes[0] * (np.hypot(row - 0.5, column - 0.4) < 0.25) + slopes[1] * row
    change += rng.normal(0, 0.005, change.shape)

    def f(x):
        u = x.reshape(2, side, side)
        jumps = xp.sum(xp.diff(u, axis=1)[:, :, 1:] ** 2 + xp.diff(u, axis=2)[:, 1:] ** 2, axis=0)
        return xp.sum((slopes[0] * u[0] + slopes[1] * u[1] - change) ** 2) + 0.01 * xp.sum(
            xp.sqrt(jumps + 1e-3)
        )

    return f, np.zeros(2 * side * side)


@tuned
def transport_prices(xp, towns=600):
    """Economics: the dual of optimal transport with entropy, whose Hessian is dense."""
    rng = np.random.default_rng(26)
    cost = np.sum((rng.random((towns, 1, 2)) - rng.random((towns, 2)) ** 2) ** 2, axis=2) / 0.01

    def f(x):
        plan = xp.exp(x[:towns, None] + x[towns:] - cost)
        return xp.sum(plan) - xp.sum(x) + 1e-6 * xp.sum(x**2)

    return f, np.zeros(2 * towns)


@tuned
def cruise_control(xp, steps=3000):
    """Control: a bounded thrust, summed into a speed and again into a position that follows a lead car."""
    t = np.linspace(0, 60, steps)
    lead, h = 3 * t + 8 * np.sin(t / 3) + 5 * (t > 30), t[1]

    def f(thrust):
        position = h * xp.cumsum(h * xp.cumsum(thrust))
        return h * xp.sum((position - lead) ** 2 + 0.1 * thrust**2)

    return f, np.zeros(steps), -2, 2
