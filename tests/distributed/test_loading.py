"""What the loss receives, for every kind of data."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logistic_data import chunked, loss, sample, solution
from numpy.testing import assert_allclose, assert_array_equal

from trustopt import minimize, sum_over

X, y = sample()
COLUMNS = list("abcd")
FRAME = pd.DataFrame(X, columns=COLUMNS).assign(y=y)


def received(*data):
    """The arguments of each call of the loss, in one round. A NaN spares it the calls on half blocks."""
    calls = []
    sum_over(lambda _, *block: calls.append(block) or np.nan, *data)([0.0])
    return calls


def cuts(rows):
    """Chunk lengths, with empty ones among them."""
    return st.lists(st.integers(0, rows), max_size=5).map(lambda at: tuple(np.diff([0, *sorted(at), rows])))


@given(cuts(12), cuts(12), cuts(12))
def test_any_chunks_are_realigned_to_the_first(first, second, third):
    table = np.arange(36.0).reshape(12, 3)
    data = (
        da.from_array(table, (first, 2)),
        da.from_array(table[:, 0], (second,)),
        da.arange(12, chunks=(third,)),
    )
    blocks = sorted(received(*data), key=lambda block: block[2][0])
    assert [len(block[0]) for block in blocks] == [rows for rows in first if rows]
    for a, b, rows in blocks:
        assert_array_equal(a, table[rows])
        assert_array_equal(b, table[rows, 0])


def frames(partitions):
    return dd.from_pandas(FRAME, npartitions=partitions)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (frames(3)[COLUMNS], frames(3)["y"]),
        lambda: (frames(3)[COLUMNS], frames(7)["y"]),
        lambda: (frames(3)[COLUMNS].values, frames(2)["y"].values),
        lambda: (frames(3)[COLUMNS], *chunked(y, rows=77)),
        lambda: (X, frames(3)["y"]),
        lambda: (X, y.tolist()),
        lambda: (FRAME[COLUMNS], FRAME["y"]),
    ],
    ids=["frames", "other partitions", "unknown chunks", "frame and array", "mixed", "numpy", "pandas"],
)
def test_every_kind_of_data_gives_the_same_fit(make):
    assert_allclose(minimize(sum_over(loss, *make()), np.zeros(4)).x, solution(X, y), rtol=1e-6)


def test_filtered_parquet_with_empty_partitions(tmp_path):
    frames(6).assign(note="text", row=frames(6).index).to_parquet(tmp_path)
    kept = dd.read_parquet(tmp_path).query("row >= 250")
    result = minimize(sum_over(loss, kept[COLUMNS], kept["y"]), np.zeros(4))
    assert_allclose(result.x, solution(X[250:], y[250:]), rtol=1e-6)


def test_frames_arrive_as_numeric_arrays():
    frame = pd.DataFrame({"flag": [True, False], "count": pd.array([3, None], "Int64"), "group": [1, 0]})
    ((table, group),) = received(frame, frame["group"])
    assert_array_equal(table, [[1, 3, 1], [0, np.nan, 0]])
    assert table.dtype == float and group.dtype.kind == "i"


@pytest.mark.parametrize("kind", ["frame", "array"])
def test_the_data_are_read_once_and_not_before_they_are_needed(kind):
    reads = []

    def read(k):
        reads.append(k)
        return FRAME[200 * k : 200 * (k + 1)]

    if kind == "frame":
        frame = dd.from_map(read, range(3), meta=FRAME[:0])
        objective = sum_over(loss, frame[COLUMNS], frame["y"])
    else:
        table = da.concatenate(
            [da.from_delayed(dask.delayed(read)(k).values, (200, 5), float) for k in range(3)]
        )
        objective = sum_over(loss, table[:, :4], table[:, 4])
    assert not reads
    assert minimize(objective, np.zeros(4)).success and minimize(objective, np.full(4, 0.01)).success
    assert sorted(reads) == [0, 1, 2]


def test_rows_that_cannot_be_paired_are_refused():
    with pytest.raises(ValueError, match="argument 1 has 600, argument 2 has 599"):
        sum_over(loss, *chunked(X, y[1:]))
    with pytest.raises(ValueError, match="argument 1 has 600, argument 2 has 599"):
        received(frames(3), dd.from_pandas(FRAME["y"][1:], npartitions=3))
    with pytest.raises(ValueError, match="indexes of the frames differ"):
        received(frames(3), FRAME["y"][::-1])
    with pytest.raises(ValueError, match="no rows"):
        received(frames(3).query("y > 5"))


@pytest.mark.parametrize(
    "data, message",
    [
        ((), "needs data"),
        ((X, 0.1), "argument 2 must be an array.*Bind"),
        ((X, y, abs), "penalty="),
        ((da.ones(3).sum(),), "a row for each"),
        ((frames(2)["y"].sum(),), "a row for each"),
        ((FRAME.assign(city="Oslo"),), r"not numbers: \['city'\]"),
    ],
)
def test_what_is_not_data_is_refused_at_once(data, message):
    with pytest.raises(TypeError, match=message):
        sum_over(loss, *data)


def test_a_block_in_which_every_row_is_masked_adds_nothing():
    values = np.ma.masked_greater([1.0, 2.0, 9.0, 9.0, 3.0, 9.0], 5)
    squares = sum_over(lambda x, rows: np.sum((rows - x[0]) ** 2), da.from_array(values, 2, asarray=False))
    assert squares([2.0]) == 2
