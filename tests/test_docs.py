"""The manual's code runs, its commands work, and its links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from importlib.util import find_spec

import pytest
from markdown_pages import ROOT, blocks, broken_links

import trustopt
from trustopt import _cli

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHELLS = ("sh", "bash", "shell", "console")
NOT_QUICK = re.compile(r"--scheduler|--problems all|compare.* --tags|my_module")
"""Commands that need a cluster, a large part of the suite, or a module of the reader's."""


def python_blocks(page):
    return blocks(page.read_text("utf-8"), "python", "py")


def shell_lines(page):
    script = "".join(blocks(page.read_text("utf-8"), *SHELLS)).replace("\\\n", " ")
    return [line.removeprefix("$ ") for line in script.splitlines() if line.strip()]


def commands(page):
    """The arguments of each of the page's `trustopt` commands."""
    matches = (re.match(r"(?:\S*/|python3? -m )?trustopt (.*)", line) for line in shell_lines(page))
    return [shlex.split(match[1], comments=True) for match in matches if match]


def pages_with(content):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if content(page)], ids=lambda page: page.name
    )


def python(arguments, folder):
    """A process of its own, so that a page's figures, workers and Dask client end with it."""
    run = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert run.returncode == 0, f"{shlex.join(arguments)}\n{run.stdout}\n{run.stderr}"


def run_blocks(page, folder):
    for library in set(re.findall(r"^import (jax|torch)\b", "".join(python_blocks(page)), re.MULTILINE)):
        if not find_spec(library):
            pytest.skip(f"{library} is not installed")
    # With -c there is no script for a cluster's workers to run again, as at a prompt or in a notebook.
    program = (
        f"exec(compile({block!r}, {str(page)!r}, 'exec', dont_inherit=True))" for block in python_blocks(page)
    )
    (folder / "blocks.txt").write_text("\n".join(program), "utf-8")
    python(["-c", "exec(open('blocks.txt').read())"], folder)


@pages_with(python_blocks)
def test_python_blocks_run(page, tmp_path):
    run_blocks(page, tmp_path)


@pages_with(commands)
def test_quick_commands_run_and_the_others_parse(page, tmp_path, monkeypatch):
    for command in _cli.COMMANDS.values():  # In this process, a command now ends once it has been parsed.
        monkeypatch.setattr(command, "run", lambda args: 0)
    for arguments in commands(page):
        if NOT_QUICK.search(" ".join(arguments)):
            assert _cli.main(arguments) == 0, arguments
        else:
            python(["-m", "trustopt", *arguments], tmp_path)


@pages_with(shell_lines)
def test_commands_name_real_scripts_and_make_targets(page):
    script, makefile = "\n".join(shell_lines(page)), (ROOT / "Makefile").read_text("utf-8")
    for path in re.findall(r"\b(?:benchmarks|docs|examples|tests)/[\w/.-]+", script):
        assert (ROOT / path).exists(), path
    for target in re.findall(r"(?:^|&& )make (\w+)", script, re.MULTILINE):
        assert f"\n{target}:" in makefile, target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert broken_links(page.read_text("utf-8"), page) == []


def test_every_page_and_example_is_in_an_index():
    readme, examples = (page.read_text("utf-8") for page in PAGES[:2])
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []
    files = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/notebooks/*.ipynb")]
    assert [file.name for file in files if f"{file.name})" not in examples] == []


def test_the_source_files_that_the_manual_names_exist():
    folders = ("trustopt", "cutest_like_problems", "benchmarks", "docs", "examples", "tests")
    sources = "\n".join(file.as_posix() for folder in folders for file in (ROOT / folder).rglob("*.py"))
    missing = [
        (page.name, name)
        for page in PAGES
        for name in re.findall(r"[\w/]+\.py\b", page.read_text("utf-8"))
        if f"/{name.lstrip('/')}" not in sources
    ]
    assert missing == []


class TestAPIReference:
    tool = runpy.run_path(str(ROOT / "docs" / "make_api.py"))

    def test_the_page_is_what_the_docstrings_say(self):
        assert self.tool["PAGE"].read_text("utf-8") == self.tool["page"](), "Run `python docs/make_api.py`."

    def test_every_public_module_is_on_it(self):
        names = {path.stem for path in (ROOT / "trustopt").glob("[a-z]*") if path.name != "py.typed"}
        assert {f"trustopt.{name}" for name in names} <= set(self.tool["MODULES"])

    def test_a_name_without_a_docstring_is_refused(self):
        assert "`x0`: The start" in self.tool["entry"]("minimize", trustopt.minimize)
        with pytest.raises(ValueError, match="bare has no docstring"):
            self.tool["entry"]("bare", lambda: None)


def test_a_failing_block_is_reported_with_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nzero = 0\n```\n\nThen:\n\n```python\n1 / zero\n```\n")
    with pytest.raises(AssertionError, match=r'(?s)page.md", line 8.*ZeroDivisionError'):
        run_blocks(page, tmp_path)


def test_broken_links_are_found():
    good = "[a](comparing.md#the-csv-file) [b](https://example.org) `f[0](x)`"
    bad = '![c](images/none.png) [d](../README.md#none) <img src="none.svg"> [e](../..)'
    expected = ["images/none.png", "../README.md#none", "none.svg", "../.."]
    assert broken_links(f"{good}\n{bad}", ROOT / "docs" / "page.md") == expected
