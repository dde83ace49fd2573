"""The whole wait, from the built model to the result, in a new process with nothing compiled."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import arviz as az
import numpy as np
import pymc as pm
import pytensor
from scipy.stats import gmean

from benchmarks import multilevel, table, targets
from benchmarks.scoring import has_mixed, least_ess
from benchmarks.size import CHAINS, DRAWS, OWN_LOOP, some
from pymc_ssvn import SSVN, diagnose

OPTIONS = {
    "chains": CHAINS,
    "cores": 2,
    "quiet": True,
    "compute_convergence_checks": False,
    "mp_ctx": "fork",  # a script's default on Linux, which a spawned process does not inherit
}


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


def many_rows(rng):
    logistic(rng, rows=100_000, columns=20)


def many_groups(rng):
    multilevel.growth_curves(rng, groups=2000)


def item_response(rng):
    """500 people answer 40 questions."""
    right = rng.logistic(size=(500, 40)) < rng.normal(size=(500, 1)) - rng.normal(size=40)
    difficulty = pm.Normal("difficulty", 0, pm.HalfNormal("spread"), shape=40)
    ability, sharpness = pm.Normal("ability", shape=(500, 1)), pm.LogNormal("a", 0, 0.3, shape=40)
    pm.Bernoulli("y", logit_p=sharpness * (ability - difficulty), observed=right)


SMALL = [
    logistic,
    counts,
    mixture,
    gaussian_process,
    scan,
    multilevel.growth_curves,
    targets.many_curves,
]
LARGE = [many_rows, many_groups, item_response]
PEERS = {"nutpie": "nutpie", "NumPyro": "numpyro"}


def _wait(nuts_sampler, target):
    """Seconds, and whether the run converged. With no `nuts_sampler` it is SSVN's."""
    with targets.build(target)[0] as model:
        start = time.perf_counter()
        if OWN_LOOP and not nuts_sampler:
            idata = SSVN().sample(DRAWS, chains=CHAINS, cores=2, random_seed=1, progressbar=False)
        else:
            how = {"nuts_sampler": nuts_sampler} if nuts_sampler else {"step": SSVN()}
            idata = pm.sample(DRAWS, random_seed=1, **how, **OPTIONS)
        seconds = time.perf_counter() - start
    names = [rv.name for rv in model.free_RVs]
    rhat = max(x.max() for x in az.rhat(idata, var_names=names).data_vars.values())
    mixed = has_mixed(least_ess(idata.posterior[x] for x in names), rhat)
    quiet = not idata.sample_stats["diverging"].any() if nuts_sampler else diagnose(idata).ok
    return seconds, bool(mixed and quiet)


def _in_a_new_process(*args):
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={cache}", XDG_CACHE_HOME=cache),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(_wait, *args).result()


def run():
    table.header("seconds", "SSVN", *PEERS)
    for size, models in some([("small", SMALL), ("large", LARGE)]):
        ratios = []
        for target in some(models):
            runs = [_in_a_new_process(sampler, target) for sampler in (None, *PEERS.values())]
            cells = (f"{table.text(seconds)} {'✓' if ok else '!'}" for seconds, ok in runs)
            table.row(table.label(target), *cells)
            ours, *theirs = (seconds for seconds, _ in runs)
            ratios.append(np.divide(ours, theirs))
        table.row(f"SSVN's share, {size} models", "", *gmean(ratios).tolist())
