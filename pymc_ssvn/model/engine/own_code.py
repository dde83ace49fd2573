"""Calls the own code of an Op with no rule, such as a black box: point by point, or at once."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_ssvn.model.engine.by_jax import in_batches, in_double_precision
from pymc_ssvn.model.engine.indexing import perform
from pymc_ssvn.model.graph.ops import is_jax


class ModelError(Exception):
    """While a graph was being recorded, an Op's own code raised."""

    def __init__(self, raised: Exception) -> None:
        self.raised = raised


class Mishaps:
    """The rows of a batch that left the recorded path, and which no later Op sees."""

    def __init__(self) -> None:
        self.raised: dict[int, Exception] = {}
        self.reshaped: set[int] = set()  # an output had another shape than when it was recorded
        self.outputs: dict[int, dict[Apply, list[Any]]] = defaultdict(dict)  # by row, so far


def call(node: Apply, arguments: list[Any]) -> list[np.ndarray]:
    """Call an Op on copies, as it may alter its inputs or fill the same output again."""
    with in_double_precision() if is_jax(node.op) else nullcontext():
        found = perform(node, [x.copy() if isinstance(x, np.ndarray) else x for x in arguments])
    return [np.array(x, out.dtype) for x, out in zip(found, node.outputs, strict=True)]


def looped(node: Apply, key: Apply, varying: list[int], example: list[np.ndarray]) -> Callable:
    """Record an Op that is called at each point in turn.

    `example` has the outputs at the point that was recorded. `key` is the graph's own node.
    """
    shapes = [x.shape for x in example]

    def loop(mishaps: Mishaps, *values: Any) -> list[np.ndarray]:
        arguments, results = list(values), []
        for row in range(len(values[varying[0]])):
            found = example
            if row not in mishaps.raised and row not in mishaps.reshaped:
                for index in varying:
                    arguments[index] = values[index][row, ...]
                try:
                    found = mishaps.outputs[row][key] = call(node, arguments)
                except Exception as error:
                    mishaps.raised[row] = error
            if [x.shape for x in found] != shapes:
                mishaps.reshaped.add(row)
                found = example
            results.append(found)
        return [np.array(column) for column in zip(*results, strict=True)]

    return loop


def at_once(op: Any, varying: list[int], example: list[np.ndarray]) -> Callable:
    """Record an Op that takes a whole chunk in one call. If that raises, every row has."""

    def batched(mishaps: Mishaps, *values: Any) -> list[np.ndarray]:
        n_rows = len(values[varying[0]])
        try:
            if not mishaps.raised:
                found = _at_rows(op, varying, values, n_rows)
                return [x.astype(y.dtype) for x, y in zip(found, example, strict=True)]
        except Exception as error:
            mishaps.raised = dict.fromkeys(range(n_rows), error)
        return [x[None].repeat(n_rows, 0) for x in example]

    return batched


def _at_rows(op: Any, varying: list[int], values: tuple, n_rows: int) -> list[np.ndarray]:
    if is_jax(op):
        return in_batches(op.jax_func, tuple(varying), len(values))(*values)
    return op.at_rows(
        *(
            x.copy() if index in varying else np.broadcast_to(x, (n_rows, *np.shape(x)))
            for index, x in enumerate(values)
        )
    )
