"""Draws from the prior in the unconstrained space, one variable at a time.

A variable that cannot be drawn thus costs only its own draws, and not its children's.
"""

import math
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pymc.vartypes import discrete_types
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.density.density import Adjust
from pymc_ssvn.model.engine.vectorised import Vectorised
from pymc_ssvn.model.graph.flags import in_python
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.ops import needs_compiler
from pymc_ssvn.model.graph.rewrites import lowered

TRUNCATION_DRAWS = 2000  # enough to see a loss that rivals the standard error of an evidence
# Of a variable that cannot be batched, such as an LKJ matrix. More would outlast the search.
MOST_LOOPED_DRAWS, MOST_LOOPED_ELEMENTS = 256, 2000

Drawn = tuple[Array, Mask]  # flat values, and whether the transform can reach each draw


class PriorDraws:
    """Draws batches from the prior, parents first. A row has the other steps' variables too."""

    def __init__(self, graph: FlatGraph) -> None:
        model, layout = graph.model, graph.layout
        self._graph, self._own = graph, _conditionals(graph, layout.variables, layout.labels)
        self.uses_data = not set(graph.data.variables).isdisjoint(ancestors(model.free_RVs))
        is_transformed = [model.rvs_to_transforms[model[name]] is not None for name in self._own]
        self._n_to_transform = len(np.trim_zeros(is_transformed, "b"))

    def refresh(self) -> None:
        """Take in today's data."""
        for conditional in self._own.values():
            conditional.batched.program = None

    @property
    def most_draws(self) -> float:
        """The largest batch in which no variable's draws have had to be used again."""
        return min(conditional.most_draws for conditional in self._own.values())

    def fill(self, rows: Array, rng: np.random.Generator, adjust: Adjust) -> Array:
        """Overwrite each variable by its adjusted draws. A failed draw is not finite."""
        for conditional in self._own.values():
            columns = conditional.columns
            drawn = conditional.draw(rows, rng)
            rows[:, columns] = adjust(drawn[0] if drawn else np.nan * rows[:, columns], columns)
        return rows

    def of_discrete(self, rows: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the discrete variables, which other steps sample, as far as that can be done."""
        others = self._graph.others
        variables = [x for x in others.variables if x.type.dtype in discrete_types]
        conditionals = _conditionals(self._graph, variables, others.labels).items()
        return {name: drawn[0] for name, x in conditionals if (drawn := x.draw(rows, rng))}

    def truncated(self) -> list[str]:
        """The variables with a draw that their transform cannot reach."""
        rows, rng = np.tile(self._graph.example, (TRUNCATION_DRAWS, 1)), np.random.default_rng(0)
        names = []
        for name, conditional in islice(self._own.items(), self._n_to_transform):
            with np.errstate(all="ignore"):
                if drawn := conditional.draw(rows, rng):
                    draws, is_reached = drawn
                    np.copyto(rows[:, conditional.columns], draws, where=np.isfinite(draws))
                    names += [] if is_reached.all() else [name]
        return names


def _conditionals(
    graph: FlatGraph, variables: list[Variable], labels: list[str]
) -> dict[str, "_Conditional"]:
    """Make one for each of these value variables that is not empty, parents first."""
    model = graph.model
    chosen = [x for x in model.free_RVs if model.rvs_to_values[x] in variables and x.name in labels]
    return {
        x.name: _Conditional(graph, x, labels.index(x.name), labels.count(x.name)) for x in chosen
    }


class _Conditional:
    """One variable's prior, given its parents' values in each row of a batch."""

    def __init__(self, graph: FlatGraph, rv: Variable, start: int, size: int) -> None:
        self.columns, self.most_draws = slice(start, start + size), math.inf
        self._n_looped = min(MOST_LOOPED_ELEMENTS // (size + 1) + 1, MOST_LOOPED_DRAWS)
        self._row, self._outputs = graph.position, list[Variable]()
        with suppress(Exception):  # each distribution and transform has its own way to refuse
            draw = rv.owner.clone().outputs[rv.index]
            stand_in, outputs = _unconstrained(graph.model, rv)
            outputs = graph.model.replace_rvs_by_values(graph_replace(outputs, {stand_in: draw}))
            self._row, self._outputs = graph.of_one_row(lowered(graph.joined(outputs)))
        self.batched = Vectorised(self._row, self._outputs, check_bounds=False, rowwise=False)
        self._is_batchable = not needs_compiler(self._outputs)

    def draw(self, rows: Array, rng: np.random.Generator) -> Drawn | None:
        methods = [self._in_batches] * self._is_batchable + [self._in_a_loop]
        for method in methods if self._outputs else []:
            with suppress(Exception):
                values, reached = method(rows, rng)
                return values, reached > 0
        return None

    def _in_batches(self, rows: Array, rng: np.random.Generator) -> Any:
        return self.batched(rows, None, rng)

    def _in_a_loop(self, rows: Array, rng: np.random.Generator) -> Any:
        with in_python():
            function, generators = self._single
            reseed_rngs(generators, int(rng.integers(2**62)))
            results = [function(row) for row in rows[: self._n_looped]]
        self.most_draws = self._n_looped
        picks = np.arange(len(rows)) % len(results)
        return [np.array(column)[picks] for column in zip(*results, strict=True)]

    @cached_property
    def _single(self) -> tuple[Any, list[Variable]]:
        """Make a function for one draw, with no compiler and none of the model's generators."""
        outputs = replace_rng_nodes(self._outputs)
        function = pm.compile([self._row], outputs, mode="FAST_COMPILE", on_unused_input="ignore")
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
