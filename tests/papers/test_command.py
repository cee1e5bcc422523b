"""The command that regenerates the papers' tables."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "papers.md"
TABLE = re.compile(r"<!-- (\S+) -->\n(.*?)<!-- end -->", re.DOTALL)


@pytest.fixture
def command(tmp_path):
    def run(*arguments):
        script = [sys.executable, "-X", "utf8", ROOT / "benchmarks" / "paper_tables"]
        options = ["--quick", "--saved", tmp_path / "runs"]
        return subprocess.run(
            [*script, *options, *arguments], capture_output=True, encoding="utf-8", cwd=tmp_path
        )

    return run


def test_quick_mode_rewrites_every_table_and_nothing_else(command, tmp_path):
    page = Path(shutil.copy(PAGE, tmp_path))
    blank = TABLE.sub(r"<!-- \1 -->\n<!-- end -->", page.read_text(encoding="utf-8"))
    page.write_text(blank, encoding="utf-8")
    done = command("--page", page)
    assert done.returncode == 0, done.stderr
    text = page.read_text(encoding="utf-8")
    tables = dict(TABLE.findall(text))
    assert TABLE.sub(r"<!-- \1 -->\n<!-- end -->", text) == blank
    assert all(table.count("\n|") >= 3 for table in tables.values())
    assert "| 100,000 | 1 (1) | 0.14 (0.14) | 15 (15) |" in tables["he-1"]
    assert "| COSINE | 11/11/14 (11/11/14) |" in tables["gltr-6.2"]
    assert "| DQRTIC |" + 5 * " 43 (43) |" + 5 * " 54 (54) |" in tables["gltr-6.4"]
    assert "| 2.362338 | 2.362338 |" in tables["yuan-cdt"]
    assert "We failed 0 of 6 runs" in tables["kearsley-1"]


def test_a_selection_resumes_from_its_saved_runs_and_leaves_the_page_alone(command, tmp_path):
    before = PAGE.read_bytes()
    assert re.findall("## (.*)", command("he-2").stdout) == ["he-2"]
    kept, lost = sorted((tmp_path / "runs").glob("he_counts*"))
    kept.write_text(json.dumps([1, 0.5, 777]))
    lost.unlink()
    rows = command("he-2").stdout
    assert "777 (10)" in rows and "15 (15)" in rows
    assert PAGE.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["gltr-7"], "Choose from he-1"), (["he-2", "--page", "missing.md"], "<!-- he-2 -->")],
)
def test_bad_arguments_are_refused_before_any_run(command, tmp_path, arguments, message):
    done = command(*arguments)
    assert done.returncode == 2 and message in done.stderr
    assert not (tmp_path / "runs").exists()
