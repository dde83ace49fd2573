"""The model's log density and its derivatives, as graphs of one flat vector."""

from collections.abc import Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_ssvn.model.graph.data import SharedData, contents, data_in
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.graph.ops import needs_compiler, opaque_nodes
from pymc_ssvn.model.graph.rewrites import (
    lowered,
    rounding_error,
    simplified,
    stabilised,
    without_compiler,
)

MOST_ROUNDING = 1.0  # in logp; a point with more is ruled out


class FlatGraph:
    """Rewrites graphs of the value variables as graphs of `position` and `context`.

    A `plain` one has no rewrite of ours, and is for PyMC to compile.
    """

    def __init__(
        self, model: pm.Model, variables: Sequence[Variable], point: Point, plain: bool = False
    ) -> None:
        self.model = model
        self.context = [var for var in model.value_vars if var not in variables]
        self._variables = list(variables)
        self._point = {name: np.asarray(value) for name, value in point.items()}
        dim = sum(self._point[str(var.name)].size for var in variables)
        self.position = pt.tensor("position", dtype="float64", shape=(dim,))
        self.direction = self.position.type("direction")
        self.whole = model.logp()
        self.data = SharedData(self.whole)
        if any(isinstance(var.type, RandomType) for var in self.data.variables):
            raise ValueError(
                "The model's logp is random (a Minibatch or a pm.Simulator?), and SSVN needs "
                "the same value each time. Use the full data, or pm.sample_smc for a Simulator."
            )
        self.data.read()
        self.is_plain = plain or needs_compiler([self.whole])
        if self.is_plain:
            [self.logp], self._smooth = self.joined([self.whole]), self.flatten(self.whole)
        else:
            self._smooth = simplified(self.flatten(self.whole))
            # Alone, as some rewrites pass over what a gradient uses too.
            [self.logp] = stabilised(lowered([self._smooth]))
        self.is_opaque = bool(opaque_nodes([self.logp]))
        self.rounding = None if self.is_opaque else rounding_error(self._smooth, self.position)
        if self.rounding is not None:
            self.logp = pt.switch(self.rounding > MOST_ROUNDING, -np.inf, self.logp)
        self.single_precision = any(var.type.dtype == "float32" for var in variables)

    def plain(self) -> "FlatGraph":
        return FlatGraph(self.model, self._variables, self._point, plain=True)

    @cached_property
    def slope(self) -> TensorVariable:
        """The gradient of logp."""
        return self.gradient(self._smooth)

    def identity(self) -> dict[str, str]:
        """Digests of the operations and of the numbers in logp, the same in any process."""
        model = [
            f"{var.name}{self._point[str(var.name)].shape}".encode() for var in self._variables
        ]
        for var in ancestors([self.whole]):
            if var.owner is not None:
                op = getattr(var.owner.op, "scalar_op", var.owner.op)
                model.append(type(op).__name__.encode())
        parts = {"model": model, "data": list(map(contents, data_in([self.whole])))}
        return {name: sha256(b"".join(sorted(part))).hexdigest() for name, part in parts.items()}

    def flatten(self, graph: Variable, position: TensorVariable | None = None) -> TensorVariable:
        with without_compiler():
            return rewrite_pregrad(*self.joined([graph], position))

    def joined(self, graphs: list[Variable], position: TensorVariable | None = None) -> list[Any]:
        """Rewrite as graphs of `position` and no more, for those that are not differentiated."""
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


def _gradient(scalar: TensorVariable, wrt: TensorVariable) -> TensorVariable:
    return pt.grad(scalar, wrt, disconnected_inputs="ignore")
