"""Batches of matrix products and factorisations."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.tape import Batch, record, shape_of

MULTIPLY_ADD = 0.1  # the work of one, in a large product
PRODUCT_ROWS = 16  # enough to hide the time that it takes to read a large matrix
SMALL_MATRIX = 24  # up to which a stack of general solves beats a loop of triangular ones


def rows_times(x: Array, matrix: Any) -> Array:
    """Multiply by one product for the whole batch, so that the data are read once."""
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], matrix.shape[1])


def product(a: Any, b: Any, rowwise: bool) -> Batch:
    """Multiply two batches of matrices. With `rowwise`, no row's rounding depends on the others."""
    (*_, inner), is_vector = shape_of(a), [len(shape_of(x)) == 1 for x in (a, b)]
    a = record(np.expand_dims, a, -2, weight=0) if is_vector[0] else a
    b = record(np.expand_dims, b, -1, weight=0) if is_vector[1] else b
    data = b if isinstance(a, Batch) else a
    if (
        isinstance(data, Batch)
        or data.ndim > 2
        or not inner
        or (rowwise and not sparse.issparse(data))
    ):
        result = record(np.matmul, a, b, extra=100)
    elif data is b:
        result = record(rows_times, a, b)
    else:
        result = _transposed(record(rows_times, _transposed(b), a.T))
    density = data.nnz / np.prod(data.shape) * 10 if sparse.issparse(data) else 1
    result.work += MULTIPLY_ADD * density * inner * result.size
    dropped = tuple(axis for axis, drop in zip((-2, -1), is_vector, strict=True) if drop)
    return record(np.ndarray.squeeze, result, dropped, weight=0) if dropped else result


def _transposed(x: Batch) -> Batch:
    return record(np.ndarray.swapaxes, x, -1, -2, weight=0)


def diagonal_matrices(op: Any, x: Batch) -> Batch | None:
    if (op.offset, op.axis1, op.axis2) != (0, 0, 1) or op.inner_inputs[0].ndim != 1:
        return None
    return record(np.where, np.eye(shape_of(x)[-1], dtype=bool), record(np.expand_dims, x, -1), 0)


def log_determinant(op: Any, matrix: Batch) -> list[Batch]:
    both = record(np.linalg.slogdet, matrix, weight=5 + shape_of(matrix)[-1] / 15, extra=300)
    return [record(itemgetter(index), both, weight=0) for index in (0, 1)]


def cholesky(op: Any, matrix: Any) -> Any:
    factors = _or_nan(partial(np.linalg.cholesky, upper=not op.lower))
    return record(factors, matrix, weight=5 + shape_of(matrix)[-1] / 30, extra=300)


def inverse(op: Any, matrix: Any) -> Any:
    return record(_inverses, matrix, weight=5 + shape_of(matrix)[-1] / 5, extra=300)


def _or_nan(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Give NaN for each matrix on which a function fails, which rules out that point alone."""

    def guarded(stack: Array) -> Array:
        try:
            return function(stack)
        except np.linalg.LinAlgError:
            if stack.ndim == 2 or len(stack) == 1:
                return np.full_like(stack, np.nan)
            return np.concatenate([guarded(half) for half in np.array_split(stack, 2)])

    return guarded


_inverses = _or_nan(np.linalg.inv)


def solve(op: Any, matrix: Any, values: Any) -> Batch | None:
    """Solve small systems, unless they are banded or read one triangle of an indefinite matrix."""
    if op.assume_a == "pos":
        return solve_by_factor(op, cholesky(op, matrix), values)
    if op.assume_a != "gen" or (n := shape_of(matrix)[-1]) > SMALL_MATRIX:
        return None

    def solved(matrix: Array, values: Array) -> Array:
        is_singular = np.linalg.slogdet(matrix).sign[..., None, None] == 0
        values = values[..., None] if op.b_ndim == 1 else values
        x = np.linalg.solve(np.where(is_singular, np.nan, matrix), values)
        return x[..., 0] if op.b_ndim == 1 else x

    return record(solved, matrix, values, weight=5 + n / 4, extra=600)


def solve_by_factor(op: Any, factor: Any, values: Any) -> Batch | None:
    if shape_of(factor)[-1] > SMALL_MATRIX:
        return None
    lower = factor if op.lower else _transposed(factor)
    halfway = _substituted(lower, values, op.b_ndim, is_lower=True)
    return _substituted(_transposed(lower), halfway, op.b_ndim, is_lower=False)


def solve_triangular(op: Any, matrix: Any, values: Any) -> Batch | None:
    if shape_of(matrix)[-1] > SMALL_MATRIX:
        return None
    return _substituted(matrix, values, op.b_ndim, op.lower, op.unit_diagonal)


def _substituted(
    matrix: Any, values: Any, b_ndim: int, is_lower: bool, is_unit: bool = False
) -> Batch:
    """Solve all the batch's triangular systems at once, by substitution."""
    n = shape_of(matrix)[-1]

    def solved(matrix: Array, values: Array) -> Array:
        values = values[..., None] if b_ndim == 1 else values
        shape = np.broadcast_shapes(matrix.shape[:-2], values.shape[:-2]) + values.shape[-2:]
        x = np.empty(shape, np.result_type(matrix, values))
        x[...] = values
        for i in range(n) if is_lower else reversed(range(n)):
            done = slice(i) if is_lower else slice(i + 1, n)
            x[..., i, :] -= (matrix[..., i, None, done] @ x[..., done, :])[..., 0, :]
            if not is_unit:
                x[..., i, :] /= matrix[..., i, i, None]
        return x[..., 0] if b_ndim == 1 else x

    result = record(solved, matrix, values, weight=2 + n / 4, extra=100 * n)
    result.n_calls = 6 * n
    return result


def convolve(op: Any, a: Any, b: Any, is_full: Any) -> Batch | None:
    if isinstance(is_full, Batch):
        return None
    a, b = sorted([a, b], key=lambda x: -shape_of(x)[-1])
    n_taps = shape_of(b)[-1]
    margin = (n_taps - 1) * bool(np.all(is_full))

    def convolved(a: Array, b: Array) -> Array:
        padded = np.zeros((*a.shape[:-1], a.shape[-1] + 2 * margin), a.dtype)
        padded[..., margin : margin + a.shape[-1]] = a
        return np.einsum("...nk,...k->...n", sliding_window_view(padded, n_taps, -1), b[..., ::-1])

    return record(convolved, a, b, weight=min(n_taps, shape_of(a)[-1] + 2 * margin - n_taps + 1))
