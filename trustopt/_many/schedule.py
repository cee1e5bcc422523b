"""Goes through the blocks of a batch, in this process or on Dask's scheduler."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from trustopt._core import Vector
from trustopt._core.names import import_extra
from trustopt._many.blocks import BlockSolver
from trustopt._many.each import Shape, is_lazy
from trustopt._many.job import Job
from trustopt._many.table import Rows, Table
from trustopt._result.result import Result
from trustopt._tracer import blas_threads

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

MOST_IN_STEP, NUMBERS_IN_STEP = 4096, 1_000_000
"""The most fits that move together, and the most numbers that they may hold. That is enough to hide the
overhead of NumPy's calls."""
TRIED_FIRST = 50
"""If the function raises for so many fits from all over the batch, the fault is not in their data."""

Advance = Callable[[int], object]


class _Solved(NamedTuple):
    """What comes back of a part of the batch."""

    table: Table
    first_error: Exception | None
    has_run: bool


def solve_all(job: Job, arrays: Sequence[Any], batch: Shape, table: Table, progress: bool) -> None:
    """Fills in the flat table as the fits are done. Raises if the user's function did for every fit."""
    if not prod(batch):
        return
    with _progress_bar(prod(batch), progress) as advance:
        if any(map(is_lazy, arrays)):
            parts = _solve_on_dask(job, arrays, table.reshaped(batch), advance)
        else:
            _try_the_function(job, arrays, batch)
            parts = [_solve_here(job, arrays, batch, table, advance)]
    errors = [part.first_error for part in parts if part.first_error]
    if errors and not any(part.has_run for part in parts):
        raise errors[0]


@contextmanager
def _progress_bar(total: int, is_shown: bool) -> Iterator[Advance]:
    if not is_shown:
        yield lambda count: None
        return
    with import_extra("tqdm.auto", "progress").tqdm(total=total, desc="trustopt", unit=" fits") as bar:
        yield bar.update


def _rows_of(arrays: Sequence[Any], batch: Shape, rows: Rows) -> list[Any]:
    """Copies only these rows, where flattening an array that is not contiguous would copy all of it."""
    places = np.unravel_index(rows, batch)
    return [np.asarray(array[places]) if isinstance(array, np.memmap) else array[places] for array in arrays]


@np.errstate(all="ignore")
def _try_the_function(job: Job, arrays: Sequence[Any], batch: Shape) -> None:
    """Raises at once for a mistake in the program, where the batch might take minutes to fail fit by fit."""
    rows = np.unique(np.linspace(0, prod(batch) - 1, TRIED_FIRST).astype(int))
    block, errors = job.block(_rows_of(arrays, batch, rows), rows.size), list[Exception]()
    for row in block.without_fault():
        try:
            return block.call_at_the_start(int(row))
        except Exception as error:
            errors.append(error)
    if len(errors) == TRIED_FIRST:
        raise errors[0]


@np.errstate(all="ignore")
def solve_again(job: Job, arrays: Sequence[Any], batch: Shape, row: int, x: Vector) -> Result:
    """One fit on its own, from the x at which it has ended."""
    place = np.unravel_index(row, batch)
    own = [array[(*place[:-1], slice(place[-1], place[-1] + 1))] for array in arrays]
    block = job.block([part.compute() if is_lazy(part) else part for part in own], 1)
    block.x0[:, 0], block.is_start_a_guess = x, False
    return block.alone(0)


def _solve_here(job: Job, arrays: Sequence[Any], batch: Shape, table: Table, advance: Advance) -> _Solved:
    numbers = sum(prod(array.shape[len(batch) :]) for array in arrays) + job.parameters.size**2
    in_step = min(max(NUMBERS_IN_STEP // numbers, 1), MOST_IN_STEP)
    solver, count, size = BlockSolver(job, in_step, advance), prod(batch), in_step * blas_threads()
    for start in range(0, count, size):
        rows = np.arange(start, min(start + size, count))
        solver.solve(_rows_of(arrays, batch, rows), table.part(slice(start, start + size)))
    return _Solved(table, solver.first_error, solver.has_run)


def _solve_chunk(job: Job, batch: Shape, *arrays: Any) -> _Solved:
    """One task of Dask's. It has no state, so Dask may run it again if its worker is lost."""
    return _solve_here(job, arrays, batch, Table.empty(prod(batch), job.parameters.size), lambda count: None)


def _solve_on_dask(job: Job, arrays: Sequence[Any], table: Table, advance: Advance) -> list[_Solved]:
    """The batch is cut as the first Dask array is. Each chunk's answer is stored as soon as it is done."""
    dask, dask_array = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    axes = table.f.ndim
    chunks = next(filter(is_lazy, arrays)).chunks[:axes]
    pieces = []
    for array in arrays:
        whole_rows = (*chunks, *[(length,) for length in array.shape[axes:]])
        lazy = (
            array.rechunk(whole_rows)
            if is_lazy(array)
            else dask_array.from_array(array, whole_rows, name=False)
        )
        pieces.append(lazy.to_delayed().reshape(lazy.numblocks[:axes]))
    edges, shared = [np.cumsum((0, *sizes)).tolist() for sizes in chunks], dask.delayed(job, traverse=False)
    tasks, places, parts = [], {}, []
    for index in np.ndindex(*map(len, chunks)):
        shape = tuple(sizes[k] for sizes, k in zip(chunks, index))
        tasks.append(dask.delayed(_solve_chunk)(shared, shape, *[piece[index] for piece in pieces]))
        places[tasks[-1].key] = tuple(slice(*ends[k : k + 2]) for ends, k in zip(edges, index))

    def store(key: Hashable, solved: _Solved, *_: object) -> None:
        if (place := places.pop(key, None)) is not None:
            into = table.part(place)
            for column, values in zip(into, solved.table.reshaped(into.f.shape)._replace(number=into.number)):
                np.asarray(column)[...] = values
            parts.append(solved._replace(table=into))
            advance(into.f.size)

    if client := getattr(dask.base.get_scheduler(), "__self__", None):
        _compute_on_a_cluster(client, tasks, store)
    else:
        with import_extra("dask.callbacks", "dask").Callback(posttask=store):
            answers = dask.compute(*tasks, optimize_graph=False)
        for task, solved in zip(tasks, answers):  # A scheduler need not call back.
            store(task.key, solved)
    return parts


def _compute_on_a_cluster(
    client: Client, tasks: list[Delayed], store: Callable[[Hashable, _Solved], None]
) -> None:
    futures = client.compute(tasks, optimize_graph=False)
    keys = {future.key: task.key for future, task in zip(futures, tasks)}
    try:
        for future in import_extra("distributed", "dask").as_completed(futures, loop=client.loop):
            store(keys[future.key], future.result())
            future.release()
    finally:
        client.cancel([future for future in futures if not future.done()])
