"""Makes and counts every call of a compiled function: here, on workers or from a checkpoint."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Leapfrogged
from pymc_ssvn.model.checkpoint import Checkpoint
from pymc_ssvn.model.compiled import BatchFunction, Context, Evaluator, Failures
from pymc_ssvn.model.workers import Result, Workers

COUNTS = ("n_logp", "n_grad", "n_hessian")
COUNT_OF = {"logp": "n_logp", "gradient": "n_grad"}  # any other function is a curvature
# A chunk is what a worker takes at once, and what is saved and shown when it is done. This long,
# it outweighs the overhead of a task; a slower call goes alone, which balances uneven ones.
CHUNK_SECONDS = 0.03
FIRST_CHUNKS = 256  # at most, before a function has been timed


class Calls:
    """`on_progress` is told how many calls have just been made."""

    def __init__(
        self,
        functions: Mapping[str, Evaluator],
        workers: Workers | None,
        checkpoint: Checkpoint | None,
        on_progress: Callable[[int], None],
    ) -> None:
        self._functions, self.workers, self.checkpoint = functions, workers, checkpoint
        self._on_progress, self._can_compile = on_progress, True
        self.counts = dict.fromkeys(COUNTS, 0)
        self._seconds_per_call: dict[str, float] = {}

    def take_counts(self) -> dict[str, int]:
        counts, self.counts = self.counts, dict.fromkeys(COUNTS, 0)
        return counts

    def __call__(
        self, name: str, position: Array, context: Context, failures: Failures
    ) -> list[Array]:
        self.counts[COUNT_OF.get(name, "n_hessian")] += len(position)
        if failures is None or (len(position) == 1 and self.checkpoint is None):
            self._on_progress(len(position))
            return self._functions[name](position, context, failures)

        parts, rows = [], np.arange(len(position))
        if self.checkpoint is not None:
            known, outputs = self.checkpoint.recall(name, position, context, failures)
            parts, rows = [(rows[known], outputs)] * bool(outputs), rows[~known]
            self._on_progress(len(position) - len(rows))
        for chunk, (outputs, failed, seconds) in self._evaluate(name, position, rows, context):
            self._seconds_per_call[name] = seconds / len(chunk)
            if self.checkpoint is not None:
                self.checkpoint.save(name, position[chunk], context, outputs, failed)
            self._on_progress(len(chunk))
            parts.append((chunk, outputs))
            failures += failed
        failures.sort(key=lambda failure: failure.position.tobytes())  # workers end in any order
        if len(parts) == 1:
            return parts[0][1]
        chunks, by_chunk = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(chunks))
        return [np.concatenate(output)[order] for output in zip(*by_chunk, strict=True)]

    def leapfrog(
        self, context: Context, position: Array, drift: Array, root: tuple, *steps: Any
    ) -> Leapfrogged | None:
        """Take gradients in a compiled loop. None if that cannot be done, or the model raised."""
        gradient = self._functions["gradient"]
        if self.checkpoint is not None or not isinstance(gradient, BatchFunction):
            return None
        if not self._can_compile or (jitted := gradient.jitted(context)) is None:
            return None
        from pymc_ssvn.model.leapfrog import leapfrog_loop  # only such a model needs Numba

        (squared_step, n_steps, floor), n, calls = steps, len(position), np.zeros(1, dtype=np.intp)
        gradients, kick = np.empty((2, *drift.shape))
        state = position.copy(), np.empty(n), gradients, drift.copy(), kick
        squares = np.zeros(n) + np.ravel(squared_step)
        loop, arguments = leapfrog_loop(jitted[0]), jitted[1]
        try:
            return *state, loop(arguments, state, root, squares, n_steps, floor, calls)
        except Exception as error:  # the plain loop knows what to do if the model raises
            self._can_compile &= not type(error).__module__.startswith("numba")
            return None
        finally:
            self.counts["n_grad"] += calls.item()
            self._on_progress(calls.item())

    def _evaluate(
        self, name: str, position: Array, rows: Index, context: Context
    ) -> Iterator[tuple[Index, Result]]:
        if self.workers is not None and self.workers.reachable and len(rows) > 1:
            size = self._chunk_size(name) or -(-len(rows) // FIRST_CHUNKS)
            chunks = [rows[start : start + size] for start in range(0, len(rows), size)]
            for index, result in self.workers.map(name, [position[c] for c in chunks], context):
                yield chunks[index], result
            return
        while len(rows):
            size, start = self._chunk_size(name) or 1, time.perf_counter()
            chunk, rows = rows[:size], rows[size:]
            failed: list = []
            outputs = self._functions[name](position[chunk], context, failed)
            yield chunk, Result(outputs, failed, time.perf_counter() - start)

    def _chunk_size(self, name: str) -> int | None:
        seconds = self._seconds_per_call.get(name)
        return max(int(CHUNK_SECONDS / seconds), 1) if seconds else None
