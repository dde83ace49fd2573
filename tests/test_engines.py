"""NumPy's batches against PyTensor's own evaluation, and the choice between the two."""

import logging
import threading
import tracemalloc

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor import sparse
from scipy import stats
from scipy.sparse import csr_matrix

from pymc_ssvn import SSVN
from pymc_ssvn.model.calls import dispatch, serial
from pymc_ssvn.model.engine.compiled import Compiled
from pymc_ssvn.model.graph.rewrites import without_compiler
from tests import test_derivatives, test_gauss_newton, test_geometry, test_priors
from tests.black_boxes import BlackBox
from tests.checks import assert_follows, sample, target_of

RNG = np.random.default_rng(0)
X, GROUP, Y = RNG.normal(size=(40, 3)), RNG.integers(5, size=40), RNG.integers(2, size=40)


def indexing():
    x, total = pm.Normal("x", shape=(5, 4)), 0
    rows, columns = np.array([[0, 3], [3, 1]]), np.array([2, 2])
    parts = [x[GROUP], x[::-2, 1:], x[rows, columns], x[:, columns], x[x.eval() > 0], x.T.ravel()]
    parts += [x[1, 2], x.diagonal(), x.cumsum(1), x.reshape((2, 10)).max(0), pt.tile(x[0], 3)]
    parts += [
        x[1:3].set(x[0] ** 2),
        x[GROUP, 0].inc(x[1, 1]),
        pt.zeros((5, 4))[GROUP % 3].inc(x[2]),
    ]
    parts += [pt.concatenate([x, np.ones((5, 1))], 1), pt.stack([x[0, 0], 1.0]), x.prod(0)]
    parts += [pt.special.softmax(x, axis=0), pt.special.log_softmax(x, axis=1), pt.clip(x, -0.3, 1)]
    for part in [*parts, x[pt.argmax(x[:, 0])[None]], pt.sort(x[0]), x[:0]]:
        total += pt.sin(part.ravel() * (1 + pt.arange(part.size))).sum()
    pm.Potential("all", total)


def products():
    beta, matrix = pm.Normal("beta", shape=3), pm.Normal("matrix", shape=(3, 3))
    parts = [X @ beta, beta @ X.T, X @ matrix, matrix @ X.T, matrix @ beta, beta @ beta]
    parts += [
        X.reshape(8, 5, 3) @ matrix,
        sparse.structured_dot(sparse.as_sparse(csr_matrix(X)), matrix),
    ]
    parts += [pt.signal.convolve1d(X.T, matrix, mode=mode) for mode in ("full", "valid")]
    parts += [pt.linalg.solve(matrix @ matrix.T + np.eye(3), beta)]
    pm.Potential("all", sum(pt.tanh(part).sum() for part in parts))


def logistic_groups():
    effects = pm.ZeroSumNormal("effects", pm.HalfNormal("scale"), shape=5)
    logit = pm.Data("X", X) @ pm.Normal("beta", shape=3) + effects[GROUP]
    pm.Bernoulli("y", logit_p=logit, observed=Y)


def correlated_slopes():
    root, *_ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mean", shape=3), chol=root, observed=X)


def gaussian_process():
    kernel = pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 2))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood(
        "y", X[:, :1], X[:, 1], pm.HalfNormal("noise")
    )


def mixture_and_ordinal():
    cuts = pm.Normal("cuts", shape=4, transform=transforms.ordered, initval=np.arange(4.0))
    pm.OrderedLogistic("y", X[:, 0], cuts, compute_p=False, observed=GROUP)
    pm.NormalMixture("z", pm.Dirichlet("w", np.ones(4)), cuts, observed=X[:, 1])


def counts():
    pm.ZeroInflatedNegativeBinomial(
        "y", pm.Beta("p", 2, 2), pm.Gamma("mu", 2, 1), pm.HalfNormal("alpha"), observed=GROUP
    )


def labelled():
    labels = pm.Categorical("labels", [0.2, 0.5, 0.3], shape=40, initval=GROUP % 3)
    pm.Normal("y", pm.Normal("means", shape=3)[labels], observed=X[:, 0])


def with_dims():
    pm.modelcontext(None).add_coords({"row": range(40), "column": range(3)})
    beta = pmd.Normal("beta", 0, pmd.HalfNormal("scale"), dims="column")
    mean = (pmd.Data("X", X, dims=("row", "column")) * beta).sum("column")
    pmd.Normal("y", mean, 1, observed=pmd.as_xtensor(X[:, 0], dims=("row",)))


def black_box():
    pm.Potential("box", BlackBox(lambda x: -x @ x, lambda x: -2 * x)(pm.HalfNormal("x", shape=2)))


def single_precision():
    pm.Gamma("x", np.float32(3), pm.HalfNormal("rate", dtype="float32"), dtype="float32")


