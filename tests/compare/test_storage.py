import csv
import io
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trustopt import Comparison
from trustopt._compare import cells
from trustopt._compare.rows import Row, RunStatus
from trustopt._compare.storage import RunFile

SAMPLE = Path(__file__).with_name("runs-format-1.csv")
TEXT = SAMPLE.read_bytes().decode("utf-8-sig")
TABLE = list(csv.reader(io.StringIO(TEXT)))
NEW = Row("新", "P", 2, RunStatus.SOLVED, True, 1.234, f=-1e-300)


def saved(table, delimiter=",", **dialect):
    csv.writer(text := io.StringIO(), delimiter=delimiter, **dialect).writerows(table)
    return text.getvalue()


def continental(cell):
    words = {"TRUE": "WAHR", "FALSE": "FALSCH", "1000": "1.000", "15000": "15.000,00", "1234.5": "1.234,5"}
    return words.get(cell, cell.replace(".", ",").upper() if re.fullmatch(r"[-\d.e]+", cell) else cell)


def test_the_stored_sample_of_format_1():
    solved, unsolved, crashed = Comparison.read(SAMPLE)
    assert solved.key == ("gltr,policy=ST", "GENROSE", 1000)
    assert (solved.solved, solved.claimed, solved.seconds, solved.cpu_seconds) == (True, True, 1.25, 1.125)
    assert (solved.nfev, solved.njev, solved.nhev, solved.nit, solved.gnorm) == (
        1234,
        800,
        15000,
        1233,
        2.5e-7,
    )
    assert solved.history == ((0, 3703.25, 0.0), (1234, 1.0, 1.25))
    assert (unsolved.method, unsolved.claimed, unsolved.f, unsolved.f_best) == ("=größe", False, -8.5, -9)
    assert (crashed.method, crashed.status, crashed.claimed, crashed.nfev) == ("007", "crashed", None, None)


