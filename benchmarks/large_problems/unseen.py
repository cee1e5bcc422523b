"""The sixteen large problems that are held out. One that has been profiled belongs in tuning.py."""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from large_problems.common import held_out, laplacian, roughness


def neighbours(places, count):
    """The two ends of the edges from each place to its nearest others."""
    nearest = KDTree(places).query(places, count + 1)[1][:, 1:]
    return np.repeat(np.arange(len(places)), count), nearest.ravel()


@held_out
def glacier_flow(xp, side=220):
    """Glaciology: the speed of ice in a channel, whose viscosity follows Glen's power law."""
    h = 1 / (side + 1)

    def f(x):
        speed = xp.pad(x.reshape(side, side), 1, mode="constant")
        shear = xp.diff(speed, axis=0)[:, 1:] ** 2 + xp.diff(speed, axis=1)[1:] ** 2
        return h**2 * (0.75 * xp.sum((shear / h**2 + 1e-4) ** (2 / 3)) - 4 * xp.sum(x))

    return f, np.zeros(side * side)


@held_out
def magnetic_core(xp, nodes=40_000):
    """Electrical engineering: the vector potential in saturating iron, on a mesh of triangles."""
    rng = np.random.default_rng(31)
    side = int(nodes**0.5)
    places = (np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (side * side, 2))) / side
    corners = Delaunay(places).simplices
    edges = places[np.roll(corners, 1, axis=1)] - places[np.roll(corners, -1, axis=1)]
    area = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    is_sound = area > 0.05 / nodes  # The hull has slivers.
    corners, edges, area = corners[is_sound], edges[is_sound], area[is_sound]
    along, across = (edges / (2 * area[:, None, None])).transpose(2, 0, 1)
    is_rim = np.abs(places - 0.5).max(axis=1) > 0.49
    current = 60 / nodes * np.sin(2 * np.pi * places[:, 0])

    def f(potential):
        flux = sum(xp.sum(slope * potential[corners], axis=1) ** 2 for slope in (along, across))
        return xp.sum(area * (flux / 2 + 0.1 * flux**2)) + xp.sum(
            10 * is_rim * potential**2 - current * potential
        )

    return f, np.zeros(side * side)


@held_out
def disease_map(xp, districts=50_000):
    """Epidemiology: Poisson counts, with a risk that varies smoothly between neighbouring districts."""
    rng = np.random.default_rng(32)
    places = rng.random((districts, 2))
    start, end = neighbours(places, 4)
    expected = rng.lognormal(-1, 1, districts)
    cases = rng.poisson(expected * np.exp(np.sin(9 * places[:, 0]) * np.cos(7 * places[:, 1])))

    def f(risk):
        return xp.sum(expected * xp.exp(risk) - cases * risk) + 30 * xp.sum((risk[start] - risk[end]) ** 2)

    return f, np.zeros(districts)


@held_out
def travel_choices(xp, trips=150_000, modes=5, features=12):
    """Transport: a conditional logit model of the mode that each traveller chose."""
    rng = np.random.default_rng(33)
    units = rng.lognormal(0, 1.5, features)
    data = (rng.normal(size=(trips * modes, features)) + rng.normal(size=(trips * modes, 1))) * units
    utility = (data @ (rng.normal(0, 0.5, features) / units)).reshape(trips, modes)
    chosen = np.eye(modes)[np.argmax(utility + rng.gumbel(size=utility.shape), axis=1)]

    def f(w):
        utility = xp.dot(data, w).reshape(trips, modes)
        return xp.sum(xp.log(xp.sum(xp.exp(utility), axis=1))) - xp.sum(chosen * utility)

    return f, np.zeros(features)


@held_out
def light_curve(xp, times=150_000):
    """Astronomy: a trend with a penalty on its second differences, through data with heavy tails."""
    rng = np.random.default_rng(34)
    t = np.linspace(0, 200, times)
    flux = np.sin(t) * np.cos(t / 7) + 0.2 * rng.standard_t(3, times)

    def f(trend):
        return xp.sum(xp.sqrt(0.04 + (trend - flux) ** 2)) + 1e5 * xp.sum(xp.diff(trend, 2) ** 2)

    return f, np.zeros(times)


