"""Spreads chunks of a batch over workers, however many there are at the moment."""

import os
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.threads import single_blas_thread
from pymc_ssvn.model.compiled import Context, Evaluator, Failure

UNREACHABLE = (
    "SSVN: Each chain runs in a process of its own, which cannot reach `executor`, so it "
    "evaluates the model itself. Pass cores=1 to pm.sample to use the executor."
)
MODELS_KEPT = 4
# Compiled functions are not thread-safe, so each worker thread has its own copy.
_thread = threading.local()
_loading = threading.Lock()


class Result(NamedTuple):
    outputs: list[Array]
    failures: list[Failure]
    seconds: float


def workers_of(executor: Any) -> "Workers":
    client = getattr(executor, "_client", executor)  # as from `client.get_executor()`
    if hasattr(client, "register_plugin") and hasattr(client, "nthreads"):
        return DaskWorkers(client)
    if isinstance(executor, Executor):
        return ExecutorWorkers(executor)
    raise TypeError(
        "`executor` must be a concurrent.futures.Executor or a Dask Client, "
        f"not {type(executor).__name__}."
    )


class Workers:
    """Each task names the model by a token."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._owner = executor, os.getpid()
        self._identity, self._token = uuid.uuid4().hex, ""

    def __getstate__(self) -> dict[str, Any]:
        return {"_owner": None}

    @property
    def reachable(self) -> bool:
        """An executor belongs to the process that made it."""
        return self._owner == os.getpid()

    def share(self, functions: Mapping[str, Evaluator], data_fingerprint: str) -> None:
        if (token := self._identity + data_fingerprint) != self._token:
            self._token = token
            self._publish(cloudpickle.dumps(functions))

    def _publish(self, payload: bytes) -> None:
        raise NotImplementedError

    def map(
        self, name: str, chunks: Sequence[Array], context: Context
    ) -> Iterator[tuple[int, Result]]:
        """Yield each chunk's index and result as it is done."""
        raise NotImplementedError


class ExecutorWorkers(Workers):
    """An executor cannot address one worker, so one that lacks the model asks for it."""

    def _publish(self, payload: bytes) -> None:
        self._payload = payload

    def map(
        self, name: str, chunks: Sequence[Array], context: Context
    ) -> Iterator[tuple[int, Result]]:
        running: dict[Future, int] = {}
        refused: list[int] = []

        def submit(index: int, payload: bytes | None = None) -> None:
            task = (self._token, payload, name, context, chunks[index])
            running[self._executor.submit(_evaluate, *task)] = index

        try:
            for index in range(len(chunks)):
                submit(index)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index = running.pop(future)
                    if (result := future.result()) is None:
                        refused.append(index)
                    else:
                        yield index, result
                if refused and not running:  # one copy for each worker, and not for each chunk
                    n_copies = getattr(self._executor, "_max_workers", None) or len(refused)
                    for turn, index in enumerate(refused):
                        submit(index, self._payload if turn < n_copies else None)
                    refused.clear()
        finally:
            for future in running:
                future.cancel()


class DaskWorkers(Workers):
    """The model is a worker plugin, which Dask also gives to each worker that joins later."""

    def _publish(self, payload: bytes) -> None:
        from pymc_ssvn.model.dask_plugin import ModelPlugin  # Dask is optional

        name = f"ssvn-{self._identity}"
        self._executor.register_plugin(ModelPlugin(payload), name=name)
        if not hasattr(self, "_cleanup"):
            self._cleanup = weakref.finalize(self, _unregister, self._executor, name, self._owner)
            self._cleanup.atexit = False

    def map(
        self, name: str, chunks: Sequence[Array], context: Context
    ) -> Iterator[tuple[int, Result]]:
        from distributed import as_completed

        task = partial(_evaluate_on_dask, f"ssvn-{self._identity}", self._token, name, context)
        keys = [f"ssvn_{name}-{uuid.uuid4().hex}" for _ in chunks]
        futures = self._executor.map(task, chunks, key=keys, pure=False)
        indices = {key: index for index, key in enumerate(keys)}
        try:
            for future, result in as_completed(futures, with_results=True):
                yield indices[future.key], result
        finally:
            for future in futures:
                future.release()


def _unregister(client: Any, name: str, owner: int) -> None:
    if os.getpid() == owner and client.status == "running":
        with suppress(Exception):  # the garbage collector may call this on any thread
            client.loop.add_callback(client.scheduler.unregister_worker_plugin, name=name)


def _evaluate_on_dask(plugin: str, token: str, *task: Any) -> Result | None:
    from distributed import get_worker

    holder: Any = get_worker().plugins[plugin]
    return _evaluate(token, holder.payload, *task)


def _evaluate(
    token: str, payload: bytes | None, name: str, context: Context, position: Array
) -> Result | None:
    """Run on a worker. Returns None to ask for the model."""
    models = vars(_thread).setdefault("models", {})
    if token not in models:
        if payload is None:
            return None
        with _loading, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")  # as for any black box
            models[token] = cloudpickle.loads(payload)
        if len(models) > MODELS_KEPT:
            del models[next(iter(models))]
    failures: list[Failure] = []
    # What arrives may be unaligned or read-only, which compiled code cannot take.
    position, context = position.copy(), [value.copy() for value in context]
    with single_blas_thread(), np.errstate(all="ignore"):
        start = time.perf_counter()
        outputs = models[token][name](position, context, failures)
        return Result(outputs, failures, time.perf_counter() - start)
