"""A compiled graph, called over a batch of points."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_ssvn.interface import Array


class BatchFunction:
    """Maps a compiled function over the rows of its leading inputs.

    The remaining inputs, the *context*, hold the variables that other step methods own.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], **compile_kwargs: Any
    ) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True} | compile_kwargs
        self._function = compile_graph(list(inputs), list(outputs), **options)
        self._n_inputs = len(inputs)

    def __call__(self, position: Array, context: Sequence[np.ndarray], *more: Array) -> list[Array]:
        """Return each output stacked over the rows, NaN where linear algebra broke down."""
        function, extra = self._entry(context)
        results: list[Any] = []
        rows = zip(*map(np.ascontiguousarray, (position, *more)), strict=True)
        while True:
            try:
                for row in rows:
                    results.append(function(*row, *extra))
                break
            except (np.linalg.LinAlgError, ValueError) as error:
                if not _is_numerical(error):
                    raise
                results.append(None)
        return self._stack(results)

    def fingerprint(self) -> str:
        """A digest of the shared data, which changes with `pm.set_data`."""
        digest = hashlib.sha256()
        for value in map(np.asarray, self._shared_values()):
            digest.update(repr(value.shape).encode() + value.tobytes())
        return digest.hexdigest()

    def _shared_values(self) -> list[Any]:
        return [cell.storage[0] for cell in self._function.input_storage[self._n_inputs :]]

    def _entry(self, context: Sequence[np.ndarray]) -> tuple[Callable[..., Any], list[Any]]:
        # On a small model PyTensor's wrapper takes longer than the Numba function inside it.
        jitted = getattr(self._function.vm, "jit_fn", None)
        if hasattr(jitted, "py_func"):
            return jitted, [*context, *self._shared_values()]  # type: ignore[return-value]
        return self._function, list(context)

    def _stack(self, results: list[Any]) -> list[Array]:
        if None in results:
            example = next(filter(None, results), None)
            if example is None:
                example = [
                    np.empty([n or 1 for n in out.variable.type.shape])
                    for out in self._function.outputs
                ]
            failed = [np.full(np.shape(output), np.nan) for output in example]
            results = [result or failed for result in results]
        return [np.array(column, dtype=float) for column in zip(*results, strict=True)]


def _is_numerical(error: Exception) -> bool:
    """Tell a matrix that a wild proposal ruined from a fault in the model's own code."""
    return isinstance(error, np.linalg.LinAlgError) or "infs or NaNs" in str(error)
