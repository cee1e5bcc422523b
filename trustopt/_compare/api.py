"""`compare`: runs every method on every problem, and saves the rows as they come."""

from __future__ import annotations

import math
import os
import re
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

from trustopt._compare.comparison import Comparison
from trustopt._compare.judge import BY_DIFFERENCES
from trustopt._compare.pool import close_pool, run_in_pool
from trustopt._compare.problems import ComparedProblem, is_pair, read_problem
from trustopt._compare.provenance import CurrentSoftware
from trustopt._compare.rows import Key, Row, check_label
from trustopt._compare.shipping import pack
from trustopt._compare.solvers import Solver, read_solver
from trustopt._compare.storage import RunFile
from trustopt._compare.worker import Job
from trustopt._core.names import import_extra
from trustopt._core.warnings import DerivativeWarning, warn
from trustopt.steps.inputs import as_count, as_positive

if TYPE_CHECKING:
    from distributed import Client
    from tqdm import tqdm

Item = TypeVar("Item", Solver, ComparedProblem)

GTOL = 1e-5
"""The default gradient norm to reach, which is that of the GLTR paper."""
TIME_LIMIT = 60.0
"""The default limit on each run, in seconds."""
_READING = threading.Lock()
"""Reading and packing the arguments changes the warning filters and cloudpickle's registry for a moment."""


def compare(
    methods: object,
    problems: object,
    *,
    gtol: float = GTOL,
    time_limit: float | None = TIME_LIMIT,
    workers: int = 1,
    client: Client | None = None,
    csv: str | os.PathLike[str] | None = None,
    rerun: bool = False,
    progress: bool | None = None,
) -> Comparison:
    """Run every method on every problem, and judge each run by the point that it returns.

    Parameters
    ----------
    methods
        A list, or a dict from labels, of: our names ("gltr", or "gltr,policy=ST" with options); SciPy's
        ("scipy:BFGS"); dicts {"method": name or step solver, **options}; and your own solvers. Such a
        function gets a problem with `fun`, `x0`, `jac`, `hessp`, `hess`, `bounds` and `gtol`, and returns
        x or a result that has `x`.
    problems
        A list, or a dict from labels, of: names in `cutest_like_problems` ("GENROSE", or "GENROSE:100" with a
        size); pairs (fun, x0); and dicts or objects with `fun`, `x0` and perhaps `jac`, `hess`, `hessp`,
        `bounds`, `constraints` and `f_best`.
    gtol
        Every method is asked for ‖g‖₂ ≤ gtol, with the projected gradient where there are bounds.
        docs/comparing.md has the whole rule for success.
    time_limit
        The seconds allowed to each run, or None. A solver that hangs is killed.
    workers, client
        How many runs take place at once on this machine; or a `dask.distributed.Client` to spread them over.
    csv, rerun
        Rows are added to this file as they finish. One that is already in it is not run again, unless its
        software has changed. A row made under other settings is an error, unless `rerun` lets it be replaced.
    progress
        Whether to show a progress bar. By default a terminal or notebook gets one, if tqdm is there.
    """
    gtol = as_positive(gtol, "gtol")
    limit = math.inf if time_limit in (None, math.inf) else as_positive(time_limit, "time_limit")
    workers = as_count(workers, "workers", least=1)
    _check_client(client, workers)
    with _READING:
        jobs, settings = _plan(methods, problems, gtol, limit)

    present = CurrentSoftware()
    file = None if csv is None else RunFile(csv)
    rows = _reusable(file, settings, present, rerun) if file else {}
    waiting = {key: job for key, job in jobs.items() if key not in rows}
    if file and waiting:
        file.prepare(waiting)
    with ExitStack() as stack:
        bar = _progress_bar(progress, len(rows), len(jobs), stack)
        for row in stack.enter_context(closing(_finished(waiting.values(), workers, client))):
            software = f"{present.common} {row.software}".rstrip()
            rows[row.key] = replace(row, settings=settings[row.key], software=software)
            if file:
                file.save(rows[row.key], replace=rerun)
            if bar is not None:
                bar.set_postfix_str(row.problem, refresh=False)
                bar.update()
    _warn_of_differences(rows.values())
    return Comparison(rows[key] for key in jobs)


