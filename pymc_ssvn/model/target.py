"""A PyMC model as a `Target`, with a count of every evaluation."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_ssvn.core.interface import Array, Points
from pymc_ssvn.core.linalg import decoupled, symmetrised
from pymc_ssvn.model import differences
from pymc_ssvn.model.compiled import Failures
from pymc_ssvn.model.derivatives import Curvature, Derivatives
from pymc_ssvn.model.graph import FlatGraph
from pymc_ssvn.model.guard import ExceptionGuard
from pymc_ssvn.model.layout import Layout, Point
from pymc_ssvn.model.prior_draws import PriorDraws
from pymc_ssvn.model.workers import UNREACHABLE, Workers

COUNTS = ("n_logp", "n_grad", "n_hessian")
TRUNCATION_DRAWS = 2000  # enough to see a loss that rivals the standard error of an evidence
TRIAL_POINTS = 3  # a majority of them can outvote one that sits on a kink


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
        self._compiled, self._graph = compiled, graph
        self._functions = dict(compiled.functions)
        self.n_curvatures = len(compiled.kinds)
        self.is_conditional = any(value.size for value in self._context)
        self._counts = dict.fromkeys(COUNTS, 0)
        self.notices: list[tuple[int, str]] = []  # log levels and lines, for the caller to show
        self.guard = ExceptionGuard(self._logp_or_raised, self.notices)
        self._vetted = False

    @property
    def has_gradient(self) -> bool:
        return "gradient" in self._functions

    def fingerprint(self) -> str:
        return self._compiled.logp.fingerprint()

    def begin_chain(self, point: Point) -> None:
        """Forget earlier counts, and see that workers have today's data."""
        self.condition_on(point)
        self.take_counts()
        if self._workers is not None and self._workers.reachable:
            self._workers.share(self._compiled.functions, self.fingerprint())
        elif self._workers is not None:
            self.notices.append((logging.WARNING, UNREACHABLE))

    def forget(self) -> None:
        """Drop what earlier runs showed, as their data or starting points may have differed."""
        self._functions, self._vetted = dict(self._compiled.functions), False
        self.guard = ExceptionGuard(self._logp_or_raised, self.notices)

    @cached_property
    def _prior(self) -> PriorDraws:
        with self._graph.model:
            return PriorDraws(self._graph, self.layout)

    def prior_draws(
        self, position: Array, rng: np.random.Generator, adjust: Callable[[Array, slice], Array]
    ) -> Array:
        return self._prior.fill(position, self._context, rng, adjust)

    def truncated_priors(self, point: Point) -> list[str]:
        """The variables whose transform cuts away a noticeable part of their prior."""
        position = np.tile(self.layout.flatten(point), (TRUNCATION_DRAWS, 1))
        with np.errstate(all="ignore"):
            return self._prior.truncated(position, self._context, np.random.default_rng(0))

    def raise_first_excused(self) -> None:
        """For when the model has failed everywhere, and that exception is the likely cause."""
        if self.guard.first_excused is not None:
            self._call("logp", self.guard.first_excused.position[None], None)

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
        [logp] = self._evaluate("logp", position, ())
        return np.where(np.isfinite(logp), logp, -np.inf)

    def gradient(self, position: Array) -> tuple[Array, Array]:
        if not self._vetted:
            self._vet(position)
        logp, gradient = self._raw_gradient(position)
        finite = np.isfinite(logp + gradient.sum(axis=1))
        if not finite.all():
            logp[~finite], gradient[~finite] = -np.inf, 0
        return logp, gradient

    def expand(self, position: Array, kind: int = 0) -> Points:
        if not self._vetted:
            self._vet(position)
        if (name := self._compiled.kinds[kind]) == "decoupled":
            points = self._expand(position, "hessian")
            return replace(points, curvature=decoupled(points.curvature))
        return self._expand(position, name)

    def _expand(self, position: Array, name: str) -> Points:
        n, dim = position.shape
        curvature = np.full((n, dim, dim), np.nan)
        name = name if name in self._functions else "hessian"
        if name in self._functions:
            logp, gradient = self._raw_gradient(position)
            live = np.isfinite(logp)
            [curvature[live]] = self._evaluate(name, position[live], (dim, dim))
            if self.has_gradient:  # a point counts under its highest derivative alone
                self._counts["n_grad"] -= int(live.sum())
        else:
            logp, gradient, hessian = self._differenced_hessian(position)
            curvature = -symmetrised(hessian)
        failed = ~np.isfinite(logp + (gradient**2).sum(axis=1) + (curvature**2).sum(axis=(1, 2)))
        logp[failed], gradient[failed], curvature[failed] = -np.inf, 0, np.eye(dim)
        return Points(position, logp, gradient, curvature)

    def _raw_gradient(self, position: Array) -> list[Array]:
        if self.has_gradient:
            return self._evaluate("gradient", position, (), position.shape[1:])
        logp, gradient = self.logp(position), np.full(position.shape, np.nan)
        if (live := np.isfinite(logp)).any():
            gradient[live], *_ = differences.gradient_of_logp(
                self.logp, position[live], logp[live], self._stride(2)
            )
        return [logp, gradient]

    def _differenced_hessian(self, position: Array) -> tuple[Array, Array, Array]:
        n, dim = position.shape
        hessian = np.full((n, dim, dim), np.nan)
        if self.has_gradient:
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

    def _vet(self, position: Array) -> None:
        """Try the derivatives at the best of the first points that need them."""
        logp = self.logp(position)
        best = np.argsort(-logp)[:TRIAL_POINTS]
        if len(trials := position[best[logp[best] > -np.inf]]):
            self._vetted = True
            faults = self._compiled.faults(lambda name, x: self._call(name, x, []), trials)
            for name, notice in faults.items():
                del self._functions[name]
                self.notices += [(logging.INFO, notice)] * bool(notice)

    def _evaluate(self, name: str, position: Array, *shapes: tuple[int, ...]) -> list[Array]:
        """Run a compiled function on the finite rows; the others give NaN of the given shapes."""
        if len(position) and np.isfinite(position).all():
            failures: Failures = []
            results = self._call(name, position, failures)
            for failure in failures or ():
                if not self.guard.excuses(failure):
                    self._call(name, failure.position[None], None)  # raises, with its traceback
                    raise RuntimeError(f"The model raised {failure.summary}")
            return results
        outputs = [np.full((len(position), *shape), np.nan) for shape in shapes]
        if (finite := np.isfinite(position).all(axis=1)).any():
            for output, result in zip(outputs, self._evaluate(name, position[finite]), strict=True):
                output[finite] = result
        return outputs

    def _logp_or_raised(self, position: Array) -> float | None:
        failures: Failures = []
        [logp] = self._call("logp", position[None], failures)
        return None if failures else logp.item()

    def _call(self, name: str, position: Array, failures: Failures) -> list[Array]:
        self._counts[{"logp": "n_logp", "gradient": "n_grad"}.get(name, "n_hessian")] += len(
            position
        )
        if self._workers is not None and len(position) > 1 and self._workers.reachable:
            return self._workers.evaluate(name, position, self._context, failures)
        return self._compiled.functions[name](position, self._context, failures)
