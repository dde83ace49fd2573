"""Compilation with a cold cache, and time and memory in long runs."""

import multiprocessing
import os
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np
import nutpie
import pymc as pm
import pytensor

from benchmarks import multilevel, table, targets
from benchmarks.samplers import OPTIONS, nutpie_nuts, ssvn
from benchmarks.scoring import score
from pymc_ssvn import SSVN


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


def gaussian_process(rng):
    covariance = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 2))
    x, y = np.arange(20.0)[:, None], rng.normal(size=20)
    pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", x, y, pm.HalfNormal("sigma"))


def mixture(rng):
    means = pm.Normal("mean", [-2, 0, 2], 2)
    weights, widths = pm.Dirichlet("weight", np.ones(3)), pm.HalfNormal("width", shape=3)
    pm.NormalMixture("y", weights, means, widths, observed=rng.normal(rng.choice([-3, 0, 3], 100)))


def _seconds_to_first_draws(target, sampler):
    model, _ = targets.build(target)
    start, options = time.perf_counter(), {"draws": 5, "tune": 5, "chains": 1}
    if sampler == "SSVN":
        pm.sample(step=SSVN(model=model), model=model, quiet=True, **options, **OPTIONS)
    else:
        nutpie.sample(nutpie.compile_pymc_model(model), progress_bar=False, **options)
    return time.perf_counter() - start


def _with_cold_cache(*args):
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={cache}", NUMBA_CACHE_DIR=cache),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(_seconds_to_first_draws, *args).result()


def cold_setup():
    table.header("model", "SSVN (s)", "nutpie (s)", "ratio")
    hierarchies = targets.centred_hierarchy, multilevel.growth_curves
    for target in (targets.regression, *hierarchies, mixture, scan, gaussian_process):
        ours, theirs = (_with_cold_cache(target, sampler) for sampler in ("SSVN", "nutpie"))
        table.row(target.__name__.replace("_", " "), ours, theirs, ours / theirs)


def growth():
    """Growth curves, whose Hessian has about 12 non-zeros for each group."""
    table.header("groups", "d", "seconds", "cost / speed", "nutpie's", "warm-up's peak memory (MB)")
    for groups in (40, 400, 4000):
        model, exact = targets.build(multilevel.growth_curves, groups)
        step = SSVN(model=model)
        tracemalloc.start()
        step.set_rng(1)
        step.stop_tuning()
        step.step(model.initial_point())
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        runs = ssvn(model, step)(1), nutpie_nuts(model, "diag")(1)
        scores = (score(lambda run: run, exact, [run]) for run in runs)
        cells = (f"{table.text(s.cost)} / {table.text(s.speed)} {s.marks}" for s in scores)
        table.row(f"{groups:,}", f"{2 * groups + 5:,}", runs[0].seconds, *cells, peak)


def long_runs():
    """Calls the step directly, so that no trace is kept."""
    model, _ = targets.build(targets.centred_hierarchy)
    step, start = SSVN(model=model), model.initial_point()

    def run(draws):
        step.set_rng(1)
        step.stop_tuning()
        began, point = time.perf_counter(), start
        for _ in range(draws):
            point, _ = step.step(point)
        return time.perf_counter() - began

    table.header("draws", "seconds", "peak memory (MB)")
    for draws in (1000, 10_000, 100_000):
        seconds = run(draws)
        tracemalloc.start()
        run(draws)
        table.row(f"{draws:,}", seconds, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
