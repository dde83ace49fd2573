"""A graph that NumPy evaluates at a whole batch of points, with no compiler."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import CACHE_SIZED
from pymc_ssvn.density.failures import Failures, note_failure
from pymc_ssvn.model.engine.algebra import PRODUCT_ROWS, rows_times
from pymc_ssvn.model.engine.linear import with_products
from pymc_ssvn.model.engine.own_code import Mishaps, ModelError
from pymc_ssvn.model.engine.tape import (
    Batch,
    Program,
    UnbatchableError,
    as_floats,
    in_single_precision,
)
from pymc_ssvn.model.engine.tracing import Tracer
from pymc_ssvn.model.graph.ops import batch_limit, opaque_nodes

OVERHEADS = 4  # the least work in a chunk, over that of its calls, which a loop multiplies
LARGEST_ARRAY = 2**21  # elements; a chunk holds about ten such arrays at once


class Vectorised:
    """Evaluates a graph of one `row` on batches of them.

    With `rowwise`, no row's rounding depends on the others in its batch. There is a
    `batch_limit` if the graph has black boxes, and all of them take batches.
    """

    def __init__(
        self, row: Variable, outputs: list[Variable], check_bounds: bool, rowwise: bool
    ) -> None:
        self._row, self._outputs = row, outputs
        self._dtypes = [as_floats(output.dtype) for output in outputs]
        self._check_bounds, self._rowwise = check_bounds, rowwise
        limits = [batch_limit(node.op) or 0 for node in opaque_nodes(outputs)]
        self._n_opaque, self.batch_limit = len(limits), min(limits, default=0)
        self.program: Program | None = None
        self._stands_in = self._is_single = False
        self.chunk_rows, self._opened = 1, dict[Apply, Any]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"program": None, "_opened": {}}

    def trace(self, row: Array) -> list[Any]:
        """Record the program at one point, with today's data, and return the outputs there."""
        # Freeing this teaches glibc to keep so much, and not to fault each chunk's pages in anew.
        np.empty(2 * LARGEST_ARRAY - CACHE_SIZED)
        inputs, outputs = self._recorded(row, {})
        if self._stands_in and isinstance(output := outputs[0], Batch) and output.function:
            output = with_products(output)
            outputs = [in_single_precision(inputs[-1], output) if self._is_single else output]
        self._use(Program(inputs, outputs))
        return _examples(outputs)

    def stand_in(self, is_single: bool) -> "Vectorised":
        """Make one that gives the last output alone, quickly and with another rounding."""
        quick = Vectorised(self._row, self._outputs[-1:], self._check_bounds, rowwise=False)
        quick._stands_in, quick._is_single, quick._opened = True, is_single, self._opened
        return quick

    def _use(self, program: Program) -> None:
        """Size the chunks to fit the cache, unless a matrix or the overhead needs longer ones."""
        self.program, widest = program, program.widest
        products = (x for x in program.steps if x.function is rows_times)
        least = min(max((x.arguments[1].size for x in products), default=0) // widest, PRODUCT_ROWS)
        least = max(least, int(OVERHEADS * program.cost.call / (program.cost.point + 1)))
        rows = min(max(CACHE_SIZED // widest, least), LARGEST_ARRAY // widest)
        # One black box may keep what it computed for another, such as its gradient.
        self.chunk_rows = self.batch_limit or (max(rows, 1) if self._n_opaque < 2 else 1)

    def _recorded(self, row: Array, made: Any) -> tuple[list[Batch], list[Any]]:
        tracer = Tracer(self._check_bounds, self._rowwise, self.batch_limit > 0, self._opened, made)
        varying = Batch(row[None].copy())
        try:
            outputs = tracer.trace({self._row: varying}, self._outputs)
        except (ModelError, UnbatchableError):
            raise
        except Exception as error:  # a rule's fault, or one that PyTensor will explain better
            raise UnbatchableError(repr(error)) from error
        return [tracer.mishaps, tracer.generator, tracer.rows, varying], outputs

    def __call__(
        self, rows: Array, failures: Failures, rng: np.random.Generator | None = None
    ) -> list[Array]:
        """Return each output stacked over the rows, NaN where the model raised."""
        if self.program is None:
            return self._while_tracing(rows, failures, rng)
        results = [
            np.empty((len(rows), *shape), dtype)
            for shape, dtype in zip(self.program.shapes, self._dtypes, strict=True)
        ]
        for begin in range(0, len(rows), self.chunk_rows):
            chunk, mishaps = rows[begin : begin + self.chunk_rows], Mishaps()
            found = self.program.run(mishaps, rng, chunk, chunk)
            for result, value in zip(results, found, strict=True):
                result[begin : begin + self.chunk_rows] = value
            for row in mishaps.reshaped:  # it takes a path of its own, from where it left
                try:
                    found = _examples(self._recorded(chunk[row], mishaps.outputs[row])[1])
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

    def _while_tracing(
        self, rows: Array, failures: Failures, rng: np.random.Generator | None
    ) -> list[Array]:
        """Record the program at the first row where the model does not raise, and go on."""
        for index, row in enumerate(rows):
            try:
                first = self.trace(row)
            except ModelError as error:
                note_failure(error.raised, row, failures)
                continue
            # A black box is spared that row. Other graphs take it again, to round as usual.
            n_kept = int(self._n_opaque > 0)
            rest = self(rows[index + n_kept :], failures, rng)
            return [
                np.concatenate([np.full((index, *x.shape[1:]), np.nan), x[:n_kept], others])
                for x, others in zip(first, rest, strict=True)
            ]
        shapes = [[size or 1 for size in out.type.shape] for out in self._outputs]
        return [np.full((len(rows), *shape), np.nan) for shape in shapes]


def _examples(outputs: list[Any]) -> list[Array]:
    return [x.example if isinstance(x, Batch) else np.asarray(x)[None] for x in outputs]
