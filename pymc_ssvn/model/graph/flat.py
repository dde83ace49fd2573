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
from pymc_ssvn.model.graph.flags import without_compiler
from pymc_ssvn.model.graph.layout import Layout, Point
from pymc_ssvn.model.graph.ops import is_jax, needs_compiler, opaque_nodes
from pymc_ssvn.model.graph.rewrites import (
    lowered,
    rounding_error,
    simplified,
    stabilised,
)

MOST_ROUNDING = 1.0  # in logp; a point with more is ruled out


class FlatGraph:
    """Rewrites graphs of the value variables as graphs of two flat vectors.

    `position` holds these `variables`, and `given` any others. A `plain` graph has no rewrite of
    ours, and is for PyMC to compile.
    """

    def __init__(
        self, model: pm.Model, variables: Sequence[Variable], point: Point, plain: bool = False
    ) -> None:
        self.model, self._point = model, {name: np.asarray(x) for name, x in point.items()}
        self.layout = Layout(model, variables, point)
        self.others = Layout(model, [x for x in model.value_vars if x not in variables], point)
        self.example = np.append(self.layout.flatten(point), self.others.flatten(point))
        self.position = pt.tensor("position", dtype="float64", shape=(self.layout.dim,))
        self.given = pt.tensor("given", dtype="float64", shape=(self.others.dim,))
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
        self.is_opaque = bool(black_boxes := opaque_nodes([self.logp]))
        self.jax_nodes = [node for node in black_boxes if is_jax(node.op)]
        self.rounding = None if self.is_opaque else rounding_error(self._smooth, self.position)
        if self.rounding is not None:
            self.logp = pt.switch(self.rounding > MOST_ROUNDING, -np.inf, self.logp)

    def point_at(self, row: np.ndarray) -> Point:
        position, given = np.split(row, [self.layout.dim])
        return self.layout.unflatten(position) | self.others.unflatten(given)

    def plain(self) -> "FlatGraph":
        return FlatGraph(self.model, self.layout.variables, self._point, plain=True)

    @cached_property
    def slope(self) -> TensorVariable:
        """The gradient of logp."""
        return self.gradient(self._smooth)

    def identity(self) -> dict[str, str]:
        """Digests of the operations and of the numbers in logp, the same in any process."""
        model = [f"{name}{shape}".encode() for name, _, shape, _ in self.layout.slots]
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
        """Rewrite as graphs of the flat vectors, with no rewrite for their derivatives."""
        position = self.position if position is None else position
        for layout, flat in ((self.layout, position), (self.others, self.given)):
            if layout.variables:
                graphs, joined = join_nonshared_inputs(self._point, graphs, layout.variables)
                replacement = {joined: flat.astype(joined.dtype)}
                graphs = clone_replace(graphs, replacement, rebuild_strict=False)
        return graphs

    def of_one_row(self, graphs: list[Variable], *more: Variable) -> tuple[Variable, list[Any]]:
        """Give graphs a single input, which holds `position`, `given` and any `more` in turn."""
        if not (self.others.variables or more):
            return self.position, graphs
        parts = [self.position, self.given, *more]
        ends = np.cumsum([part.type.shape[0] for part in parts]).tolist()
        row = pt.tensor("row", dtype="float64", shape=(ends[-1],))
        slices = {x: row[end - x.type.shape[0] : end] for x, end in zip(parts, ends, strict=True)}
        return row, clone_replace(graphs, slices)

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
