"""Folds each run of gathers, sums and products with constants into one matrix product.

A linear predictor then takes one call, and so does its share of the gradient. That changes the
rounding, and can spread a NaN along a row, so it serves stand-ins for the gradient alone.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_ssvn.core.cost import NUMPY_CALL
from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.algebra import PRODUCT_ROWS, rows_times
from pymc_ssvn.model.engine.elementwise import filled
from pymc_ssvn.model.engine.indexing import assembled, scattered
from pymc_ssvn.model.engine.tape import Batch, in_order, record, replayed, shape_of

MOVES = {np.ndarray.take, np.ndarray.reshape, np.ndarray.swapaxes, np.ndarray.transpose}
MOVES |= {np.ndarray.squeeze, np.expand_dims, np.ascontiguousarray, filled}
SUMS = {np.add, np.subtract, np.negative, scattered, assembled}
LARGEST_MATRIX = 2**19  # entries; a larger one leaves the cache, and is a whole product by itself
DENSE_WORK = 0.02  # for each entry of a matrix that fits the cache
SPARSE_CALLS = 10  # of NumPy, which take as long as SciPy's checks


class Affine(NamedTuple):
    """A flat value, as an offset and a matrix for each value that it is linear in."""

    terms: dict[Batch, sparse.csr_array]
    offset: Array
    steps: frozenset[Batch] = frozenset()  # which it stands for


def with_products(output: Batch) -> Batch:
    """Record a value anew, with one product wherever that is quicker than the calls it replaces."""
    steps = in_order([output])
    linear = set(filter(_is_linear, steps))
    needed = {output, *(x for step in steps if step not in linear for x in step.operands)}
    forms: dict[Batch, Affine] = {}
    new: dict[Batch, Batch] = {}
    for step in steps:
        new[step] = replayed(step, new)
        if step not in linear:
            continue
        form = _composed(step, forms)
        # After a reduction, the rest is cheap whichever way it is done.
        if step not in needed and 2 * step.size > max(x.size for x in form.terms):
            forms[step] = form
            continue
        product, sources = _as_product(form, step, new), {new.get(x, x) for x in form.terms}
        if _cost(in_order([product], sources)) < _cost(form.steps):
            new[step] = product
    return new[output]


def _is_linear(step: Batch) -> bool:
    if not all(x.size and x.example.dtype == float for x in (step, *step.operands)):
        return False
    if step.function is rows_times:
        return step.arguments[1].size * step.size // shape_of(step)[-1] <= LARGEST_MATRIX
    if step.function in (np.multiply, np.divide):
        is_divisor = step.function is np.divide and isinstance(step.arguments[1], Batch)
        return len(step.operands) == 1 and not is_divisor
    return step.function in (*MOVES, *SUMS, np.add.reduce, np.add.reduceat)


def _composed(step: Batch, forms: dict[Batch, Affine]) -> Affine:
    terms: dict[Batch, Any] = {}
    offsets, steps = list(step.arguments), {step}
    for index, x in enumerate(step.arguments):
        if isinstance(x, Batch):
            matrix, form = _jacobian(step, index), forms.get(x)
            offsets[index] = form.offset if form else np.zeros(x.example.shape)
            steps |= form.steps if form else set()
            for source, inner in form.terms.items() if form else [(x, None)]:
                term = matrix if inner is None else matrix @ inner
                terms[source] = terms[source] + term if source in terms else term
    return Affine(terms, step.call(*offsets), frozenset(steps))


def _jacobian(step: Batch, index: int) -> sparse.csr_array:
    """Find the matrix of a linear call, for one of its arguments."""
    x, *more = step.arguments[index:]
    shape, ones = (step.size, x.size), np.ones(x.size)
    if step.function is rows_times:
        return sparse.kron(sparse.eye_array(x.size // more[0].shape[0]), more[0].T, "csr")
    if step.function == np.add.reduceat:
        return sparse.csr_array((ones, np.arange(x.size), np.append(more[0], x.size)), shape)
    if step.function == np.add.reduce:
        sums = np.expand_dims(np.arange(step.size).reshape(step.example.shape), more[0])
        places = np.broadcast_to(sums, x.example.shape).ravel(), np.arange(x.size)
        return sparse.csr_array((ones, places), shape)

    # Each result has one element at most of this argument, whose number shows which.
    def at(values: Array) -> Array:
        arguments = [_blank(y) if step.function in SUMS else y for y in step.arguments]
        arguments[index] = values.reshape(x.example.shape)
        return step.call(*arguments).ravel()

    factors = at(ones)
    rows = np.flatnonzero(factors)
    columns = np.nan_to_num(at(ones.cumsum() - 1)[rows] / factors[rows], posinf=0, neginf=0).round()
    ends = np.append(0, np.cumsum(factors != 0))
    return sparse.csr_array((factors[rows], columns.astype(int), ends), shape)


def _blank(argument: Any) -> Any:
    """Make a term of a sum zero, and leave an index as it is."""
    value = argument.example if isinstance(argument, Batch) else argument
    return np.zeros(value.shape) if getattr(value, "dtype", None) == np.float64 else value


def _as_product(form: Affine, step: Batch, new: dict[Batch, Batch]) -> Batch:
    flat = [_shaped(new.get(x, x), (x.size,)) for x in form.terms]
    joined = record(_side_by_side, *flat, extra=sum(x.size for x in flat)) if flat[1:] else flat[0]
    matrix = sparse.hstack(list(form.terms.values()), "csr")
    result = record(_times_sparse, joined, matrix, extra=matrix.nnz / 2 + sum(matrix.shape))
    result.n_calls, size = SPARSE_CALLS, step.size * joined.size
    if size <= LARGEST_MATRIX and DENSE_WORK * size < _cost([result]):
        result = record(np.matmul, joined, matrix.T.toarray("C"), extra=DENSE_WORK * size)
    if form.offset.any():
        result = record(np.add, result, form.offset.ravel())
    return _shaped(result, shape_of(step))


def _cost(steps: Iterable[Batch]) -> float:
    """Add up the cost for one point of a usual batch."""
    return sum(step.work + step.n_calls * NUMPY_CALL / PRODUCT_ROWS for step in steps)


def _shaped(x: Batch, shape: tuple[int, ...]) -> Batch:
    return x if shape_of(x) == shape else record(np.ndarray.reshape, x, (-1, *shape), weight=0)


def _side_by_side(*parts: Array) -> Array:
    return np.concatenate(parts, axis=1)


def _times_sparse(x: Array, matrix: sparse.csr_array) -> Array:
    """Multiply with the points on the last axis, so that each index moves a whole row of them."""
    return np.ascontiguousarray((matrix @ x.T).T)
