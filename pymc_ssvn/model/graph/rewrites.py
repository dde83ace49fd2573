"""The rewrites that PyMC's own logp gets, and a few that PyTensor lacks."""

import sys

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import GammaLn, Sigmoid, Softplus
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_ssvn.model.graph.flags import without_compiler
from pymc_ssvn.model.graph.ops import own_name

BACKEND_STAGES = 3  # from this position on, PyTensor's rewrites only prepare a graph for a linker
# These also serve a linker, but for the last two. PyTensor 2 would apply one without end, and
# the other picks a wrong step of a scan that it has already shortened.
LEFT_OUT = (
    "BlasOpt",
    "cxx_only",
    "local_pow_to_nested_squaring",
    "specialize_matmul_to_batched_dot",
    "local_zero_div",
    "scan_save_mem",
)


def lowered(outputs: list[Variable]) -> list[Variable]:
    """Remove the Ops of `pymc.dims`. To name their rewrite before it exists would break it."""
    if "pytensor.xtensor" not in sys.modules:
        return outputs
    with without_compiler():
        return rewrite_graph(clone_replace(outputs), ["lower_xtensor"])


def stabilised(outputs: list[Variable]) -> list[Variable]:
    """A copy with the same inputs, as PyMC would rewrite it. Some rewrites avert overflows."""
    return _rewritten(FunctionGraph(outputs=with_own_inner_graphs(outputs), clone=False)).outputs


def with_own_inner_graphs(outputs: list[Variable]) -> list[Variable]:
    """A copy that may be compiled. PyTensor 2 rewrites the loop inside a `Blockwise` in place."""
    graph = FunctionGraph(outputs=clone_replace(outputs), clone=False)
    for node in graph.toposort():
        if isinstance(node.op, Blockwise) and isinstance(node.op.core_op, Scan):
            op = Blockwise(node.op.core_op.clone(), signature=node.op.signature)
            graph.replace_all(zip(node.outputs, op.make_node(*node.inputs).outputs, strict=True))
    return graph.outputs


def stabilised_inside(op: OpFromGraph | Scan) -> FunctionGraph:
    inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph.clone()
    if any(isinstance(x.type, RandomType) for x in inner.inputs):
        return inner  # a rewrite may copy a draw, which the engine would then make twice
    # One of PyTensor's own would be recognised in its own body.
    is_named = own_name(op) not in ("OpFromGraph", "Scan")
    return _rewritten(inner, *["symbolic_op_recognition"] * is_named)


def _rewritten(graph: FunctionGraph, *left_out: str) -> FunctionGraph:
    query = RewriteDatabaseQuery(
        ["fast_run"], exclude=[*LEFT_OUT, *left_out], position_cutoff=BACKEND_STAGES
    )
    with without_compiler():
        optdb.query(query).rewrite(graph)
    return graph


def simplified(logp: TensorVariable) -> TensorVariable:
    """Rewrite it to take fewer passes over the data, with the same values."""
    graph = FunctionGraph(outputs=[logp], clone=True, copy_inputs=False)
    out2in(_log_of_complement).rewrite(graph)
    rewrites = _switch_inside, _sigmoid_is_at_most_one, _scale_before_gathering
    out2in(*rewrites, ignore_newtrees=False).rewrite(graph)
    return graph.outputs[0]


def _is(var: Variable, *kinds: type) -> bool:
    return var.owner is not None and type(getattr(var.owner.op, "scalar_op", None)) in kinds


@node_rewriter([Elemwise])
def _log_of_complement(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """log1p(-1 sigmoid(x)) is -softplus(x). PyTensor 2 sees that too late for the gradient."""
    if not (_is(out := node.outputs[0], scalar.Log1p) and _is(node.inputs[0], scalar.Mul)):
        return None
    match node.inputs[0].owner.inputs:
        case [Constant() as factor, p] if np.all(factor.data == -1) and _is(p, Sigmoid):
            new = -pt.softplus(p.owner.inputs[0])
            return [new] if out.type.is_super(new.type) else None
    return None


@node_rewriter([Elemwise])
def _switch_inside(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """switch(c, f(a), f(b)) is f(switch(c, a, b)), and switch(c, ka, a) is switch(c, k, 1) a.

    A Bernoulli row then takes one exponential, and not three.
    It takes no f, such as a logarithm, that a later rewrite must see beside its argument.
    """
    if not _is(out := node.outputs[0], scalar.Switch):
        return None
    (condition, a, b), new = node.inputs, None
    if _is(a, scalar.Neg) and a.owner.inputs[0] is b:
        new = pt.switch(condition, -1, 1) * b
    elif _is(a, scalar.Mul) and len(a.owner.inputs) == 2 and a.owner.inputs[1] is b:
        new = pt.switch(condition, a.owner.inputs[0], 1) * b
    elif _is(a, scalar.Neg, scalar.Mul, Softplus) and b.owner and a.owner.op == b.owner.op:
        (*shared, left), (*others, right) = a.owner.inputs, b.owner.inputs
        if shared == others and left.dtype == right.dtype:
            new = a.owner.op(*shared, pt.switch(condition, left, right))
    return [new] if new is not None and out.type.is_super(new.type) else None


@node_rewriter([Elemwise])
def _sigmoid_is_at_most_one(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if not (_is(node.outputs[0], scalar.LE) and _is(node.inputs[0], Sigmoid)):
        return None
    if not (isinstance(limit := node.inputs[1], Constant) and np.all(limit.data >= 1)):
        return None
    holds = pt.invert(pt.isnan(node.inputs[0].owner.inputs[0]))
    return [holds] if node.outputs[0].type.is_super(holds.type) else None


@node_rewriter([Elemwise])
def _scale_before_gathering(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """s z[group] is (s z)[group], which leaves the rows linear in the groups' effects."""
    if not _is(out := node.outputs[0], scalar.Mul) or out.ndim != 1:
        return None
    scales = [x for x in node.inputs if all(x.broadcastable)]
    rest = [x.owner for x in node.inputs if x not in scales]
    if len(rest) != 1 or not rest[0] or not own_name(rest[0].op).startswith("AdvancedSubtensor"):
        return None
    effects, *indices = rest[0].inputs
    if effects.ndim != 1:
        return None
    new = rest[0].op(pt.mul(*scales, effects), *indices)
    return [new] if out.type.is_super(new.type) else None


def rounding_error(logp: TensorVariable, position: TensorVariable) -> TensorVariable | None:
    """What logp loses to log-gamma terms, which cancel each other when they are huge.

    Far out their differences are noise, or round to zero, and either can pass for a high mode.
    """
    terms = [x for x in ancestors([logp]) if _is(x, GammaLn) and position in ancestors([x])]
    if not terms:
        return None
    try:
        weights = pt.grad(logp, terms, disconnected_inputs="ignore")
    except Exception:  # a missing derivative shows as almost any type of exception
        weights = [pt.ones_like(term) for term in terms]
    sizes = (
        np.finfo(term.dtype).eps * pt.switch(pt.eq(weight, 0), 0, abs(weight * term)).sum()
        for weight, term in zip(weights, terms, strict=True)
    )
    return sum(sizes, pt.constant(0.0))
