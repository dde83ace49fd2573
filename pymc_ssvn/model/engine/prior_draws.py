"""Draws from the prior in the unconstrained space, one variable at a time.

A variable that cannot be drawn thus costs only its own draws, and not its children's.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.model.engine.failures import Context
from pymc_ssvn.model.engine.vectorised import Vectorised
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.layout import Layout
from pymc_ssvn.model.graph.ops import needs_compiler
from pymc_ssvn.model.graph.rewrites import lowered

TRUNCATION_DRAWS = 2000  # enough to see a loss that rivals the standard error of an evidence
# Of a variable that cannot be batched, such as one with a `scan`. More would outlast the search.
MOST_LOOPED_DRAWS, MOST_LOOPED_ELEMENTS = 256, 2000

Drawn = tuple[Array, Mask]  # flat values, and whether the transform can reach each draw


class PriorDraws:
    """Draws batches from the prior, parents first."""

    def __init__(self, graph: FlatGraph, layout: Layout) -> None:
        spans = {name: span for name, span, *_ in layout.slots}
        values = graph.model.rvs_to_values
        self._variables = [
            (rv.name, spans[values[rv].name], _Conditional(graph, rv, layout.labels.count(rv.name)))
            for rv in graph.model.free_RVs
            if values[rv].name in spans
        ]
        transforms = [
            graph.model.rvs_to_transforms[graph.model[name]] for name, *_ in self._variables
        ]
        self._n_to_transform = max((i + 1 for i, x in enumerate(transforms) if x), default=0)

    @property
    def most_draws(self) -> float:
        """The largest batch in which no variable's draws have had to be used again."""
        return min(conditional.most_draws for *_, conditional in self._variables)

    def fill(
        self,
        position: Array,
        context: Context,
        rng: np.random.Generator,
        adjust: Callable[[Array, slice], Array],
    ) -> Array:
        """Overwrite each variable by `adjust(draws, columns)`. A failed draw is not finite."""
        for _, span, (draws, _) in self._ancestral(position, context, rng):
            position[:, span] = adjust(draws, span)
        return position

    def truncated(self, centre: Array, context: Context) -> list[str]:
        """The variables with a draw that their transform cannot reach."""
        names, position = [], np.tile(centre, (TRUNCATION_DRAWS, 1))
        with np.errstate(all="ignore"):
            drawn = self._ancestral(position, context, np.random.default_rng(0))
            for name, span, (draws, reached) in islice(drawn, self._n_to_transform):
                position[:, span] = np.where(np.isfinite(draws), draws, position[:, span])
                names += [] if reached.all() else [name]
        return names

    def _ancestral(
        self, position: Array, context: Context, rng: np.random.Generator
    ) -> Iterator[tuple[str, slice, Drawn]]:
        for name, span, conditional in self._variables:
            failed = np.full(position[:, span].shape, np.nan), np.ones(len(position), dtype=bool)
            yield name, span, conditional.draw(position, context, rng) or failed


class _Conditional:
    """One variable's prior, given its parents' values in each row of a batch."""

    def __init__(self, graph: FlatGraph, rv: Variable, size: int) -> None:
        self.most_draws = math.inf
        self._n_looped = min(MOST_LOOPED_ELEMENTS // (size + 1) + 1, MOST_LOOPED_DRAWS)
        self._inputs, self._outputs = [graph.position, *graph.context], list[Variable]()
        with suppress(Exception):  # each distribution and transform has its own way to refuse
            draw = rv.owner.clone().outputs[rv.index]
            stand_in, outputs = _unconstrained(graph.model, rv)
            outputs = graph.model.replace_rvs_by_values(graph_replace(outputs, {stand_in: draw}))
            self._outputs = lowered(graph.joined(outputs))
        self._batched = Vectorised(self._inputs, self._outputs, check_bounds=False, rowwise=False)

    @property
    def _methods(self) -> list[Callable]:
        if needs_compiler(self._outputs):
            return [self._in_a_loop]
        return [self._in_batches, self._in_a_loop] if self._outputs else []

    def draw(self, position: Array, context: Context, rng: np.random.Generator) -> Drawn | None:
        for method in self._methods:
            with suppress(Exception):
                values, reached = method(position, context, rng)
                return values, reached > 0
        return None

    def _in_batches(self, position: Array, context: Context, rng: np.random.Generator) -> Any:
        return self._batched(position, context, None, rng=rng)

    def _in_a_loop(self, position: Array, context: Context, rng: np.random.Generator) -> Any:
        function, generators = self._single
        reseed_rngs(generators, int(rng.integers(2**62)))
        results = [function(x, *context) for x in position[: self._n_looped]]
        self.most_draws = self._n_looped
        rows = np.arange(len(position)) % len(results)
        return [np.array(column)[rows] for column in zip(*results, strict=True)]

    @cached_property
    def _single(self) -> tuple[Any, list[Variable]]:
        """Make a function for one draw, with no compiler and none of the model's generators."""
        outputs = replace_rng_nodes(self._outputs)
        function = pm.compile(self._inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, find_rng_nodes(outputs)


def _unconstrained(model: pm.Model, rv: Variable) -> tuple[Variable, list[Variable]]:
    """A stand-in for a draw, and from it the flat value and whether that maps back to the draw."""
    stand_in = value = back = rv.type()
    if (transform := model.rvs_to_transforms[rv]) is not None:
        value = transform.forward(stand_in, *rv.owner.inputs)
        back = transform.backward(value, *rv.owner.inputs)
    drawn, value, back = (getattr(x, "values", x).ravel() for x in (stand_in, value, back))
    # A draw that rounds to the edge of its support, or is no number, says nothing either way.
    reached = pt.isclose(back, drawn, rtol=1e-3, atol=1e-6 * abs(drawn).max())
    reached = reached.all() | pt.isinf(value).any() | ~(abs(drawn) < np.inf).all()
    return stand_in, [value.astype("float64"), reached]
