"""Batches a `Blockwise`, by folding the axes that it repeats over into that of the points."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_ssvn.model.engine.elementwise import broadcast
from pymc_ssvn.model.engine.tape import Batch, Program, for_each_row, record, shape_of


def folded(
    node: Apply, inputs: list[Any], rows: Batch, generator: Batch, trace_core: Callable
) -> list[Any]:
    """Record a `Blockwise` as one call. `trace_core` records its core, as `scan` does."""
    n_axes = node.op.batch_ndim(node)
    stack = np.broadcast_shapes(*(shape_of(x)[:n_axes] for x in inputs))
    size, arguments, cores = math.prod(stack), [rows, generator], list[Any]()
    for x in inputs:
        core_shape = shape_of(x)[n_axes:]
        if isinstance(x, Batch) or math.prod(shape_of(x)[:n_axes]) > 1:
            arguments.append(for_each_row(broadcast(x, stack + core_shape), rows))
            cores.append(Batch(arguments[-1].example.reshape(size, *core_shape)[:1]))
        else:
            cores.append(np.reshape(x, core_shape))
    core_rows = Batch(np.zeros(1))
    results = [for_each_row(x, core_rows) for x in trace_core(cores, core_rows, generator)]
    core = Program([core_rows, generator, *(x for x in cores if isinstance(x, Batch))], results)

    def repeated(rows: np.ndarray, rng: Any, *values: np.ndarray) -> list[np.ndarray]:
        flat = (x.reshape(len(rows) * size, *x.shape[1 + n_axes :]) for x in values)
        found = core.run(np.zeros(len(rows) * size), rng, *flat)
        return [x.reshape(len(rows), *stack, *x.shape[1:]) for x in found]

    example = repeated(*(x.example for x in arguments))
    if not any(isinstance(x, Batch) for x in inputs):
        return [x[0] for x in example]
    work, inner_size = size * core.cost.point, size * core.widest
    whole = Batch(example, repeated, tuple(arguments), work, core.n_calls, inner_size)
    return [record(itemgetter(index), whole, weight=0) for index in range(len(results))]
