"""Splits a model into the families that have a Gauss-Newton form, and the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pymc_ssvn.model.graph.families import FAMILIES, Features
from pymc_ssvn.model.graph.flat import FlatGraph


@dataclass(frozen=True)
class GaussNewtonGraph:
    """The Gauss-Newton matrix: JᵀJ, for J the Jacobian of `features`, and the rest's curvature."""

    features: TensorVariable
    anchor: TensorVariable  # a second position, at which the features' fixed factors are taken
    rest: TensorVariable


def gauss_newton_graph(graph: FlatGraph) -> GaussNewtonGraph:
    model, anchor = graph.model, graph.position.type("anchor")
    held: dict[TensorVariable, TensorVariable] = {}

    def fixed(factor: TensorVariable) -> TensorVariable:
        placeholder = factor.type()
        held[placeholder] = graph.flatten(factor, anchor)
        return placeholder

    features, rest = [pt.zeros(1)], [pt.constant(0.0)]
    known = [rv for rv in model.basic_RVs if _family(rv)]
    for rv in known:
        value, parameters, log_jacobian = _operands(model, rv)
        terms = _family(rv)(fixed, value, *parameters)  # type: ignore[misc]
        features += [_repeated(term, value, rv.owner.op.ndim_supp) for term in terms]
        rest.append(log_jacobian)
    if others := [term for term in model.basic_RVs + model.potentials if term not in known]:
        rest.append(model.logp(others))
    flat = clone_replace(graph.flatten(pt.concatenate(features)), held, rebuild_strict=False)
    return GaussNewtonGraph(flat, anchor, graph.flatten(pt.add(*rest, 0.0)))


def _family(rv: TensorVariable) -> Callable[..., Features] | None:
    if not isinstance(rv, TensorVariable):
        return None
    return next((entry for kind, entry in FAMILIES.items() if isinstance(rv.owner.op, kind)), None)


def _operands(
    model: pm.Model, rv: TensorVariable
) -> tuple[TensorVariable, list[TensorVariable], TensorVariable]:
    """Return the constrained value, the parameters and the log Jacobian of the transform."""
    value, log_jacobian = model.rvs_to_values[rv], pt.constant(0.0)
    if (transform := model.rvs_to_transforms.get(rv)) is not None:
        log_jacobian = transform.log_jac_det(value, *rv.owner.inputs).sum()
        value = transform.backward(value, *rv.owner.inputs)
    operands = [value, log_jacobian, *rv.owner.op.dist_params(rv.owner)]
    value, log_jacobian, *parameters = model.replace_rvs_by_values(operands)
    return value, parameters, log_jacobian


def _repeated(term: TensorVariable, value: TensorVariable, ndim_supp: int) -> TensorVariable:
    """Flatten a feature, weighted by the number of observations that share each element."""
    observations = pt.prod(value.shape[: value.ndim - ndim_supp])
    distinct = pt.prod(term.shape[: term.ndim - 2 * ndim_supp])
    return (pt.sqrt(observations / pt.maximum(distinct, 1)) * term).ravel()