OWN = [
    indexing,
    products,
    logistic_groups,
    correlated_slopes,
    gaussian_process,
    mixture_and_ordinal,
    counts,
    labelled,
    with_dims,
    black_box,
    single_precision,
]
OTHERS = [test_derivatives.product, test_derivatives.interpolated, test_derivatives.von_mises]
BUILDERS = {build.__name__: build for build in OWN + OTHERS}
BUILDERS |= {
    build.__name__: lambda build=build: build(np.random.default_rng(0))
    for build in test_geometry.HARD
}
BUILDERS |= {
    f"{family.__name__} prior": lambda family=family: family("x", **test_priors.SWEEP[family])
    for family in test_priors.SWEEP
}
BUILDERS |= {
    f"{name} data": lambda name=name, pair=pair: getattr(pm, name)(
        "y",
        **pair[0](pm.Uniform("t", shape=3)),
        observed=pair[1](np.full(3, 0.7)).rvs(4, random_state=0),
    )
    for name, pair in test_gauss_newton.FAMILIES.items()
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (" " in x)) for x in BUILDERS]
)
def test_the_engines_agree(name):
    with pm.Model() as model:
        BUILDERS[name]()
    with without_compiler():
        batched, looped = target_of(model), target_of(model, mode="FAST_COMPILE")
    centre = batched.layout.flatten(model.initial_point())
    position = centre + np.random.default_rng(1).normal(0, 0.5, (7, len(centre)))
    tolerance = 1e-4 if name == "single_precision" else 1e-9
    found, expected = (
        [target.logp(position), *target.gradient(position)] for target in (batched, looped)
    )
    assert np.isfinite(expected[0]).any()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    assert batched._derivatives.gradient.vectorised is not None
    assert looped._derivatives.gradient.vectorised is None


def test_the_rewritten_logp_is_pymcs_own():
    with pm.Model() as model:
        logistic_groups()
        counts_of = pm.Gamma("mu", 2, 1)
        pm.NegativeBinomial("n", mu=counts_of, alpha=counts_of**2, observed=GROUP)
    target, logp = target_of(model), model.compile_logp(mode="FAST_COMPILE")
    position = np.random.default_rng(1).normal(size=(5, target.layout.dim))
    expected = [logp(target.layout.unflatten(row)) for row in position]
    np.testing.assert_allclose(target.logp(position), expected)


def test_a_failure_rules_out_its_own_point():
    with pm.Model() as model:
        r = pm.Flat("r")
        pm.Potential("factor", pt.linalg.cholesky(pt.eye(2) + r * (1 - pt.eye(2)))[1, 1])
        pm.Potential("asserted", pytensor.raise_op.Assert("too low")(r, r > -0.6))
    target = target_of(model)
    target.guard.excuse_all()
    found = target.logp(np.c_[[0.6, 2, -0.8, 0]])
    np.testing.assert_allclose(found, [1.4, -np.inf, -np.inf, 1])


@pytest.fixture
def compilations(monkeypatch, caplog):
    """Are made cheap: NumPy's engine is the one under test."""
    prepare = Compiled.__init__
    monkeypatch.setattr(
        Compiled, "__init__", lambda self, *graph, **_: prepare(self, *graph, mode="FAST_COMPILE")
    )
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    return lambda: caplog.text.count("SSVN is compiling")


def test_an_ordinary_model_is_not_compiled_and_a_loop_is(regression, compilations):
    sample(regression)
    assert compilations() == 0
    with pm.Model():
        test_derivatives.scan()
        SSVN()
    assert compilations() == 2


def test_long_trajectories_are_compiled_and_a_seed_still_fixes_them(monkeypatch, caplog):
    monkeypatch.setattr(serial, "COMPILATION", 1000)
    monkeypatch.setattr(serial, "WORTH_COMPILING", 1000)
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with pm.Model() as model:
        pm.Logistic("x", shape=210)
        step = SSVN(n_climbs=4)
    first, second = (sample(model, step, cores=cores) for cores in (1, 2))
    assert caplog.text.count("SSVN is compiling") == 1
    assert_follows(first.posterior["x"][..., :5], stats.logistic())
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])


def large_regression(rows):
    x = np.random.default_rng(0).normal(size=(rows, 10))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=10), observed=x[:, 0] > x[::-1, 1])
    return model


def test_half_a_million_rows_take_little_memory():
    target = target_of(large_regression(500_000))
    tracemalloc.start()
    target.gradient(np.zeros((40, 10)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


def test_threads_stay_within_the_cores_and_leave_the_draws_alone(monkeypatch):
    model, timed, threads, draws = large_regression(3000), dispatch.timed, set(), []
    monkeypatch.setattr(
        dispatch, "timed", lambda *x: threads.add(threading.current_thread().name[-1]) or timed(*x)
    )
    step = SSVN(model=model, n_climbs=50)
    for cores, n_threads in ((1, 0), (2, 2)):
        draws.append(sample(model, step, draws=300, chains=1, cores=cores).posterior["beta"])
        assert len(threads) == n_threads
    np.testing.assert_array_equal(*draws)
