"""`compare` from end to end, with real worker processes."""

import ctypes
import dataclasses
import os
import random
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pandas
import pytest
import scipy.optimize
from scipy.optimize import rosen

import trustopt
from trustopt._compare import pool
from trustopt._compare.rows import Row, RunStatus


def in_a_module_that_workers_cannot_import(problem):
    print("this must not reach the worker's answers")
    return {"x": np.ones(2), "message": os.environ["OPENBLAS_NUM_THREADS"]}


def hangs(problem):
    time.sleep(1000)


def test_crashes_and_hangs_are_rows(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    methods = {
        "segfault": lambda p: ctypes.string_at(0),
        "fine": in_a_module_that_workers_cannot_import,
        "exit": lambda p: os._exit(7) if os.fork() else time.sleep(1000),
        "hang": hangs,
    }
    plain = (lambda x: np.sum((np.frombuffer(x.tobytes()) - 1) ** 2), [0, 0])
    with pytest.warns(trustopt.DerivativeWarning, match="'mine'"):
        rows = trustopt.compare(methods, {"mine": plain}, time_limit=1, workers=2).rows
    assert [(row.method, row.status) for row in rows] == [
        ("segfault", "crashed"),
        ("fine", "solved"),
        ("exit", "crashed"),
        ("hang", "time-limit"),
    ]
    assert "SIGSEGV" in rows[0].reason
    assert "code 7" in rows[2].reason
    assert rows[1].message == "1"
    assert pandas.DataFrame(rows).problem.tolist() == 4 * ["mine"]


def test_an_interrupted_comparison_resumes(tmp_path, monkeypatch, capsys):
    file, real_run, ran = tmp_path / "new folder" / "runs.csv", pool.Worker.run, []
    arguments = {"=1+1": "steihaug", "b": "scipy:BFGS"}, ["BEALE", "ROSENBR"]

    def interrupt_the_third(worker, job):
        ran.append((worker, job.key[:2]))
        while len(ran) == 3 and len(trustopt.Comparison.read(file)) < 2:
            time.sleep(0.01)
        if len(ran) >= 3 and interrupting:
            raise KeyboardInterrupt
        return real_run(worker, job)

    monkeypatch.setattr(pool.Worker, "run", interrupt_the_third)
    interrupting = True
    with pytest.raises(KeyboardInterrupt):
        trustopt.compare(*arguments, csv=file)
    assert ran[0][0]._process.poll() is not None

    first = trustopt.Comparison.read(file).rows[0]
    file.write_bytes(file.read_bytes()[:-20])
    interrupting, ran[:] = False, []
    rows = trustopt.compare(*arguments, csv=file, progress=True).rows
    assert [key for _, key in ran] == [("b", "BEALE"), ("=1+1", "ROSENBR"), ("b", "ROSENBR")]
    assert rows[0] == first
    assert all(row.solved for row in rows)
    assert [row.key for row in trustopt.Comparison.read(file)] == [row.key for row in rows]
    assert "1/4" in capsys.readouterr().err


def test_what_a_solver_changes_reaches_no_other_solver_and_no_verdict(tmp_path):
    def settings(problem):
        seeded = np.random.RandomState(0).rand() == np.random.rand() or random.random() == 0.8444218515250481
        found = np.geterr()["under"], warnings.filters[0][0], os.environ.get("MARK"), os.getcwd(), seeded
        return {"x": [3, 3], "message": " ".join(map(str, found)).replace(folder, ".")}

    def meddles(problem):
        result = settings(problem)
        np.seterr(all="raise"), warnings.simplefilter("error"), np.random.seed(0), random.seed(0)
        os.environ["MARK"], scipy.optimize.minimize = "set", None
        os.chdir(tmp_path)
        return result

    folder, bump = os.getcwd(), (lambda x: np.sum((x - 3) ** 2 + np.exp(-99 * x * x)), [30.0, 20.0])
    rows = trustopt.compare([meddles, settings, "scipy:BFGS"], {"first": bump, "second": bump}).rows
    assert all(row.solved for row in rows)
    assert {row.message for row in rows if row.method != "scipy:BFGS"} == {"ignore ignore None . False"}


def test_many_solvers_keep_few_processes(monkeypatch):
    class Stub:
        def __init__(self, isolation_key):
            self.isolation_key, self.alive, self.run = (
                isolation_key,
                True,
                lambda job: Row(*job.key, RunStatus.SOLVED),
            )
            started.append(self)
            assert sum(worker.alive for worker in started) <= pool.IDLE_PER_THREAD

        def close(self):
            self.alive = False

    started = []
    monkeypatch.setattr(pool, "Worker", Stub)
    trustopt.compare({f"mine {k}": hangs for k in range(10)}, ["BEALE", "ROSENBR", "CUBE"])
    assert 10 < len(started) < 20 and not any(worker.alive for worker in started)


def test_a_rerun_that_is_killed_keeps_the_old_rows(tmp_path, ran):
    file, problems = tmp_path / "runs.csv", ["BEALE", "ROSENBR", "CUBE"]
    trustopt.compare("gltr", problems, csv=file)
    script = f"""
import os, trustopt
from trustopt._compare.storage import RunFile
save = RunFile.save
RunFile.save = lambda *args, **how: os._exit(9) if args[1].problem == "ROSENBR" else save(*args, **how)
trustopt.compare("gltr", {problems}, csv={str(file)!r}, gtol=0.001, rerun=True)"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert ["gtol=0.001" in row.settings for row in trustopt.Comparison.read(file)] == [True, False, False]
    trustopt.compare("gltr", problems, csv=file, gtol=0.001, rerun=True)
    assert [key[1] for key in ran[3:]] == problems[1:]
    assert pandas.read_csv(file).problem.tolist() == problems


@pytest.fixture
def ran(monkeypatch):
    """The runs asked for, which are answered with no process."""
    keys = []

    def answer(name, job):
        keys.append(job.key)
        return Row(*job.key, RunStatus.SOLVED)

    monkeypatch.setattr("trustopt._compare.api.run_in_pool", answer)
    return keys


@pytest.mark.parametrize(
    "change",
    [
        {"gtol": 1e-6},
        {"time_limit": 5},
        {"methods": {"a": "gltr,policy=ST"}},
        {"problems": {"p": (rosen, [0, 1])}},
    ],
)
def test_rows_from_other_settings_are_refused_or_replaced(tmp_path, ran, change):
    arguments = {"methods": {"a": "gltr"}, "problems": {"p": (rosen, [0, 0])}, "csv": tmp_path / "runs.csv"}
    trustopt.compare(**arguments)
    trustopt.compare("dogleg", "BEALE", csv=arguments["csv"])
    trustopt.compare(**arguments, rerun=True)
    assert len(ran) == 2
    with pytest.raises(ValueError, match=r"other settings.*rerun=True"):
        trustopt.compare(**arguments | change)
    trustopt.compare(**arguments | change, rerun=True)
    assert len(ran) == 3
    assert pandas.read_csv(arguments["csv"]).method.tolist() == ["a", "dogleg"]


@pytest.mark.parametrize(("rerun", "lines"), [(False, 2), (True, 1)])
def test_rows_from_other_software_are_run_again(tmp_path, ran, rerun, lines):
    file = tmp_path / "runs.csv"
    trustopt.compare("gltr", "BEALE", csv=file)
    file.write_bytes(file.read_bytes().replace(b"scipy=", b"scipy=0."))
    for _ in range(2):
        trustopt.compare("gltr", "BEALE", csv=file, rerun=rerun)
    assert (len(ran), len(pandas.read_csv(file))) == (2, lines)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"methods": ["gltrr"]}, "Did you mean 'gltr'"),
        ({"methods": ["scipy:lbfgsb"]}, "Did you mean 'scipy:L-BFGS-B'"),
        ({"methods": ["BFGS"]}, "'scipy:BFGS'"),
        ({"methods": ["gltr,polcy=ST"]}, "did you mean policy"),
        ({"methods": ["gltr,policy=best"]}, "policy"),
        ({"methods": ["scipy:BFGS,gtoll=1"]}, "gtoll"),
        ({"methods": ["gltr", "GLTR"]}, "Two methods are called 'gltr'"),
        ({"methods": [lambda fun, x0: x0]}, r"solver\(problem\)"),
        ({"methods": [lambda p, lock=threading.Lock(): p.x0]}, "cannot be sent"),  # noqa: B008
        ({"methods": ["no_such_module:solve"]}, "Cannot import 'no_such_module:solve'"),
        ({"methods": {"a\nb": "gltr"}}, "one line"),
        ({"methods": []}, "no method"),
        ({"problems": ["GENROS"]}, "Did you mean 'GENROSE'"),
        ({"problems": ["DIXMAANA:100"]}, "n=99 or n=102"),
        ({"problems": [{"fun": rosen, "x0": [0, 0], "hesp": rosen}]}, "Did you mean 'hessp'"),
        ({"problems": [rosen]}, r"pair \(fun, x0\)"),
        ({"problems": [(rosen, [0, np.nan])]}, "x0 of problem 'rosen'"),
        ({"time_limit": 0}, "time_limit"),
        ({"workers": 0}, "workers"),
        ({"client": "tcp://127.0.0.1:1"}, "Client"),
    ],
)
def test_bad_input_is_refused_before_any_run(ran, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        trustopt.compare(**{"methods": ["gltr"], "problems": ["BEALE"]} | change)
    assert not ran


def test_only_functions_outside_modules_need_cloudpickle(ran, monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    assert len(trustopt.compare(["gltr", "scipy:CG"], ["BEALE", (rosen, [0, 0])])) == 4
    with pytest.raises(ImportError, match="pip install cloudpickle"):
        trustopt.compare(lambda p: p.x0, "BEALE")


def test_the_summary_is_over_problems_that_both_solved():
    def row(method, problem, seconds):
        return Row(method, problem, 2, RunStatus.SOLVED, True, seconds, nfev=10)

    rows = [row("a", "P", 1), row("a", "Q", 1), row("a", "R", 1), row("b|", "P", 2), row("b|", "Q", 8)]
    comparison = trustopt.Comparison(
        [*rows, dataclasses.replace(row("b|", "R", 99), status=RunStatus.SADDLE)]
    )
    assert comparison.ratio("b|", "a") == pytest.approx(4)
    assert " ".join(comparison.summary().splitlines()[-1].split()) == r"| b\| | 2 of 3 | 1 | 4.00× | 1.00× |"
    assert " ".join(comparison.table().splitlines()[-1].split()) == "| R | 2 | **1.00 s** (**10**) | saddle |"


def test_a_dask_cluster_has_the_same_time_limit(capsys):
    from distributed import Client, LocalCluster

    from trustopt._cli import main

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster) as client:
        methods = {"hang": hangs, "parent": lambda p: {"x": [1, 1], "message": str(os.getppid())}}
        hang, parent = trustopt.compare(methods, "ROSENBR", time_limit=1, client=client)
        assert (hang.status, parent.status) == ("time-limit", "solved")
        assert int(parent.message) in client.run(os.getpid).values()

        command = ["compare", "--methods", "gltr", "--problems", "BEALE"]
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert "1 of 1" in capsys.readouterr().out
        children = client.run(lambda: len(__import__("psutil").Process().children()))
        assert list(children.values()) == [0]


def test_a_script_needs_no_main_guard_and_importing_stays_light(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, trustopt, trustopt.plots\n"
        "print({'cutest_like_problems', 'matplotlib', 'tqdm', 'pandas', 'dask'} & set(sys.modules))\n"
        "answer = [1, 1]\n"
        "def mine(problem): return answer\n"
        "print(trustopt.compare(mine, 'ROSENBR').rows[0].status)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["set()", "solved"]
