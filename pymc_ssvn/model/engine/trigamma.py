"""Trigamma in plain arithmetic.

It is in the Hessian of every log-gamma term, and Numba runs PyTensor's own in Python, one
element at a time.
"""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import TriGamma
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

RECURRENCES = 5  # bring the series' relative error below 1e-8 for any positive argument
BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30)


def trigamma(x: TensorVariable) -> TensorVariable:
    """ψ′(x) = 1/x² + ψ′(x + 1), then the asymptotic series. Below 0, by reflection."""
    x = x.astype("float64")
    positive = pt.switch(x < 0, 1 - x, x)
    inverse = 1 / (positive + RECURRENCES)
    series = 0.0
    for number in reversed(BERNOULLI_NUMBERS):
        series = number + inverse**2 * series
    value = inverse * (1 + inverse * (0.5 + inverse * series))
    value += sum(1 / (positive + k) ** 2 for k in range(RECURRENCES))
    return pt.switch(x < 0, (pt.pi / pt.sin(pt.pi * x)) ** 2 - value, value)


def with_fast_trigamma(outputs: Sequence[Variable]) -> list[Variable]:
    if not any(_is_trigamma(var.owner) for var in ancestors(outputs)):
        return list(outputs)
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(_expand).rewrite(graph)
    return graph.outputs


def _is_trigamma(node: Apply | None) -> bool:
    return node is not None and isinstance(getattr(node.op, "scalar_op", None), TriGamma)


@node_rewriter([Elemwise])
def _expand(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    return [trigamma(node.inputs[0]).astype(node.outputs[0].dtype)] if _is_trigamma(node) else None