@held_out
def sensor_network(xp, sensors=20_000):
    """Communications: the places of sensors, from the ranges between neighbours and a few known places."""
    rng = np.random.default_rng(35)
    places = rng.random((sensors, 2)) * sensors**0.5
    start, end = neighbours(places, 8)
    ranges = np.hypot(*(places[start] - places[end]).T) + rng.normal(0, 0.01, start.size)
    trust = np.where(rng.random((sensors, 1)) < 0.01, 1.0, 1e-4)
    guess = places + rng.normal(0, 0.05, places.shape)

    def f(x):
        where = x.reshape(sensors, 2)
        lengths = xp.sqrt(xp.sum((where[start] - where[end]) ** 2, axis=1) + 1e-4)
        return xp.sum((lengths - ranges) ** 2) + xp.sum(trust * (where - guess) ** 2)

    return f, guess.ravel()


@held_out
def terrain(xp, side=180, soundings=2000):
    """Surveying: a thin-plate spline on a grid, through scattered heights."""
    rng = np.random.default_rng(36)
    cells = rng.choice(side * side, soundings, replace=False)
    row, column = np.divmod(cells, side)
    heights = 50 * np.sin(row / 19) * np.cos(column / 27) + rng.normal(0, 1, soundings)

    def f(x):
        surface = x.reshape(side, side)
        bending = xp.sum(laplacian(surface) ** 2) + 1e-3 * roughness(xp, surface)
        return xp.sum(xp.sqrt(1 + (x[cells] - heights) ** 2)) + 3 * bending

    return f, np.zeros(side * side)


@held_out
def breeding_values(xp, animals=60_000, herds=1500):
    """Genetics: an animal's merit is near the mean of its parents', and adds to its herd's in a yield."""
    rng = np.random.default_rng(37)
    young = np.arange(2000, animals)
    sire, dam = (
        (young * rng.random(young.size) ** 4).astype(int),
        (young * rng.random(young.size)).astype(int),
    )
    herd = rng.integers(herds, size=animals)
    yields = 30 + rng.normal(0, 3, herds)[herd] + rng.normal(0, 2, animals)

    def f(x):
        merit, of_herd = x[:animals], x[animals:]
        inherited = 2 * xp.sum((merit[2000:] - (merit[sire] + merit[dam]) / 2) ** 2) + xp.sum(
            merit[:2000] ** 2
        )
        return xp.sum((yields - of_herd[herd] - merit) ** 2) / 3 + inherited

    return f, np.zeros(animals + herds)


@held_out
def membrane_on_a_dome(xp, side=200):
    """Contact mechanics: a loaded membrane that may not sink below an obstacle."""
    t = np.linspace(-1, 1, side)
    dome = (0.3 - 1.5 * np.add.outer(t**2, 0.6 * t**2)).ravel()

    def f(x):
        return roughness(xp, xp.pad(x.reshape(side, side), 1, mode="constant")) / 2 + 2 / side**2 * xp.sum(x)

    return f, np.maximum(dome, 0), dome, np.inf


@held_out
def relaxation_times(xp, echoes=3000, rates=400):
    """Magnetic resonance: a spectrum of decay rates, which is smooth and nowhere negative."""
    rng = np.random.default_rng(38)
    grid = np.linspace(-3, 1, rates)
    kernel = np.exp(-np.outer(np.linspace(0.001, 6, echoes), 10**-grid))
    spectrum = np.exp(-(((grid + 1.6) / 0.2) ** 2)) + 0.5 * np.exp(-((grid / 0.15) ** 2))
    signal = kernel @ spectrum + rng.normal(0, 0.05, echoes)

    def f(x):
        return xp.sum((xp.dot(kernel, x) - signal) ** 2) + 0.1 * xp.sum(xp.diff(x) ** 2) + 1e-3 * xp.sum(x**2)

    return f, np.full(rates, 0.1), 0, np.inf


