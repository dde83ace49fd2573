"""PyMC's own logp, as PyMC would rewrite it, in PyTensor's Python linker. None of it is ours."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.density import BatchFunction
from pymc_ssvn.density.failures import Failures, reraise_interrupt
from pymc_ssvn.model.engine.by_jax import in_double_precision
from pymc_ssvn.model.graph.flags import PYTHON_MODE, in_python
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.rewrites import with_own_inner_graphs


class Reference(BatchFunction):
    """Gives logp, which is -inf in place of NaN, and NaN where it raised."""

    def __init__(self, graph: FlatGraph) -> None:
        self._graph = graph

    def __getstate__(self) -> dict[str, Any]:
        return {"_graph": self._graph}

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        logp = np.full(len(rows), np.nan)
        with in_python(), warnings.catch_warnings(action="ignore"), self._precision():
            for index, point in enumerate(map(self._graph.point_at, rows)):
                try:
                    logp[index] = np.fmax(self._function(*point.values()), -np.inf)
                except Exception as error:
                    reraise_interrupt(error)
        return [logp]

    def _precision(self) -> AbstractContextManager:
        return in_double_precision() if self._graph.jax_nodes else nullcontext()

    @cached_property
    def _function(self) -> Any:
        graph, [logp] = self._graph, with_own_inner_graphs([self._graph.whole])
        inputs = graph.layout.variables + graph.others.variables
        with graph.model:  # PyMC reads `check_bounds` from the model in context
            return pm.compile(inputs, logp, mode=PYTHON_MODE, on_unused_input="ignore")
