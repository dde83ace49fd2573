"""The model's log density and its derivatives, as graphs of one flat vector."""

from collections.abc import Sequence
from hashlib import sha256

import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_ssvn.model.compiled import contents
from pymc_ssvn.model.layout import Point

SMALL_GRAPH = 60  # operations; a regression or a hierarchy has about 30, and a mixture 70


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
        self._whole = logp = model.logp()
        if any(
            isinstance(v, SharedVariable) and isinstance(v.type, RandomType)
            for v in ancestors([logp])
        ):
            raise ValueError(
                "The model's logp is random (a Minibatch or a pm.Simulator?), and SSVN needs "
                "the same value each time. Use the full data, or pm.sample_smc for a Simulator."
            )
        self.logp = self.flatten(logp)
        self.single_precision = any(var.type.dtype == "float32" for var in variables)

    def identity(self) -> dict[str, str]:
        """Digests of the operations and of the numbers in logp, the same in any process."""
        model = [
            f"{var.name}{self._point[str(var.name)].shape}".encode() for var in self._variables
        ]
        data = []
        for var in ancestors([self._whole]):
            if var.owner is not None:
                op = getattr(var.owner.op, "scalar_op", var.owner.op)
                model.append(type(op).__name__.encode())
            elif isinstance(var, SharedVariable):
                data.append(contents(var.get_value(borrow=True)))
            elif isinstance(var, Constant) and hasattr(var.data, "shape"):
                data.append(contents(var.data))
        parts = {"model": model, "data": data}
        return {name: sha256(b"".join(sorted(part))).hexdigest() for name, part in parts.items()}

    def flatten(self, graph: Variable, position: TensorVariable | None = None) -> TensorVariable:
        [joined_graph], joined = join_nonshared_inputs(self._point, [graph], self._variables)
        position = self.position if position is None else position
        replacement = {joined: position.astype(joined.dtype)}
        return rewrite_pregrad(clone_replace(joined_graph, replacement, rebuild_strict=False))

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

    def compiles_slowly(self) -> bool:
        """The Hessian of a large graph does, or of a loop, or of algebra on a varying matrix."""
        nodes = {var.owner for var in ancestors([self.logp]) if var.owner}
        if len(nodes) > SMALL_GRAPH:
            return True
        for node in nodes:
            op = getattr(node.op, "core_op", node.op)
            if isinstance(op, Scan):
                return True
            if "linalg" in type(op).__module__ and self.position in ancestors(node.inputs[:1]):
                return True
        return False


def _gradient(scalar: TensorVariable, wrt: TensorVariable) -> TensorVariable:
    return pt.grad(scalar, wrt, disconnected_inputs="ignore")
