"""Functions of x, a free 4 × 3 matrix. Each gives one tensor or a list."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor import sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import Assert
from pytensor.tensor import fft
from scipy.sparse import csc_matrix, csr_matrix

from tests.model.graphs.parts import (
    COUNTS,
    COV,
    GRID,
    GROUP,
    WIDE,
    X,
    Y,
    add,
    la,
    real,
    score,
    sp,
    spd,
)


def of_matrix(function):
    def build():
        parts = function(real("x", (4, 3)))
        score(*parts) if isinstance(parts, list | tuple) else score(parts)

    return build


def each(names, argument, module=pt):
    return lambda x: [getattr(module, name)(*argument(x)) for name in names.split()]


def cube(x):
    return x[:, :, None] * x[0, :2] + x[1, 1]


def square(x):
    return x[:3] + 3 * np.eye(3)


def own_gradient(x):
    a = pt.matrix()
    rule = "pullback" if int(pytensor.__version__[0]) > 2 else "lop_overrides"
    return OpFromGraph([a], [pt.sin(a)], **{rule: lambda i, o, g: [2 * g[0]]})(x)


def whole(x):
    return pt.floor(3 * x).astype("int64")


ROWS, COLUMNS = np.array([[0, 3], [3, -1]]), np.array([2, -1])
FUNCTIONS = {
    "real": each(
        "exp expm1 exp2 sin cos tan sinh cosh tanh arctan arcsinh abs sign erf erfc erfcx "
        "sigmoid softplus deg2rad",
        lambda x: [x],
    ),
    "positive": each(
        "log log2 log10 log1p sqrt reciprocal gamma gammaln psi", lambda x: [1 + x**2]
    ),
    "unit": each("arcsin arccos arctanh erfinv erfcinv", lambda x: [pt.sigmoid(x)]),
    "rounding": each("floor ceil trunc round", lambda x: [3 * x]),
    "round away": lambda x: x * pt.round(3 * x, mode="half_away_from_zero"),
    "binary": each(
        "maximum minimum arctan2 logaddexp mod floor_div", lambda x: [x, x[0] ** 2 + 0.7]
    ),
    "polygamma": lambda x: [pt.tri_gamma(1 + x**2), pt.polygamma(2, 1 + x**2)],
    "bessel": lambda x: [pt.i0(x), pt.j0(x), pt.j1(x), pt.iv(1.5, 1 + x**2), pt.kv(1.5, 1 + x**2)],
    "incomplete in x": lambda x: [
        pt.gammainc(2, x**2),
        pt.gammaincc(2, x**2),
        pt.betainc(2, 3, pt.sigmoid(x)),
    ],
    "gammainc in a": lambda x: pt.gammainc(1 + x[0] ** 2, 2),
    "owens_t hyp2f1": lambda x: [pt.owens_t(x, x[0]), pt.hyp2f1(1, 2, 3, pt.sigmoid(x) / 2)],
    "pm.math": each(
        "logit probit invlogit invprobit log1pexp", lambda x: [0.1 + pt.sigmoid(x) / 2], pm.math
    ),
    "log differences": lambda x: [pt.log1mexp(-(x**2)), pm.math.logdiffexp(x + 9, x[0])],
    "real part": lambda x: x * pt.real(pt.exp(1j * pytensor.gradient.disconnected_grad(x))),
    "powers": lambda x: [
        x**2,
        x**3,
        x**-1,
        abs(x) ** 0.5,
        2**x,
        abs(x) ** x[0],
        x ** np.full(3, 2),
        x**0,
        x**4,
    ],
    "clip": lambda x: [pt.clip(x, -0.3, 0.4), pt.clip(x, x[0], x[1]), pt.clip(X, x, 1)],
    "switch": lambda x: [
        pt.switch(x > 0, -x, x),
        pt.switch(X > 0, 2 * x, x),
        pt.switch(x[0] > 0, pt.exp(x[:, :1]), pt.exp(x)),
        pt.switch(COUNTS[:, None], x, 1),
        pt.switch(x > 0, x[0] - x, x[0] - x[1]),
    ],
    "booleans": lambda x: [
        x * y
        for y in (
            (x > 0) & (X > 0),
            (x > 0) | (x[0] < 0),
            (x > 0) ^ (X > 0),
            ~(x > 0),
            (x > 0).sum(0),
            (x > 0).mean(),
            (x > 0).any(0),
            (x > -1).all(),
            (x > 0) * 2,
            (x > 0) + (x > 0.5),
        )
    ],
    "integers": lambda x: [
        x * y
        for y in (
            whole(x) // 2,
            whole(x) % 3,
            whole(x) / 2,
            whole(x) ** 2,
            abs(whole(x)),
            whole(x).max(0),
            whole(x).prod(0),
            whole(x).astype("int8").sum(0),
        )
    ],
    "cumsum of booleans": lambda x: x * pt.cumsum(x > 0, 0),
    "complex": lambda x: x * abs(pt.exp(1j * pytensor.gradient.disconnected_grad(x)).sum()),
    "reductions": lambda x: [
        f(cube(x), axis=a) for f in (pt.sum, pt.max, pt.min) for a in (None, -1, (0, 2))
    ],
    "moments": lambda x: [
        x.mean(0),
        x.var(1),
        x.std(),
        pt.ptp(x, 0),
        x.sum(()),
        x.sum(0, keepdims=True),
    ],
    "prod": lambda x: x.prod(0),
    "median": lambda x: pt.median(x, 0),
    "logsumexp": lambda x: [pt.logsumexp(cube(x), a) for a in (None, 0, (0, 2))],
    "softmax": lambda x: [
        f(x, axis=a) for f in (sp.softmax, sp.log_softmax) for a in (None, 0, -1)
    ],
    "cumsum": lambda x: [x.cumsum(), x.cumsum(0), x.cumsum(-1)],
    "cumprod": lambda x: [x.cumprod(0), x.cumprod()],
    "sort": lambda x: [pt.sort(x, 0), pt.sort(x[0]), x * pt.argsort(x, 1)],
    "argmax": lambda x: [x * x.argmax(0), x * x.argmin(), x[x.argmax(0), np.arange(3)]],
    "scalar index by argmax": lambda x: x[x[:, 0].argmax()],
    "take_along_axis": lambda x: [
        pt.take_along_axis(x, GROUP[:, None], 1),
        pt.take_along_axis(x, pt.argsort(x, 0), 0),
    ],
    "pad constant edge": lambda x: [
        pt.pad(x, 1, constant_values=2.0),
        pt.pad(x[0], 2, mode="edge"),
    ],
    "pad wrap": lambda x: pt.pad(x[0], 2, mode="wrap"),
    "pad reflect": lambda x: pt.pad(x[0], 2, mode="reflect"),
    "roll diff flip": lambda x: [
        pt.roll(x, 1, 0),
        pt.roll(x, -2),
        pt.diff(x, 2, 0),
        pt.diff(x),
        pt.flip(x),
    ],
    "tile repeat": lambda x: [pt.tile(x, (2, 2)), pt.repeat(x, 2, 1), pt.repeat(x, COUNTS, 0)],
    "joins": lambda x: [
        pt.concatenate([x, X, x[:0]], -2),
        pt.stack([x, x**2], -1),
        pt.stack([x[0, 0], 1]),
        *pt.split(x, [1, 0, 3], n_splits=3),
    ],
    "shapes": lambda x: [
        cube(x).transpose(2, 0, 1).reshape((-1, 4)),
        x[:1].squeeze(),
        pt.broadcast_to(x[0], (2, 4, 3)),
        pt.full((4, 3), x[0, 0]),
    ],
    "triangles": lambda x: [
        pt.tril(x),
        pt.triu(x, 1),
        pt.diag(x[0]),
        pt.diag(x[0], 1),
        pt.diagonal(cube(x), -1, 0, 2),
        pt.trace(x),
    ],
    "fill_diagonal": lambda x: pt.fill_diagonal(x[:3], x[3, 0]),
    "packed": lambda x: [
        pm.expand_packed_triangular(3, x[:2].ravel(), lower) for lower in (True, False)
    ],
    "batched_diag": lambda x: pm.math.batched_diag(x),
    "interp": lambda x: [pt.interp(x[0], GRID, GRID**2), pt.interp(Y, GRID[::3], x[0])],
    "searchsorted": lambda x: x[0] * pt.searchsorted(GRID, x[0]),
    "bincount": lambda x: pt.extra_ops.bincount(pt.as_tensor(GROUP), weights=x[:, 0]),
    "linspace": lambda x: pt.linspace(x[0], x[1], 4),
    "choose": lambda x: x[0] * pt.choose(GROUP[:3], X[:3] * (x[:3] > 0)),
    "slices": lambda x: [x[::-1], x[-1], x[-3:-1, ::-2], x[9:], x[..., None, 0], x[-1, -2]],
    "advanced": lambda x: [x[GROUP], x[-1 - GROUP], x[ROWS, COLUMNS], x[:, COLUMNS], x[GROUP[:0]]],
    "non-adjacent": lambda x: [
        cube(x)[ROWS, :, [0, -1]],
        cube(x)[1, :, [0, 1, 1]],
        cube(x)[GROUP, None, GROUP],
    ],
    "masks": lambda x: [x[X > 0], x[Y > 0], x[:, X[0] > 0], cube(x)[X > 0], x[X > 9]],
    "mask of a parameter": lambda x: x[x > 0].sum(),
    "inc duplicates": lambda x: [
        x[GROUP].inc(x**2),
        x[ROWS, COLUMNS].inc(x[0, :2]),
        pt.zeros(3)[GROUP].inc(x[:, 0]),
        x[GROUP].inc(1.0),
        x[GROUP].inc(X),
    ],
    "inc ignore_duplicates": lambda x: pt.inc_subtensor(
        x[GROUP, GROUP], x[:, 0], ignore_duplicates=True
    ),
    "set duplicates": lambda x: [
        x[GROUP].set(x**2),
        x[ROWS, COLUMNS].set(x[:2, :2]),
        pt.ones(3)[GROUP].set(x[:, 0]),
    ],
    "set others": lambda x: [
        x[X > 0].set(x[0, 0]),
        x[::-2].set(x[0]),
        cube(x)[[0, 2], :, [1, 0]].inc(x[:2]),
        x[:0].set(1),
        x[X > 0].inc(2),
    ],
    "set at a varying index": lambda x: x[x.argmax(0), np.arange(3)].set(0),
    "empty": lambda x: [
        x[:0].sum(0),
        x[:, :0] @ x[:0],
        pt.exp(x[:0]).cumsum(0),
        x[:0].T + x[0, :, None],
    ],
    "long and short axes": lambda x: [
        pt.tanh(WIDE * x[0]) + x[1],
        (WIDE @ x.T) * x[:, 0],
        pt.exp(WIDE[:, :, None] * x.T).sum(0),
        pt.switch(x[0] < WIDE, x[1], WIDE),
    ],
    "dot": lambda x: [
        x @ X.T,
        X.T @ x,
        x @ x[0],
        x[0] @ X.T,
        x[0] @ x[1],
        pt.outer(x[0], pt.as_tensor(Y)),
        x.T @ COUNTS,
        (X > 0) @ x.T,
    ],
    "stacked dot": lambda x: [
        cube(x).mT @ x.T,
        X @ cube(x),
        WIDE.reshape(4, 5, 3) @ cube(x),
        pt.matvec(cube(x), x[:, :2]),
        pt.tensordot(cube(x), X, 2 * ([0, 1],)),
    ],
    "einsum": lambda x: [
        pt.einsum("ij,kj->ik", x, X),
        pt.einsum("ijk,ij,i->k", cube(x), x, Y),
        pt.einsum("ii->i", x[:3]),
    ],
    "kron block_diag": lambda x: [la.kron(x, X[:2]), la.block_diag(x, COV)],
    "sparse dot": lambda x: [
        sparse.structured_dot(sparse.as_sparse(csr_matrix(X.T)), x),
        sparse.dot(sparse.as_sparse(csc_matrix(X)), x[0]),
        sparse.dot(x, sparse.as_sparse(csr_matrix(X.T))),
    ],
    "sparse product": lambda x: sparse.dense_from_sparse(sparse.as_sparse(csr_matrix(X)) * x),
    "convolve1d": lambda x: [
        pt.signal.convolve1d(a, b, mode=mode)
        for mode in ("full", "valid", "same")
        for a, b in ((x[0], WIDE[:, 0]), (x.T, x[0]))
    ],
    "convolve2d": lambda x: pt.signal.convolve2d(x, X[:2, :2]),
    "cholesky": lambda x: (
        [la.cholesky(spd(x) + 0.1 * x[:3], lower=lower) for lower in (True, False)]
        + [la.cholesky(spd(cube(x)))]
    ),
    "solve_triangular": lambda x: [
        la.solve_triangular(square(x), b, lower=lower, unit_diagonal=not lower, b_ndim=n)
        for lower in (True, False)
        for b, n in ((x, 1), (x.T, 2))
    ],
    "solve_triangular trans": lambda x: [
        la.solve_triangular(COV, x.T, trans=1),
        la.solve_triangular(square(x), X.T, lower=True, unit_diagonal=True),
    ],
    "cho_solve": lambda x: la.cho_solve((la.cholesky(spd(x)), True), x.T),
    "solve": lambda x: [
        la.solve(square(x), x.T),
        la.solve(spd(x), x, assume_a="pos", b_ndim=1),
        la.solve(spd(cube(x)), x[:, :2], b_ndim=1),
    ],
    "inv det": lambda x: [
        la.inv(square(x)),
        la.det(square(x)),
        la.slogdet(square(x))[1],
        pm.math.logdet(spd(x)),
    ],
    "pinv": lambda x: la.pinv(x + X),
    "expm": lambda x: la.expm(x[:3]),
    "eigh": lambda x: la.eigh(spd(x))[0],
    "svd norm": lambda x: [la.svd(x, compute_uv=False), la.norm(x), la.norm(x[0], 1)],
    "qr": lambda x: la.qr(x, mode="economic")[1] ** 2,
    "lu_solve": lambda x: la.lu_solve(la.lu_factor(square(x)), x[0]),
    "matrix_power": lambda x: la.matrix_power(x[:3], 3),
    "lyapunov": lambda x: la.solve_discrete_lyapunov(pt.tanh(x[:3]) / 4, COV),
    "fft": lambda x: fft.rfft(x.T),
    "vectorize": lambda x: [
        pt.vectorize(f, "(n)->(m)")(x)
        for f in (lambda v: v[::-1].cumsum(), lambda v: v[0].set(1.0))
    ],
    "vectorize diag": lambda x: pt.vectorize(pt.diag, "(n)->(m,m)")(x),
    "ifelse": lambda x: pytensor.ifelse(x[0, 0] > 0, x, x**2),
    "OpFromGraph own gradient": own_gradient,
    "gradient controls": lambda x: [
        pytensor.gradient.zero_grad(x) * x,
        pytensor.gradient.grad_clip(x, -0.1, 0.1),
    ],
    "Assert": lambda x: Assert()(x, x[0, 0] > -50),
}
add("pt", {name: of_matrix(function) for name, function in FUNCTIONS.items()})
add(
    "pt",
    {
        "scalars and shapes": of_matrix(
            lambda x: x.shape[0] * pt.tensor_from_scalar(pt.scalar_from_tensor(x[0, 0]))
        )
    },
    raw=True,
)
