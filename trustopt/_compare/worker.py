"""The process in which runs take place. It reads pickled jobs from stdin and answers on stdout."""

import faulthandler
import math
import os
import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trustopt._compare.inputs import InputWatcher
from trustopt._compare.problems import read_problem
from trustopt._compare.rows import Key, Row
from trustopt._compare.run import run
from trustopt._compare.shipping import Parcel, unpack
from trustopt._compare.solvers import OurSolver, Solver


@dataclass(frozen=True)
class Job:
    """One solver on one problem, packed for a worker."""

    key: Key
    solver: Parcel
    problem: Parcel
    gtol: float
    time_limit: float
    has_users_code: bool
    """Whether the solver has code of the user's."""
    has_users_problem: bool

    @property
    def isolation_key(self) -> str | None:
        """Jobs share a process only if this is equal, since a user's solver may change global state."""
        if self.has_users_code:
            return f"solver {self.key[0]}"
        return "problems" if self.has_users_problem else None

    def seconds_allowed(self, stage: str) -> float:
        """The seconds after which the process is killed.

        A run that still evaluates f stops by itself at the time limit, and keeps its counts.
        """
        if stage == "solving":
            return self.time_limit + max(1.0, self.time_limit / 10)
        return 120 + 10 * self.time_limit


class Input(NamedTuple):
    """The worker's message that it has read something."""

    path: str


def serve() -> None:
    jobs, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)  # What a solver prints must not get among the answers.
    if os.name == "posix":  # A forked child that kept the pipe open would hide this process's death.
        os.register_at_fork(after_in_child=lambda: os.dup2(nowhere, answers.fileno()))
    warm: set[str] = set()
    inputs: set[str] = set()
    watcher: InputWatcher | None = None

    def send(answer: Row | Exception | Input | str) -> None:
        sys.stdout.flush()
        answers.write(pickle.dumps(answer))  # In one piece, since any thread may report an input.
        answers.flush()

    def send_row(row: Row) -> None:
        faulthandler.cancel_dump_traceback_later()
        send(row)

    def report(path: str) -> None:
        if path not in inputs:
            inputs.add(path)
            send(Input(path))

    def announce(stage: str) -> None:
        send(stage)
        if math.isfinite(job.time_limit):  # Ends a hung run whose parent is no longer there to kill it.
            faulthandler.dump_traceback_later(job.seconds_allowed(stage) + 5, exit=True, file=nowhere)

    with suppress(EOFError, BrokenPipeError):
        while True:
            job: Job = pickle.load(jobs)
            if job.isolation_key and watcher is None:
                watcher = InputWatcher(report)
                watcher.start()
            if watcher:
                watcher.note_names(job.solver.names | job.problem.names)
            try:
                solver, problem = unpack(job.solver), unpack(job.problem)
            except Exception as error:
                send(ImportError(f"A worker cannot load {job.key[0]!r} or {job.key[1]!r}: {error!r}."))
                continue
            if solver.settings not in warm:
                warm.add(solver.settings)
                _warm_up(solver)
            announce("solving")
            send_row(run(solver, problem, job.gtol, job.time_limit, announce))


def _warm_up(solver: Solver) -> None:
    """Keep imports on first use out of the first run's time. The user's code is run only when it counts."""
    if solver.has_users_code:
        solver = Solver("", OurSolver("auto", {}), "")
    run(solver, read_problem((lambda x: np.sum((x - 1) ** 4 + x**2), np.zeros(3))), 1e-3, 1.0, lambda _: None)
