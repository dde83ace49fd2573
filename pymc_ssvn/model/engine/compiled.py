"""A compiled graph, called at one point after another."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.failures import Context, Failures, note_failure
from pymc_ssvn.model.engine.trigamma import with_fast_trigamma


class Compiled:
    """Maps a compiled function over the rows of its leading inputs.

    The remaining inputs, the *context*, hold the variables that other step methods own.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], **compile_kwargs: Any
    ) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True} | compile_kwargs
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "Numba will use object mode")
            self._function = compile_graph(list(inputs), with_fast_trigamma(outputs), **options)
        others = [w for w in caught if "object mode" not in str(w.message)]
        for w in others:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        self.calls_python = len(others) < len(caught)  # from inside Numba, which is slow
        self._n_inputs = len(inputs)

    def __call__(
        self, position: Array, context: Context, failures: Failures, *more: Array
    ) -> list[Array]:
        """Return each output stacked over the rows, NaN where the function raised."""
        function, extra = self._entry(context)
        if len(position) == 1 and not more:  # a trajectory's call, whose overhead counts
            try:
                outputs = function(np.ascontiguousarray(position[0]), *extra)
                return [np.array([output], dtype=float) for output in outputs]
            except Exception as error:
                note_failure(error, position[0], failures)
                return self._stack([None])
        results: list[Any] = []
        rows = zip(*map(np.ascontiguousarray, (position, *more)), strict=True)
        while True:
            try:
                for row in rows:
                    results.append(function(*row, *extra))
                break
            except Exception as error:
                note_failure(error, position[len(results)], failures)
                results.append(None)
        return self._stack(results)

    def prepare(self, example: Context) -> None:
        """Make Numba compile now, not in each chain's process, without running the model."""
        function, arguments = self._entry(example)
        if function is not self._function:
            function.get_call_template(tuple(map(function.typeof_pyval, arguments)), {})

    def jitted(self, context: Context) -> tuple[Any, tuple[Any, ...]] | None:
        """The Numba function and its further arguments, if the whole of it is compiled."""
        function, extra = self._entry(context)
        return None if function is self._function or self.calls_python else (function, tuple(extra))

    def _shared_values(self) -> list[Any]:
        return [cell.storage[0] for cell in self._function.input_storage[self._n_inputs :]]

    def _entry(self, context: Context) -> tuple[Any, list[Any]]:
        # On a small model PyTensor's wrapper takes longer than the Numba function inside it.
        jitted = getattr(self._function.vm, "jit_fn", None)
        if hasattr(jitted, "py_func"):
            return jitted, [*context, *self._shared_values()]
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
