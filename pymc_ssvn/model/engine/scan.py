"""Steps a whole batch through a `scan`, whose inner graph is recorded once."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.type import RandomType

from pymc_ssvn.model.engine.elementwise import cast
from pymc_ssvn.model.engine.indexing import of_fixed_shape
from pymc_ssvn.model.engine.tape import (
    Batch,
    Program,
    UnbatchableError,
    for_each_row,
    made_by,
    record,
    recorded_from,
    shape_of,
)
from pymc_ssvn.model.graph.ops import core_of


class Output(NamedTuple):
    """One of a scan's outputs: a circular buffer with a row for each of the latest steps."""

    initial: Any  # the whole buffer, or its length if the output has no past
    reads: tuple[int, ...] = ()
    writes: tuple[int, ...] = (0,)

    @property
    def lag(self) -> int:
        return -min(self.reads, default=0)


def scan(
    node: Apply, inputs: list[Any], rows: Batch, generator: Batch, trace_step: Callable
) -> list[Any]:
    """Record a scan as one call. `trace_step` records its inner graph, for these inner inputs.

    `rows` is any value that has the length of the batch. All draws come from the one `generator`,
    so a zero stands in for each of the graph's own.
    """
    op, n_steps = core_of(node.op), inputs[0]
    info, is_random = op.info, [isinstance(x.type, RandomType) for x in node.inputs]
    inputs = [
        for_each_row(np.zeros(()), rows) if drop else x
        for x, drop in zip(inputs, is_random, strict=True)
    ]
    lengths = op.outer_nitsot(inputs)
    if any(isinstance(x, Batch) for x in (n_steps, *lengths)) or n_steps < 1:
        raise UnbatchableError("the length of a scan")
    sequences, fixed = op.outer_seqs(inputs), op.outer_non_seqs(inputs)
    last_values = [_with_time_axis(x) for x in op.outer_untraced_sit_sot(inputs)]
    outputs = [
        *map(Output, op.outer_mitmot(inputs), info.mit_mot_in_slices, info.mit_mot_out_slices),
        *map(Output, op.outer_mitsot(inputs), info.mit_sot_in_slices),
        *map(Output, op.outer_sitsot(inputs), info.sit_sot_in_slices),
        *(Output(int(length)) for length in lengths),
        *(Output(value, (-1,)) for value in last_values),
    ]

    # Record one step, at the values of the first.
    elements = [Batch(_first_row(x, 0), is_common=not isinstance(x, Batch)) for x in sequences]
    pasts = [Batch(_first_row(x.initial, x.lag + tap)) for x in outputs for tap in x.reads]
    unchanging = [Batch(x.example) if isinstance(x, Batch) else x for x in fixed]
    results = trace_step([*elements, *pasts, *unchanging])
    kinds = [getattr(out, "dtype", "float64") for out in node.outputs]
    dtypes = [kind for kind, x in zip(kinds, outputs, strict=True) for _ in x.writes]
    results = [for_each_row(cast(x, dtype), rows) for x, dtype in zip(results, dtypes, strict=True)]
    varying = [x for x in unchanging if isinstance(x, Batch)]
    # No result depends on a selection that is empty at first, or whose shape alone is used.
    checks = [x for x in recorded_from(elements) if made_by(x, of_fixed_shape)]
    step = Program([rows, *elements, *pasts, *varying, generator], [*results, *checks])

    loop = Loop(step.run, int(n_steps), len(sequences), [_outline(x) for x in outputs])
    arrays = [*sequences, *(x.initial for x in outputs if x.reads)]
    arguments = [rows, *(for_each_row(x, rows) for x in arrays)]
    arguments += [*(x for x in fixed if isinstance(x, Batch)), generator]
    example = loop(*(x.example for x in arguments))
    if any(isinstance(x, Batch) for x in inputs):
        whole = Batch(example, loop, tuple(arguments), inner_size=step.widest)
        whole.work = loop.n_steps * (step.cost.point + sum(x.size for x in results))
        whole.n_calls = loop.n_steps * (step.n_calls + len(results))
        found = [record(itemgetter(index), whole, weight=0) for index in range(len(outputs))]
    else:
        found = [x[0] for x in example]
    n_traced = len(outputs) - len(last_values)
    return found[:n_traced] + [_without_time_axis(x) for x in found[n_traced:]]


@dataclass(frozen=True, eq=False)
class Loop:
    """Calls `step` for each row of the sequences. Each of the `outputs` has only its length."""

    step: Callable
    n_steps: int
    n_sequences: int
    outputs: list[Output]

    def __call__(self, rows: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray]:
        """Take the sequences, the buffers of the outputs with a past, and the fixed inputs."""
        remaining = iter(arguments)
        sequences = [_by_step(next(remaining)) for _ in range(self.n_sequences)]
        buffers: list[list[Any]] = [
            _by_step(next(remaining)) if x.reads else [None] * x.initial for x in self.outputs
        ]
        fixed = list(remaining)
        reads = [(x, 0, self.n_steps) for x in sequences]
        writes = []
        for buffer, output in zip(buffers, self.outputs, strict=True):
            reads += [(buffer, output.lag + tap, len(buffer)) for tap in output.reads]
            writes += [(buffer, output.lag + tap, len(buffer)) for tap in output.writes]
        for t in range(self.n_steps):
            values = [buffer[(t + ahead) % length] for buffer, ahead, length in reads]
            results = self.step(rows, *values, *fixed)
            for (buffer, ahead, length), result in zip(writes, results, strict=False):
                buffer[(t + ahead) % length] = result
        return list(map(self._in_order, buffers, self.outputs))

    def _in_order(self, buffer: list[np.ndarray], output: Output) -> np.ndarray:
        """Stack a buffer from its oldest row. Rows that no step has reached are zero."""
        n_filled = self.n_steps + output.lag
        if output.writes == (0,):  # a gradient's own buffers are not circular
            oldest = n_filled % len(buffer) if n_filled > len(buffer) else 0
            unreached = [np.zeros_like(buffer[0])] * (len(buffer) - n_filled)
            buffer = buffer[oldest:n_filled] + buffer[:oldest] + unreached
        return np.array(buffer).swapaxes(0, 1)


def _by_step(batch: np.ndarray) -> list[np.ndarray]:
    """Split a batch along time. Each step's values lie together in memory, unless all are one."""
    by_step = batch.swapaxes(0, 1)
    return list(np.ascontiguousarray(by_step) if batch.strides[0] else by_step)


def _outline(output: Output) -> Output:
    return output._replace(initial=shape_of(output.initial)[0]) if output.reads else output


def _first_row(value: Any, index: int) -> np.ndarray:
    example = value.example if isinstance(value, Batch) else value[None]
    return example[:, index % example.shape[1]]


def _with_time_axis(value: Any) -> Any:
    if isinstance(value, Batch):
        return record(np.expand_dims, value, 1, weight=0)
    return np.asarray(value)[None]


def _without_time_axis(value: Any) -> Any:
    if isinstance(value, Batch):
        return record(np.ndarray.squeeze, value, 1, weight=0)
    return value[0, ...]
