import io
import re
import runpy
import sys
from pathlib import Path

import pytest

import cutest_like_problems
import trustopt
from trustopt._cli import main

SAMPLE = str(Path(__file__).parent / "compare" / "runs-format-1.csv")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_solve_reports_what_minimize_finds(capsys):
    assert (
        main(["solve", "GENROSE", "--n", "20", "--method", "gltr", "--policy", "90%(ST+5)", "--history"]) == 0
    )
    problem, out = cutest_like_problems.get("GENROSE", 20), capsys.readouterr().out
    result = trustopt.minimize(problem.fun, problem.x0, method="gltr", options={"policy": "90%(ST+5)"})
    assert repr(result) in out
    assert len(re.findall(r"^\| +\d+ \|", out, re.MULTILINE)) == result.nit


def test_solve_exits_with_1_without_success(capsys):
    assert main(["solve", "rosenbr", "--option", "maxiter=2"]) == 1
    assert "nit=2" in capsys.readouterr().out


def test_problems_selects_by_tag_and_size(capsys):
    assert main(["problems", "--tags", "gltr", "--names"]) == 0
    assert capsys.readouterr().out.split() == cutest_like_problems.names("gltr")
    assert main(["problems", "--tags", "gltr", "--n", "100", "--max-n", "99"]) == 0
    sizes = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert sizes["DIXMAANA"] == "99"
    assert "GENROSE" not in sizes


def test_problems_with_bounds_are_asked_for_by_name_or_tag(capsys):
    assert main(["problems", "--names"]) == 0
    assert "HS4" not in capsys.readouterr().out.split()
    assert main(["solve", "HS4"]) == 0
    assert "projected norm 0\n" in capsys.readouterr().out
    assert (
        main(["compare", "--methods", "auto", "gltr", "--tags", "bounded", "least-squares", "--max-n", "2"])
        == 0
    )
    out = capsys.readouterr().out
    assert re.search(r"HS2 .* ms.* refused", out) and re.search(r"gltr +\| +0 of 2 \| +0 ", out)


def test_solve_reads_the_gradient_of_trust_constr(capsys):
    main(["solve", "HS38", "--method", "trust-constr"])
    assert float(re.search(r"projected norm (\S+)", capsys.readouterr().out)[1]) < 1e-2


def test_tags_add_to_all(capsys):
    main(["problems", "all", "--tags", "bounded"])
    out = capsys.readouterr().out
    assert "HS38" in out and "GENROSE" in out


def test_compare_with_the_users_own_module(tmp_path, capsys):
    (tmp_path / "my_code.py").write_text(
        "bowl = {'fun': lambda x: (x - 1) @ (x - 1), 'x0': [3, 4]}\n"
        "def constant(problem, value): return [value] * problem.n\n"
        "def broken(problem): raise KeyError('oops')\n"
    )
    methods = ["gltr,policy=ST", "scipy:trust-ncg", "one=my_code:constant,value=1", "my_code:broken"]
    files = ["--csv", "runs.csv", "--plot", "pictures/profile.png"]
    assert main(["compare", "--methods", *methods, "--problems", "BEALE", "my_code:bowl", *files]) == 0
    out, err = capsys.readouterr()
    assert re.findall(r"(\d) of 2", out) == ["2", "2", "1", "0"]
    assert "my_code:broken on BEALE: KeyError: 'oops' (at my_code.py:3)" in err
    assert (tmp_path / "pictures/profile.png").read_bytes().startswith(b"\x89PNG")

    assert main(["compare", "--read", "runs.csv"]) == 0
    assert capsys.readouterr().out == out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("slove BEALE", "Did you mean 'solve'"),
        ("solve", "required: problem"),
        ("solve GENROS", "Did you mean 'GENROSE'"),
        ("solve DIXMAANA --n 100", "n=99 or n=102"),
        ("solve BEALE --n two", "invalid int"),
        ("solve BEALE --method gltrr", "Did you mean 'gltr'"),
        ("solve BEALE --method gltr --policy best", "policy"),
        ("solve BEALE --option maxitr=3", "did you mean maxiter"),
        ("solve BEALE --option maxiter", "name=value"),
        ("problems --tags sprase", "Did you mean 'sparse'"),
        ("problems --tags small sparse", "No problem fits"),
        ("compare --method gltr", "did you mean --methods"),
        ("compare --methods scipy:trustncg", "Did you mean 'scipy:trust-ncg'"),
        ("compare --methods json:lods", "Did you mean 'loads'"),
        ("compare --plot profile.doc", ".png"),
        ("compare --plot profile.png --cost nfe", "Did you mean 'nfev'"),
        ("compare --time-limit -1", "time_limit"),
        ("compare --read missing.csv", "no file 'missing.csv'"),
        ("compare --read runs.csv --methods gltr", "leave out --methods"),
        ("compare --rerun", "needs --csv"),
    ],
)
def test_bad_input_gets_one_line(capsys, command, words):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err


def test_a_missing_extra_gets_its_install_command(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert main(["compare", "--read", SAMPLE, "--plot", "profile.png"]) == 2
    assert 'pip install "matplotlib"' in capsys.readouterr().err


@pytest.mark.parametrize("command", ["", "solve", "compare", "problems"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert capsys.readouterr().out.startswith(f"usage: trustopt {command}")


def test_python_m_on_an_ascii_console(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(out := io.BytesIO(), "ascii"))
    monkeypatch.setattr(sys, "argv", ["trustopt", "problems", "GENROSE"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("trustopt", run_name="__main__")
    assert out.getvalue().splitlines()[1].split()[:3] == [b"GENROSE", b"1000", b"1"]


def test_a_gradient_is_not_shown_where_constraints_keep_it_from_vanishing(capsys):
    assert main(["solve", "HS71", "--method", "SLSQP"]) == 0
    assert "gradient" not in capsys.readouterr().out
