"""Models whose wait is sampling: a gradient's cost, a second run, and the gain from two cores."""

import time
from unittest.mock import patch

import numpy as np
import pymc as pm
from scipy.stats import gmean

from benchmarks import table, targets
from benchmarks.samplers import new_step, nuts, sample, ssvn
from benchmarks.scoring import least_ess
from benchmarks.size import sized, some
from pymc_ssvn.core.threads import computing
from pymc_ssvn.warmup.recipe import Recipe

WALKERS = 16


def crossed_votes(rng):
    """2,000 votes, with an effect for each level of four groupings."""
    n = sized(2000, 100)
    truth, logit = np.zeros(n), pm.Normal("base", 0, 3)
    for name, n_levels in {"region": 40, "job": 15, "schooling": 6, "cohort": 8}.items():
        level = rng.integers(n_levels, size=n)
        truth += rng.normal(0, 0.3, n_levels)[level]
        logit += pm.HalfNormal(f"{name}_scale") * pm.Normal(name, shape=n_levels)[level]
    pm.Bernoulli("vote", logit_p=logit, observed=rng.logistic(size=n) < truth)


def many_visits(rng):
    """20,000 counts of visits to 200 clinics."""
    clinic, traits = rng.integers(200, size=20_000), rng.normal(size=(20_000, 4))
    visits = rng.poisson(np.exp(rng.normal(1, 0.5, 200)[clinic] + traits.sum(axis=1) / 10))
    base = pm.Normal("base", pm.Normal("mean"), pm.HalfNormal("scale"), shape=200)
    rate = pm.math.exp(base[clinic] + traits @ pm.Normal("effect", shape=4))
    pm.Poisson("visits", rate, observed=visits)


def smooth_field(rng):
    """Readings on a grid of 30 by 30, whose neighbours are alike."""
    waves = np.sin(np.arange(30) / 4)
    field = pm.Normal("field", 0, 3, shape=(30, 30))
    steps = field[1:] - field[:-1], field[:, 1:] - field[:, :-1]
    pm.Potential("neighbours", -sum((step**2).sum() for step in steps) / 2)
    mean = pm.HalfNormal("height") * field
    pm.Normal("reading", mean, 0.3, observed=rng.normal(np.outer(waves, waves), 0.3))


MODELS = [crossed_votes, many_visits, smooth_field]


def _microseconds(function, argument):
    def once():
        start = time.perf_counter()
        function(argument)
        return time.perf_counter() - start

    return 1e6 * min(once() for _ in range(200))


def gradients():
    table.header("µs for a gradient", "in a trajectory", "with logp", "Numba", "ratio")
    for target in some(MODELS):
        model, _ = targets.build(target)
        evaluator = new_step(model)._evaluator
        position = np.random.default_rng(0).normal(0, 0.1, (WALKERS, evaluator.dim))
        compiled = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function
        compiled.trust_input = True
        with computing():
            functions = evaluator.forces()[0].function, evaluator.gradient
            quick, whole = (_microseconds(x, position) / WALKERS for x in functions)
        theirs = _microseconds(compiled, position[0])
        table.row(table.label(target), quick, whole, theirs, quick / theirs)


def second_run():
    table.header("effective draws per second", "SSVN", "nutpie", "ratio")
    ratios = []
    for target in some(MODELS):
        model, _ = targets.build(target)
        runs = ssvn(model)(1), nuts(model)(1)
        names = [rv.name for rv in model.free_RVs]
        ours, theirs = (least_ess(run.draws[x] for x in names) / run.seconds for run in runs)
        ratios.append(ours / theirs)
        table.row(table.label(target), ours, theirs, ratios[-1])
    table.row("geometric mean", "", "", float(gmean(ratios)))


def _timed(model, step, cores, own_loop):
    """Time a run, and the share of it that passes before its warm-up ends in this process."""
    follow, ends = Recipe.follow, [np.nan]

    def noted(recipe):
        tuned = follow(recipe)
        ends.append(time.perf_counter())
        return tuned

    with patch.object(Recipe, "follow", noted):
        start = time.perf_counter()
        sample(model, 1, step, cores=cores, own_loop=own_loop)
        seconds = time.perf_counter() - start
    return seconds, (ends[-1] - start) / seconds


def cores():
    table.header("", "way in", "seconds on one core", "on two, over that", "share of warm-up")
    for target in some(MODELS[:2]):
        model, _ = targets.build(target)
        step = new_step(model)
        for way, own_loop in {"pm.sample": False, "SSVN.sample": True}.items():
            (one, share), (two, _) = (_timed(model, step, n, own_loop) for n in (1, 2))
            table.row(table.label(target), way, one, two / one, share)
