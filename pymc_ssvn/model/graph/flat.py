"""The model's log density and its derivatives, as graphs of one flat vector."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.graph.rewrites import rounding_error, simplified, without_compiler

MOST_ROUNDING = 1.0  # in logp; a point with more is ruled out
TRANSPARENT = ("pytensor.", "pymc.distributions.", "pymc.logprob.", "pymc.math", "pymc.pytensorf")


class FlatGraph:
    """Rewrites graphs of the value variables as graphs of `position` and `context`."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        self.model = model
        self.context = [var for var in model.value_vars if var not in variables]
        self._variables = list(variables)
        self._point = dict(point)
        dim = sum(self._point[str(var.name)].size for var in variables)
        self.position = pt.tensor("position", dtype="float64", shape=(dim,))
        self.direction = self.position.type("direction")
        self._whole = model.logp()
        self._shared = [x for x in ancestors([self._whole]) if isinstance(x, SharedVariable)]
        if any(isinstance(var.type, RandomType) for var in self._shared):
            raise ValueError(
                "The model's logp is random (a Minibatch or a pm.Simulator?), and SSVN needs "
                "the same value each time. Use the full data, or pm.sample_smc for a Simulator."
            )
        self.logp = self._smooth = simplified(self.flatten(self._whole))
        self.is_opaque = bool(opaque_nodes([self.logp]))
        self.rounding = None if self.is_opaque else rounding_error(self.logp, self.position)
        if self.rounding is not None:
            self.logp = pt.switch(self.rounding > MOST_ROUNDING, -np.inf, self.logp)
        self.single_precision = any(var.type.dtype == "float32" for var in variables)

    @cached_property
    def slope(self) -> TensorVariable:
        """The gradient of logp."""
        return self.gradient(self._smooth)

    def fingerprint(self) -> str:
        """A digest of the shared data, which changes with `pm.set_data`."""
        digest = sha256()
        for var in self._shared:
            digest.update(_contents(var.get_value(borrow=True)))
        return digest.hexdigest()

    def identity(self) -> dict[str, str]:
        """Digests of the operations and of the numbers in logp, the same in any process."""
        model = [
            f"{var.name}{self._point[str(var.name)].shape}".encode() for var in self._variables
        ]
        for var in ancestors([self._whole]):
            if var.owner is not None:
                op = getattr(var.owner.op, "scalar_op", var.owner.op)
                model.append(type(op).__name__.encode())
        parts = {"model": model, "data": list(map(_contents, data_in([self._whole])))}
        return {name: sha256(b"".join(sorted(part))).hexdigest() for name, part in parts.items()}

    def flatten(self, graph: Variable, position: TensorVariable | None = None) -> TensorVariable:
        with without_compiler():
            return rewrite_pregrad(*self.joined([graph], position))

    def joined(self, graphs: list[Variable], position: TensorVariable | None = None) -> list[Any]:
        """The same with no rewrites, for graphs that will not be differentiated."""
        joined_graphs, joined = join_nonshared_inputs(self._point, graphs, self._variables)
        position = self.position if position is None else position
        replacement = {joined: position.astype(joined.dtype)}
        return clone_replace(joined_graphs, replacement, rebuild_strict=False)

    def gradient(self, scalar: TensorVariable) -> TensorVariable:
        return _gradient(scalar, self.position)

    def hessian_product(self, gradient: TensorVariable) -> TensorVariable:
        """The derivative of a gradient along `direction`; the Hessian's symmetry saves a pass."""
        return self.gradient((gradient * self.direction).sum())

    def jacobian_product(self, vector: TensorVariable) -> TensorVariable:
        """The derivative of any vector along `direction`, by two reverse passes."""
        cotangent = vector.type()
        pulled_back = pt.grad(
            None, self.position, known_grads={vector: cotangent}, disconnected_inputs="ignore"
        )
        pushed = _gradient((pulled_back * self.direction).sum(), cotangent)
        return clone_replace(pushed, {cotangent: pt.zeros_like(vector)}, rebuild_strict=False)


def nodes_in(outputs: Iterable[Variable]) -> Iterator[Apply]:
    """With those of inner graphs."""
    for node in dict.fromkeys(var.owner for var in ancestors(outputs) if var.owner):
        yield node
        if isinstance(op := getattr(node.op, "core_op", node.op), HasInnerGraph):
            yield from nodes_in(op.inner_outputs)


def is_opaque(op: Op) -> bool:
    """Whether it runs code that the graph says nothing about: a user's, or an ODE solver's."""
    op = getattr(op, "core_op", op)
    if isinstance(op, HasInnerGraph):
        return False
    return type(op).__name__ == "FromFunctionOp" or not type(op).__module__.startswith(TRANSPARENT)


def opaque_nodes(outputs: Iterable[Variable]) -> list[Apply]:
    return [node for node in nodes_in(outputs) if is_opaque(node.op)]


def data_in(outputs: Iterable[Variable]) -> Iterator[Any]:
    for var in ancestors(outputs):
        if isinstance(var, SharedVariable):
            yield var.get_value(borrow=True)
        elif isinstance(var, Constant) and hasattr(var.data, "shape"):
            yield var.data


def _contents(value: Any) -> bytes:
    if sparse.issparse(value):
        entries = value.tocoo()
        return b"".join(map(_contents, (entries.shape, entries.row, entries.col, entries.data)))
    array = np.asarray(value)
    if array.dtype.hasobject:  # its bytes are addresses
        return pickle.dumps(value)
    return f"{array.shape}{array.dtype}".encode() + array.tobytes()


def _gradient(scalar: TensorVariable, wrt: TensorVariable) -> TensorVariable:
    return pt.grad(scalar, wrt, disconnected_inputs="ignore")
