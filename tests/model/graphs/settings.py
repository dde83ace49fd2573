"""Settings, data and black boxes."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op

from tests.model.graphs.functions import FUNCTIONS
from tests.model.graphs.parts import (
    CASES,
    COUNTS,
    GROUP,
    WIDE,
    X,
    Y,
    add,
    pos,
    real,
    score,
)


class Box(Op):
    itypes, otypes = [pt.dvector], [pt.dvector]

    def __init__(self, function):
        self.function = function

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self.function(inputs[0])


def regression():
    x, index = pm.Data("x", X), pm.Data("index", GROUP)
    mean = x @ real(shape=3) + real("g", 3)[index]
    pm.Normal("y", mean, pm.Data("sd", 1.0) * pos(), observed=pm.Data("seen", Y), shape=mean.shape)


def with_dims():
    pm.modelcontext(None).add_coords({"row": range(4), "column": range(3)})
    beta = pmd.Normal("beta", 0, pmd.HalfNormal("scale"), dims="column")
    mean = pmd.Data("X", X, dims=("row", "column")).dot(beta)
    pmd.Normal("y", mean, 1, observed=pmd.as_xtensor(Y, dims=("row",)))


def new_data(n):
    return {"x": WIDE[:n], "index": np.arange(n) % 3, "seen": WIDE[:n, 0], "sd": 2.0}


def varying_length():
    return Box(lambda x: np.append(x[x > 0], 1))(real(shape=3))


class Softplus(pytensor.scalar.UnaryScalarOp):
    """A user's own, with the name of one of PyTensor's."""

    output_types_preference = staticmethod(pytensor.scalar.upgrade_to_float)

    def impl(self, x):
        return np.logaddexp(0, 5 * x) / 5


def spoiling(x):
    result = X @ x
    x[:] = 0
    return result


def with_spoiled_input():
    x = real(shape=3)
    score(Box(spoiling)(2 * x), x)


BUFFER = np.empty(4)
add(
    "setting",
    {
        "dims": with_dims,
        "invalid parameter": lambda: pm.Normal("y", 0, real() + 0.2, observed=Y),
        "not positive definite": lambda: pm.MvNormal(
            "y", 0, np.eye(3) + (real() + 0.7) * (1 - np.eye(3)), observed=X
        ),
        "no rows": lambda: pm.Normal("y", X[:0] @ real(shape=3), observed=Y[:0]),
        "black box": lambda: score(Box(lambda x: X @ x)(real(shape=3))),
        "black box that reuses its output": lambda: score(
            Box(lambda x: np.dot(X, x, out=BUFFER))(real(shape=3))
        ),
        "black box that alters its input": with_spoiled_input,
        "black box of varying length": lambda: score(varying_length().mean()),
        "two black boxes of varying length": lambda: score(Box(np.sqrt)(varying_length()).mean()),
        "black box and einsum": lambda: score(
            FUNCTIONS["einsum"](X * Box(np.sin)(real(shape=3)))[1]
        ),
        "own scalar Op named Softplus": lambda: score(
            pt.elemwise.Elemwise(Softplus())(real(shape=3))
        ),
    },
)
add(
    "setting",
    {
        "check_bounds=False": lambda: pm.Poisson("y", pos(), observed=COUNTS),
        "an icdf's checks": lambda: pm.Normal(
            "y", pm.icdf(pm.Normal.dist(0, real()), 0.7), observed=1
        ),
    },
    check_bounds=False,
)
add("setting", {"float32": regression, "float32 gamma": CASES["dist/Gamma"][0]}, floatX="float32")
for n in (0, 1, 4, 20):
    add("setting", {f"set_data to {n} rows": regression}, data=new_data(n))
