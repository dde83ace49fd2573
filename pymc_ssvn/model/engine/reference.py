"""PyMC's own logp, as PyMC would rewrite it, in PyTensor's Python linker. None of it is ours."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor import config
from pytensor.compile.mode import Mode

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.failures import Context, Failures, reraise_interrupt
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.layout import Layout

# These change no value. In Python they would only cost time.
MODE = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")


class Reference:
    """Gives logp, which is -inf in place of NaN, and NaN where it raised."""

    def __init__(self, graph: FlatGraph, layout: Layout) -> None:
        self._graph, self._layout = graph, layout

    def __getstate__(self) -> dict[str, Any]:
        return {"_graph": self._graph, "_layout": self._layout}

    def __call__(self, position: Array, context: Context, failures: Failures) -> list[Array]:
        logp = np.full(len(position), np.nan)
        # An inner graph goes by the default mode, and is linked at its first call.
        with config.change_flags(cxx="", mode=MODE), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row, values in enumerate(map(self._layout.unflatten, position)):
                try:
                    found = self._function(*values.values(), *map(np.array, context))
                    logp[row] = np.fmax(found, -np.inf)
                except Exception as error:
                    reraise_interrupt(error)
        return [logp]

    @cached_property
    def _function(self) -> Any:
        inputs = [*self._layout.variables, *self._graph.context]
        with self._graph.model:  # PyMC reads `check_bounds` from the model in context
            return pm.compile(inputs, self._graph.whole, mode=MODE, on_unused_input="ignore")
