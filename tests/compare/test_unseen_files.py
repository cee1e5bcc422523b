"""A saved row is not reused after a change in a file that compiled code reads."""

import pytest

import trustopt

pytest.importorskip("cloudpickle")
pyarrow = pytest.importorskip("pyarrow")


def test_a_row_is_reused_only_while_f_has_the_same_values(tmp_path):
    data, csv = tmp_path / "centre.txt", tmp_path / "runs.csv"

    def fun(x):
        with pyarrow.OSFile(str(data)) as file:
            return x[0] ** 2 - 2 * float(file.read()) * x[0]  # At x0 = 0, the data do not show.

    def row_for(centre):
        data.write_text(str(centre))
        (row,) = trustopt.compare(["scipy:BFGS"], [(fun, [0.0])], csv=csv)
        return row

    first = row_for(1.0)
    assert row_for(1.0).seconds == first.seconds
    assert (first.f, row_for(3.0).f) == pytest.approx((-1, -9))
