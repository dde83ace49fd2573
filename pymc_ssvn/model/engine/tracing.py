"""Walks a PyTensor graph, and records each node as NumPy calls on a batch.

PyTensor's own `vectorize_graph` leaves loops in Python where it has no rule, and its Python linker
spends some ten microseconds on each node. Knowing the data and the shapes avoids both.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_ssvn.core.cost import COMPILED_CALL
from pymc_ssvn.model.engine import algebra, elementwise, indexing, own_code
from pymc_ssvn.model.engine.folding import folded
from pymc_ssvn.model.engine.indexing import perform
from pymc_ssvn.model.engine.scan import scan
from pymc_ssvn.model.engine.tape import Batch, UnbatchableError, for_each_row, record, shape_of
from pymc_ssvn.model.graph.ops import batch_limit, core_of, is_opaque, needs_compiler, own_name
from pymc_ssvn.model.graph.rewrites import stabilised_inside

# A rule takes a node and its inputs, of which some vary. It returns None to decline them.
Rules = dict[str, Callable[..., Any]]
GATHERS = [
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Reshape",
    "Split",
    "ExtractDiag",
]
SCATTERS = ["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"]
UNCHANGED = ["SpecifyShape", "ScalarFromTensor", "TensorFromScalar"]
RULES: Rules = {
    **dict.fromkeys(GATHERS, indexing.gather),
    **dict.fromkeys(SCATTERS, indexing.scatter),
    **dict.fromkeys(UNCHANGED, lambda node, x, *_: x),
    "DimShuffle": indexing.shuffle,
    "Join": indexing.join,
    "MakeVector": indexing.make_vector,
    "Alloc": indexing.allocate,
    "CumOp": elementwise.cumulative,
    "Softmax": partial(elementwise.along_axes, special.softmax),
    "LogSoftmax": partial(elementwise.along_axes, special.log_softmax),
    "SoftmaxGrad": partial(elementwise.along_axes, elementwise.softmax_gradient),
    "Shape": lambda node, x: np.array(shape_of(x), dtype=np.int64),
    "Shape_i": lambda node, x: np.array(shape_of(x)[node.op.i], dtype=np.int64),
}
# These also hold for a `Blockwise` of the Op.
STACKED_RULES: Rules = {
    "AllocDiag": algebra.diagonal_matrices,
    "Cholesky": algebra.cholesky,
    "CholeskySolve": algebra.solve_by_factor,
    "Convolve1d": algebra.convolve,
    "MatrixInverse": algebra.inverse,
    "SLogDet": algebra.log_determinant,
    "Solve": algebra.solve,
    "SolveTriangular": algebra.solve_triangular,
}
PRODUCTS = ["Dot", "StructuredDot"]
# The shapes of their results depend on the values of their inputs, which suits a compiler.
RESHAPING = {"Nonzero", "Unique", "ARange", "Eye", "Tri", "Alloc", "AllocEmpty", "MakeSlice"}


class Tracer:
    """Records a graph's nodes.

    `opened` keeps each inner graph once it is rewritten. `made` has calls not to make again.
    If it `takes_batches`, every black box in the graph does.
    """

    def __init__(
        self,
        check_bounds: bool,
        rowwise: bool,
        takes_batches: bool,
        opened: dict[Apply, tuple[list[Variable], list[Variable]]],
        made: Mapping[Apply, list[np.ndarray]],
    ) -> None:
        self._check_bounds, self._rowwise = check_bounds, rowwise
        self._takes_batches = takes_batches
        self._opened, self._made, self._is_in_scan = opened, made, False
        self.mishaps = Batch(None)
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
        op, varies = node.op, any(isinstance(x, Batch) for x in inputs)
        if isinstance(op, RandomVariable):
            return [inputs[0], self._drawn(node, *inputs[1:])]
        if is_opaque(op):
            return self._looped(node, inputs)
        if isinstance(op, Elemwise | ScalarOp):
            return elementwise.elementwise(node, *inputs)
        if isinstance(op, CheckParameterValue) and not self._check_bounds:
            return inputs[0]
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return self._checked(*inputs)
        if isinstance(op, Scan):
            return self._scan(node, inputs, self.rows, self.generator)
        if isinstance(core_of(op), Scan):
            return folded(node, inputs, self.rows, self.generator, partial(self._scan, node))
        if varies and (found := self._by_rule(node, inputs)) is not None:
            return found
        if isinstance(core_of(op), OpFromGraph):
            return self._inner_graph(node, inputs)
        if varies and _changes_shape(node, inputs):
            raise UnbatchableError(str(op))
        return self._looped(node, inputs) if varies else perform(_performable(node), inputs)

    def _by_rule(self, node: Apply, inputs: list[Any]) -> Any:
        op, name = node.op, own_name(core_of(node.op))
        if name in PRODUCTS:
            return algebra.product(inputs[0], inputs[1], self._rowwise)
        if name in STACKED_RULES:
            return STACKED_RULES[name](core_of(op), *inputs)
        if isinstance(op, Blockwise):
            is_single = name in RULES and not op.batch_ndim(node)
            return self._by_rule(op.core_op.make_node(*node.inputs), inputs) if is_single else None
        if isinstance(op, CAReduce):
            return elementwise.reduction(node, *inputs)
        if isinstance(op, CheckAndRaise):
            is_moot = not any(isinstance(x, Batch) or not x for x in inputs[1:])
            return inputs[0] if is_moot else None
        return RULES[name](node, *inputs) if name in RULES else None

    def _inner_graph(self, node: Apply, inputs: list[Any]) -> list[Any]:
        is_stacked = isinstance(node.op, Blockwise) and not isinstance(node.op.core_op, Scan)
        if node not in self._opened:
            inner = stabilised_inside(core_of(node.op))
            stand_ins, outputs = inner.inputs, inner.outputs
            if is_stacked:
                stand_ins = [x.type() for x in node.inputs]
                outputs = vectorize_graph(outputs, dict(zip(inner.inputs, stand_ins, strict=True)))
            if needs_compiler(outputs):
                raise UnbatchableError(str(node.op))
            self._opened[node] = stand_ins, outputs
        stand_ins, outputs = self._opened[node]
        found = self.trace(dict(zip(stand_ins, inputs, strict=True)), outputs)
        if not is_stacked:
            return found
        n = node.op.batch_ndim(node)  # an output may not depend on the input that has these axes
        stack = np.broadcast_shapes(*(shape_of(x)[:n] for x in inputs))
        cores = (
            shape_of(x)[len(shape_of(x)) - out.ndim + n :]
            for x, out in zip(found, node.outputs, strict=True)
        )
        return [
            elementwise.broadcast(x, stack + core) for x, core in zip(found, cores, strict=True)
        ]

    def _scan(self, node: Apply, inputs: list[Any], rows: Batch, generator: Batch) -> list[Any]:
        inner = copy(self)
        inner._is_in_scan, inner.rows, inner.generator = True, rows, generator
        return scan(node, inputs, rows, generator, partial(inner._inner_graph, node))

    def _checked(self, logp: Any, *conditions: Any) -> Any:
        """Record a check of a distribution's parameters. Where it fails, PyMC's logp is -inf."""
        for condition in conditions:
            if isinstance(condition, Batch):
                holds = elementwise.cast(condition, "bool")
                logp = record(elementwise.checked, for_each_row(logp, self.rows), holds, weight=0)
            elif not condition:
                return np.full(shape_of(logp), -np.inf)
        return logp

    def _looped(self, node: Apply, inputs: list[Any]) -> list[Any]:
        if not all(
            hasattr(out.type, "dtype") and not hasattr(out.type, "format") for out in node.outputs
        ):
            raise UnbatchableError(str(node.op))
        varying = [index for index, x in enumerate(inputs) if isinstance(x, Batch)]
        if varying and self._is_in_scan:  # Python at each point and each step would be too slow
            raise UnbatchableError(str(node.op))
        point = [x.example[0, ...] if isinstance(x, Batch) else x for x in inputs]
        own = _performable(node)
        try:
            example = self._made.get(node) or own_code.call(own, point)
        except Exception as error:
            raise own_code.ModelError(error) from None
        if not varying:
            return example
        work = COMPILED_CALL + 10 * sum(x.size for x in example)
        if self._takes_batches and batch_limit(node.op):
            loop = own_code.at_once(node.op, varying, example)
        else:
            loop = own_code.looped(own, node, varying, example)
        found = Batch([x[None] for x in example], loop, (self.mishaps, *inputs), work)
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


def _performable(node: Apply) -> Apply:
    if not isinstance(node.op, Blockwise):
        return node
    if not node.op.batch_ndim(node):
        return node.op.core_op.make_node(*node.inputs)
    node.op.prepare_node(node := node.clone(), None, None, "py")
    return node


def _changes_shape(node: Apply, inputs: list[Any]) -> bool:
    name = own_name(core_of(node.op))
    indices = [x for x in inputs[1 + (name in SCATTERS) :] if isinstance(x, Batch)]
    if name.startswith("Advanced"):
        return any(x.example.dtype == bool for x in indices)
    if name in (*GATHERS, *SCATTERS, "Alloc", "Repeat"):
        return bool(indices)
    return name in RESHAPING
