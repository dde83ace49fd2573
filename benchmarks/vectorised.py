"""A vectorised likelihood, beside nautilus and emcee with their own flags for that."""

import time

import emcee
import nautilus
import numpy as np

from benchmarks import table
from benchmarks.black_boxes import BOXES, HALF_WIDTH, bent, lopsided, model_of
from benchmarks.nested import from_cube
from benchmarks.samplers import sample
from benchmarks.scoring import least_ess
from benchmarks.size import sized, some

EMCEE_WALKERS, EMCEE_STEPS = 64, sized(20_000, 200)  # the first quarter of the steps is dropped


def with_ssvn(box):
    return least_ess([sample(model_of(box, box.dim, vectorized=True), 1).posterior["x"]])


def with_nautilus(box):
    sampler = nautilus.Sampler(from_cube, box, box.dim, vectorized=True, seed=1)
    sampler.run(n_like_max=sized(np.inf, 500))
    return float(sampler.n_eff)


def with_emcee(box):
    """It starts in the mode, and has no search and no evidence."""

    def logp(x):
        return np.where(np.abs(x).max(axis=1) < HALF_WIDTH, box(x), -np.inf)

    starts = np.random.default_rng(1).normal(0, 0.01, (EMCEE_WALKERS, box.dim))
    sampler = emcee.EnsembleSampler(EMCEE_WALKERS, box.dim, logp, vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    sampler.run_mcmc(starts, EMCEE_STEPS)
    return least_ess([sampler.get_chain(discard=EMCEE_STEPS // 4).swapaxes(0, 1)])


def run():
    table.header("target", "sampler", "seconds", "calls", "ESS", "calls / ESS", "ESS per second")
    samplers = {"SSVN": with_ssvn, "nautilus": with_nautilus, "emcee": with_emcee}
    for box in some([x for x in BOXES if x.function in (bent, lopsided)]):
        for name, sampler in samplers.items():
            box.calls, start = 0, time.perf_counter()
            ess, seconds = sampler(box), time.perf_counter() - start
            figures = seconds, float(box.calls), ess, box.calls / ess, ess / seconds
            table.row(table.label(box.function), name, *figures)
