"""Walks a PyTensor graph, and records each node as NumPy calls on a batch.

PyTensor's own `vectorize_graph` leaves loops in Python where it has no rule, and its Python linker
spends some ten microseconds on each node. Knowing the data and the shapes avoids both.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.link.c.op import COp
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_ssvn.core.work import OPAQUE
from pymc_ssvn.model.engine import algebra, elementwise, indexing
from pymc_ssvn.model.engine.indexing import perform
from pymc_ssvn.model.engine.tape import Batch, UnbatchableError, record, shape_of
from pymc_ssvn.model.graph.flat import is_opaque

LOOPED = 10_000  # the work of calling an Op's own code for one point

# Ops are known by name, as the two lines of PyTensor keep them in different modules.
RULES: dict[str, Callable[..., Any]] = {
    "DimShuffle": indexing.shuffle,
    "Join": indexing.join,
    "MakeVector": indexing.make_vector,
    "CumOp": elementwise.cumulative,
    "Convolve1d": algebra.convolve,
    "Softmax": partial(elementwise.along_axes, special.softmax),
    "LogSoftmax": partial(elementwise.along_axes, special.log_softmax),
    "SoftmaxGrad": partial(elementwise.along_axes, elementwise.softmax_gradient),
    "Shape": lambda node, x: np.array(shape_of(x), dtype=np.int64),
    "Shape_i": lambda node, x: np.array(shape_of(x)[node.op.i], dtype=np.int64),
}
UNCHANGED = {"SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "ViewOp"}
UNCHANGED |= {"TensorFromXTensor", "XTensorFromTensor"}
GATHERS = {
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Reshape",
    "Split",
    "ExtractDiag",
}
SCATTERS = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
PRODUCTS = {"Dot", "StructuredDot"}
# The shapes of their results may depend on the values of their inputs.
RESHAPING = {"Nonzero", "Unique", "ARange", "Eye", "Tri", "Alloc", "AllocEmpty", "Repeat"}


class Tracer:
    """`errors` stands for a dict in which the exception at a point is kept, under its row."""

    def __init__(self, check_bounds: bool, rowwise: bool) -> None:
        self._check_bounds, self._rowwise = check_bounds, rowwise
        self.errors = Batch(None)
        self.generator = Batch(np.random.default_rng(0))
        self.rows = Batch(np.zeros(1))  # has the length of the batch

    def trace(self, known: dict[Variable, Any], outputs: Sequence[Variable]) -> list[Any]:
        stack = list(outputs)
        while stack:
            if (var := stack[-1]) in known:
                stack.pop()
            elif isinstance(var, SharedVariable | Constant):
                known[var] = var.data if isinstance(var, Constant) else var.get_value(borrow=True)
            elif missing := [x for x in var.owner.inputs if x not in known]:
                stack += missing
            else:
                found = self._node(var.owner, [known[x] for x in var.owner.inputs])
                found = found if isinstance(found, list) else [found]
                known.update(zip(var.owner.outputs, found, strict=True))
        return [known[var] for var in outputs]

    def _node(self, node: Apply, inputs: list[Any]) -> Any:
        op, varies = node.op, [isinstance(x, Batch) for x in inputs]
        if isinstance(op, Blockwise) and not op.batch_ndim(node):
            op = (node := op.core_op.make_node(*node.inputs)).op
        core = op.core_op if isinstance(op, Blockwise) else op
        name = "" if is_opaque(core) else type(core).__name__
        if isinstance(op, OpFromGraph):
            return self.trace(dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
        is_diagonal = type(core).__name__ == "AllocDiag"
        if is_diagonal and (core.offset, core.axis1, core.axis2) == (0, 0, 1):
            return record(algebra.diagonal_matrices, *inputs)
        if isinstance(op, Elemwise | ScalarOp):
            return elementwise.elementwise(node, *inputs)
        if isinstance(op, RandomVariable):
            return [None, self._drawn(node, *inputs[1:])]
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return self._checked(*inputs) if self._check_bounds else inputs[0]
        if needs_compiler(core):
            raise UnbatchableError(str(op))
        if name in UNCHANGED:
            return inputs[0]
        if not any(varies):
            return perform(node, inputs)
        if isinstance(op, CAReduce) and getattr(op.scalar_op, "nfunc_spec", None):
            return elementwise.reduction(node, *inputs)
        if isinstance(op, CheckAndRaise):
            return self._asserted(node, *inputs)
        if name in PRODUCTS:
            return algebra.product(inputs[0], inputs[1], self._rowwise)
        if name == "Cholesky":
            return algebra.cholesky(core, *inputs)
        if name == "SolveTriangular" and shape_of(inputs[0])[-1] <= algebra.SMALL_MATRIX:
            return algebra.solve_triangular(core, *inputs)
        if name in RULES and (op is core or name == "Convolve1d"):
            return RULES[name](node, *inputs)
        if name in GATHERS and not any(varies[1:]) and op is core:
            return indexing.gather(node, *inputs)
        if name in SCATTERS and not any(varies[2:]) and op is core:
            return indexing.scatter(node, *inputs)
        if name == "Alloc" and not any(varies[1:]) and op is core:
            return elementwise.broadcast(inputs[0], tuple(map(int, inputs[1:])))
        if _may_change_shape(name, node, varies):
            raise UnbatchableError(str(op))
        return self._looped(node, inputs)

    def _checked(self, logp: Any, *conditions: Any) -> Any:
        """PyMC gives a logp of -inf where a distribution's parameters are out of bounds."""
        ndim = len(shape_of(logp))

        def checked(logp: np.ndarray, holds: np.ndarray) -> np.ndarray:
            if holds.all() and np.ndim(logp) == holds.ndim + ndim:
                return logp
            return np.where(holds.reshape(holds.shape + (1,) * ndim), logp, -np.inf)

        for condition in conditions:
            if isinstance(condition, Batch) or not condition:
                logp = record(checked, logp, elementwise.cast(condition, "bool"), weight=0)
        return logp

    def _asserted(self, node: Apply, value: Any, *conditions: Any) -> Any:
        if not any(isinstance(x, Batch) or not x for x in conditions):
            return value
        return self._looped(node, [value, *conditions])

    def _looped(self, node: Apply, inputs: list[Any]) -> list[Batch]:
        """Point by point. An exception rules out its own point, and no later Op sees that one."""
        if not all(
            hasattr(out.type, "dtype") and not hasattr(out.type, "format") for out in node.outputs
        ):
            raise UnbatchableError(str(node.op))
        if isinstance(node.op, Blockwise):
            node.op.prepare_node(node := node.clone(), None, None, "py")
        varying = [index for index, x in enumerate(inputs) if isinstance(x, Batch)]
        blanks: list[np.ndarray] = []

        def looped(errors: dict[int, Exception] | None, *values: Any) -> list[np.ndarray]:
            arguments, results = list(values), []
            for row in range(len(values[varying[0]])):
                for index in varying:
                    arguments[index] = np.array(values[index][row])
                if errors is None:  # it is being recorded
                    found = perform(node, arguments)
                    blanks[:] = (
                        np.zeros(np.shape(x), out.dtype)
                        for x, out in zip(found, node.outputs, strict=True)
                    )
                    results.append(found)
                    continue
                try:
                    results.append(blanks if row in errors else perform(node, arguments))
                except Exception as error:
                    errors[row] = error
                    results.append(blanks)
            return [np.array(x, blank.dtype) for blank, *x in zip(blanks, *results, strict=True)]

        extra = OPAQUE if is_opaque(node.op) else LOOPED
        found = record(looped, self.errors, *inputs, weight=10, extra=extra)
        return [record(itemgetter(index), found, weight=0) for index in range(len(node.outputs))]

    def _drawn(self, node: Apply, size: Any, *parameters: Any) -> Batch:
        op, dtype = node.op, node.outputs[1].dtype
        leading = [
            shape_of(x)[: len(shape_of(x)) - n]
            for x, n in zip(parameters, op.ndims_params, strict=True)
        ]
        shape = np.broadcast_shapes(*leading) if size is None else tuple(map(int, size))
        parameters = tuple(
            elementwise.broadcast(x, shape + shape_of(x)[len(own) :])
            for x, own in zip(parameters, leading, strict=True)
        )
        varies = [isinstance(x, Batch) for x in parameters]

        def drawn(rng: np.random.Generator, rows: np.ndarray, *values: np.ndarray) -> np.ndarray:
            values = tuple(
                x if v else np.broadcast_to(x, (len(rows), *x.shape))
                for x, v in zip(values, varies, strict=True)
            )
            return np.asarray(op.rng_fn(rng, *values, (len(rows), *shape)), dtype)

        return record(drawn, self.generator, self.rows, *parameters)


def needs_compiler(op: Op) -> bool:
    """A loop or a lazy branch does, and another library's Op that has a compiled form."""
    if isinstance(op, HasInnerGraph) or type(op).__name__ == "IfElse":
        return True
    if not is_opaque(op):
        return False
    dispatch = sys.modules.get("pytensor.link.numba.dispatch.basic")
    has_numba_form = dispatch is not None and type(op) in dispatch.numba_funcify.registry
    return has_numba_form or isinstance(op, COp) or type(op).make_thunk is not Op.make_thunk


def _may_change_shape(name: str, node: Apply, varies: list[bool]) -> bool:
    if name.startswith("Advanced"):
        indices = node.inputs[1 + (name in SCATTERS) :]
        return any(
            v and getattr(x, "dtype", "bool") == "bool"
            for x, v in zip(indices, varies[-len(indices) :], strict=True)
        )
    if name in GATHERS | SCATTERS or name in ("Alloc", "Repeat"):
        return any(varies[1 + (name in SCATTERS) :])
    return name in RESHAPING or name == "MakeSlice"
