"""Compiles as many derivatives as PyTensor can give and the model bears out."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_ssvn.interface import Array
from pymc_ssvn.linalg import diagonals
from pymc_ssvn.target.compiled import BatchFunction
from pymc_ssvn.target.curvature import GaussNewton, Hessian, UserCurvature
from pymc_ssvn.target.differences import jacobian_of_gradient, stride_for
from pymc_ssvn.target.gauss_newton import has_hierarchy
from pymc_ssvn.target.graph import FlatGraph

_log = logging.getLogger("pymc_ssvn")

Curvature = str | Callable[[Array], Array]
Evaluator = Callable[[Array, Sequence[np.ndarray]], list[Array]]


class Derivatives:
    """The compiled `functions` by name, and the `kinds` of curvature on offer.

    A gradient or a Hessian that is missing from `functions` is to be found by differences.
    Each function is tried near `start`, which also makes Numba compile it now, not mid-run.
    """

    def __init__(
        self,
        graph: FlatGraph,
        curvature: Curvature | None,
        start: Array,
        context: Sequence[np.ndarray],
        compile_kwargs: dict[str, Any],
    ) -> None:
        self._context = context
        inputs = [graph.position, *graph.context]
        self.logp = BatchFunction(inputs, [graph.logp], **compile_kwargs)
        self.functions: dict[str, Evaluator] = {"logp": self.logp}
        self.single_precision = graph.single_precision
        self._trials = self._finite_points_near(start)

        def gradient() -> Evaluator:
            return BatchFunction(inputs, [graph.logp, graph.gradient(graph.logp)], **compile_kwargs)

        dim = len(start)
        if reason := self._add("gradient", gradient):
            _log.info(
                f"SSVN has no gradient of logp ({reason}) and takes finite differences: a gradient "
                f"costs {2 * dim + 1} evaluations of logp, and a Hessian "
                f"{(dim + 1) * (dim + 2) // 2}."
            )
        self.kinds = self._add_curvature(graph, curvature, compile_kwargs)

    def _add_curvature(
        self, graph: FlatGraph, curvature: Curvature | None, compile_kwargs: dict[str, Any]
    ) -> list[str]:
        if callable(curvature):
            self.functions["user"] = UserCurvature(curvature)
            self.functions["user"](self._trials, self._context)
            return ["user"]
        # Where "auto" has no Gauss-Newton matrix, the decoupled Hessian takes its place.
        kinds = ["hessian", "decoupled"] if curvature == "auto" else ["hessian"]
        if curvature is None or "gradient" not in self.functions:
            return kinds
        if curvature == "auto" and graph.compiles_slowly():
            _log.info("SSVN takes the Hessian by finite differences, to save a long compilation.")
            return kinds
        notes = []
        if curvature == "gauss-newton" or (curvature == "auto" and has_hierarchy(graph.model)):
            if reason := self._add("gauss-newton", lambda: GaussNewton(graph, **compile_kwargs)):
                notes.append(f"SSVN uses the Hessian in place of Gauss-Newton ({reason}).")
            elif curvature == "gauss-newton":
                return ["gauss-newton"]
            else:
                kinds = ["gauss-newton", "hessian"]
        if reason := self._add("hessian", lambda: Hessian(graph, **compile_kwargs), self._agrees):
            notes.append(f"SSVN takes the Hessian by finite differences ({reason}).")
        if notes:
            _log.info(" ".join(notes))
        return kinds

    def _add(
        self,
        name: str,
        build: Callable[[], Evaluator],
        check: Callable[[Array], bool] | None = None,
    ) -> str | None:
        """Keep the function if it works, or else return why not."""
        try:
            function = build()
            values = function(self._trials, self._context)[-1]
        except Exception as error:  # a missing derivative shows as almost any type of exception
            return f"PyTensor raised {type(error).__name__}"
        if (
            self._trials_are_finite
            and not np.isfinite(values.reshape(len(values), -1)).all(1).any()
        ):
            return "PyTensor's is not finite at the start"
        if check and not (self._trials_are_finite and check(values)):
            return "PyTensor's could not be confirmed at the start"
        self.functions[name] = function
        return None

    def _finite_points_near(self, start: Array) -> Array:
        # The start itself often sits on a kink or a symmetry, where derivatives say little.
        offsets = np.random.default_rng(0).uniform(-1, 1, (3, len(start)))
        for radius in (0.1, 1e-4):
            trials = start + radius * offsets
            finite = np.isfinite(self.logp(trials, self._context)[0])
            self._trials_are_finite = bool(finite.any())
            if self._trials_are_finite:
                return trials[finite]
        return trials

    def _agrees(self, curvature: Array) -> bool:
        """Whether most trial points have the Hessian that finite differences give."""

        def gradient(position: Array) -> Array:
            return self.functions["gradient"](position, self._context)[1]

        stride = stride_for(1, self.single_precision)
        hessian = jacobian_of_gradient(gradient, self._trials, gradient(self._trials), stride)
        scale = np.sqrt(np.abs(diagonals(hessian)) + 1e-6)
        tolerance = 0.1 * (np.abs(hessian) + scale[:, None] * scale[..., None])
        return bool((np.abs(hessian + curvature) <= tolerance).all(axis=(1, 2)).mean() >= 0.5)
