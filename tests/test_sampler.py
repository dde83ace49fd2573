"""The ensemble and the chain together, without PyMC."""

import gc
import tracemalloc

import arviz as az
import numpy as np
from scipy import stats

from tests.checks import LIMIT
from tests.targets import banana_sampler, take


def test_ensemble_runs_on_and_ignores_the_chain():
    first, second = banana_sampler(1, chain_seed=2), banana_sampler(1, chain_seed=3)
    cycles, particles = first.adaptation.history.n_cycles, first.adaptation.ensemble.position
    second.chain.move_to(np.array([6.0, 36.0]))
    assert not np.array_equal(take(first, 4500), take(second, 4500))
    assert first.adaptation.history.n_cycles == cycles + 3
    assert not np.array_equal(first.adaptation.ensemble.position, particles)
    assert np.array_equal(first.adaptation.ensemble.position, second.adaptation.ensemble.position)
    assert np.array_equal(
        first.adaptation.pool.proposal.weights, second.adaptation.pool.proposal.weights
    )


def test_reported_mcse_matches_the_spread_over_runs():
    n_runs = 150
    runs = [take(banana_sampler(seed, 1000 + seed), 500) for seed in range(n_runs)]
    for axis, truth in enumerate([0, 1]):
        means = np.array([run[:, axis].mean() for run in runs])
        mcse = np.array([az.mcse(run[None, :, axis]) for run in runs]).ravel()
        z = (means - truth) / np.sqrt(np.mean(mcse**2))
        assert abs(z.mean()) < LIMIT / np.sqrt(n_runs)
        low, high = stats.chi2.interval(0.999, n_runs)
        assert low < np.sum(z**2) < high


def test_memory_does_not_grow_with_draws():
    tracemalloc.start()
    sampler, sizes = banana_sampler(1, 2), []
    for n_draws in (3000, 30_000):
        take(sampler, n_draws)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 30_000 * 8  # less than one number for each draw
