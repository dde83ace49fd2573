"""Records the NumPy calls that evaluate one point, and replays them on whole batches.

All that does not vary between points is computed once, as it is recorded.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_ssvn.core.cost import NUMPY_CALL, Cost

LARGEST_COMPARED = 2**17  # elements of a constant; a larger one equals only itself


class UnbatchableError(Exception):
    """The graph has a part that needs a compiler."""


@dataclass(eq=False)
class Batch:
    """A value that varies between points. Its `example` has a first axis for them, of length 1."""

    example: Any
    function: Callable | None = None
    arguments: tuple = ()
    work: float = 0.0  # for each point
    n_calls: int = 1  # of NumPy
    inner_size: int = 0  # of the largest array that is made on the way to it, for each point
    is_common: bool = False  # to all the points: it varies only with the step of a `scan`
    uses: dict[tuple, "Batch"] = field(default_factory=dict)  # the calls that it is the first of

    @property
    def size(self) -> int:
        return getattr(self.example, "size", 0)

    @property
    def operands(self) -> list["Batch"]:
        return [x for x in self.arguments if isinstance(x, Batch)]

    def call(self, *arguments: Any) -> Any:
        assert self.function is not None
        return self.function(*arguments)


def as_floats(dtype: Any) -> np.dtype:
    """Widen a type, so that it can hold the NaN of a failure."""
    return np.result_type(dtype, float)


def shape_of(value: Any) -> tuple[int, ...]:
    """Return a value's shape at one point."""
    return value.example.shape[1:] if isinstance(value, Batch) else np.shape(value)


def record(function: Callable, *arguments: Any, weight: float = 0.5, extra: float = 0.0) -> Any:
    """Note one NumPy call on the tape.

    `weight` is the work for each element, and `extra` any more for each point. A call that has been
    recorded before is not recorded again.
    """
    if not (batches := [x for x in arguments if isinstance(x, Batch)]):
        return function(*arguments)
    if (key := (function, *map(_key, arguments))) not in batches[0].uses:
        result = function(*(x.example if isinstance(x, Batch) else x for x in arguments))
        work = extra + weight * max(getattr(result, "size", 0), *(x.size for x in batches))
        is_common = all(x.is_common for x in batches)
        batches[0].uses[key] = Batch(result, function, arguments, work, is_common=is_common)
    return batches[0].uses[key]


def _key(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size <= LARGEST_COMPARED:
        return value.shape, value.dtype, value.tobytes()
    return (type(value), value) if isinstance(value, int | float | np.dtype) else id(value)


def for_each_row(value: Any, rows: Batch) -> Batch:
    """Make a batch of a constant, without copying it. `rows` has the length of the batch."""
    if isinstance(value, Batch):
        return value
    return record(
        lambda rows: np.broadcast_to(value, (len(rows), *np.shape(value))), rows, weight=0
    )


def made_by(value: Any, function: Callable) -> bool:
    return isinstance(value, Batch) and value.function is function


def recorded_from(values: Sequence[Batch]) -> list[Batch]:
    """List these values, and every call whose first varying argument has come from them."""
    found = list(values)
    for value in found:
        found += value.uses.values()
    return found


def replayed(step: Batch, new: dict[Batch, Batch]) -> Batch:
    """Copy a call, with the `new` values in place of its arguments."""
    arguments = tuple(new.get(x, x) if isinstance(x, Batch) else x for x in step.arguments)
    return replace(step, arguments=arguments, uses={})


def in_single_precision(row: Batch, output: Batch) -> Batch:
    """Record a value anew, with the `row` and the constants as float32."""

    def single(x: Any) -> Any:
        if isinstance(x, np.dtype):
            return np.dtype("float32") if x == np.float64 else x
        return x.astype("float32") if getattr(x, "dtype", None) == np.float64 else x

    new = {row: record(np.asarray, row, np.dtype("float32"))}
    for step in in_order([output]):
        new[step] = copy = replayed(step, new)
        copy.arguments, copy.work = tuple(map(single, copy.arguments)), step.work / 2
    return new[output]


class Program:
    """The recorded calls that lead from `inputs` to `outputs`, as one Python function."""

    def __init__(self, inputs: Sequence[Batch], outputs: Sequence[Any]) -> None:
        self.steps = steps = in_order(outputs)
        self.n_calls = sum(step.n_calls for step in steps)
        self.cost = Cost(NUMPY_CALL * (self.n_calls + 10), sum(step.work for step in steps))
        self.widest = max(max(value.size, value.inner_size) for value in (*inputs, *steps))
        self.shapes = [shape_of(output) for output in outputs]
        self.run = _as_function(inputs, steps, outputs)


def in_order(outputs: Sequence[Any], known: Collection[Batch] = ()) -> list[Batch]:
    """List the calls that lead to these outputs, from the inputs or from any `known` values."""
    steps: dict[Batch, None] = {}
    stack = [(output, False) for output in reversed(outputs)]
    while stack:
        value, is_ready = stack.pop()
        if is_ready:
            steps[value] = None
        elif isinstance(value, Batch) and value.function and not (value in steps or value in known):
            stack += [(value, True), *((argument, False) for argument in value.arguments)]
    return list(steps)


def _as_function(inputs: Sequence[Batch], steps: list[Batch], outputs: Sequence[Any]) -> Callable:
    """Write the steps as straight-line source, which is twice as fast as a loop over them."""
    names = {value: f"v{index}" for index, value in enumerate([*inputs, *steps])}
    constants: dict[str, Any] = {}

    def name(value: Any) -> str:
        if isinstance(value, Batch):
            return names[value]
        constants[key := f"c{len(constants)}"] = value
        return key

    last_use = {x: step for step in steps for x in step.operands}
    spent: dict[Batch, list[Batch]] = {}
    for value, step in last_use.items():
        if not any(value is output for output in outputs):
            spent.setdefault(step, []).append(value)
    lines = [f"def batch({', '.join(map(name, inputs))}):"]
    for step in steps:
        arguments = ", ".join(map(name, step.arguments))
        lines.append(f"{name(step)} = {name(step.function)}({arguments})")
        lines += [f"del {', '.join(map(name, spent[step]))}"] if step in spent else []
    lines.append(f"return [{', '.join(map(name, outputs))}]")
    exec(compile("\n ".join(lines), "<model>", "exec"), constants)
    return constants["batch"]
