"""Programs written against a release keep working, and what it stored still opens."""

import json
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds

import cutest_like_problems
import trustopt

HERE = Path(__file__).parent
today = SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))
RETIRED = {"trustopt:Hessian.shared"}


@pytest.fixture(params=sorted(HERE.glob("*/facts.json")), ids=lambda path: path.parent.name)
def release(request):
    return SimpleNamespace(folder=request.param.parent, **json.loads(request.param.read_text("utf-8")))


def accepts(new, old):
    """Whether the new parameters take every call that the old ones took."""
    new, old = ({word.strip("*="): word for word in text.split()} for text in (new, old))
    new_order, old_order = ([name for name, word in p.items() if word[0] != "*"] for p in (new, old))
    needed = [name for name, word in new.items() if word[-1] != "="]
    return (
        old.keys() <= new.keys()
        and new_order[: len(old_order)] == old_order
        and all(name in old and old[name][-1] != "=" for name in needed)
    )


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("a b= *c=", True),
        ("a= b= d= c= *e=", True),
        ("a b=", False),
        ("a d= b= *c=", False),
        ("a *b= *c=", False),
        ("a b *c=", False),
        ("a b= *c= *d", False),
    ],
)
def test_what_counts_as_a_compatible_signature(new, compatible):
    assert accepts(new, "a b= *c=") == compatible


def test_public_names_take_the_calls_that_they_took(release):
    surface = today.surface()
    assert release.surface.keys() - surface.keys() <= RETIRED
    assert [name for name, old in release.surface.items() if old and not accepts(surface[name], old)] == []


@pytest.mark.parametrize("name", RETIRED)
def test_a_retired_name_has_its_upgrade_step(name):
    assert name.partition(":")[2] in (HERE.parents[1] / "CHANGELOG.md").read_text("utf-8")


def test_commands_keep_their_flags(release):
    for command, flags in release.flags.items():
        assert set(flags.split()) <= set(today.flags(command)), command


def test_problems_keep_their_names_and_tags(release):
    for tag, names in release.problems.items():
        assert set(names.split()) <= set(cutest_like_problems.names(*tag.split())), tag


def test_results_keep_their_fields(release):
    for name, facts in release.results.items():
        result = today.RUNS[name]()
        assert [field for field in facts["fields"].split() if not hasattr(result, field)] == [], name
        if facts["errors"]:
            assert today.flat(result.x)[:3] == pytest.approx(facts["x"], abs=1e-4), name


def test_pickled_results_open(release):
    results = pickle.loads((release.folder / "results.pickle").read_bytes())
    for name, then in release.results.items():
        now = today.facts_of(results[name])
        assert (now["x"], now["counts"]) == (then["x"], then["counts"]), name
        assert set(then["fields"].split()) <= set(now["fields"].split()), name
        assert now["errors"] == pytest.approx(then["errors"]), name


@pytest.mark.parametrize("path", sorted(HERE.glob("*/objects.pickle")), ids=lambda path: path.parent.name)
def test_pickled_steps_and_parts_open(path):
    then, now = pickle.loads(path.read_bytes()), today.other_objects()
    assert [type(then[name]) for name in then] == [type(now[name]) for name in then]
    for name in "step", "cdt", "inequalities":
        assert then[name].s == pytest.approx(now[name].s, abs=1e-5), name
    assert then["comparison"].rows[0].solved
    result = trustopt.minimize(
        today.valley, np.zeros(3), method=then["solver"], options={"radius_rule": then["rule"]}
    )
    assert result.x == pytest.approx(1, abs=1e-4)


def test_saved_comparisons_open(release):
    assert today.facts_of_rows(trustopt.Comparison.read(release.folder / "runs.csv")) == release.rows


@pytest.mark.filterwarnings("error")
class TestConventionsThatNoSignatureShows:
    def test_a_fit_has_status_0_whatever_its_keywords(self):
        assert trustopt.least_squares(today.misfit, [1.0, 1.0], (today.TIMES, today.COUNTS)).status == 0
        for keyword in {"loss": "cauchy"}, {"bounds": (0, 9)}, {"xtol": 1e-9}, {"method": "lm"}:
            fit = trustopt.least_squares(today.misfit, [1.0, 1.0], **keyword)
            assert fit.success and fit.status == 0 and fit.x == pytest.approx([5, 2], abs=0.05)

    @pytest.mark.parametrize("bounds", [[(2, None), (None, None)], Bounds([2, -np.inf], np.inf)])
    def test_bounds_go_with_the_options_of_l_bfgs_b(self, bounds):
        options = {"maxfun": 999, "ftol": 1e-13, "maxcor": 5, "maxls": 25}
        result = trustopt.minimize(today.valley, [3.0, 0.0], bounds=bounds, options=options)
        assert result.status == 0 and result.x == pytest.approx([2, 4], abs=1e-4)

    def test_hess_inv_is_an_operator(self):
        inverse = trustopt.minimize(lambda x: np.sum([1, 4] * (x - 1) ** 2), np.zeros(2)).hess_inv
        v = np.array([2.0, 16.0])
        for image in inverse @ v, inverse.matvec(v), inverse.todense() @ v:
            assert image == pytest.approx([1, 2])
