"""Batches of the Ops that move elements about.

Such an Op is run once on the elements' own numbers. That shows where each goes, whatever kind of
indexing it does.
"""

import math
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.model.engine.elementwise import broadcast, cast
from pymc_ssvn.model.engine.tape import Batch, UnbatchableError, record, shape_of


def perform(node: Apply, inputs: Any) -> list[Any]:
    """Evaluate one node at one point, by its Op's own Python code."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _vary(values: tuple) -> bool:
    return any(isinstance(x, Batch) for x in values)


def allocate(node: Apply, x: Any, *shape: Any) -> Any:
    return None if _vary(shape) else broadcast(x, tuple(map(int, shape)))


def gather(node: Apply, x: Any, *structure: Any) -> Any:
    if _vary(structure):
        return _gather_by_step(node, x, structure) if _are_common(node, structure) else None
    return [_taken(x, np.asarray(found)) for found in perform(node, [_numbered(x), *structure])]


def _are_common(node: Apply, indices: tuple) -> bool:
    """Whether these are indices that vary with the step of a `scan` alone."""
    is_indexing = "Subtensor" in type(node.op).__name__
    return is_indexing and all(x.is_common for x in indices if isinstance(x, Batch))


def _numbers_by_step(node: Apply, x: Any, indices: tuple) -> Batch:
    """Record the numbers of the elements that such indices pick."""
    numbered, varies = _numbered(x), [isinstance(index, Batch) for index in indices]

    def numbers(*values: Any) -> Index:
        picks = [value[0] if v else value for value, v in zip(values, varies, strict=True)]
        found = np.asarray(numbered[_as_index(node, picks)])
        return found[None].repeat(len(values[varies.index(True)]), 0)

    return record(numbers, *indices, weight=0)


def _as_index(node: Apply, indices: Any) -> tuple:
    if hasattr(node.op, "idx_list"):
        return indices_from_subtensor(list(indices), node.op.idx_list)
    return tuple(indices)


def _gather_by_step(node: Apply, x: Any, indices: tuple) -> Batch:
    numbers = _numbers_by_step(node, x, indices)
    numbers = record(of_fixed_shape, numbers, shape_of(numbers), weight=0)

    def gathered(x: Array, numbers: Index) -> Array:
        return x.take(numbers[0], 1) if len(x) > 1 else x.take(numbers)

    return record(gathered, _flat(x), numbers, weight=0, extra=numbers.size)


def of_fixed_shape(numbers: Index, shape: tuple[int, ...]) -> Index:
    """Check a selection in a `scan`, whose steps are all recorded with the first one's shapes."""
    if numbers.shape[1:] != shape:
        raise UnbatchableError("a shape that changes within a scan")
    return numbers


def _scatter_by_step(node: Apply, x: Any, y: Any, indices: tuple) -> Batch:
    numbers, dtype = _numbers_by_step(node, x, indices), node.inputs[0].dtype
    y_shape = (1,) * (len(shape_of(numbers)) - len(shape_of(y))) + shape_of(y)

    def scattered(x: Array, y: Array, numbers: Index) -> Array:
        places: Any = slice(None), numbers[0]
        result = np.empty((len(numbers), x.shape[1]), dtype)
        result[...], y = x, y.reshape(len(y), *y_shape)
        if node.op.set_instead_of_inc:
            result[places] = y
        elif numbers.ndim == 1 or getattr(node.op, "ignore_duplicates", False):
            result[places] += y
        else:
            np.add.at(result, places, y)
        return result

    result = record(scattered, _flat(x), _flat(cast(y, dtype)), numbers, weight=1.5)
    return _taken(result, _numbered(x))


def _taken(x: Batch, numbers: Index) -> Any:
    shape, size, columns = numbers.shape, x.size, _as_slice(numbers.ravel())
    if not numbers.size:
        return np.empty(shape, x.example.dtype)
    if not isinstance(columns, slice):
        x = x if len(shape_of(x)) == 1 else record(np.ndarray.reshape, x, (-1, size), weight=0)
        return record(np.ndarray.take, x, numbers, 1, weight=0, extra=numbers.size)
    if numbers.size < size:
        if len(shape_of(x)) != 1:
            x = record(np.ndarray.reshape, x, (-1, size), weight=0)
        x = record(itemgetter((slice(None), columns if shape else columns.start)), x, weight=0)
    return x if shape_of(x) == shape else record(np.ndarray.reshape, x, (-1, *shape), weight=0)


