"""Builds as many derivatives as PyTensor can give, and finds those that a model belies."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssvn.core.differences import jacobian_of_gradient, stride_for
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import diagonals
from pymc_ssvn.model.engine.curvature import GaussNewton, Hessian, UserCurvature
from pymc_ssvn.model.engine.failures import Context, Evaluator, reraise_interrupt
from pymc_ssvn.model.engine.function import Function
from pymc_ssvn.model.graph.flat import FlatGraph

_log = logging.getLogger("pymc_ssvn")

Curvature = str | Callable[[Array], Array]
Call = Callable[[str, Array], list[Array]]

SYMBOLIC: dict[str, type[GaussNewton | Hessian]] = {"gauss-newton": GaussNewton, "hessian": Hessian}
FALLBACKS = {"gauss-newton": ["gauss-newton", "hessian"], "hessian": ["hessian"]}
AGREEMENT = 0.1  # with finite differences, relative to the size of the Hessian's entries


class Derivatives:
    """Holds the model's `functions` by name.

    A gradient or a Hessian that is missing from `functions` is to be found by differences.
    """

    def __init__(
        self,
        graph: FlatGraph,
        curvature: Curvature | None,
        start: Array,
        context: Context,
        compile_kwargs: dict[str, Any],
        rowwise: bool,
    ) -> None:
        self._dim, self.single_precision = len(start), graph.single_precision
        self._graphs: list[Function] = []
        self._has_announced = False

        def function(outputs: list[Variable], *more: Variable, rowwise: bool = rowwise) -> Function:
            inputs = [graph.position, *more, *graph.context]
            example = [start] * (1 + len(more)) + list(context)
            made = Function(
                graph.model,
                inputs,
                outputs,
                example,
                compile_kwargs,
                rowwise,
                graph.is_plain,
                self._announce,
            )
            self._graphs.append(made)
            return made

        self.logp = self.gradient = function([graph.logp])
        self.rounding = None if graph.rounding is None else function([graph.rounding])
        self.functions: dict[str, Evaluator] = {"logp": self.logp}
        if callable(curvature):
            self.functions["user"] = UserCurvature(curvature, start)
        try:
            self.functions["gradient"] = self.gradient = function([graph.logp, graph.slope])
        except Exception as error:  # a missing derivative shows as almost any type of exception
            _log.info(self._notice("gradient", _reason(error)))
            return

        notices = []
        for name in FALLBACKS.get(curvature, []) if isinstance(curvature, str) else []:
            try:
                products = function(SYMBOLIC[name].products(graph), graph.direction, rowwise=True)
            except Exception as error:
                notices.append(self._notice(name, _reason(error)))
                continue
            if _calls_python(products) and not _calls_python(self.gradient):
                notices.append(self._notice(name, "Numba would run a part of PyTensor's in Python"))
                continue
            self.functions[name] = SYMBOLIC[name](products)
            break
        if notices:
            _log.info(" ".join(notices))

    def _announce(self) -> None:
        if not self._has_announced:
            logging.getLogger("pymc_ssvn.compile").info("SSVN is compiling the model.")
        self._has_announced = True

    def refresh(self) -> None:
        """Trace the functions again, after the data have changed."""
        for function in self._graphs:
            function.refresh()

    def faults(self, call: Call, trials: Array) -> dict[str, str]:
        """The functions that fail at `trials`, where logp is finite, with a notice for the user."""
        symbolic = [name for name in SYMBOLIC if name in self.functions]
        if "user" in self.functions and not _any_finite(call("user", trials)[0]):
            raise ValueError(
                "`curvature` raised, or returned a matrix that is not finite, at each of the first "
                f"points where logp is finite, such as {trials[0]}."
            )
        if "gradient" not in self.functions:
            return {}
        if not _any_finite(gradient := call("gradient", trials)[1]):
            notice = self._notice("gradient", "PyTensor's is not finite at the start")
            return dict.fromkeys(symbolic, "") | {"gradient": notice}
        faults = {}
        for name in symbolic:
            if not _any_finite(curvature := call(name, trials)[0]):
                faults[name] = self._notice(name, "PyTensor's is not finite at the start")
            elif name == "hessian" and not self._agrees(call, trials, gradient, curvature):
                faults[name] = self._notice(name, "PyTensor's could not be confirmed at the start")
        return faults

    def _agrees(self, call: Call, trials: Array, gradient: Array, curvature: Array) -> bool:
        """Whether most trial points have the Hessian that finite differences give."""
        stride = stride_for(1, self.single_precision)
        hessian = jacobian_of_gradient(lambda x: call("gradient", x)[1], trials, gradient, stride)
        scale = np.sqrt(np.abs(diagonals(hessian)) + 1e-6)
        tolerance = AGREEMENT * (np.abs(hessian) + scale[:, None] * scale[..., None])
        return bool((np.abs(hessian + curvature) <= tolerance).all(axis=(1, 2)).mean() >= 0.5)

    def _notice(self, name: str, reason: str) -> str:
        if name == "gauss-newton":
            return f"SSVN uses the Hessian in place of Gauss-Newton ({reason})."
        if name == "hessian":
            return f"SSVN takes the Hessian by finite differences ({reason})."
        return (
            f"SSVN has no gradient of logp ({reason}) and takes finite differences: a gradient "
            f"costs {2 * self._dim + 1} evaluations of logp, and a Hessian "
            f"{(self._dim + 1) * (self._dim + 2) // 2}."
        )


def _reason(error: Exception) -> str:
    reraise_interrupt(error)
    return f"PyTensor raised {type(error).__name__}"


def _calls_python(function: Function) -> bool:
    return function.vectorised is None and function.compiled().calls_python


def _any_finite(values: Array) -> bool:
    return bool(np.isfinite(values.reshape(len(values), -1)).all(axis=1).any())
