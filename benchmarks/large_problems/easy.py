"""Problems on which L-BFGS-B or plain CG needs few gradients, so that our fixed costs weigh most."""

import numpy as np

from large_problems.common import roughness, short_run


@short_run
def flood_levels(xp, records=600_000):
    """Hydrology: a Gumbel distribution whose place and scale drift."""
    rng = np.random.default_rng(40)
    time = rng.uniform(-1, 1, records)
    level = rng.gumbel(3 + 0.5 * time, np.exp(0.2 + 0.1 * time))

    def f(x):
        log_scale = x[2] + x[3] * time
        z = (level - x[0] - x[1] * time) / xp.exp(log_scale)
        return xp.sum(log_scale + z + xp.exp(-z))

    return f, np.array([2.0, 0, 0, 0])


@short_run
def land_cover(xp, pixels=60_000, bands=40, classes=8):
    """Remote sensing: a multinomial regression on independent columns."""
    rng = np.random.default_rng(41)
    spectra = rng.normal(size=(pixels, bands))
    scores = spectra @ rng.normal(0, 0.4, (bands, classes)) + rng.gumbel(size=(pixels, classes))
    labels = np.eye(classes)[scores.argmax(axis=1)]

    def f(x):
        logits = spectra @ x.reshape(bands, classes)
        return xp.sum(xp.log(xp.sum(xp.exp(logits), axis=1))) - xp.sum(labels * logits) + xp.sum(x**2) / 2

    return f, np.zeros(bands * classes)


@short_run
def photon_counts(xp, side=300):
    """Astronomy: a smooth image from Poisson counts."""
    angle = np.linspace(0, 6, side)
    counts = np.random.default_rng(42).poisson(5 * np.exp(np.outer(np.sin(angle), np.cos(angle))))

    def f(x):
        log_rate = x.reshape(side, side)
        return xp.sum(xp.exp(log_rate) - counts * log_rate) + 4 * roughness(xp, log_rate)

    return f, np.zeros(side * side)


@short_run
def word_vectors(xp, words=3000, rank=8, pairs=150_000):
    """Linguistics: an embedding from the similarities of pairs."""
    rng = np.random.default_rng(43)
    first, second = rng.integers(words, size=(2, pairs))
    truth = rng.normal(0, 0.5, (words, rank))
    similarity = np.sum(truth[first] * truth[second], axis=1) + rng.normal(0, 0.1, pairs)

    def f(x):
        vectors = x.reshape(words, rank)
        misfit = xp.sum(vectors[first] * vectors[second], axis=1) - similarity
        return xp.sum(misfit**2) + 0.1 * xp.sum(x**2)

    return f, (truth + rng.normal(0, 0.3, truth.shape)).ravel()


@short_run
def portfolio(xp, assets=3000, factors=30):
    """Finance: weights without short sales, under a stiff penalty on their sum."""
    rng = np.random.default_rng(44)
    loadings = rng.normal(0, 0.1, (factors, assets))
    variances, returns = rng.uniform(0.01, 0.1, assets), rng.normal(0, 0.001, assets)

    def f(x):
        risk = xp.sum((loadings @ x) ** 2) + xp.sum(variances * x**2)
        return risk - xp.sum(returns * x) + 100 * (xp.sum(x) - 1) ** 2

    return f, np.full(assets, 1 / assets), np.zeros(assets), np.full(assets, 0.05)


@short_run
def diffraction(xp, side=96):
    """Optics: an image from the intensities of six Fourier transforms."""
    rng = np.random.default_rng(45)
    truth = rng.random((side, side))
    masks = rng.choice([-1.0, 1.0], (6, side, side)) / side
    intensities = np.abs(np.fft.fft2(masks * truth)) ** 2

    def f(x):
        wave = xp.fft.fft2(masks * x.reshape(side, side))
        return xp.sum((xp.real(wave) ** 2 + xp.imag(wave) ** 2 - intensities) ** 2) + 0.1 * xp.sum(x**2)

    return f, (truth + rng.normal(0, 0.1, truth.shape)).ravel()


@short_run
def water_pipes(xp, junctions=50_000, pipes=200_000):
    """Hydraulics: heads in a random network, where flow goes with the root of the drop."""
    rng = np.random.default_rng(46)
    start, end = rng.integers(junctions, size=(2, pipes))
    conductance, demand = rng.lognormal(0, 0.5, pipes), rng.normal(0, 0.3, junctions)

    def f(x):
        return xp.sum(conductance * ((x[start] - x[end]) ** 2 + 0.1) ** 0.75) + xp.sum(
            0.01 * x**2 - demand * x
        )

    return f, np.zeros(junctions)


@short_run
def spectra_unmixing(xp, samples=400, channels=300, rank=5):
    """Chemistry: a product of two non-negative matrices."""
    rng = np.random.default_rng(47)
    measured = rng.random((samples, rank)) ** 3 @ rng.random((rank, channels)) ** 3
    measured += rng.normal(0, 0.02, measured.shape)
    n = rank * (samples + channels)

    def f(x):
        amounts, spectra = x[: rank * samples].reshape(-1, rank), x[rank * samples :].reshape(rank, -1)
        return xp.sum((xp.dot(amounts, spectra) - measured) ** 2) + 0.1 * xp.sum(x**2)

    return f, rng.uniform(0.1, 0.5, n), np.zeros(n), np.full(n, np.inf)
