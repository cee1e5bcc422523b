"""Test directions that are the same on every run."""

from functools import lru_cache

import numpy as np

from trustopt._core import Vector


@lru_cache(maxsize=2)
def fixed_random_vector(n: int) -> Vector:
    """A fixed vector with entries of size about 1 and no pattern that a problem could share."""
    rng = np.random.default_rng(n)
    vector = rng.uniform(0.5, 1.5, n) * rng.choice([-1.0, 1.0], n)
    vector.flags.writeable = False
    return vector


@lru_cache(maxsize=2)
def fixed_normal_vector(n: int) -> Vector:
    """A fixed sample of the standard normal distribution, for bounds that hold with a known probability."""
    vector = np.random.default_rng(0).standard_normal(n)
    vector.flags.writeable = False
    return vector
