"""The Op behind `black_box`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.failures import BadFunctionError

FOR_ONE = "one number, the whole log likelihood"
FOR_MANY = (
    "an array of shape ({n},), with a log likelihood for each row of its arguments. Sum over every "
    "axis but the first"
)


class BlackBox(Op):
    """A user's log likelihood. With a `max_batch`, its function takes a row for each point."""

    def __init__(self, function: Callable[..., Any], max_batch: int | None) -> None:
        self.function, self.max_batch = function, max_batch

    def __str__(self) -> str:
        return f"black_box({getattr(self.function, '__name__', type(self.function).__name__)})"

    def make_node(self, *inputs: Any) -> Apply:
        if not inputs:
            raise TypeError(f"{self} must be called with the model's variables.")
        return Apply(self, [pt.as_tensor(getattr(x, "values", x)) for x in inputs], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        if self.max_batch:
            [value] = self.at_rows(*(np.array([x]) for x in inputs))
        else:
            value = self._checked(self.function(*map(np.array, inputs)), None)
        outputs[0][0] = value.reshape(())

    def at_rows(self, *rows: np.ndarray) -> list[Array]:
        return [self._checked(self.function(*rows), len(rows[0]))]

    def _checked(self, result: Any, n_rows: int | None) -> Array:
        values = np.asarray(result)
        is_real = values.dtype.kind in "fiu"
        if is_real and (values.size == 1 if n_rows is None else values.shape == (n_rows,)):
            return values.astype(float)
        found = f"shape {values.shape}" if is_real else f"{result!r:.60}"
        wanted = FOR_ONE if n_rows is None else FOR_MANY.format(n=n_rows)
        raise BadFunctionError(f"{self} returned {found}. It must return {wanted}.")
