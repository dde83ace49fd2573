"""Builds logp and as many of its derivatives as PyTensor can give."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pytensor.graph.basic import Variable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.density import BatchFunction
from pymc_ssvn.density.failures import reraise_interrupt
from pymc_ssvn.density.vetting import replacement
from pymc_ssvn.model.engine.curvature import GaussNewton, Hessian, UserCurvature
from pymc_ssvn.model.engine.function import ByNumba, Engines, Function
from pymc_ssvn.model.engine.reference import Reference
from pymc_ssvn.model.graph.flat import FlatGraph

_log = logging.getLogger("pymc_ssvn")

Curvature = str | Callable[[Array], Array]

SYMBOLIC = {"gauss-newton": GaussNewton, "hessian": Hessian}
FALLBACKS: dict[Any, list[str]] = {
    "gauss-newton": ["gauss-newton", "hessian"],
    "hessian": ["hessian"],
}


class Derivatives:
    """Holds a graph's `functions`, by the names that a `Density` gives them."""

    def __init__(self, graph: FlatGraph, curvature: Curvature | None, engines: Engines) -> None:
        self._graph, self._engines = graph, replace(engines, may_use_numpy=not graph.is_plain)
        self._made: list[Function] = []
        self.functions: dict[str, BatchFunction] = {"logp": self._function([graph.logp])}
        if not graph.is_plain or engines.uses_jax:
            self.functions["reference"] = Reference(graph)
        if graph.rounding is not None:
            self.functions["rounding"] = self._function([graph.rounding])
        if callable(curvature):
            self.functions["user"] = UserCurvature(curvature, graph.example[: graph.layout.dim])
        try:
            self.functions["gradient"] = gradient = self._function([graph.logp, graph.slope])
        except Exception as error:  # a missing derivative shows as almost any type of exception
            _log.info(replacement("gradient", _reason(error), graph.layout.dim))
            return
        # A compound step calls for one point at a time, tens of thousands of times.
        if graph.others.dim and gradient.is_plain_numpy:
            self.functions["compiled"] = ByNumba(gradient)
        if isinstance(curvature, str):
            self._add_curvature(FALLBACKS.get(curvature, []), gradient)

    def refresh(self) -> None:
        """Trace the functions again, after the data have changed."""
        for function in self._made:
            function.refresh()

    def _function(self, outputs: list[Variable], *more: Variable) -> Function:
        self._made.append(Function(self._graph, outputs, self._engines, *more))
        return self._made[-1]

    def _add_curvature(self, names: list[str], gradient: Function) -> None:
        """Add the first of these that can be made, and say why the others could not."""
        graph, reasons = self._graph, {}
        for name in names:
            try:
                products = self._function(SYMBOLIC[name].products(graph), graph.direction)
            except Exception as error:
                reasons[name] = _reason(error)
                continue
            if products.calls_python and not gradient.calls_python:
                reasons[name] = "Numba would run a part of PyTensor's in Python"
                continue
            self.functions[name] = SYMBOLIC[name](products, graph.layout.dim)
            break
        if reasons:
            _log.info(" ".join(replacement(*pair, graph.layout.dim) for pair in reasons.items()))


def _reason(error: Exception) -> str:
    reraise_interrupt(error)
    return f"PyTensor raised {type(error).__name__}"