@held_out
def liquid_crystal(xp, side=42):
    """Soft matter: the tilt of a nematic in a cell, in a field just above Fréedericksz's threshold."""
    field = 4 * (np.pi / (side + 1)) ** 2

    def f(x):
        tilt = xp.pad(x.reshape(side, side, side), 1, mode="constant")
        return roughness(xp, tilt) / 2 + field / 2 * xp.sum(xp.cos(x) ** 2)

    return f, np.full(side**3, 0.3)


@held_out
def wind_speeds(xp, records=800_000):
    """Meteorology: a Weibull distribution whose scale and shape follow the season and the hour."""
    rng = np.random.default_rng(39)
    season, hour = rng.uniform(0, 2 * np.pi, (2, records))
    winter, noon = np.cos(season), np.sin(hour)
    log_speed = 2 + 0.3 * winter + 0.1 * noon + np.log(rng.exponential(size=records)) / (2 + 0.2 * winter)

    def f(p):
        log_shape = p[3] + p[4] * winter
        z = xp.exp(log_shape) * (log_speed - p[0] - p[1] * winter - p[2] * noon)
        return xp.sum(xp.exp(z) - z - log_shape)

    return f, np.array([1.0, 0, 0, 0, 0])


@held_out
def trade_flows(xp, countries=160, years=12):
    """Trade: a gravity model by Poisson regression, with yearly effects of exporters and importers."""
    rng = np.random.default_rng(40)
    distance = rng.normal(0, 0.8, (countries, countries))
    size = rng.normal(1.5, 1.2, countries) + rng.normal(0, 0.2, (2, years, countries))
    flows = rng.poisson(np.exp(size[0][:, :, None] + size[1][:, None, :] - 0.9 * distance))

    def f(x):
        exporter, importer = x[1:].reshape(2, years, countries)
        rate = exporter[:, :, None] + importer[:, None, :] + x[0] * distance
        return xp.sum(xp.exp(rate) - flows * rate) + 0.01 * xp.sum(x**2)

    return f, np.zeros(1 + 2 * years * countries)


@held_out
def reservoir(xp, days=20_000):
    """Hydrology: releases that meet a demand, while the level, their running sum, stays near its target."""
    rng = np.random.default_rng(41)
    season = 2 * np.pi * np.arange(days) / 365
    inflow, demand = rng.gamma(2, (1 + 0.6 * np.sin(season)) / 2), 1 + 0.3 * np.cos(season)

    def f(release):
        level = xp.cumsum(inflow - release) / 60
        return xp.sum((release - demand) ** 2) + 0.1 * xp.sum(level**2 + level**4)

    return f, inflow.copy()


@held_out
def robot_arm(xp, steps=20_000):
    """Robotics: the angles of three joints over time, whose hand follows a curve with little acceleration."""
    t = np.linspace(0, 60, steps)
    goal = 1.8 + 0.6 * np.cos(t), 0.9 * np.sin(1.7 * t)
    rest = np.array([-0.8, 0.8, 0.8])

    def f(x):
        joints = x.reshape(steps, 3)
        links = joints[:, 0], joints[:, 0] + joints[:, 1], xp.sum(joints, axis=1)
        miss = (sum(map(xp.cos, links)) - goal[0]) ** 2 + (sum(map(xp.sin, links)) - goal[1]) ** 2
        return (
            xp.sum(miss) + 1e4 * xp.sum(xp.diff(joints, 2, axis=0) ** 2) + 1e-3 * xp.sum((joints - rest) ** 2)
        )

    return f, np.tile(rest, steps)


@held_out
def advert_clicks(xp, views=250_000, levels=(20_000, 3000, 200, 24)):
    """Advertising: logistic regression on four categories, each with common and rare levels."""
    rng = np.random.default_rng(42)
    starts = np.cumsum([0, *levels])
    seen = [start + (count * rng.random(views) ** 3).astype(int) for start, count in zip(starts, levels)]
    truth = rng.normal(0, 0.5, starts[-1])
    sign = np.sign(sum(truth[level] for level in seen) - 2 + rng.logistic(size=views))

    def f(w):
        return xp.sum(xp.logaddexp(0, -sign * sum(w[level] for level in seen))) + xp.sum(w**2)

    return f, np.zeros(starts[-1])