def scatter(node: Apply, x: Any, y: Any, *indices: Any) -> Any:
    """Set or increment a part of `x`."""
    if _vary(indices):
        return _scatter_by_step(node, x, y, indices) if _are_common(node, indices) else None
    numbers = np.asarray(_numbered(x)[_as_index(node, indices)])
    dtype = node.inputs[0].dtype
    if not numbers.size:
        return x
    y, numbers = _flat(broadcast(cast(y, dtype), numbers.shape)), numbers.ravel()
    replaces = node.op.set_instead_of_inc
    if not (replaces or getattr(node.op, "ignore_duplicates", False)):
        y, numbers = _summed(y, numbers)
    replaces |= not isinstance(x, Batch) and not x.any()
    result = record(scattered, _flat(x), y, _as_slice(numbers), replaces, weight=1.5)
    return _taken(result, _numbered(x))


def scattered(x: Array, y: Array, columns: slice | Index, replaces: bool) -> Array:
    result = np.empty((max(len(x), len(y)), x.shape[1]), y.dtype)
    result[...] = x
    if replaces:
        result[:, columns] = y
    else:
        result[:, columns] += y
    return result


def _summed(y: Any, numbers: Index) -> tuple[Any, Index]:
    """Add up the columns that go to one place, which is far quicker than `np.add.at`."""
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    if len(distinct) == len(numbers):
        return y, numbers
    y = _taken(y, order) if isinstance(y, Batch) else y[:, order]
    return record(np.add.reduceat, y, firsts, 1, weight=1, extra=10 * len(firsts)), distinct


def shuffle(node: Apply, x: Batch) -> Any:
    own, order = shape_of(x), node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    if kept != sorted(kept):
        axes = (0, *(1 + axis for axis in (*kept, *sorted({*range(len(own))} - {*kept}))))
        x = record(np.ndarray.transpose, x, axes, weight=0)
    shape = tuple(1 if axis == "x" else own[axis] for axis in order)
    if not x.size:
        return np.empty(shape, x.example.dtype)
    return x if shape_of(x) == shape else record(np.ndarray.reshape, x, (-1, *shape), weight=0)


def join(node: Apply, *parts: Any) -> Batch:
    axis, *pieces = (node.op.axis, *parts) if hasattr(node.op, "axis") else parts
    axis, dtype = int(axis) % node.outputs[0].type.ndim, node.outputs[0].type.dtype
    shape, ends = list(shape_of(pieces[0])), np.cumsum([shape_of(x)[axis] for x in pieces]).tolist()
    shape[axis], lead = ends[-1], (slice(None),) * (axis + 1)
    places = [(*lead, slice(start, end)) for start, end in zip([0, *ends], ends, strict=False)]
    return _assembled(pieces, places, shape, dtype)


def make_vector(node: Apply, *parts: Any) -> Batch:
    places = [(slice(None), index) for index in range(len(parts))]
    return _assembled(parts, places, [len(parts)], node.op.dtype)


def _assembled(parts: Any, places: list[Any], shape: list[int], dtype: str) -> Batch:
    first = next(index for index, part in enumerate(parts) if isinstance(part, Batch))
    return record(assembled, places, shape, first, *(cast(part, dtype) for part in parts))


def assembled(places: list[Any], shape: list[int], first: int, *parts: Array) -> Array:
    """Put each part in its place. The `first` to vary has the length of the batch."""
    result = np.empty((len(parts[first]), *shape), parts[first].dtype)
    for place, part in zip(places, parts, strict=True):
        result[place] = part
    return result


def _numbered(value: Any) -> Index:
    return np.arange(math.prod(shape_of(value))).reshape(shape_of(value))


def _flat(value: Any) -> Any:
    """Flatten to a row for each point, or to one for all."""
    if isinstance(value, Batch):
        return _taken(value, np.arange(value.size))
    return np.reshape(value, (1, -1))


def _as_slice(numbers: Index) -> slice | Index:
    is_run = len(numbers) and (np.diff(numbers) == 1).all()
    return slice(int(numbers[0]), int(numbers[-1]) + 1) if is_run else numbers
