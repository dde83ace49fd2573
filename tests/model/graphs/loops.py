"""Each kind of input and output that a `scan` has. Their gradients are scans too."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.scan import until

from tests.model.graphs.parts import COV, GROUP, X, Y, add, la, pos, real, score, spd


def scan(*arguments, **options):
    return pytensor.scan(*arguments, return_updates=False, **options)


def kalman_step(seen, mean, covariance, drift):
    gain = la.solve(covariance + COV, covariance, assume_a="pos").T
    return mean + gain @ (seen - mean), covariance - gain @ covariance + drift


def with_gaps(seen, mean):
    return (mean + seen / 2)[pt.isnan(seen)].set(0.5)


LOOPS = {
    "a sequence": lambda x: [scan(lambda row, past: past / 2 + row, x, x[0])],
    "no past": lambda x: [scan(lambda row, w: pt.tanh(row @ w), x, non_sequences=x.T)],
    "the last step alone": lambda x: [scan(pt.sin, outputs_info=x, n_steps=7)[-1]],
    "the last few steps": lambda x: [scan(pt.sin, outputs_info=x[0], n_steps=8)[-3:]],
    "the first few steps": lambda x: [scan(pt.sin, outputs_info=x[0], n_steps=8)[:2]],
    "taps": lambda x: [
        scan(
            lambda before, now, third, last: before * now + pt.sin(third) - last / 2,
            [{"input": x.ravel(), "taps": [-2, 0]}],
            [{"initial": x[:3], "taps": [-3, -1]}],
        )
    ],
    "several outputs": lambda x: scan(
        lambda y, a, b, k: (a * k + y, (a * b).sum(), pt.cos(b - a)),
        [Y],
        [np.zeros(3), None, x[1]],
        [x[0]],
    ),
    "backwards": lambda x: [scan(lambda row, past: past * row, x, np.ones(3), go_backwards=True)],
    "a constant output": lambda x: scan(lambda r, a: (pt.ones(3), r * a), x, [x[0], None]),
    "data alone": lambda x: [x * scan(lambda row, past: past / 2 + row, X, np.zeros(3))],
    "indices from data": lambda x: [
        scan(lambda k, q, x: q[k].inc(x[k, k] * (pt.as_tensor(Y)[k] - q[k])), [GROUP], x[3], x)
    ],
    "repeated indices": lambda x: [
        scan(lambda k, q: q[k].inc(pt.sin(q[k])), [np.c_[GROUP, GROUP[::-1], GROUP]], x[3])
    ],
    "missing data": lambda x: [scan(with_gaps, [np.where(X > 0, X, np.nan)], x[0])],
    "nested": lambda x: [scan(lambda row: scan(lambda a, b: a + pt.sin(b), row, row[0]), x)],
    "a filter": lambda x: scan(kalman_step, [X], [x[0], spd(x)], [spd(x / 2)]),
}
COMPILED = {
    "until": lambda x: [
        scan(lambda a: (a / 2, until((a < 0.1).all())), outputs_info=abs(x[0]), n_steps=9)[-1]
    ],
    "a growing slice": lambda x: [scan(lambda k, x: x[: k + 1].sum(), [GROUP], non_sequences=x)],
    "an index that varies": lambda x: [scan(lambda row: row[row.argmax()], x)],
    "an Op with no rule": lambda x: [scan(lambda m: la.expm(m / 4), None, x[:3], n_steps=2)],
}


def of_matrix(function):
    return lambda: score(*function(real("x", (4, 3))))


add("scan", {name: of_matrix(function) for name, function in (LOOPS | COMPILED).items()})
add(
    "scan",
    {"GARCH": lambda: pm.GARCH11("y", pos("a"), pos("b") / 9, pos("c") / 9, 1.0, observed=Y)},
)
