"""Finds the few variables given which the rest of a multilevel model is nearly Gaussian.

A wrong choice costs only speed, as warm-up tests the approximation before it is used.
"""

import numpy as np
import pymc as pm
from pytensor import scalar
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, io_toposort

from pymc_ssvn.core.problem import Hierarchy
from pymc_ssvn.model.graph.layout import Layout, transform_links

SMALL, MOST_HYPERPARAMETERS = 16, 32  # coordinates, in one variable and in all
LINEAR = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Identity, scalar.Cast, scalar.Second)


def hierarchy_of(model: pm.Model, layout: Layout) -> Hierarchy:
    """Take for hyperparameters the small variables that are constrained or are no locations."""
    sizes = {rv: layout.labels.count(rv.name) for rv in model.free_RVs}
    constrained = {rv for rv, size in sizes.items() if size and _is_constrained(model, rv)}
    nonlinear, scaled, multipliers = _products_and_curves(model, sizes, constrained)
    given = {rv: set(ancestors(rv.owner.inputs, set(sizes))) & set(sizes) for rv in sizes}
    parents = set().union(*given.values()) & (constrained | nonlinear)
    # Groups that a scale spreads stay latent, or their funnel would be in the marginal.
    groups = {rv for rv in sizes if sizes[rv] > 1 and given[rv] & constrained}
    candidates = (constrained | nonlinear) - (groups - parents - multipliers)
    chosen: list[str] = []
    for rv in sorted(candidates, key=lambda rv: (sizes[rv], rv.name)):
        if (
            sizes[rv] <= SMALL
            and np.isin(layout.labels, [*chosen, rv.name]).sum() <= MOST_HYPERPARAMETERS
        ):
            chosen.append(rv.name)
    hyperparameters = np.flatnonzero(np.isin(layout.labels, chosen))
    scaled |= {rv for rv in sizes if given[rv] & constrained}
    positives = np.union1d(layout.positives, np.intersect1d(hyperparameters, layout.exponents))
    n_in_funnels = sum(sizes[rv] for rv in scaled - constrained)
    return Hierarchy(hyperparameters, positives, n_in_funnels)


def _is_constrained(model: pm.Model, rv: Variable) -> bool:
    return any(getattr(link, "name", "") != "zerosum" for link in transform_links(model, rv))


def _products_and_curves(
    model: pm.Model, sizes: dict[Variable, int], constrained: set[Variable]
) -> tuple[set[Variable], set[Variable], set[Variable]]:
    """Sort the variables by how they act, into three sets.

    They are those that pass alone through a curved function or multiply a larger one; those that
    constrained ones alone multiply; and those constrained ones.
    """
    sources: dict[Variable, set[Variable]] = {rv: {rv} for rv in sizes}
    nonlinear, scaled, multipliers = (set[Variable]() for _ in range(3))
    for node in io_toposort([], [*model.basic_RVs, *model.potentials]):
        inputs = [sources[var] for var in node.inputs if sources.get(var)]
        together, operation = set().union(*inputs), getattr(node.op, "scalar_op", None)
        for output in node.outputs:
            sources.setdefault(output, together)
        is_dot = type(getattr(node.op, "core_op", node.op)).__name__ == "Dot"
        if is_dot or isinstance(operation, scalar.Mul | scalar.TrueDiv):
            if len(inputs) > 1:
                nonlinear |= min(inputs, key=lambda rvs: sum(sizes[rv] for rv in rvs))
                factors = set().union(*(rvs for rvs in inputs if rvs <= constrained))
                if factors and not together <= constrained:
                    scaled, multipliers = scaled | together, multipliers | factors
        elif isinstance(node.op, HasInnerGraph) and not sizes.keys().isdisjoint(node.outputs):
            nonlinear |= together  # the parameters of a prior such as `AR`, which is not seen into
        elif len(together) == 1 and operation is not None and not isinstance(operation, LINEAR):
            nonlinear |= together
    return nonlinear, scaled, multipliers
