"""A compiled graph, called at one point after another."""

import warnings
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.failures import Failures, note_failure
from pymc_ssvn.model.engine.tape import as_floats
from pymc_ssvn.model.graph.rewrites import with_own_inner_graphs


class Compiled:
    """Maps a compiled function over rows."""

    def __init__(self, row: Variable, outputs: list[Variable], **compile_kwargs: Any) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True} | compile_kwargs
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "Numba will use object mode")
            self.at = compile_graph([row], with_own_inner_graphs(outputs), **options)
        others = [w for w in caught if "object mode" not in str(w.message)]
        for w in others:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        self.calls_python = len(others) < len(caught)  # from inside Numba, which is slow

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        """Return each output stacked over the rows, NaN where the function raised."""
        results: list[Any] = []
        for row in rows:
            try:  # a black box may alter its inputs, or fill the same output again
                results.append([np.array(x, as_floats(x.dtype)) for x in self.at(row.copy())])
            except Exception as error:
                note_failure(error, row, failures)
                results.append(None)
        return self._stack(results)

    def _stack(self, results: list[Any]) -> list[Array]:
        if None in results:
            example = next(filter(None, results), None)
            if example is None:
                example = [
                    np.empty([n or 1 for n in out.variable.type.shape]) for out in self.at.outputs
                ]
            failed = [np.full(np.shape(output), np.nan) for output in example]
            results = [result or failed for result in results]
        return [np.array(column) for column in zip(*results, strict=True)]
