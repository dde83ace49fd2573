"""A PyMC model as a `Target`, with a count of every evaluation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_ssvn.interface import Array, Points
from pymc_ssvn.linalg import decoupled, symmetrised
from pymc_ssvn.target import differences
from pymc_ssvn.target.derivatives import Curvature, Derivatives
from pymc_ssvn.target.graph import FlatGraph
from pymc_ssvn.target.layout import Layout, Point
from pymc_ssvn.target.workers import Workers

COUNTS = ("n_logp", "n_grad", "n_hessian")


class ModelTarget:
    """The log density of the variables in `layout`, unconstrained, given all the others."""

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        point: Point,
        curvature: Curvature | None,
        executor: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self.layout = layout
        self._workers = None if executor is None else Workers(executor)
        graph = FlatGraph(model, layout.variables, point)
        self._context_dtypes = {str(var.name): var.type.dtype for var in graph.context}
        self._context: list[np.ndarray] = []
        self.condition_on(point)
        # PyMC reads `check_bounds` from the model in context.
        with model, np.errstate(all="ignore"):
            start = self.layout.flatten(point)
            compiled = Derivatives(graph, curvature, start, self._context, compile_kwargs or {})
        self._compiled = compiled
        self._functions = compiled.functions
        self.n_curvatures = len(compiled.kinds)
        self.is_conditional = any(value.size for value in self._context)
        self._counts = dict.fromkeys(COUNTS, 0)

    def begin_run(self, point: Point) -> None:
        """Forget earlier counts, and see that workers have today's data."""
        self.condition_on(point)
        self.take_counts()
        if self._workers is not None:
            self._workers.share(self._functions, self._compiled.logp.fingerprint())

    def condition_on(self, point: Point) -> bool:
        """Take the other variables' values from `point`; return whether they changed."""
        previous = self._context
        self._context = [
            np.array(point[n], dtype=dtype) for n, dtype in self._context_dtypes.items()
        ]
        return not all(map(np.array_equal, previous, self._context))

    def take_counts(self) -> dict[str, int]:
        """Return the evaluations made since the last call."""
        counts, self._counts = self._counts, dict.fromkeys(COUNTS, 0)
        return counts

    def logp(self, position: Array) -> Array:
        [logp] = self._evaluate("logp", "n_logp", position, ())
        return np.where(np.isfinite(logp), logp, -np.inf)

    def gradient(self, position: Array) -> tuple[Array, Array]:
        logp, gradient = self._raw_gradient(position)
        finite = np.isfinite(logp + gradient.sum(axis=1))
        if not finite.all():
            logp[~finite], gradient[~finite] = -np.inf, 0
        return logp, gradient

    def expand(self, position: Array, kind: int = 0) -> Points:
        if (name := self._compiled.kinds[kind]) == "decoupled":
            points = self._expand(position, "hessian")
            return replace(points, curvature=decoupled(points.curvature))
        return self._expand(position, name)

    def _expand(self, position: Array, name: str) -> Points:
        n, dim = position.shape
        curvature = np.full((n, dim, dim), np.nan)
        if name in self._functions:
            logp, gradient = self._raw_gradient(position)
            live = np.isfinite(logp)
            [curvature[live]] = self._evaluate(name, "n_hessian", position[live], (dim, dim))
            if "gradient" in self._functions:  # a point counts under its highest derivative alone
                self._counts["n_grad"] -= int(live.sum())
        else:
            logp, gradient, hessian = self._differenced_hessian(position)
            curvature = -symmetrised(hessian)
        failed = ~np.isfinite(logp + (gradient**2).sum(axis=1) + (curvature**2).sum(axis=(1, 2)))
        logp[failed], gradient[failed], curvature[failed] = -np.inf, 0, np.eye(dim)
        return Points(position, logp, gradient, curvature)

    def _raw_gradient(self, position: Array) -> list[Array]:
        if "gradient" in self._functions:
            return self._evaluate("gradient", "n_grad", position, (), position.shape[1:])
        logp, gradient = self.logp(position), np.full(position.shape, np.nan)
        if (live := np.isfinite(logp)).any():
            gradient[live], *_ = differences.gradient_of_logp(
                self.logp, position[live], logp[live], self._stride(2)
            )
        return [logp, gradient]

    def _differenced_hessian(self, position: Array) -> tuple[Array, Array, Array]:
        n, dim = position.shape
        hessian = np.full((n, dim, dim), np.nan)
        if "gradient" in self._functions:
            logp, gradient = self._raw_gradient(position)
            if (live := np.isfinite(logp + gradient.sum(axis=1))).any():
                hessian[live] = differences.jacobian_of_gradient(
                    lambda moved: self._raw_gradient(moved)[1],
                    position[live],
                    gradient[live],
                    self._stride(1),
                )
        else:
            logp, gradient = self.logp(position), np.full(position.shape, np.nan)
            if (live := np.isfinite(logp)).any():
                gradient[live], hessian[live] = differences.hessian_of_logp(
                    self.logp, position[live], logp[live], self._stride(2)
                )
        return logp, gradient, hessian

    def _stride(self, order: int) -> float:
        return differences.stride_for(order, self._compiled.single_precision)

    def _evaluate(
        self, name: str, count: str, position: Array, *shapes: tuple[int, ...]
    ) -> list[Array]:
        """Run a compiled function on the finite rows; the others give NaN of the given shapes."""
        if len(position) and np.isfinite(position).all():
            self._counts[count] += len(position)
            if self._workers is not None and len(position) > 1 and self._workers.reachable:
                return self._workers.evaluate(name, position, self._context)
            return self._functions[name](position, self._context)
        outputs = [np.full((len(position), *shape), np.nan) for shape in shapes]
        if (finite := np.isfinite(position).all(axis=1)).any():
            results = self._evaluate(name, count, position[finite])
            for output, result in zip(outputs, results, strict=True):
                output[finite] = result
        return outputs
