"""The whole wait, from the built model to the result, in a new process with nothing compiled."""

import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np
import nutpie
import pymc as pm
import pytensor
from scipy.stats import gmean

from benchmarks import multilevel, table, targets
from benchmarks.samplers import CHAINS, DRAWS, OPTIONS
from pymc_ssvn import SSVN, diagnose


def logistic(rng, rows=2000, columns=10):
    x = rng.normal(size=(rows, columns))
    y = rng.logistic(size=rows) < x @ rng.normal(0, 0.3, columns)
    pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=columns), observed=y)


def counts(rng):
    x = rng.normal(size=(300, 4))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + x @ rng.normal(0, 0.3, 4))))
    mean = pm.math.exp(pm.Normal("level") + x @ pm.Normal("beta", shape=4))
    pm.NegativeBinomial("y", mean, pm.Gamma("alpha", 2, 0.5), observed=y)


def mixture(rng):
    means = pm.Normal("mean", [-3, 0, 3], 0.5)
    weights, widths = pm.Dirichlet("weight", np.ones(3)), pm.LogNormal("width", 0, 0.3, shape=3)
    pm.NormalMixture("y", weights, means, widths, observed=rng.normal(rng.choice([-3, 0, 3], 100)))


def gaussian_process(rng):
    covariance = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 2))
    x, y = np.arange(20.0)[:, None], rng.normal(size=20)
    pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", x, y, pm.HalfNormal("sigma"))


def scan(rng):
    """Exponential smoothing."""
    y, decay = rng.normal(size=100).cumsum(), pm.Beta("decay", 2, 2)
    level = pytensor.scan(
        lambda reading, last, rate: rate * last + (1 - rate) * reading,
        sequences=[pytensor.tensor.as_tensor(y[:-1])],
        outputs_info=[pm.Normal("start")],
        non_sequences=[decay],
        return_updates=False,
    )
    pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y[1:])


MODELS = [
    logistic,
    counts,
    mixture,
    gaussian_process,
    scan,
    multilevel.growth_curves,
    targets.many_curves,
]


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _wait(sampler, cores, *target):
    model, _ = targets.build(*target)
    start, memory = time.perf_counter(), _peak_megabytes()
    if sampler == "nutpie":
        compiled = nutpie.compile_pymc_model(model)
        nutpie.sample(compiled, draws=DRAWS, chains=CHAINS, cores=cores, seed=1, progress_bar=False)
        return time.perf_counter() - start, None, None
    options = OPTIONS | {
        "cores": cores,
        "chains": CHAINS,
        "random_seed": 1,
        "quiet": True,
        "mp_ctx": "fork",
    }
    idata = pm.sample(DRAWS, step=SSVN(model=model), model=model, **options)
    return (
        time.perf_counter() - start,
        _peak_megabytes() - memory,
        "✓" if diagnose(idata).ok else "!",
    )


def _in_a_new_process(*args):
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={cache}", XDG_CACHE_HOME=cache),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(_wait, *args).result()


def whole():
    table.header("model", "SSVN (s)", "nutpie (s)", "ratio")
    ratios = []
    for target in MODELS:
        (ours, _, mark), (theirs, *_) = (
            _in_a_new_process(x, 1, target) for x in ("SSVN", "nutpie")
        )
        ratios.append(ours / theirs)
        table.row(
            target.__name__.replace("_", " "), f"{table.text(ours)} {mark}", theirs, ratios[-1]
        )
    table.row("geometric mean", "", "", float(gmean(ratios)))


def rows():
    table.header("rows", "seconds", "on two cores", "peak memory beyond the model (MB)")
    for n in (5_000, 50_000, 500_000):
        (one, memory, mark), (two, *_) = (_in_a_new_process("SSVN", x, logistic, n) for x in (1, 2))
        table.row(f"{n:,}", f"{table.text(one)} {mark}", two, memory)
