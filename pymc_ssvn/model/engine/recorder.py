"""Finds the model's own variables and its Deterministics, at batches of positions."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.function import Engines, Function
from pymc_ssvn.model.graph.flat import FlatGraph


class Recorder:
    """Keeps its function between runs, unless the model has gained a Deterministic."""

    def __init__(self, graph: FlatGraph) -> None:
        self._graph, self._variables = graph, list[Variable]()

    def __call__(self, position: Array, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return each by its name, with the leading axes of `position`."""
        graph, model = self._graph, self._graph.model
        if (variables := [*model.free_RVs, *model.deterministics]) != self._variables:
            outputs = graph.joined(model.replace_rvs_by_values(variables))
            self._function, self._variables = Function(graph, outputs, Engines()), variables
        else:
            self._function.refresh()
        with np.errstate(all="ignore"):
            found = self._function(position.reshape(-1, position.shape[-1]), None, rng)
        return {
            var.name: x.reshape(*position.shape[:-1], *x.shape[1:]).astype(var.dtype, copy=False)
            for var, x in zip(variables, found, strict=True)
        }
