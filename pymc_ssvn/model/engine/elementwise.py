"""Batches of the Ops that work element by element, and of reductions."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import special

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.tape import Batch, UnbatchableError, made_by, record, shape_of
from pymc_ssvn.model.graph.ops import is_opaque, own_name

# The work for an element. NumPy's other functions take about 3, and SciPy's 30.
WEIGHTS = {np.where: 2.0, np.power: 10.0, np.sin: 10.0, np.cos: 10.0} | dict.fromkeys(
    (np.add, np.subtract, np.multiply, np.negative, np.square, np.absolute, np.maximum), 0.5
)
POWERS: dict[float, Callable] = {2: np.square, 0.5: np.sqrt, -1: np.reciprocal}
POWERS |= {3: lambda x: np.square(x) * x, 4: lambda x: np.square(np.square(x))}
LONG = 200  # elements, from which a pass over a batch outweighs a further call
SHORT_AXIS = 12  # NumPy loops over the last axis, and is slow if that is no longer than this


def _decay(x: Array) -> Array:
    """exp(-|x|), the dear part of softplus, at x and at -x alike."""
    result = np.abs(x)
    return np.exp(np.negative(result, out=result), out=result)


def _softplus(x: Array, decay: Array) -> Array:
    """Compute softplus by log and a term for what the sum rounds off; log1p is twice as slow."""
    total = decay + 1
    result = np.subtract(total, 1)
    np.divide(np.subtract(decay, result, out=result), total, out=result)
    np.add(result, np.log(total, out=total), out=result)
    return np.add(result, np.maximum(x, 0, out=total), out=result)


def _sigmoid(x: Array) -> Array:
    """SciPy's takes one element at a time, and is five times as slow."""
    result = np.negative(x, out=np.empty_like(x))
    np.add(np.exp(result, out=result), 1, out=result)
    return np.divide(1, result, out=result)


def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    """Skip the pass if no element is true, as with most guards against an infinite term."""
    if condition.any():
        return np.where(condition, if_true, if_false)
    is_whole = if_false.shape == condition.shape
    return if_false if is_whole else np.broadcast_to(if_false, condition.shape)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


FOR_BATCHES: dict[str, Callable] = {"Softplus": _softplus}
WITHOUT_UFUNC: dict[str, Callable] = {
    "Softplus": partial(np.logaddexp, 0),
    "Sigmoid": _sigmoid,
    "Log1mexp": _log1mexp,
    "TriGamma": partial(special.polygamma, 1),
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Real": np.real,
}


def elementwise(node: Apply, *inputs: Any) -> Any:
    shape = np.broadcast_shapes(*map(shape_of, inputs))
    if len(shape) < 2 or not shape[-1] <= SHORT_AXIS < max(shape):
        return _elementwise(node, inputs)
    longest = int(np.argmax(shape)) - len(shape)
    return _swapped(_elementwise(node, tuple(_laid_out(x, longest) for x in inputs)), longest)


def _swapped(value: Any, axis: int) -> Any:
    return record(np.ndarray.swapaxes, value, axis, -1, weight=0)


def _laid_out(value: Any, axis: int) -> Any:
    """Put `axis` last, also in memory. A run of such Ops swaps only at its ends."""
    if made_by(value, np.ndarray.swapaxes) and value.arguments[1:] == (axis, -1):
        return value.arguments[0]
    return record(np.ascontiguousarray, _swapped(value, axis))


def _elementwise(node: Apply, inputs: tuple) -> Any:
    operation, dtype = getattr(node.op, "scalar_op", node.op), node.outputs[0].type.dtype
    name, shape = own_name(operation), np.broadcast_shapes(*map(shape_of, inputs))
    if name in ("Second", "Identity", "Cast"):
        return broadcast(cast(inputs[-1], dtype), shape)
    if name == "Switch":
        return broadcast(_switch(inputs[0], *(cast(x, dtype) for x in inputs[1:])), shape)
    if np.dtype(dtype).kind != "b" and name not in ("Abs", "Real", "Imag", "Angle"):
        inputs = tuple(cast(x, dtype) for x in inputs)
    if name in FOR_BATCHES and isinstance(x := inputs[0], Batch):
        decay = record(_decay, x.arguments[0] if made_by(x, np.negative) else x, weight=6)
        return record(FOR_BATCHES[name], x, decay, weight=3)
    function, weight = _function(operation)
    if name in ("Add", "Mul"):
        return broadcast(_combined(function, inputs), shape)
    if name == "Pow" and (power := _single_value(inputs[1])) in POWERS and dtype[0] == "f":
        return broadcast(record(POWERS[power], inputs[0]), shape)
    if name in ("Maximum", "Minimum", "AND", "OR"):
        return reduce(partial(record, function), inputs)
    return cast(record(function, *inputs, weight=weight), dtype)


def _function(operation: Any) -> tuple[Callable, float]:
    if is_opaque(operation):
        raise UnbatchableError(str(operation))
    name = own_name(operation)
    if function := WITHOUT_UFUNC.get(name):
        return function, 6.0
    if (spec := getattr(operation, "nfunc_spec", None)) is None or spec[2] != 1:
        raise UnbatchableError(name)
    module, _, name = spec[0].rpartition(".")
    if (function := getattr(special if "scipy" in module else np, name, None)) is None:
        raise UnbatchableError(name)
    return function, WEIGHTS.get(function, 30.0 if "scipy" in module else 3.0)


