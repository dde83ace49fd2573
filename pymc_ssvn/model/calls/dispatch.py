"""Makes and counts every call of the model: here, on threads or workers, or from a checkpoint."""

import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.model.calls.checkpoint import Checkpoint
from pymc_ssvn.model.calls.workers import Result, Workers, timed
from pymc_ssvn.model.engine.failures import Context, Evaluator, Failure, Failures

COUNTS = ("n_logp", "n_grad", "n_hessian")
# Any other function is a curvature.
COUNT_OF = {"logp": "n_logp", "reference": "n_logp", "gradient": "n_grad"}
# A task is what a worker takes at once, and what is saved and shown when it is done. This long,
# it outweighs its overhead; a slower call goes alone, which balances uneven ones.
TASK_SECONDS = 0.03
FIRST_TASKS = 256  # at most, before a function has been timed
STALE_WORKERS = (
    "A worker gives a logp of {theirs} where this process gives {ours}. The likelihood may read a "
    "global variable, a module or a file that differs there. Restart the workers, and pass the "
    "likelihood what it needs as an argument or an attribute."
)


class Calls:
    """Evaluates the `functions` by name. `on_progress` is told how many calls were just made."""

    def __init__(
        self,
        workers: Workers | None,
        checkpoint: Checkpoint | None,
        on_progress: Callable[[int], None],
    ) -> None:
        self.functions: Mapping[str, Evaluator] = {}
        self.workers, self.checkpoint = workers, checkpoint
        self._on_progress = on_progress
        self.counts = dict.fromkeys(COUNTS, 0)
        self.n_threads, self.doubts_workers = 1, False
        self._seconds_per_call: dict[str, float] = {}

    def take_counts(self) -> dict[str, int]:
        counts, self.counts = self.counts, dict.fromkeys(COUNTS, 0)
        return counts

    def count(self, name: str, n: int) -> None:
        self.counts[COUNT_OF.get(name, "n_hessian")] += n
        self._on_progress(n)

    def __call__(
        self, name: str, position: Array, context: Context, failures: Failures, fresh: bool = False
    ) -> list[Array]:
        """Evaluate a function at each row.

        With `fresh`, the checkpoint is neither read nor written.
        """
        checkpoint = None if fresh else self.checkpoint
        if failures is None or (len(position) == 1 and checkpoint is None):
            self.count(name, len(position))
            return self.functions[name](position, context, failures)

        parts, rows = [], np.arange(len(position))
        if checkpoint is not None:
            known, outputs = checkpoint.recall(name, position, context, failures)
            parts, rows = [(rows[known], outputs)] * bool(outputs), rows[~known]
            self.count(name, len(position) - len(rows))
        for task, (outputs, failed, seconds) in self._evaluate(name, position, rows, context):
            self._seconds_per_call[name] = seconds / len(task)
            if checkpoint is not None:
                checkpoint.save(name, position[task], context, outputs, failed)
            self.count(name, len(task))
            parts.append((task, outputs))
            failures += failed
        failures.sort(key=lambda failure: failure.position.tobytes())  # workers end in any order
        if len(parts) == 1:
            return parts[0][1]
        tasks, by_task = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(tasks))
        return [np.concatenate(output)[order] for output in zip(*by_task, strict=True)]

    def _evaluate(
        self, name: str, position: Array, rows: Index, context: Context
    ) -> Iterator[tuple[Index, Result]]:
        function = self.functions[name]
        fixed = getattr(function, "task_rows", None)
        if self.workers and self.workers.reachable and len(rows) > 1 and name != "reference":
            tasks = _split(rows, fixed or self._timed_rows(name) or -(-len(rows) // FIRST_TASKS))
            for index, result in self.workers.map(name, [position[t] for t in tasks], context):
                if self.doubts_workers and name in COUNT_OF:
                    self._repeat_here(position[tasks[index]], context, result.outputs[0])
                yield tasks[index], result
        elif fixed and self.n_threads > 1 and len(rows) > fixed:
            tasks, threads = _split(rows, fixed), ThreadPoolExecutor(self.n_threads)
            try:  # NumPy releases the GIL
                results = threads.map(lambda task: timed(function, position[task], context), tasks)
                yield from zip(tasks, results, strict=True)
            finally:
                threads.shutdown(cancel_futures=True)
        else:
            while len(rows):
                size, start = fixed or self._timed_rows(name) or 1, time.perf_counter()
                task, rows, failed = rows[:size], rows[size:], list[Failure]()
                outputs = function(position[task], context, failed)
                yield task, Result(outputs, failed, time.perf_counter() - start)

    def _timed_rows(self, name: str) -> int | None:
        seconds = self._seconds_per_call.get(name)
        return max(int(TASK_SECONDS / seconds), 1) if seconds else None

    def _repeat_here(self, position: Array, context: Context, logp: Array) -> None:
        """Check a worker's result here, as what a black box imports may be stale there."""
        if len(rows := np.flatnonzero(np.isfinite(logp))):
            self.doubts_workers = False
            ours = self("logp", position[rows[:1]], context, None)[0].item()
            if not np.isclose(ours, logp[rows[0]], rtol=1e-6, atol=1e-3):
                raise ValueError(STALE_WORKERS.format(theirs=logp[rows[0]], ours=ours))


def _split(rows: Index, size: int) -> list[Index]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]
