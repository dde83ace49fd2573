"""Spreads the tasks of a batch over workers, however many there are at the moment."""

import hashlib
import os
import threading
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from queue import SimpleQueue
from typing import Any, NamedTuple

import cloudpickle

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.threads import computing
from pymc_ssvn.density.density import BatchFunction, Functions
from pymc_ssvn.density.failures import Failure

UNREACHABLE = (
    "SSVN: Each chain runs in a process of its own, which cannot reach `executor`, so it "
    "evaluates the model itself. Pass cores=1 to pm.sample to use the executor."
)
LOST = (
    "`executor` lost a call of the model ({cause}). If the likelihood crashes or runs out of "
    "memory, mend that; it was called at {position}. With `checkpoint`, a new run resumes here."
)
MOST_LOSSES = 3  # of one task; by then it is likely the task that kills its workers
MODELS_KEPT = 4  # by a worker, for runs that take turns
_payloads: dict[str, bytes] = {}
_thread = threading.local()  # a model is not thread-safe, so each worker thread has its own copy
_loading = threading.Lock()


class Result(NamedTuple):
    """What a worker sends back for one task."""

    outputs: list[Array]
    failures: list[Failure]
    seconds: float


class Workers:
    """Runs tasks on an executor. That cannot address a worker, so one asks for a model it lacks."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor or a Dask Client, "
                f"not {type(executor).__name__}."
            )
        self._executor, self._owner = executor, os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {"_owner": None}

    @property
    def reachable(self) -> bool:
        """Whether this is the process that made the executor."""
        return self._owner == os.getpid()

    def share(self, functions: Functions) -> None:
        """Name the model by its contents, so that no worker can use one that has since changed."""
        payload = cloudpickle.dumps(functions)
        self._token, self._payload = hashlib.sha256(payload).hexdigest(), payload

    def map(self, name: str, tasks: Sequence[Array]) -> Iterator[tuple[int, Result]]:
        """Yield each task's index and result as it is done."""
        running: dict[Future, int] = {}
        done: SimpleQueue[Future] = SimpleQueue()
        refused, losses = list[int](), Counter[int]()

        def submit(index: int, payload: bytes | None = None) -> None:
            task = (uuid.uuid4().hex, self._token, payload, name, tasks[index])
            running[future := self._executor.submit(_evaluate, *task)] = index
            future.add_done_callback(done.put)

        try:
            for index in range(len(tasks)):
                submit(index)
            while running:
                index = running.pop(future := done.get())
                if cause := _cause_of_loss(future):
                    losses[index] += 1
                    if losses[index] == MOST_LOSSES:
                        raise RuntimeError(LOST.format(cause=cause, position=tasks[index][0]))
                    submit(index, self._payload)
                elif (result := future.result()) is None:
                    refused.append(index)
                else:
                    yield index, result
                if refused and not running:  # one copy for each worker, and not for each task
                    n_copies = self._n_workers() or len(refused)
                    for turn, index in enumerate(refused):
                        submit(index, self._payload if turn < n_copies else None)
                    refused.clear()
        except BrokenExecutor as error:
            cause = f"a worker died, and a {type(self._executor).__name__} cannot go on without it"
            raise RuntimeError(LOST.format(cause=cause, position=tasks[index][0])) from error
        finally:
            for future in running:
                future.cancel()

    def _n_workers(self) -> int:
        if client := getattr(self._executor, "_client", None):
            return sum(client.nthreads().values())
        return getattr(self._executor, "_max_workers", 0)


def _cause_of_loss(future: Future) -> str | None:
    """Why a task has no result, if that is no exception of the model's."""
    if future.cancelled():
        return "it was cancelled"
    name = type(future.exception()).__name__
    return name if name in ("KilledWorker", "CancelledError", "FutureCancelledError") else None


def _evaluate(
    unique: str, token: str, payload: bytes | None, name: str, rows: Array
) -> Result | None:
    """Run on a worker. Returns None to ask for the model. `unique` keeps Dask from reusing that."""
    models = vars(_thread).setdefault("models", {})
    if token not in models:
        with _loading, warnings.catch_warnings():
            if (payload := payload or _payloads.get(token)) is None:
                return None
            warnings.filterwarnings("ignore", "Numba will use object mode")  # as for any black box
            _payloads[token], models[token] = payload, cloudpickle.loads(payload)
            for kept in (_payloads, models):
                if len(kept) > MODELS_KEPT:
                    del kept[next(iter(kept))]
    # What arrives may be unaligned or read-only, which compiled code cannot take.
    return timed(models[token][name], rows.copy())


def timed(function: BatchFunction, rows: Array) -> Result:
    start, failures = time.perf_counter(), list[Failure]()
    with computing():
        return Result(function(rows, failures), failures, time.perf_counter() - start)
