"""Any field or function of a row is a cost, and the table marks the least."""

import pytest

from trustopt import Comparison, plots
from trustopt._compare.rows import Row, RunStatus


def solved(method, problem, seconds, nfev, nhev):
    return Row(method, problem, 2, RunStatus.SOLVED, True, seconds, nfev=nfev, nhev=nhev)


RUNS = Comparison(
    [
        solved("short", "A", 0.002, 20, 10),
        solved("long", "A", 0.004, 10, 40),
        solved("short", "B", 0.003, 8, 5),
        solved("long", "B", 0.001, 8, 80),
        Row("short", "C", 2, RunStatus.SADDLE, True, 0.0001, nfev=1, nhev=1),
        solved("long", "C", 2.0, 30, 7),
    ]
)


def work(row):
    return 10 * row.nfev + row.nhev


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]


def test_ratios_of_products_and_of_a_function():
    assert RUNS.ratio("long", "short", "nhev") == pytest.approx((4 * 16) ** 0.5)
    assert RUNS.ratio("long", "short", work) == pytest.approx((140 / 210 * 160 / 85) ** 0.5)


def test_a_function_may_have_any_units():
    tiny = RUNS.ratio("long", "short", lambda row: 1e-12 * work(row))
    assert tiny == pytest.approx(RUNS.ratio("long", "short", work))


def test_the_summary_has_a_column_for_each_cost():
    header, _, _, long = cells(RUNS.summary(cost=["nhev", work, lambda row: row.nfev]))
    assert header[3:] == ["Hessian products", "work", "cost"] and long[3:] == ["8.00×", "1.12×", "0.71×"]
    assert cells(RUNS.summary("long", "nfev"))[2][3:] == ["1.41×"]


def test_the_least_solved_entries_of_each_row_are_bold():
    assert [line[2:] for line in cells(RUNS.table())[2:]] == [
        ["**2 ms** (20)", "4 ms (**10**)"],
        ["3 ms (**8**)", "**1 ms** (**8**)"],
        ["saddle", "**2.00 s** (**30**)"],
    ]
    assert cells(RUNS.table(work))[2][2:] == ["210", "**140**"]


def test_profiles_take_a_function():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = plots.performance_profile(RUNS, work, ax=figure.add_subplot(121))
    assert "work" in ax.get_xlabel() and ax.lines[0].get_xdata()[1] == pytest.approx(1.5)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([1 / 3, 2 / 3])
    ax = plots.data_profile(RUNS, work, ax=figure.add_subplot(122))
    assert list(ax.lines[0].get_xdata()[1:3]) == [85, 210]


@pytest.mark.parametrize("value", [-1, float("nan"), "3"])
def test_a_bad_value_names_its_run(value):
    with pytest.raises(ValueError, match="cost of 'long' on 'A'"):
        RUNS.ratio("long", "short", lambda row: value)


def test_a_function_that_meets_an_unknown_count_is_told_so():
    with pytest.raises(TypeError, match=r"did not report its .*njev"):
        RUNS.ratio("long", "short", lambda row: row.njev + 1)
