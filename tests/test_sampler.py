"""The ensemble and the chain together, without PyMC."""

import gc
import tracemalloc
from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from pymc_ssvn import log_evidence
from pymc_ssvn.chain.mixing import mixing_of
from pymc_ssvn.checks.paths import drifting_axis, stranded_axis
from pymc_ssvn.core.problem import Hierarchy, Method
from pymc_ssvn.core.troubles import is_stuck
from pymc_ssvn.laplace.kernel import OneBlock
from tests.checks import LIMIT
from tests.seeds import generator
from tests.targets import Banana, Groups, Logistic, banana_sampler, sampler_on, take, tuned_for

HIERARCHY = Hierarchy(hyperparameters=np.arange(1), funnel_scales=np.arange(1), n_in_funnels=30)
# For each kind of chain: a warm-up, the log evidence, and the mean of the first two coordinates.
CASES = {
    Method.MIXTURE: (lambda seed: tuned_for(Banana(), 2, seed), np.log(np.pi), (0, 1)),
    Method.HMC: (lambda seed: tuned_for(Logistic(), 70, seed), 0, (0, 0)),
    Method.LAPLACE: (
        lambda seed: tuned_for(Groups(30), 32, seed, Method.LAPLACE, hierarchy=HIERARCHY),
        np.log(2 * np.pi),
        (0, 0),
    ),
}


@cache
def warmed_up(kind, seed):
    tuned = CASES[kind][0](seed)
    assert tuned.stats.chain_kind is kind
    return tuned


@cache
def many_runs(kind):
    """Each is one chain. Five share a warm-up."""
    n_runs = 60 if kind is Method.LAPLACE else 150
    return [take(sampler_on(warmed_up(kind, i // 5), 1000 + i, i % 5), 1000) for i in range(n_runs)]


def assert_standard(errors):
    assert abs(np.mean(errors)) < LIMIT / np.sqrt(len(errors))
    low, high = stats.chi2.interval(0.999, len(errors))
    assert low < np.sum(np.square(errors)) < high


def test_the_ensemble_ignores_the_chain():
    first, second = banana_sampler(1, chain_seed=2), banana_sampler(1, chain_seed=3)
    second.resume_from(np.array([6.0, 36.0]))
    assert not np.array_equal(take(first, 1500).position, take(second, 1500).position)
    assert np.array_equal(first.particles, second.particles)
    assert np.array_equal(*(x.tuned.plan.moves[0].proposal.weights for x in (first, second)))


@pytest.mark.parametrize(("kind", "n_walkers"), [(Method.MIXTURE, 1), (Method.HMC, 16)])
def test_walkers_start_at_different_states(kind, n_walkers):
    samplers = [
        sampler_on(replace(tuned, plan=replace(tuned.plan, burn_in=0)), 0, number)
        for tuned in [warmed_up(kind, 0)]
        for number in range(8)
    ]
    starts = np.vstack([sampler.chain.walkers.position for sampler in samplers])
    assert len(np.unique(starts, axis=0)) == 8 * n_walkers


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.name)
@pytest.mark.slow
def test_the_evidence_is_within_its_error_bar(kind):
    exact, errors = CASES[kind][1], []
    assert abs(warmed_up(kind, 0).plan.log_evidence - exact) < 3  # `log_excess` is centred
    for run in many_runs(kind)[:40]:
        columns = {
            name: (("chain", "draw"), x[None]) for name, x in run._asdict().items() if x.ndim == 1
        }
        evidence = log_evidence(xr.DataTree.from_dict({"sample_stats": xr.Dataset(columns)}))
        errors.append((evidence.value - exact) / evidence.se)
    assert_standard(errors)


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.name)
@pytest.mark.slow
def test_reported_mcse_matches_the_spread_over_runs(kind):
    for axis, truth in enumerate(CASES[kind][2]):
        draws = np.array([run.position[:, axis] for run in many_runs(kind)])
        mcse = np.array([az.mcse(run[None]) for run in draws]).ravel()
        assert_standard((draws.mean(axis=1) - truth) / np.sqrt(np.mean(mcse**2)))


def test_a_one_block_walker_whose_residual_is_stuck_counts_that(monkeypatch):
    sampler = sampler_on(warmed_up(Method.LAPLACE, 0), 0)
    monkeypatch.setattr(OneBlock, "_renew", lambda self, walkers, *_: np.zeros(len(walkers), bool))
    draws = take(sampler, 60)
    assert draws.jump_acceptance[-1] > 0.3
    assert is_stuck(draws.draws_since_move[-1], 60)


@pytest.mark.parametrize("gap", [0, 2])
def test_one_particle_in_a_mode_of_its_own_is_seen(gap):
    """It overlaps the others on every axis."""
    paths = generator(0).normal(size=(64, 8, 120))
    paths[:, 0] += gap
    assert mixing_of(paths, np.zeros((64, 8)) + paths[..., 0] % 1).is_split == bool(gap)


def test_the_autocorrelation_time_of_the_slowest_coordinate():
    noise = generator(0).normal(size=(4000, 8, 20))
    noise[..., 3] = signal.lfilter([1], [1, -0.8], noise[..., 3], axis=0)
    found = mixing_of(noise, noise[..., 0])
    assert found.time == pytest.approx(1.8 / 0.2, rel=0.2)
    assert not found.is_spread


@pytest.mark.parametrize("seed", range(20))
def test_paths_are_flagged_for_a_far_start_or_a_stray_and_not_for_chance(seed):
    noise = generator(seed).standard_t(5, (100, 16, 200))
    paths = signal.lfilter([0.75**0.5], [1, -0.5], noise, axis=0)[-63:]
    assert drifting_axis(paths, paths[..., 0]) is stranded_axis(paths) is None
    paths[..., 7] += 8 * 0.7 ** np.arange(63)[:, None]
    paths[:, 3, 9] += 12
    assert (drifting_axis(paths, paths[..., 0]), stranded_axis(paths)) == (7, 9)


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
