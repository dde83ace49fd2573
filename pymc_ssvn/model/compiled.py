"""A compiled graph, called over a batch of points."""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.trigamma import with_fast_trigamma

Context = Sequence[np.ndarray]


class Failure(NamedTuple):
    """An exception from the model's own code, in a form that any worker can send back."""

    position: Array
    summary: str


Failures = list[Failure] | None  # with None, an exception is raised and not listed
Evaluator = Callable[[Array, Context, Failures], list[Array]]


def note_failure(error: Exception, position: Array, failures: Failures) -> None:
    if failures is None:
        raise error
    failures.append(Failure(position, f"{type(error).__name__}: {error}".splitlines()[0]))


class BatchFunction:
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
        results: list[Any] = []
        rows = zip(*map(np.ascontiguousarray, (position, *more)), strict=True)
        while True:
            try:
                for row in rows:
                    results.append(function(*row, *extra))
                break
            except Exception as error:
                if not _is_numerical(error):
                    note_failure(error, position[len(results)], failures)
                results.append(None)
        return self._stack(results)

    def prepare(self, dim: int, context: Context) -> None:
        """Make Numba compile now, not in each chain's process, without running the model."""
        function, extra = self._entry(context)
        if function is not self._function:
            arguments = [np.zeros(dim)] * (self._n_inputs - len(context)) + extra
            function.get_call_template(tuple(map(function.typeof_pyval, arguments)), {})

    def jitted(self, context: Context) -> tuple[Any, tuple[Any, ...]] | None:
        """The Numba function and its further arguments, if the whole of it is compiled."""
        function, extra = self._entry(context)
        return None if function is self._function or self.calls_python else (function, tuple(extra))

    def fingerprint(self) -> str:
        """A digest of the shared data, which changes with `pm.set_data`."""
        digest = hashlib.sha256()
        for value in self._shared_values():
            digest.update(contents(value))
        return digest.hexdigest()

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


def contents(value: Any) -> bytes:
    if sparse.issparse(value):
        entries = value.tocoo()
        return b"".join(map(contents, (entries.shape, entries.row, entries.col, entries.data)))
    array = np.asarray(value)
    if array.dtype.hasobject:  # its bytes are addresses
        return pickle.dumps(value)
    return f"{array.shape}{array.dtype}".encode() + array.tobytes()


def _is_numerical(error: Exception) -> bool:
    """Tell a matrix that a wild proposal ruined from a fault in the model's own code."""
    return isinstance(error, np.linalg.LinAlgError) or (
        isinstance(error, ValueError) and "infs or NaNs" in str(error)
    )
