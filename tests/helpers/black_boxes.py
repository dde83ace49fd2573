"""Likelihoods that PyTensor cannot see into."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op


class BlackBox(Op):
    """Wraps a function of one vector, and its gradient if there is one."""

    def __init__(self, function, gradient=None, output=pt.dscalar):
        self.function, self.output, self.calls = function, output, 0
        self.gradient_op = gradient and BlackBox(gradient, output=pt.dvector)

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [self.output()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = np.asarray(self.function(inputs[0]), dtype=float)

    def grad(self, inputs, output_gradients):
        if self.gradient_op is None:
            raise NotImplementedError
        return [output_gradients[0] * self.gradient_op(inputs[0])]


def model_of(box, dim=2):
    with pm.Model() as model:
        pm.Potential("likelihood", box(pm.Flat("x", shape=dim)))
    return model