RESAVED = {
    "no mark, LF, no last newline": TEXT.replace("\r\n", "\n").rstrip().encode(),
    "CR": TEXT.replace("\r\n", "\r").encode(),
    "Windows-1252": TEXT.encode("cp1252"),
    "UTF-16 with tabs": saved(TABLE, "\t").encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "decimal commas": saved([map(continental, line) for line in TABLE], ";").encode("utf-8-sig"),
    "semicolons with points": saved(TABLE, ";").encode(),
    "thousands": TEXT.replace(",15000,", ',"15,000",').replace(",1234.5,", ',"1,234.50",').encode(),
    "all quoted": saved(TABLE, quoting=csv.QUOTE_ALL).encode(),
    "reversed columns": saved(line[::-1] for line in TABLE).rstrip().encode(),
    "added columns": saved([k or "", *line, "note", ""] for k, line in enumerate(TABLE)).encode(),
    "title, blanks and total": saved(
        [["My runs"], [], *TABLE, [""] * 20, ["Total", "", 1020, *[""] * 16, 3]]
    ).encode(),
    "capitals": saved([[name.title() for name in TABLE[0]], *TABLE[1:]]).encode(),
    "sep line": ("sep=;\r\n" + saved(TABLE, ";")).encode(),
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_file_reads_the_same_and_can_grow(tmp_path, form):
    path, rows = tmp_path / "runs.csv", Comparison.read(SAMPLE).rows
    path.write_bytes(RESAVED[form])
    file = RunFile(path)
    assert list(file.rows.values()) == rows
    file.prepare()
    file.save(NEW)
    assert Comparison.read(path).rows == [*rows, NEW]
    assert path.read_bytes().startswith(RESAVED[form])


def test_a_file_cut_at_any_byte_gives_its_whole_rows(tmp_path):
    data, rows, path = SAMPLE.read_bytes(), Comparison.read(SAMPLE).rows, tmp_path / "runs.csv"
    ends = [match.start() for match in re.finditer(b"\r\n", data)][1:]
    for size in range(len(data)):
        path.write_bytes(data[:size])
        assert Comparison.read(path).rows == rows[: sum(end <= size for end in ends)], size


@pytest.mark.parametrize(
    "label", ["=1+1", "+x", "-x", "@SUM(A1)", "1e-5", "007", "1/2", "TRUE", "MARCH1", "'a", "None", "NA"]
)
def test_a_label_that_a_spreadsheet_would_convert_is_marked_as_text(label):
    assert cells.write(label, ".") == "'" + label


@given(st.text(min_size=1).filter(lambda s: s.isprintable() and s == s.strip()), st.floats(allow_nan=False))
def test_labels_and_numbers_round_trip(tmp_path_factory, label, f):
    file = RunFile(tmp_path_factory.mktemp("runs") / "runs.csv")
    row = Row(label, label, 1, RunStatus.ERROR, f=f, message=label)
    file.prepare()
    file.save(row)
    assert Comparison.read(file.path).rows == [row]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,age\nAda,36\n", "not a CSV file of runs"),
        (TEXT.replace("status", "state"), "no column named status"),
        (TEXT.replace("unsolved", "usolved"), "row 3: cannot read 'usolved'"),
        (TEXT.replace("njev", "nfev"), "two columns named 'nfev'"),
        (TEXT.replace(",1\r\n", ",2\r\n"), "newer trustopt"),
        (TEXT.replace(",1.25,", ",fast,"), "row 2: cannot read 'fast' in the column 'seconds'"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, words):
    (path := tmp_path / "runs.csv").write_bytes(text.encode())
    with pytest.raises(ValueError, match=words):
        RunFile(path)


@pytest.mark.parametrize(
    ("note", "encoding"),
    [
        ("last word", "utf-8"),
        ('"an open quote', "utf-8"),
        ("měření na starém počítači", "cp1250"),
        ("медленно сходится", "cp1251"),
        ("収束が悪い", "shift_jis"),
        ("à refaire, déjà", "mac_roman"),
    ],
)
def test_no_byte_of_a_note_changes(tmp_path, note, encoding):
    before = TEXT.encode("ascii", "ignore") + note.encode(encoding)
    (path := tmp_path / "runs.csv").write_bytes(before)
    RunFile(path).save(NEW)
    assert path.read_bytes().startswith(before)
    assert Comparison.read(path).rows[3:] == [NEW]


def test_a_file_cut_at_any_byte_can_grow(tmp_path):
    data, path = SAMPLE.read_bytes(), tmp_path / "runs.csv"
    for size in range(0, len(data), 3):
        path.write_bytes(data[:size])
        whole = Comparison.read(path).rows
        RunFile(path).save(NEW)
        assert Comparison.read(path).rows == [*whole, NEW], size


def test_a_replaced_row_keeps_its_place_and_its_notes(tmp_path):
    table = [[*line, note] for line, note in zip(TABLE, ["note", "first", "slow; why?", "third"])]
    (path := tmp_path / "runs.csv").write_text(saved(table), "utf-8", newline="")
    RunFile(path).save(Row("=größe", *Comparison.read(path).rows[1].key[1:], RunStatus.SOLVED), replace=True)
    after = list(csv.reader(io.StringIO(path.read_text("utf-8"))))
    assert [line[-1] for line in after] == [line[-1] for line in table]
    assert (after[2][3], after[1], after[3]) == ("solved", table[1], table[3])


def test_a_row_of_the_users_is_read_and_never_replaced(tmp_path):
    mine = "新,P,2,solved,,7.5\r\n,all,,solved,of course\r\n"
    (path := tmp_path / "runs.csv").write_bytes((TEXT + mine).encode())
    assert Row("新", "P", 2, RunStatus.SOLVED, seconds=7.5) in Comparison.read(path).rows
    file = RunFile(path)
    assert NEW.key not in file.rows
    file.save(NEW, replace=True)
    assert path.read_bytes().startswith((TEXT + mine).encode()) and NEW in Comparison.read(path).rows


def test_a_cell_may_list_thousands_of_files(tmp_path):
    row = Row(
        "M", "P", 2, RunStatus.SOLVED, software=" ".join(f"./data/{k}.txt#0123abcd" for k in range(9000))
    )
    RunFile(path := tmp_path / "runs.csv").save(row)
    assert Comparison.read(path).rows == [row]


def test_what_is_added_during_a_comparison_stays(tmp_path):
    (path := tmp_path / "runs.csv").write_bytes(SAMPLE.read_bytes())
    file = RunFile(path)
    file.prepare()
    edited = saved([["title"], *(line[::-1] for line in TABLE)], ";").encode()
    path.write_bytes(edited)
    file.save(NEW, replace=True)
    assert path.read_bytes().startswith(edited) and Comparison.read(path).rows[-1] == NEW


def test_writers_at_once_lose_no_row_and_repeat_none(tmp_path):
    path = tmp_path / "runs.csv"
    files = [RunFile(path) for _ in range(4)]

    def write(k):
        for n in range(1, 11):
            files[k].save(Row("both", "P", n, RunStatus.SOLVED))
            files[k].save(Row(f"only {k}", "P", n, RunStatus.SOLVED))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, range(4)))
    assert len(Comparison.read(path)) == len(path.read_bytes().splitlines()) - 1 == 50
