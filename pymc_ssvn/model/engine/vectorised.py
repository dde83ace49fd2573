"""A graph that NumPy evaluates at a whole batch of points, with no compiler."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_ssvn.core.cost import Cost
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import CACHE_SIZED
from pymc_ssvn.model.engine.algebra import rows_times
from pymc_ssvn.model.engine.failures import Context, Failures, note_failure
from pymc_ssvn.model.engine.pointwise import Mishaps, ModelError
from pymc_ssvn.model.engine.tape import Batch, Program, UnbatchableError
from pymc_ssvn.model.engine.tracing import Tracer
from pymc_ssvn.model.graph.ops import opaque_nodes

PRODUCT_ROWS = 16  # enough to hide the time that it takes to read a large matrix
OVERHEADS = 4  # the least work in a chunk, over that of its calls, which a loop multiplies
LARGEST_ARRAY = 2**21  # elements; a chunk holds about ten such arrays at once


class Vectorised:
    """Evaluates a graph on batches.

    The leading inputs have a row for each point. The rest, the context, are common to all. With
    `rowwise`, no row's rounding depends on the others in its batch.
    """

    def __init__(
        self, inputs: list[Variable], outputs: list[Variable], check_bounds: bool, rowwise: bool
    ) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._check_bounds, self._rowwise = check_bounds, rowwise
        self._n_opaque = len(opaque_nodes(outputs))
        self.program: Program | None = None
        self.cost: Cost | None = None  # the program's, which outlives it in a pickle
        self.chunk_rows, self._opened = 1, dict[Apply, Any]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"program": None, "_opened": {}}

    def trace(self, values: Sequence[np.ndarray]) -> list[Any]:
        """Record the program at one point, with today's data, and return the outputs there."""
        # Freeing this teaches glibc to keep so much, and not to fault each chunk's pages in anew.
        np.empty(2 * LARGEST_ARRAY - CACHE_SIZED)
        inputs, outputs = self._recorded(values, {})
        self.program = program = Program(inputs, outputs)
        self.cost = program.cost
        least = PRODUCT_ROWS if rows_times in program.functions else 1
        least = max(least, int(OVERHEADS * program.cost.call / (program.cost.point + 1)))
        rows = min(max(CACHE_SIZED // program.widest, least), LARGEST_ARRAY // program.widest)
        # One black box may keep what it computed for another, such as its gradient.
        self.chunk_rows = max(rows, 1) if self._n_opaque < 2 else 1
        return _examples(outputs)

    def _recorded(self, values: Sequence[np.ndarray], made: Any) -> tuple[list[Batch], list[Any]]:
        tracer = Tracer(self._check_bounds, self._rowwise, self._opened, made)
        inputs = [Batch(np.array(value)[None]) for value in values]
        try:
            outputs = tracer.trace(dict(zip(self._inputs, inputs, strict=True)), self._outputs)
        except (ModelError, UnbatchableError):
            raise
        except Exception as error:  # a rule's fault, or one that PyTensor will explain better
            raise UnbatchableError(repr(error)) from error
        return [tracer.mishaps, tracer.generator, tracer.rows, *inputs], outputs

    def __call__(
        self,
        position: Array,
        context: Context,
        failures: Failures,
        *more: Array,
        rng: np.random.Generator | None = None,
    ) -> list[Array]:
        """Return each output stacked over the rows, NaN where the model raised."""
        n, start, first = len(position), 0, None
        while self.program is None and start < n:
            try:
                first = self.trace([position[start], *(x[start] for x in more), *context])
            except ModelError as error:
                note_failure(error.raised, position[start], failures)
                start += 1
        if self.program is None:
            shapes = [[size or 1 for size in out.type.shape] for out in self._outputs]
            return [np.full((n, *shape), np.nan) for shape in shapes]
        results = [np.empty((n, *shape)) for shape in self.program.shapes]
        if first is not None:
            for result, value in zip(results, first, strict=True):
                result[:start], result[start] = np.nan, value[0]
            start += bool(self._n_opaque)  # other graphs take that row again, to round as usual
        for begin in range(start, n, self.chunk_rows):
            rows = slice(begin, begin + self.chunk_rows)
            chunk, mishaps = position[rows], Mishaps()
            common = (x[None].repeat(len(chunk), axis=0) for x in context)
            found = self.program.run(mishaps, rng, chunk, chunk, *(x[rows] for x in more), *common)
            for result, value in zip(results, found, strict=True):
                result[rows] = value
            for row in mishaps.reshaped:  # it takes a path of its own, from where it left
                values = [chunk[row], *(x[begin + row] for x in more), *context]
                try:
                    found = _examples(self._recorded(values, mishaps.outputs[row])[1])
                except ModelError as error:
                    mishaps.raised[row] = error.raised
                    continue
                for result, value in zip(results, found, strict=True):
                    result[begin + row] = value[0]
            for row, raised in mishaps.raised.items():
                note_failure(raised, chunk[row], failures)
                for result in results:
                    result[begin + row] = np.nan
        return results


def _examples(outputs: list[Any]) -> list[Array]:
    return [x.example if isinstance(x, Batch) else np.asarray(x)[None] for x in outputs]
