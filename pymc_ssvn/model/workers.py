"""Spreads batches of evaluations over an executor's workers.

An executor cannot address one worker, so each task names the model by a token. A worker that
does not know the token says so, and is sent the model with the next task. That also serves a
worker that joins late or replaces a dead one.
"""

import os
import threading
import uuid
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

import cloudpickle
import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.threads import single_blas_thread
from pymc_ssvn.model.compiled import Context, Evaluator, Failures

UNREACHABLE = (
    "SSVN: Each chain runs in a process of its own, which cannot reach `executor`, so it "
    "evaluates the model itself. Pass cores=1 to pm.sample to use the executor."
)
MODELS_KEPT = 4
# Compiled functions are not thread-safe, so each worker thread has its own copy.
_worker = threading.local()
_loading = threading.Lock()


class Workers:
    """Evaluates on a `concurrent.futures.Executor` or a Dask `Client`."""

    def __init__(self, executor: Any) -> None:
        is_dask = hasattr(executor, "get_executor") and hasattr(executor, "nthreads")
        if not is_dask and not isinstance(executor, Executor):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor or a Dask Client, "
                f"not {type(executor).__name__}."
            )
        self._client = executor if is_dask else None
        self._executor: Executor = executor.get_executor(pure=False) if is_dask else executor
        self._owner = os.getpid()
        self._identity = uuid.uuid4().hex
        self._token = ""

    def __getstate__(self) -> dict[str, Any]:
        return {"_owner": None}

    @property
    def reachable(self) -> bool:
        """An executor belongs to the process that made it."""
        return self._owner == os.getpid()

    def share(self, functions: Mapping[str, Evaluator], data_fingerprint: str) -> None:
        if (token := self._identity + data_fingerprint) != self._token:
            self._token, self._payload = token, cloudpickle.dumps(functions)
        self._size = self._count_workers()

    def evaluate(
        self, name: str, position: Array, context: Context, failures: Failures
    ) -> list[Array]:
        chunks = np.array_split(position, min(self._size, len(position)))
        results: dict[int, tuple[list[Array], Failures]] = {}
        running: dict[Future, int] = {}

        def submit(index: int, payload: bytes | None) -> None:
            task = (self._token, payload, name, chunks[index], context, failures is None)
            running[self._executor.submit(_evaluate, *task)] = index

        for index in range(len(chunks)):
            submit(index, None)
        try:
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index = running.pop(future)
                    if (result := future.result()) is None:
                        submit(index, self._payload)
                    else:
                        results[index] = result
        finally:
            for future in running:
                future.cancel()
        outputs, failed = zip(*(results[index] for index in range(len(chunks))), strict=True)
        if failures is not None:
            failures += [failure for part in failed for failure in part]
        return [np.concatenate(parts) for parts in zip(*outputs, strict=True)]

    def _count_workers(self) -> int:
        if self._client is not None:
            count = sum(self._client.nthreads().values())
        else:
            count = getattr(self._executor, "_max_workers", None)
        return count or os.cpu_count() or 1


def _evaluate(
    token: str, payload: bytes | None, name: str, position: Array, context: Context, raising: bool
) -> tuple[list[Array], Failures] | None:
    """Run on a worker. Returns None to ask for the model."""
    models = vars(_worker).setdefault("models", {})
    if token not in models:
        if payload is None:
            return None
        with _loading:
            models[token] = cloudpickle.loads(payload)
        if len(models) > MODELS_KEPT:
            del models[next(iter(models))]
    failures: Failures = None if raising else []
    # What arrives may be unaligned or read-only, which compiled code cannot take.
    position, context = position.copy(), [value.copy() for value in context]
    with single_blas_thread(), np.errstate(all="ignore"):
        return models[token][name](position, context, failures), failures
