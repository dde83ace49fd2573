"""Draws from the prior in the unconstrained space, one variable at a time.

A variable that cannot be drawn thus costs only its own draws, and not its children's.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.model.compiled import Context
from pymc_ssvn.model.graph import FlatGraph
from pymc_ssvn.model.layout import Layout

MOST_LOOPED_DRAWS = 256  # of a variable that PyTensor cannot batch; more would outlast the search

Drawn = tuple[Array, Mask]  # flat values, and whether the transform can reach each draw


class PriorDraws:
    def __init__(self, graph: FlatGraph, layout: Layout) -> None:
        spans = {name: span for name, span, *_ in layout.slots}
        values = graph.model.rvs_to_values
        self._variables = [
            (rv.name, spans[values[rv].name], _Conditional(graph, rv))
            for rv in graph.model.free_RVs
            if values[rv].name in spans
        ]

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

    def truncated(self, position: Array, context: Context, rng: np.random.Generator) -> list[str]:
        """The variables with a draw that their transform cannot reach."""
        names = []
        for name, span, (draws, reached) in self._ancestral(position, context, rng):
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

    def __init__(self, graph: FlatGraph, rv: Variable) -> None:
        self._batched = self._single = None
        batch = pt.tensor("batch", dtype="float64", shape=(None, *graph.position.type.shape))
        with suppress(Exception):  # each distribution and transform has its own way to refuse
            draw = rv.owner.clone().outputs[rv.index]
            stand_in, outputs = _unconstrained(graph.model, rv)
            single = graph.model.replace_rvs_by_values(graph_replace(outputs, {stand_in: draw}))
            single = [graph.flatten(pt.concatenate(single))]
            self._single = _RandomFunction([graph.position, *graph.context], single)
            if graph.position in ancestors(single):
                batched = vectorize_graph(single, {graph.position: batch})
            else:
                many = change_dist_size(draw, batch.shape[0], expand=True)
                batched = vectorize_graph([pt.concatenate(outputs)], {stand_in: many})
            self._batched = _RandomFunction([batch, *graph.context], batched)

    def draw(self, position: Array, context: Context, rng: np.random.Generator) -> Drawn | None:
        rows = None
        if self._batched is not None:
            with suppress(Exception):
                rows = self._batched.seeded(rng)(position, *context)[0]
        if rows is None and self._single is not None:
            with suppress(Exception):
                function = self._single.seeded(rng)
                rows = np.array([function(x, *context)[0] for x in position[:MOST_LOOPED_DRAWS]])
        if rows is None:
            return None
        rows = np.resize(rows, (len(position), rows.shape[1]))
        return rows[:, :-1], rows[:, -1] > 0


class _RandomFunction:
    """It runs too few times to repay compilation, and leaves the model's generators alone."""

    def __init__(self, inputs: list[Variable], outputs: list[Variable]) -> None:
        outputs = replace_rng_nodes(outputs)
        self._generators = find_rng_nodes(outputs)
        self._function = pm.compile(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")

    def seeded(self, rng: np.random.Generator) -> Any:
        reseed_rngs(self._generators, int(rng.integers(2**62)))
        return self._function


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
    return stand_in, [value.astype("float64"), reached.astype("float64")[None]]
