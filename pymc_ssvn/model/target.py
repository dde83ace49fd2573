"""A PyMC model as a `Target`, with a count of every evaluation."""

import logging
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_ssvn.core import differences
from pymc_ssvn.core.interface import Array, Index, Leapfrogged, Points
from pymc_ssvn.core.linalg import decoupled, symmetrised
from pymc_ssvn.model.calls import Calls
from pymc_ssvn.model.checkpoint import Checkpoint
from pymc_ssvn.model.compiled import Failures
from pymc_ssvn.model.derivatives import Curvature, Derivatives
from pymc_ssvn.model.graph import FlatGraph
from pymc_ssvn.model.guard import ExceptionGuard
from pymc_ssvn.model.layout import Layout, Point
from pymc_ssvn.model.prior_draws import PriorDraws
from pymc_ssvn.model.workers import UNREACHABLE, workers_of

TRUNCATION_DRAWS = 2000  # enough to see a loss that rivals the standard error of an evidence
TRIAL_POINTS = 3  # a majority of them can outvote one that sits on a kink


def _ignore(n_calls: int) -> None:
    pass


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
        checkpoint: Any = None,
        on_progress: Callable[[int], None] = _ignore,
    ) -> None:
        self.layout = layout
        workers = None if executor is None else workers_of(executor)
        self._graph = graph = FlatGraph(model, layout.variables, point)
        store = None if checkpoint is None else Checkpoint(checkpoint, graph.identity())
        self._context_dtypes = {str(var.name): var.type.dtype for var in graph.context}
        self._context: list[np.ndarray] = []
        self.condition_on(point)
        # PyMC reads `check_bounds` from the model in context.
        with model, np.errstate(all="ignore"):
            start = self.layout.flatten(point)
            compiled = Derivatives(graph, curvature, start, self._context, compile_kwargs or {})
        self._compiled = compiled
        self.calls = Calls(compiled.functions, workers, store, on_progress)
        self._functions = dict(compiled.functions)
        self.n_curvatures = len(compiled.kinds)
        self.is_conditional = any(value.size for value in self._context)
        self.notices: list[tuple[int, str]] = []  # log levels and lines, for the caller to show
        self.guard = ExceptionGuard(self._logp_or_raised, self.notices)
        self._vetted = False

    @property
    def has_gradient(self) -> bool:
        return "gradient" in self._functions

    @property
    def gradient_calls(self) -> int:
        return 1 if self.has_gradient else 2 * self.layout.dim + 1

    def fingerprint(self) -> str:
        return self._compiled.logp.fingerprint()

    def begin_chain(self, point: Point) -> None:
        """Forget earlier counts, and see that workers have today's data."""
        self.condition_on(point)
        self.calls.take_counts()
        if (workers := self.calls.workers) is not None and workers.reachable:
            workers.share(self._compiled.functions, self.fingerprint())
        elif workers is not None:
            self.notices.append((logging.WARNING, UNREACHABLE))
        if self.calls.checkpoint is not None:
            self.calls.checkpoint.begin(self._graph.identity())

    def verify_checkpoint(self) -> None:
        if (checkpoint := self.calls.checkpoint) is not None and checkpoint.n_earlier:
            checkpoint.verify(lambda position: self._call("logp", position[None], None)[0].item())
            self.notices.append((logging.INFO, f"SSVN resumes from {checkpoint.path!r}."))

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

    def logp(self, position: Array) -> Array:
        [logp] = self._evaluate("logp", position, ())
        return np.where(np.isfinite(logp), logp, -np.inf)

    def gradient(self, position: Array) -> tuple[Array, Array]:
        if not self._vetted:
            self._vet(position)
        logp, gradient = self._raw_gradient(position)
        if not math.isfinite(sum(logp.tolist()) + np.vdot(gradient, gradient)):
            finite = np.isfinite(logp + gradient.sum(axis=1))
            logp[~finite], gradient[~finite] = -np.inf, 0
        return logp, gradient

    def compiled_leapfrog(self, *arguments: Any) -> Leapfrogged | None:
        """On a cheap model, a loop in Python would take most of a trajectory's time."""
        return self.calls.leapfrog(self._context, *arguments) if self.has_gradient else None

    def expand(self, position: Array, kinds: Index | int = 0) -> Points:
        if not self._vetted:
            self._vet(position)
        names = np.broadcast_to(np.array(self._compiled.kinds)[kinds], len(position))
        points = self._expand(position, self._compiled.kinds[0])
        if (rows := names == "decoupled").any():
            points.curvature[rows] = decoupled(points.curvature[rows])
        return points

    def _expand(self, position: Array, name: str) -> Points:
        n, dim = position.shape
        curvature = np.full((n, dim, dim), np.nan)
        name = name if name in self._functions else "hessian"
        if name in self._functions:
            logp, gradient = self._raw_gradient(position)
            live = np.isfinite(logp)
            [curvature[live]] = self._evaluate(name, position[live], (dim, dim))
            if self.has_gradient:  # a point counts under its highest derivative alone
                self.calls.counts["n_grad"] -= int(live.sum())
        else:
            logp, gradient, hessian = self._differenced_hessian(position)
            curvature = -symmetrised(hessian)
        return Points.cleaned(position, logp, gradient, curvature)

    def _raw_gradient(self, position: Array) -> list[Array]:
        if self.has_gradient:
            return self._evaluate("gradient", position, (), position.shape[1:])
        return list(differences.gradient_of_logp(self.logp, position, self._stride(2))[:2])

    def _differenced_hessian(self, position: Array) -> tuple[Array, Array, Array]:
        if not self.has_gradient:
            return differences.hessian_of_logp(self.logp, position, self._stride(2))
        hessian = np.full((*position.shape, position.shape[1]), np.nan)
        logp, gradient = self._raw_gradient(position)
        if (live := np.isfinite(logp + gradient.sum(axis=1))).any():
            hessian[live] = differences.jacobian_of_gradient(
                lambda moved: self._raw_gradient(moved)[1],
                position[live],
                gradient[live],
                self._stride(1),
            )
        return logp, gradient, hessian

    def _stride(self, order: int) -> float:
        return differences.stride_for(order, self._compiled.single_precision)

    def _vet(self, position: Array) -> None:
        """Try the derivatives at the best of the first points that need them."""
        if not self.has_gradient:
            return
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
        # The first test is the quick one, and fails only for vast values.
        if len(position) and (np.vdot(position, position) < np.inf or np.isfinite(position).all()):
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
        return self.calls(name, position, self._context, failures)
