"""One prepared model on one data set after another, beside nutpie's `with_data`."""

import time

import numpy as np
import nutpie
import pymc as pm

from benchmarks import table, targets
from benchmarks.samplers import new_step
from benchmarks.scoring import least_ess
from benchmarks.size import CHAINS, DRAWS, sized, some

N_FITS = sized(5, 1)


def line(rng):
    """60 readings. Like the others, it returns a function that simulates new ones."""
    x = rng.normal(size=60)
    mean = pm.Normal("base") + pm.Normal("slope") * x
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=pm.Data("seen", x))
    return lambda: rng.normal(rng.normal() * x, 0.5)


def counts(rng):
    """2,000 counts, and 6 predictors."""
    x = rng.normal(size=(2000, 6))
    rate = pm.math.exp(x @ pm.Normal("effect", shape=6))
    pm.Poisson("y", rate, observed=pm.Data("seen", np.ones(2000, dtype=int)))
    return lambda: rng.poisson(np.exp(x @ rng.normal(0, 0.3, 6)))


def schools(rng):
    """12 marks from each of 60 schools."""
    level = pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("scale"), shape=(60, 1))
    pm.Normal("y", level, pm.HalfNormal("noise"), observed=pm.Data("seen", np.zeros((60, 12))))
    return lambda: rng.normal(rng.normal(0, 0.6, (60, 1)), 1, (60, 12))


def _by_ssvn(model):
    step = new_step(model)

    def fit(seen, seed):
        pm.set_data({"seen": seen}, model=model)
        return step.sample(DRAWS, chains=CHAINS, cores=1, random_seed=seed, progressbar=False)

    return fit


def _by_nutpie(model):
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "chains": CHAINS, "cores": 1, "progress_bar": False}
    return lambda seen, seed: nutpie.sample(compiled.with_data(seen=seen), seed=seed, **options)


def _measured(fit, data_sets, names):
    """Medians of the seconds and the effective size, over all fits but the first."""
    rows = []
    for seed, seen in enumerate(data_sets):
        start, idata = time.perf_counter(), fit(seen, seed)
        rows.append([time.perf_counter() - start, least_ess(idata.posterior[x] for x in names)])
    return np.median(rows[1:], axis=0).tolist()


def run():
    table.header("", "SSVN: seconds", "ESS", "nutpie: seconds", "ESS", "ratio of ESS per second")
    for target in some([line, counts, schools]):
        model, simulate = targets.build(target)
        data_sets = [simulate().astype(model["seen"].dtype) for _ in range(1 + N_FITS)]
        names = [rv.name for rv in model.free_RVs]
        ours, theirs = (_measured(way(model), data_sets, names) for way in (_by_ssvn, _by_nutpie))
        table.row(table.label(target), *ours, *theirs, ours[1] / ours[0] * theirs[0] / theirs[1])