def _single_value(value: Any) -> Any:
    """What all the elements of a constant are, or None."""
    if isinstance(value, Batch) or not np.size(value) or np.any(value != np.ravel(value)[0]):
        return None
    return np.ravel(value)[0].item()


def _switch(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Record a switch, or just one branch, as most conditions are checks of the data."""
    if (decided := _single_value(condition)) is not None:
        return if_true if decided else if_false
    shape = np.broadcast_shapes(*map(shape_of, (condition, if_true, if_false)))
    is_long = shape_of(condition) == shape_of(if_false) == shape and math.prod(shape) > LONG
    where: Any = _where if is_long and isinstance(condition, Batch) else np.where
    return record(where, cast(condition, "bool"), if_true, if_false, weight=WEIGHTS[np.where])


def _combined(ufunc: Any, inputs: tuple) -> Any:
    """Add or multiply the constants first, and then from the smallest, so few passes are long."""
    terms: list[Any] = [x for x in inputs if isinstance(x, Batch)]
    if constants := [x for x in inputs if not isinstance(x, Batch)]:
        constant = reduce(ufunc, constants)
        if not terms or (single := _single_value(constant)) is None:
            terms.append(constant)
        elif single != ufunc.identity:
            terms.append(np.ravel(constant)[0, ...].copy())
    return reduce(partial(record, ufunc), sorted(terms, key=lambda x: math.prod(shape_of(x))))


def cast(value: Any, dtype: str) -> Any:
    if not isinstance(value, Batch):
        return np.asarray(value, dtype=dtype)
    return value if value.example.dtype == dtype else record(np.asarray, value, np.dtype(dtype))


def broadcast(value: Any, shape: tuple[int, ...]) -> Any:
    if (own := shape_of(value)) == shape:
        return value
    if not isinstance(value, Batch):
        return np.broadcast_to(value, shape)
    return record(filled, value, (1,) * (len(shape) - len(own)) + own, shape)


def filled(x: Array, padded: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    result = np.empty((len(x), *shape), x.dtype)
    result[...] = x.reshape(len(x), *padded)
    return result


def reduction(node: Apply, x: Batch) -> Batch:
    op, dtype, shape = node.op, node.outputs[0].type.dtype, shape_of(x)
    ufunc: Any = _function(op.scalar_op)[0]
    x, axes = cast(x, op.acc_dtype or dtype), _batch_axes(op.axis, len(shape))
    if ufunc is np.add and len(axes) == len(shape) and axes and dtype == "float64":
        return _total(x)
    return cast(record(ufunc.reduce, x, axes) if axes else x, dtype)


def _total(x: Batch) -> Batch:
    """Add up all the elements, and only then apply what a last call does to each of them alike."""
    shape, last, arguments = shape_of(x), x.function, x.arguments
    is_plain = isinstance(last, np.ufunc) or last is checked
    is_whole = [is_plain and shape_of(y) == shape for y in arguments]
    if len(shape) == 1 and last in (np.multiply, np.square) and all(is_whole):
        return record(np.vecdot, arguments[0], arguments[-1], weight=0.2)
    if x.size > LONG and last in (np.negative, checked) and is_whole[0]:
        return record(last, _total(arguments[0]), *arguments[1:])
    if x.size > LONG and last in (np.add, np.subtract, np.multiply):
        own, common = arguments if is_whole[0] else arguments[::-1]
        if isinstance(own, Batch) and math.prod(shape_of(common)) == 1:
            common = record(np.reshape, common, (-1,) * isinstance(common, Batch), weight=0)
            common = common if last is np.multiply else record(np.multiply, common, x.size)
            return record(last, *(_total(y) if y is own else common for y in arguments))
    return record(np.add.reduce, x, _batch_axes(None, len(shape)))


def checked(logp: Array, holds: Array) -> Array:
    """Give -inf at each point where a check of the parameters fails, as PyMC does."""
    if holds.all():
        return logp
    return np.where(holds.reshape(-1, *(1,) * (logp.ndim - 1)), logp, -np.inf)


def along_axes(function: Callable, node: Apply, *inputs: Any) -> Batch:
    axes = _batch_axes(node.op.axis, node.inputs[0].type.ndim)
    return record(partial(function, axis=axes), *inputs, weight=10)


def softmax_gradient(upstream: Array, softmax: Array, axis: tuple[int, ...]) -> Array:
    product = upstream * softmax
    return product - product.sum(axis, keepdims=True) * softmax


def cumulative(node: Apply, x: Batch) -> Batch:
    function = np.cumsum if node.op.mode == "add" else np.cumprod
    if node.op.axis is None:
        return record(lambda x: function(x.reshape(len(x), -1), axis=1), x, weight=3)
    return record(function, x, *_batch_axes(node.op.axis, len(shape_of(x))), weight=3)


def _batch_axes(axis: int | tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    return tuple(1 + int(i) % ndim for i in (range(ndim) if axis is None else np.ravel(axis)))
