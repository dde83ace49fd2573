"""A PyMC model as a `Density`."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.messages import describe
from pymc_ssvn.core.problem import FailedWarmUpError, RunawayError
from pymc_ssvn.core.troubles import Trouble, name_code
from pymc_ssvn.density.density import Adjust, Density, Functions
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model.engine.derivatives import Curvature, Derivatives
from pymc_ssvn.model.engine.function import Engines, Function
from pymc_ssvn.model.engine.prior_draws import PriorDraws
from pymc_ssvn.model.engine.recorder import Recorder
from pymc_ssvn.model.graph import points, priors
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.hierarchy import hierarchy_of
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.graph.ops import opaque_nodes

SINGLE_PRECISION = (
    "SSVN runs this JAX function in float64, but its result and any JAX arrays that it holds are "
    'float32. To keep all their digits, first call jax.config.update("jax_enable_x64", True).'
)


class ModelDensity(Density):
    """The posterior of these value `variables`, whose shapes are those in `point`.

    With `rowwise`, no row's rounding depends on the others in its batch, as a checkpoint needs.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        point: Point,
        curvature: Curvature | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rowwise: bool = False,
    ) -> None:
        self._curvature, self._engines = curvature, Engines(compile_kwargs or {}, rowwise)
        has_mode = self._engines.compile_kwargs.get("mode") is not None
        self.graph = graph = FlatGraph(model, variables, point, plain=has_mode)
        self.model, self.layout = model, (layout := graph.layout)
        self.labels, self.other_labels = layout.labels, graph.others.labels
        self.angles, self.exponents, self.bounded = layout.angles, layout.exponents, layout.bounded
        self.hierarchy, self.is_opaque = hierarchy_of(model, layout), graph.is_opaque
        self.is_single_precision = any(var.type.dtype == "float32" for var in variables)
        self.fingerprint, self.recorder = graph.data.fingerprint, Recorder(graph)
        self.uses_jax = self._engines.uses_jax or bool(graph.jax_nodes)
        self._derivatives = [self._derivatives_of(graph)]  # ours, and then any of PyMC's own
        self.functions = self._derivatives[0].functions
        if any(x.dtype == "float32" for node in graph.jax_nodes for x in node.outputs):
            logging.getLogger("pymc_ssvn").info(SINGLE_PRECISION)

    def refresh(self) -> None:
        """Take in the model's data, as they are now."""
        self.graph.data.read()
        if self.fingerprint != self.graph.data.fingerprint:
            if self._prior.uses_data:
                self._prior.refresh()
                vars(self).pop("prior_stats", None)
            for derivatives in self._derivatives:
                derivatives.refresh()
            vars(self).pop("_forces", None)
            self.fingerprint = self.graph.data.fingerprint

    def identity(self) -> dict[str, str]:
        return self.graph.identity()

    def trusted_functions(self) -> Functions:
        if len(self._derivatives) == 1:
            self._engines = Engines() if self._engines.uses_jax else self._engines
            self._derivatives.append(self._derivatives_of(self.graph.plain()))
        return self._derivatives[1].functions

    def forces(self) -> Functions:
        return self._forces

    def draw_prior(self, rows: Array, rng: np.random.Generator, adjust: Adjust) -> Array:
        return self._prior.fill(rows, rng, adjust)

    def draw_discrete(self, rows: Array, rng: np.random.Generator) -> dict[str, Array]:
        with self.model:
            return self._prior.of_discrete(rows, rng)

    @property
    def most_prior_draws(self) -> float:  # type: ignore[override]
        return self._prior.most_draws

    def log_prior(self, rows: Array) -> Array:
        if (function := self._log_prior) is None:
            return super().log_prior(rows)
        return np.array([function(**self.graph.point_at(row))[0] for row in rows])

    def element_at(self, row: Array, axis: int) -> tuple[int, float]:
        index = self.model.free_RVs.index(self.model[self.labels[axis]])
        values = np.ravel(points.constrain(self.model, self.graph.point_at(row))[index])
        element = min(super().element_at(row, axis)[0], len(values) - 1)
        return element, float(values[element])

    @cached_property
    def prior_stats(self) -> dict[str, Any]:
        """Statistics that blank the weights of a false evidence, or name a doubtful prior."""
        if self.other_labels or priors.flat_priors(self.model):
            return {"log_mean_weight": np.nan, "log_bridge_weight": np.nan}
        if priors.ordered_priors(self.model):
            return {"log_mean_weight": np.nan}
        doubtful = [*priors.unverified_priors(self.model), *self._prior.truncated()]
        return {"unverified_prior": name_code(doubtful[0] if doubtful else None)}

    def explained(self, error: FailedWarmUpError, evaluator: Evaluator, start: Point) -> Exception:
        """Word a failure for the user, or raise the model's own if it has raised everywhere."""
        if isinstance(error, RunawayError):
            return SamplingError(str(describe(Trouble.IMPROPER, self.labels[error.axis])))
        evaluator.raise_first_excused()
        return SamplingError(
            "No particle found a finite starting point. At the initial point "
            f"{points.explain_bad_start(self.model, start)}. "
            "Check the model with model.debug(), or give `initvals` where logp is finite."
        )

    def _derivatives_of(self, graph: FlatGraph) -> Derivatives:
        with self.model, np.errstate(all="ignore"):
            return Derivatives(graph, self._curvature, self._engines)

    @cached_property
    def _forces(self) -> Functions:
        gradient = self.functions["gradient"]
        # A compound step has one walker, which suits compiled code better.
        if not isinstance(gradient, Function) or self.other_labels:
            return {}
        with np.errstate(all="ignore"):
            return gradient.stand_ins()

    @cached_property
    def _prior(self) -> PriorDraws:
        with self.model:
            return PriorDraws(self.graph)

    @cached_property
    def _log_prior(self) -> Any:
        prior = [self.model.varlogp]
        return None if opaque_nodes(prior) else points.quick_function(self.model.value_vars, prior)
