"""A saved row is not reused after a change in an input that Python does not see being opened."""

import glob
import importlib
import os

import numpy as np
import pytest
import scipy.io

import trustopt
from trustopt._compare.inputs import InputWatcher
from trustopt._compare.provenance import UNKNOWN
from trustopt._compare.references import names_used

pytest.importorskip("cloudpickle")


@pytest.fixture
def run(tmp_path):
    def run(problem, method="scipy:SLSQP"):
        return trustopt.compare([method], {"P": problem}, csv=tmp_path / "runs.csv", rerun=True).rows[0]

    return run


def test_a_file_that_compiled_code_reads_for_a_constraint(tmp_path, run):
    pyarrow, data = pytest.importorskip("pyarrow"), tmp_path / "least.txt"

    def above(x):
        with pyarrow.OSFile(str(data)) as file:
            return x[0] - float(file.read())

    problem = {"fun": lambda x: x[0] ** 2, "x0": [5.0], "constraints": {"type": "ineq", "fun": above}}
    for least in (1, 3):
        data.write_text(str(least))
        assert run(problem).f == pytest.approx(least**2)


def test_what_pandas_loads_counts_only_if_the_users_code_names_it():
    reported = []
    watcher = InputWatcher(reported.append)
    load = compile("watcher.on_event('import', ('pyarrow.lib', '/lib.so'))", "pandas.py", "exec")
    exec(load, {"__name__": "pandas", "watcher": watcher})
    watcher.note_names(["pandas", "to_numpy"])
    assert UNKNOWN not in reported
    watcher.note_names(["pyarrow.ipc"])
    assert UNKNOWN in reported


def test_a_reader_of_scipys_is_known_under_any_name():
    read, reported = scipy.io.mmread, []
    InputWatcher(reported.append).note_names(names_used(lambda problem: read("start.mtx")))
    assert reported == [UNKNOWN]


def test_a_row_follows_folders_and_environment_variables(tmp_path, monkeypatch, run):
    (folder := tmp_path / "parts").mkdir()
    monkeypatch.setenv("LEVEL", "1")

    def fun(x):
        return x[0] ** 2 + float(os.environ["LEVEL"]) + 10 * len(glob.glob(f"{folder}/*"))

    first = run((fun, [1.0]))
    assert first.f == pytest.approx(1) and run((fun, [1.0])).seconds == first.seconds
    monkeypatch.setenv("LEVEL", "2")
    assert run((fun, [1.0])).f == pytest.approx(2)
    (folder / "new").touch()
    assert run((fun, [1.0])).f == pytest.approx(12)


def test_a_worker_sees_what_the_program_set_in_a_module(tmp_path, monkeypatch, run):
    (tmp_path / "set_later.py").write_text(
        "from threading import Lock\nLOCK, LEVEL = Lock(), 1\ndef level(): return LEVEL\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("set_later")
    for model.LEVEL in (5, 7):
        assert run((lambda x: np.sum(x**2) + model.level(), [1.0])).f == pytest.approx(model.LEVEL)
