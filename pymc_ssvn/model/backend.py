"""Evaluates a model, by our engine or PyMC's, with today's data and the other variables' values."""

import logging
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_ssvn.core.cost import COMPILING
from pymc_ssvn.core.interface import Array, States
from pymc_ssvn.core.linalg import ROUNDING
from pymc_ssvn.model.calls.checkpoint import Checkpoint
from pymc_ssvn.model.calls.dispatch import Calls
from pymc_ssvn.model.calls.workers import UNREACHABLE, Workers
from pymc_ssvn.model.engine.derivatives import Curvature, Derivatives
from pymc_ssvn.model.engine.failures import Failures
from pymc_ssvn.model.engine.prior_draws import PriorDraws
from pymc_ssvn.model.engine.reference import Reference
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.layout import Layout, Point
from pymc_ssvn.model.graph.ops import opaque_nodes
from pymc_ssvn.model.graph.points import constrain, values_at

FLOOR = -500  # a constant log likelihood below this stands for a failure


class Engine(NamedTuple):
    """One way to evaluate the model: its derivatives, their calls and their audit."""

    graph: FlatGraph
    derivatives: Derivatives
    reference: Reference


class Backend:
    """Evaluates a model at flat positions, and knows its graph, its data and its prior."""

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        point: Point,
        curvature: Curvature | None,
        executor: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        checkpoint: Any = None,
        on_progress: Callable[[int], None] = lambda n_calls: None,
    ) -> None:
        self.layout = layout
        workers = None if executor is None else Workers(executor)
        is_plain = (compile_kwargs or {}).get("mode") is not None
        graph = FlatGraph(model, layout.variables, point, is_plain)
        store = None if checkpoint is None else Checkpoint(checkpoint, graph.identity())
        self._context_dtypes = {str(var.name): var.type.dtype for var in graph.context}
        self.context: list[np.ndarray] = []
        self.condition_on(point)
        self.has_context = any(value.size for value in self.context)
        # A checkpoint recalls single rows, which must not depend on the rest of their batch.
        options = self.context, compile_kwargs or {}, store is not None
        self._options = curvature, layout.flatten(point), *options
        self.calls = Calls(workers, store, on_progress)
        self.overhead = 0.0  # the cost so far that compiled code would have saved
        self.notices: list[tuple[int, str]] = []  # log levels and lines, for the caller to show
        self._engines = {True: self._engine(graph)}  # by whether it is ours
        self._select(is_ours=True)

    def __call__(self, name: str, position: Array, failures: Failures) -> list[Array]:
        if self._suits_compiler(name, len(position)) and (
            compiled := self.derivatives.gradient.by_numba()
        ):
            self.calls.count(name, len(position))
            return compiled(position, self.context, failures)[: 1 + (name == "gradient")]
        return self.calls(name, position, self.context, failures)

    def _suits_compiler(self, name: str, n_rows: int) -> bool:
        """Whether compiled code should take a batch, as it is too small for NumPy.

        It is compiled once such batches have cost as much as that would. A compound step need not
        wait, as it will call for one point at a time, tens of thousands of times.
        """
        if name not in ("logp", "gradient") or self.calls.checkpoint is not None:
            return False
        if self.has_context and n_rows == 1:
            return True
        gradient = self.derivatives.gradient
        if gradient.vectorised is None or self.calls.workers is not None:
            return False
        function = gradient if name == "gradient" else self.derivatives.logp
        saving = function.cost.of(n_rows) - gradient.cost.compiled().of(n_rows)
        self.overhead += max(saving, 0)
        return saving > 0 and self.overhead > COMPILING

    def raise_again(self, name: str, position: Array) -> None:
        """Repeat a call that failed, for its traceback."""
        if self.calls.checkpoint is not None:
            self.calls.checkpoint.forget_failures()
        self(name, position[None], None)

    def reference_logp(self, position: Array) -> Array:
        return self.calls("reference", position, self.context, [])[0]

    def rounding(self, position: Array) -> Array:
        """How much of logp is lost to rounding, as far as the graph shows."""
        if (function := self.derivatives.rounding) is None:
            return np.zeros(len(position))
        return function(position, self.context, [])[0]

    def begin_chain(self, point: Point) -> None:
        """Forget earlier counts, and go back to our own engine."""
        self.condition_on(point)
        self.calls.take_counts()
        self.use_engine(is_ours=True)
        if (workers := self.calls.workers) is not None and not workers.reachable:
            self.notices.append((logging.WARNING, UNREACHABLE))
        if self.calls.checkpoint is not None:
            self.calls.checkpoint.begin(self.graph.identity())

    def use_engine(self, is_ours: bool) -> None:
        """Switch to our evaluation or to PyMC's, and see that it has today's data."""
        if is_ours not in self._engines:
            self._engines[is_ours] = self._engine(self.graph.plain())
        self._select(is_ours)
        if self.graph.data.read():
            self._take_in_data()
        self._share()

    def _engine(self, graph: FlatGraph) -> Engine:
        with graph.model, np.errstate(all="ignore"):
            return Engine(graph, Derivatives(graph, *self._options), Reference(graph, self.layout))

    def _select(self, is_ours: bool) -> None:
        self.graph, self.derivatives, reference = self._engines[is_ours]
        if self.calls.checkpoint is not None:
            self.calls.checkpoint.engine = "" if is_ours else "PyMC"
        self.calls.functions = self.derivatives.functions | {"reference": reference}

    def check_for_stale_calls(self) -> None:
        """Repeat some stored calls now, and the next one that a worker makes."""
        self.calls.doubts_workers = self.graph.is_opaque
        if (checkpoint := self.calls.checkpoint) and checkpoint.n_earlier and not checkpoint.engine:
            checkpoint.verify(self._fresh_logp, self.layout.dim, self.graph.is_opaque)
            self.notices.append((logging.INFO, f"SSVN resumes from {checkpoint.path!r}."))

    def _fresh_logp(self, position: Array, others: Array) -> Array:
        parts = np.split(others, np.cumsum([value.size for value in self.context]))
        pairs = zip(parts, self.context, strict=False)
        context = [part.reshape(value.shape).astype(value.dtype) for part, value in pairs]
        return self.calls("logp", position, context, [], fresh=True)[0]

    def condition_on(self, point: Point) -> bool:
        """Take the other variables' values from `point`; return whether they changed."""
        previous = [value.tobytes() for value in self.context]
        self.context = [
            np.array(point[n], dtype=dtype) for n, dtype in self._context_dtypes.items()
        ]
        return bool(previous) and previous != [value.tobytes() for value in self.context]

    def follow_data(self) -> bool:
        """Whether a shared variable has changed within this chain, since the last look."""
        if changed := self.graph.data.have_changed():
            self._take_in_data()
            self._share()
            if self.calls.checkpoint is not None:
                self.calls.checkpoint.variant = self.fingerprint
        return changed

    def _take_in_data(self) -> None:
        with np.errstate(all="ignore"):
            self.derivatives.refresh()
        vars(self).pop("_prior", None)

    def _share(self) -> None:
        if (workers := self.calls.workers) is not None and workers.reachable:
            workers.share(self.derivatives.functions)

    @cached_property
    def _prior(self) -> PriorDraws:
        with self.graph.model:
            return PriorDraws(self.graph, self.layout)

    def prior_draws(
        self, position: Array, rng: np.random.Generator, adjust: Callable[[Array, slice], Array]
    ) -> Array:
        return self._prior.fill(position, self.context, rng, adjust)

    @property
    def most_prior_draws(self) -> int:
        return int(min(self._prior.most_draws, sys.maxsize))

    def place_of(self, position: Array, axis: int) -> tuple[str, int, float]:
        """The variable on this axis, the flat index of its element, and that one's own value."""
        model, name = self.graph.model, self.layout.labels[axis]
        point = dict(zip(self._context_dtypes, self.context, strict=True))
        values = constrain(model, point | self.layout.unflatten(position))
        value = np.ravel(values[model.free_RVs.index(model[name])])
        element = min(axis - self.layout.labels.index(name), len(value) - 1)
        return name, element, float(value[element])

    def has_floored_likelihood(self, states: States) -> bool:
        """Whether logp is the prior's plus one very low number, at all these points."""
        model, position, logp = self.graph.model, states.position, states.logp
        if logp.max() > FLOOR or opaque_nodes([prior := model.varlogp]):
            return False
        point = dict(zip(self._context_dtypes, self.context, strict=True))
        points = [point | self.layout.unflatten(x) for x in position]
        likelihood = logp - values_at(model, prior, points)
        is_constant = np.ptp(likelihood) < ROUNDING * np.abs(logp).max()
        return bool(is_constant and likelihood.max() < FLOOR)

    def truncated_priors(self, point: Point) -> list[str]:
        """The variables whose transform cuts away a noticeable part of their prior."""
        return self._prior.truncated(self.layout.flatten(point), self.context)

    @property
    def fingerprint(self) -> str:
        return self.graph.data.fingerprint
