"""A saved row is reused while its code and data are the same, and never after that."""

import collections
import functools
import subprocess
import sys
from importlib.util import cache_from_source

import numpy as np
import pandas
import pytest

import trustopt
from trustopt._compare.inputs import InputWatcher
from trustopt._compare.references import fingerprint


def with_attribute(value):
    return type("Model", (type("Base", (), {"level": value}),), {})()


def with_property(value):
    return type("Model", (), {"level": property(lambda self: value)})()


def with_slots(value):
    model = type("Model", (), {"__slots__": ["level"]})()
    model.level = value
    return model


@pytest.mark.parametrize(
    "make",
    [
        with_attribute,
        with_property,
        with_slots,
        lambda value: type("Model", (), {"level": staticmethod(lambda: value)}),
        lambda value: functools.reduce(lambda inner, _: [inner], range(5000), value),
        lambda value: functools.cache(lambda: value),
        lambda value: np.errstate(all="ignore")(lambda: value),
        lambda value: functools.partial(max, value),
        lambda value: collections.deque([value]),
        lambda value: {"key": {value}},
        lambda value: np.ma.masked_equal([1, 2], value),
        lambda value: pandas.DataFrame({f"column {value}": [0.0]}),
        np.random.default_rng,
    ],
)
def test_a_digest_follows_the_value(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_a_digest_is_the_same_in_every_process():
    script = (
        "import dataclasses, numpy as np, autograd.numpy as anp, scipy.sparse, trustopt\n"
        "from autograd.numpy import exp\n"
        "from trustopt._compare.references import fingerprint\n"
        "@dataclasses.dataclass\n"
        "class Model:\n"
        "    A: object\n"
        "    def __call__(self, x): return exp(x) + anp.sum(self.A @ x) + (x in {'a', 'b', 'c'})\n"
        "print(fingerprint(Model(scipy.sparse.eye_array(3)), trustopt.steps.GLTR()))"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert first == second


def test_bytecode_in_a_cache_of_its_own_stands_for_its_source(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "pycache_prefix", str(tmp_path / "cache"))
    reported, source = [], str(tmp_path / "model.py")
    InputWatcher(reported.append).on_event("open", (cache_from_source(source), "r", 0))
    assert reported == [source]


def test_a_row_follows_the_modules_and_files_that_its_run_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    module, data, file = tmp_path / "imported_late.py", tmp_path / "my data.txt", tmp_path / "runs.csv"
    module.write_text("LEVEL = 1")
    data.write_text("10")

    def fun(x):
        import imported_late

        return (x[0] - 1) ** 2 + imported_late.LEVEL + np.loadtxt(str(data))

    def run():
        return trustopt.compare("scipy:BFGS", {"bowl": (fun, [0.0])}, csv=file).rows[0]

    first = run()
    assert first.f == pytest.approx(11) and run().seconds == first.seconds
    module.write_text("LEVEL = 200")
    assert run().f == pytest.approx(210)
    data.write_text("3000")
    assert run().f == pytest.approx(3200)
    assert pandas.read_csv(file).f.tolist() == pytest.approx([11, 210, 3200])


def test_a_run_that_starts_a_program_is_never_reused(tmp_path):
    def outside(problem):
        subprocess.run([sys.executable, "-c", ""], check=True)
        return [1, 1]

    for _ in range(2):
        trustopt.compare(outside, "ROSENBR", csv=tmp_path / "runs.csv")
    assert len(pandas.read_csv(tmp_path / "runs.csv")) == 2
