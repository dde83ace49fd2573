"""The ensemble and the chain together, without PyMC."""

import gc
import tracemalloc

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from pymc_ssvn import log_evidence
from pymc_ssvn.chain.multilevel import MultilevelChain
from pymc_ssvn.chain.tally import Draw
from pymc_ssvn.core.troubles import Kind, is_stuck
from pymc_ssvn.sampler.mixing import mixing_of
from tests.checks import LIMIT
from tests.targets import Banana, Groups, Logistic, banana_sampler, sampler_of, take


def test_the_ensemble_ignores_the_chain():
    first, second = banana_sampler(1, chain_seed=2), banana_sampler(1, chain_seed=3)
    second.chain.move_to(np.array([6.0, 36.0]))
    assert not np.array_equal(take(first, 4500), take(second, 4500))
    assert np.array_equal(first.adaptation.ensemble.position, second.adaptation.ensemble.position)
    assert np.array_equal(
        first.adaptation.pool.proposal.weights, second.adaptation.pool.proposal.weights
    )


@pytest.mark.parametrize(("target", "dim"), [(Banana(), 2), (Logistic(), 250)])
def test_chains_start_at_different_particles(target, dim):
    adaptation = sampler_of(target, dim, 1, 2).adaptation
    chains = [adaptation.new_chain(number, np.random.default_rng(0)) for number in range(8)]
    assert len({chain.position.tobytes() for chain in chains}) == 8


def groups_sampler(seed):
    return sampler_of(
        Groups(30), 32, seed, seed, local_steps=False, scales=np.arange(1), n_in_funnels=30
    )


@pytest.mark.parametrize(
    ("kind", "warmed_up", "exact"),
    [
        (Kind.JUMPS, lambda seed: banana_sampler(seed, seed), np.log(np.pi)),
        (Kind.TRAJECTORIES, lambda seed: sampler_of(Logistic(), 210, seed, seed), 0),
        (Kind.MULTILEVEL, groups_sampler, np.log(2 * np.pi)),
    ],
    ids=["jumps", "trajectories", "multilevel"],
)
@pytest.mark.slow
def test_the_evidence_is_within_its_error_bar(kind, warmed_up, exact):
    """Over 36 runs, from 6 warm-ups."""
    errors = []
    for sampler in map(warmed_up, range(6)):
        assert sampler.adaptation.kind is kind
        plan = sampler.adaptation.plan()
        assert abs(plan.log_evidence - exact) < 3  # so `log_excess` is centred
        for _ in range(6):
            columns = zip(Draw._fields, np.transpose(sampler.chain.run(600, plan)[1]), strict=True)
            found = xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in columns})
            evidence = log_evidence(xr.DataTree.from_dict({"sample_stats": found}))
            errors.append((evidence.value - exact) / evidence.se)
    assert abs(np.mean(errors)) < LIMIT / np.sqrt(len(errors))
    low, high = stats.chi2.interval(0.999, len(errors))
    assert low < np.sum(np.square(errors)) < high


def test_a_multilevel_chain_whose_residual_is_stuck_counts_that(monkeypatch):
    sampler = groups_sampler(0)
    monkeypatch.setattr(MultilevelChain, "_renew", lambda self, newton, fit, start, n_steps: start)
    last = sampler.chain.run(60, sampler.adaptation.plan())[1][-1]
    assert last.jump_acceptance > 0.3
    assert is_stuck(last.draws_since_move, 60)


@pytest.mark.parametrize("gap", [0, 2])
def test_one_particle_in_a_mode_of_its_own_is_seen(gap):
    """It overlaps the others on every axis."""
    paths = np.random.default_rng(0).normal(size=(64, 8, 120))
    paths[:, 0] += gap
    assert mixing_of(paths, np.zeros((64, 8)) + paths[..., 0] % 1).is_split == bool(gap)


def test_the_autocorrelation_time_of_the_slowest_coordinate():
    noise = np.random.default_rng(0).normal(size=(4000, 8, 20))
    noise[..., 3] = signal.lfilter([1], [1, -0.8], noise[..., 3], axis=0)
    found = mixing_of(noise, noise[..., 0])
    assert found.time == pytest.approx(1.8 / 0.2, rel=0.2)
    assert not found.is_spread


@pytest.mark.slow
def test_reported_mcse_matches_the_spread_over_runs():
    n_runs = 150
    runs = []
    for seed in range(n_runs):
        if seed % 5 == 0:  # so many runs share a warm-up
            adaptation = banana_sampler(seed, seed).adaptation
        chain = adaptation.new_chain(seed, np.random.default_rng(1000 + seed))
        runs.append(chain.run(500, adaptation.plan())[0])
    for axis, truth in enumerate([0, 1]):
        means = np.array([run[:, axis].mean() for run in runs])
        mcse = np.array([az.mcse(run[None, :, axis]) for run in runs]).ravel()
        z = (means - truth) / np.sqrt(np.mean(mcse**2))
        assert abs(z.mean()) < LIMIT / np.sqrt(n_runs)
        low, high = stats.chi2.interval(0.999, n_runs)
        assert low < np.sum(z**2) < high


@pytest.mark.slow
def test_memory_does_not_grow_with_draws():
    tracemalloc.start()
    sampler, sizes = banana_sampler(1, 2), []
    for n_draws in (3000, 30_000):
        take(sampler, n_draws)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 30_000 * 8  # less than one number for each draw
