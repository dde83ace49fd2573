"""Finds the few variables given which the rest of a multilevel model is nearly Gaussian.

A wrong choice costs only speed, as warm-up tests the approximation before it is used.
"""

import numpy as np
import pymc as pm
from pytensor import scalar
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort

from pymc_ssvn.core.interface import Index
from pymc_ssvn.model.graph.layout import Layout, transform_links

MOST_SCALES = 10  # coordinates; the ensemble takes their curvature by differences
LINEAR = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Identity, scalar.Cast, scalar.Second)


def scale_axes(model: pm.Model, layout: Layout) -> Index:
    """The coordinates of the small variables that are constrained or do not act as locations."""
    sizes = {rv: layout.labels.count(rv.name) for rv in model.free_RVs}
    small = {rv for rv, size in sizes.items() if 0 < size <= MOST_SCALES}
    constrained = {rv for rv in small if _is_constrained(model, rv)}
    chosen: list[str] = []
    nonlinear = _acting_nonlinearly(model, sizes) & small - constrained
    for rv in sorted(constrained | nonlinear, key=lambda rv: (sizes[rv], rv.name)):
        if np.isin(layout.labels, [*chosen, rv.name]).sum() <= MOST_SCALES:
            chosen.append(rv.name)
    return np.flatnonzero(np.isin(layout.labels, chosen))


def _is_constrained(model: pm.Model, rv: Variable) -> bool:
    return any(getattr(link, "name", "") != "zerosum" for link in transform_links(model, rv))


def _acting_nonlinearly(model: pm.Model, sizes: dict[Variable, int]) -> set[Variable]:
    """Those that pass alone through a curved function, or multiply a larger variable."""
    sources: dict[Variable, set[Variable]] = {rv: {rv} for rv in sizes}
    found: set[Variable] = set()
    for node in io_toposort([], [*model.basic_RVs, *model.potentials]):
        inputs = [sources[var] for var in node.inputs if sources.get(var)]
        together, operation = set().union(*inputs), getattr(node.op, "scalar_op", None)
        for output in node.outputs:
            sources.setdefault(output, together)
        if isinstance(operation, scalar.Mul | scalar.TrueDiv):
            if len(inputs) > 1:
                found |= min(inputs, key=lambda rvs: sum(sizes[rv] for rv in rvs))
        elif len(together) == 1 and operation is not None and not isinstance(operation, LINEAR):
            found |= together
    return found
