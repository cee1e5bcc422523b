"""Worker processes that can be killed, and that may die, at the cost of one row."""

import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from trustopt._compare.provenance import stamps_of
from trustopt._compare.rows import Row, RunStatus
from trustopt._compare.worker import Input, Job

ONE_THREAD = dict.fromkeys(
    [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")] + ["VECLIB_MAXIMUM_THREADS"],
    "1",
)
IDLE_PER_THREAD = 8
"""The idle workers that are kept. Each holds about 100 MB, and saves half a second at its next job."""
# Not `multiprocessing`: it would run the user's script again, and a Dask worker may have no such children.
_MAIN = "import sys; sys.path[:] = sys.argv[1:]; from trustopt._compare.worker import serve; serve()"


class Worker:
    """One child process, which runs jobs one after another and is killed if one hangs."""

    def __init__(self, isolation_key: str | None) -> None:
        self.isolation_key = isolation_key
        self._inputs: list[str] = []
        self._began = time.time()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _MAIN, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            start_new_session=True,  # Ctrl-C then reaches only us, and a kill reaches the solver's children.
        )
        self._killed = False

    @property
    def alive(self) -> bool:
        return not self._killed and self._process.poll() is None

    def run(self, job: Job) -> Row:
        """The job's row. Its `software` has the stamps of all that this process has read, in any job."""
        row = self._run(job)
        return replace(row, software=stamps_of(self._inputs, self._began))

    def _run(self, job: Job) -> Row:
        stage = "starting"
        try:
            assert self._process.stdin is not None
            pickle.dump(job, self._process.stdin)
            self._process.stdin.flush()
            while isinstance(answer := self._receive(job.seconds_allowed(stage)), str):
                stage = answer
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return self._last_row(job, stage)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _receive(self, seconds_allowed: float) -> Row | Exception | str:
        timer = threading.Timer(min(seconds_allowed, threading.TIMEOUT_MAX), self.kill)
        timer.daemon = True
        if math.isfinite(seconds_allowed):
            timer.start()
        try:
            assert self._process.stdout is not None
            while isinstance(answer := pickle.load(self._process.stdout), Input):
                self._inputs.append(answer.path)
            return answer
        finally:
            timer.cancel()

    def _last_row(self, job: Job, stage: str) -> Row:
        hung = self._killed
        self.close()
        code = self._process.returncode
        ending = f"was ended by {_signal_name(-code)}" if code < 0 else f"exited with code {code}"
        if stage == "starting":
            raise ChildProcessError(f"A worker process {ending} before it could run {job.key[0]!r}.")
        if hung and stage == "solving":
            return Row(
                *job.key, RunStatus.TIME_LIMIT, reason=f"killed after {job.seconds_allowed(stage):g} s"
            )
        return Row(
            *job.key, RunStatus.CRASHED, reason=f"the process {'hung' if hung else ending} while {stage}"
        )

    def kill(self) -> None:
        self._killed = True
        if self._process.returncode is None:  # Once it is reaped, its number may be another's.
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL) if os.name == "posix" else self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()


def _signal_name(number: int) -> str:
    return {known.value: known.name for known in signal.Signals}.get(number, f"signal {number}")


class Pool:
    """Gives each calling thread a worker, and keeps idle ones for later jobs with the same isolation key."""

    def __init__(self) -> None:
        self._lock, self._closed = threading.Lock(), False
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()

    def run(self, job: Job) -> Row:
        with self._lock:
            if self._closed:
                raise ChildProcessError("The comparison has ended.")
            worker = self._worker_for(job.isolation_key)
            self._busy.add(worker)
        try:
            return worker.run(job)
        finally:
            with self._lock:
                self._busy.remove(worker)
                worker.close() if self._closed else self._idle.append(worker)

    def _worker_for(self, isolation_key: str | None) -> Worker:
        for worker in [idle for idle in self._idle if idle.isolation_key == isolation_key]:
            self._idle.remove(worker)
            if worker.alive:
                return worker
            worker.close()
        if len(self._idle) >= IDLE_PER_THREAD * (len(self._busy) + 1):
            self._idle.pop().close()  # Solvers take turns, so the latest to run is the last to be needed.
        return Worker(isolation_key)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.kill()
            while self._idle:
                self._idle.pop().close()


_POOLS: defaultdict[str, Pool] = defaultdict(Pool)
"""One for each comparison. They are found by name, so that tasks on a Dask worker can share one."""
_POOLS_LOCK = threading.Lock()


def run_in_pool(name: str, job: Job) -> Row:
    with _POOLS_LOCK:
        pool = _POOLS[name]
    return pool.run(job)


def close_pool(name: str) -> None:
    with _POOLS_LOCK:
        _POOLS[name].close()