def _plan(
    methods: object, problems: object, gtol: float, limit: float
) -> tuple[dict[Key, Job], dict[Key, str]]:
    """Each run's job, and the settings by which a saved row is known to be that run's."""
    solvers = _read_all(methods, read_solver, "method", lambda solver: solver.name)
    cases = _read_all(problems, read_problem, "problem", lambda problem: (problem.name, problem.x0.size))
    jobs, settings = {}, {}
    packed = [pack(solver, solver.name) for solver in solvers]
    for case in cases:
        packed_case = pack(case, case.name)
        for solver, packed_solver in zip(solvers, packed):
            key = solver.name, case.name, case.x0.size
            owners = solver.has_users_code, case.has_users_code
            jobs[key] = Job(key, packed_solver, packed_case, gtol, limit, *owners)
            settings[key] = f"{solver.settings} on {case.settings} gtol={gtol!r} time_limit={limit!r}"
    return jobs, settings


def _read_all(
    specs: object, read: Callable[..., Item], kind: str, identity: Callable[[Item], object]
) -> list[Item]:
    """Read the methods or the problems, from a dict by label, a list, or a single one."""
    if isinstance(specs, Mapping) and not ("method" in specs or {"fun", "x0"} <= specs.keys()):
        items = [read(spec, check_label(label)) for label, spec in specs.items()]
    elif isinstance(specs, str | Mapping) or not isinstance(specs, Iterable):
        items = [read(specs)]
    else:
        items = [read(spec) for spec in ([specs] if kind == "problem" and is_pair(specs) else specs)]
    if not items:
        raise ValueError(f"There is no {kind} to compare. Give at least one.")
    seen = set()
    for item in items:
        if identity(item) in seen:
            raise ValueError(f"Two {kind}s are called {item.name!r}. Leave one out, or give them labels.")
        check_label(item.name)
        seen.add(identity(item))
    return items


def _check_client(client: object, workers: int) -> None:
    if client is not None and not hasattr(client, "get_executor"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r:.60}.")
    if client is not None and workers != 1:
        raise ValueError("A cluster has its own number of workers, so leave out workers.")


def _reusable(
    file: RunFile, settings: dict[Key, str], present: CurrentSoftware, rerun: bool
) -> dict[Key, Row]:
    """The saved rows that a new run would only repeat."""
    reusable = {}
    for key, row in file.rows.items():
        if key not in settings:
            continue
        is_current = present.matches(row.software)
        saved, wanted = row.settings, settings[key]
        if is_current and saved == wanted:
            reusable[key] = row
        # Other software may give the same code another digest.
        elif not rerun and (is_current or _without_digests(saved) != _without_digests(wanted)):
            raise ValueError(
                f"{file.path} has a run of {row.method!r} on {row.problem!r} under other settings or code: "
                f"{saved!r}, where now it is {wanted!r}. Pass rerun=True (--rerun on the command line) "
                "to replace such rows, or choose another file or label."
            )
    return reusable


def _without_digests(settings: str) -> str:
    return re.sub(r"#[0-9a-f]{8}", "#", settings)


def _warn_of_differences(rows: Iterable[Row]) -> None:
    """Warnings inside a worker reach nobody, and this one changes what the figures mean."""
    if names := sorted({row.problem for row in rows if row.reason.endswith(BY_DIFFERENCES)}):
        warn(
            f"autograd cannot differentiate {', '.join(map(repr, names))}, so finite differences were "
            "used there. Give jac, or run minimize on the function: its warning names the line at fault.",
            DerivativeWarning,
        )


def _progress_bar(wanted: bool | None, done: int, total: int, stack: ExitStack) -> tqdm | None:
    if not (wanted or (wanted is None and done < total and find_spec("tqdm"))):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # Without widgets, a text bar serves.
        make_bar = import_extra("tqdm.auto", "progress").tqdm
    in_notebook = "ipykernel" in sys.modules
    disable = False if wanted or in_notebook else None  # None: only in a terminal
    return stack.enter_context(
        make_bar(initial=done, total=total, unit=" runs", leave=False, disable=disable)
    )


def _finished(jobs: Iterable[Job], workers: int, client: Client | None) -> Generator[Row, None, None]:
    """Each job's row, as it comes. However this ends, no worker process outlives it."""
    pool = uuid.uuid4().hex
    executor = ThreadPoolExecutor(workers) if client is None else client.get_executor(pure=False)
    futures = []
    try:
        for job in jobs:
            futures.append(executor.submit(run_in_pool, pool, job))
        for future in as_completed(futures):
            yield future.result()
    finally:
        for future in futures:
            future.cancel()
        if client is None:
            close_pool(pool)
            executor.shutdown()
        else:
            with suppress(OSError, RuntimeError):  # If the cluster has gone, its processes went with it.
                client.run(close_pool, pool, on_error="ignore")
