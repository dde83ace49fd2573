"""Makes and counts every call of the model: here, on threads or workers, or from a checkpoint."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_ssvn.core.cost import SECOND
from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.problem import Progress
from pymc_ssvn.core.threads import thread_pool
from pymc_ssvn.density.checkpoint import Checkpoint
from pymc_ssvn.density.density import Functions
from pymc_ssvn.density.failures import Failures
from pymc_ssvn.density.workers import Result, Workers, timed

COUNTS = ("n_logp", "n_grad", "n_hessian")
CURVATURES = ("user", "gauss-newton", "hessian")  # in the order of preference
# Any other function is a gradient.
COUNT_OF = {"logp": "n_logp", "reference": "n_logp"} | dict.fromkeys(CURVATURES, "n_hessian")
LOCAL = ("reference", "compiled", "rounding")  # the functions that no worker is sent
# A task is what a worker takes at once, and what is saved and shown when it is done. This long,
# it outweighs its overhead; a slower call goes alone, which balances uneven ones.
TASK_SECONDS = 0.03
WORTH_SHARING = SECOND / 500  # the cost of a batch, from which threads repay their overhead
FIRST_TASKS = 256  # at most, before a function has been timed
STALE_WORKERS = (
    "A worker gives a logp of {theirs} where this process gives {ours}. The likelihood may read a "
    "global variable, a module or a file that differs there. Restart the workers, and pass the "
    "likelihood what it needs as an argument or an attribute."
)


class Calls:
    """Evaluates functions by name."""

    functions: Functions

    def __init__(self, workers: Workers | None, checkpoint: Checkpoint | None) -> None:
        self.workers, self.checkpoint, self.progress = workers, checkpoint, Progress()
        self.counts = dict.fromkeys(COUNTS, 0)
        self.n_in_all = 0  # which taking the counts does not reset
        self.n_threads = 1
        self.doubts_workers = False  # so the next call that one makes is repeated here
        self._seconds_per_call: dict[str, float] = {}

    def use(self, functions: Functions) -> None:
        """Take these functions, as they are now, and give them to the workers."""
        self.functions = functions
        if self.workers and self.workers.reachable:
            self.workers.share({x: functions[x] for x in functions if x not in LOCAL})

    def take_counts(self) -> dict[str, int]:
        counts, self.counts = self.counts, dict.fromkeys(COUNTS, 0)
        return counts

    def __call__(self, name: str, rows: Array, failures: Failures) -> list[Array]:
        """Evaluate a function at each row."""
        function, checkpoint = self.functions[name], self.checkpoint
        is_one_task = len(rows) == 1 or function.cost.of(len(rows)) < WORTH_SHARING
        if failures is None or (
            is_one_task and not (checkpoint or self.workers or function.fails_together)
        ):
            self._count(name, len(rows))
            return function(rows, failures)
        parts, todo = [], np.arange(len(rows))
        if checkpoint is not None:
            is_known, outputs = checkpoint.recall(name, rows)
            if is_known.any():
                if name not in CURVATURES:
                    checkpoint.verify(rows[is_known], outputs[0], partial(self._again, name))
                parts, todo = [(todo[is_known], outputs)], todo[~is_known]
                self._count(name, int(is_known.sum()))
        for task, result in self._tasks(name, rows, todo):
            self._count(name, len(task))
            if result.failures and function.fails_together and len(task) > 1:
                parts += [(x, self(name, rows[x], failures)) for x in np.array_split(task, 2)]
                continue
            if checkpoint is not None:
                checkpoint.save(name, rows[task], result.outputs, result.failures)
            parts.append((task, result.outputs))
            failures += result.failures
        failures.sort(key=lambda failure: failure.position.tobytes())  # workers end in any order
        tasks, by_task = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(tasks))
        return [np.concatenate(output)[order] for output in zip(*by_task, strict=True)]

    def _count(self, name: str, n: int) -> None:
        self.counts[COUNT_OF.get(name, "n_grad")] += n
        self.n_in_all += n
        self.progress.add_calls(n)

    def _again(self, name: str, rows: Array) -> Array:
        """Find logp by a function whose calls are counted and stored already."""
        logp = np.empty(len(rows))
        for task, result in self._tasks(name, rows, np.arange(len(rows))):
            logp[task] = result.outputs[0]
            for failure in result.failures[:1]:  # which says more than that the file differs
                self.functions[name](failure.position[None], None)
        return logp

    def _tasks(self, name: str, rows: Array, todo: Index) -> Iterator[tuple[Index, Result]]:
        """Evaluate some of the rows, task by task, and note how long a call takes."""
        is_remote = self.workers and self.workers.reachable and len(todo) > 1 and name not in LOCAL
        for task, result in (self._on_workers if is_remote else self._here)(name, rows, todo):
            self._seconds_per_call[name] = result.seconds / len(task)
            yield task, result

    def _on_workers(self, name: str, rows: Array, todo: Index) -> Iterator[tuple[Index, Result]]:
        assert self.workers is not None
        tasks = _split(todo, self._task_rows(name, -(-len(todo) // FIRST_TASKS)))
        for index, result in self.workers.map(name, [rows[task] for task in tasks]):
            if self.doubts_workers and name not in CURVATURES:
                self._repeat_here(rows[tasks[index]], result.outputs[0])
            yield tasks[index], result

    def _here(self, name: str, rows: Array, todo: Index) -> Iterator[tuple[Index, Result]]:
        function = self.functions[name]
        if function.is_thread_safe and self.n_threads > 1:  # NumPy releases the GIL
            share = -(-len(todo) // self.n_threads)
            tasks = _split(todo, self._whole_chunks(name, share))
            results = thread_pool(self.n_threads).map(lambda x: timed(function, rows[x]), tasks)
            yield from zip(tasks, results, strict=True)
            return
        while len(todo):
            task, todo = np.split(todo, [self._task_rows(name, 1)])
            yield task, timed(function, rows[task])

    def _task_rows(self, name: str, untimed: int) -> int:
        """Size a task by the time that a call takes; or as one call, if its rows fail together."""
        seconds = self._seconds_per_call.get(name)
        n_rows = int(TASK_SECONDS / seconds) if seconds else untimed
        return self._whole_chunks(name, 1 if self.functions[name].fails_together else n_rows)

    def _whole_chunks(self, name: str, n_rows: int) -> int:
        size = self.functions[name].chunk_rows
        return size * max(-(-n_rows // size), 1)

    def _repeat_here(self, rows: Array, logp: Array) -> None:
        """Check a worker's result here, as what a black box imports may be stale there."""
        if len(finite := np.flatnonzero(np.isfinite(logp))):
            self.doubts_workers = False
            ours, theirs = self("logp", rows[finite[:1]], None)[0].item(), logp[finite[0]]
            if not np.isclose(ours, theirs, rtol=1e-6, atol=1e-3):
                raise ValueError(STALE_WORKERS.format(theirs=theirs, ours=ours))


def _split(rows: Index, size: int) -> list[Index]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]
