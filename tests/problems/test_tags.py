"""Each tag is on exactly the problems that meet its criterion."""

import numpy as np
import pytest
from problem_probes import EVERY_NAME, hessian, hessian_columns, near_start, smallish, stored, tagged, within

import cutest_like_problems as suite

MINIMIZERS = stored("minimizers.json")


def landmarks(problem):
    """A point near the start, and the minimizer if there is one."""
    return [
        near_start(problem),
        *([np.array(MINIMIZERS[problem.name])] if problem.name in MINIMIZERS else []),
    ]


def is_sparse(name):
    problem = suite.get(name)
    if problem.n <= 50:
        return False
    columns = hessian_columns(problem, near_start(problem), np.linspace(0, problem.n - 1, 7).astype(int))
    return np.median(np.mean(columns != 0, axis=1)) <= 0.1


def is_badly_scaled(name):
    problem = smallish(name)
    diagonals = (np.abs(np.diag(hessian(problem, x))) for x in landmarks(problem))
    return any(diagonal.max() >= 1e4 * max(diagonal.min(), 1) for diagonal in diagonals)


def is_indefinite(matrix):
    units = np.sqrt(np.abs(np.diag(matrix)))
    units[units == 0] = 1
    return np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix / units / units[:, None])[0] < -1e-8


def is_nonconvex(name):
    problem, rng = smallish(name), np.random.default_rng(0)
    centres = landmarks(problem)
    scattered = [
        centre * rng.uniform(-1, 1.5, problem.n) + spread * rng.normal(size=problem.n)
        for spread in [0, 0.3, 1, 3, 10] * 3
        for centre in centres
    ]
    with np.errstate(all="ignore"):
        return any(
            is_indefinite(hessian(problem, x)) for x in [centres[0], *(within(problem, x) for x in scattered)]
        )


def is_scalable(name):
    try:
        suite.get(name, 10**9)
    except ValueError as error:
        return int(str(error).rpartition("n=")[2].rstrip(".")) > 10**9
    return True


CRITERIA = {
    "bounded": lambda name: (bounds := suite.get(name).bounds) is not None and np.isfinite(bounds).any(),
    "sparse": is_sparse,
    "badly-scaled": is_badly_scaled,
    "nonconvex": is_nonconvex,
    "scalable": is_scalable,
    "small": lambda name: suite.get(name).n <= 50,
    "least-squares": lambda name: suite.get(name).residuals is not None,
}


@pytest.mark.parametrize("tag", CRITERIA)
def test_tag_matches_its_criterion(tag):
    assert tagged(tag) == [name for name in EVERY_NAME if CRITERIA[tag](name)]


def test_every_tag_in_use_is_listed():
    names = [*EVERY_NAME, *suite.names("constrained")]
    assert sorted({tag for name in names for tag in suite.get(name).tags}) == suite.tags()


def test_the_gltr_papers_problems_come_at_its_sizes():
    at_1000 = "BROYDN7D BRYBND CHAINWOO COSINE CRAGGLVY DQRTIC FREUROTH GENROSE NCB20B NONCVXU2 NONCVXUN"
    sizes = dict.fromkeys([*at_1000.split(), "SPARSINE", "SPMSRTLS"], 1000)
    sizes |= {"DIXMAANA": 1500, "EIGENALS": 930, "HYDC20LS": 99, "MANCINO": 100}
    sizes |= {"MSQRTALS": 1024, "SENSORS": 100, "SINQUAD": 5000}
    assert {name: suite.get(name).n for name in suite.names("gltr")} == sizes
