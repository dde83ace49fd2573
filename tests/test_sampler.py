"""The ensemble and the chain together, without PyMC."""

import gc
import tracemalloc
from functools import cache

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from pymc_ssvn import log_evidence
from pymc_ssvn.chain.multilevel import Multilevel
from pymc_ssvn.core.troubles import Kind, is_stuck
from pymc_ssvn.health.paths import drifting_axis, stranded_axis
from pymc_ssvn.sampler.mixing import mixing_of
from tests.checks import LIMIT
from tests.seeds import generator
from tests.targets import Banana, Groups, Logistic, adaptation_of, banana_sampler, sampler_on, take

LEVELS = {"scales": np.arange(1), "funnel_scales": np.arange(1), "n_in_funnels": 30}
# For each kind of chain: a warm-up, the log evidence, and the mean of the first two coordinates.
CASES = {
    Kind.JUMPS: (lambda seed: adaptation_of(Banana(), 2, seed), np.log(np.pi), (0, 1)),
    Kind.TRAJECTORIES: (lambda seed: adaptation_of(Logistic(), 70, seed), 0, (0, 0)),
    Kind.MULTILEVEL: (
        lambda seed: adaptation_of(Groups(30), 32, seed, local_steps=False, **LEVELS),
        np.log(2 * np.pi),
        (0, 0),
    ),
}


@cache
def warmed_up(kind, seed):
    adaptation = CASES[kind][0](seed)
    assert adaptation.kind is kind
    return adaptation


@cache
def many_runs(kind):
    """Each is one chain. Five share a warm-up."""
    n_runs = 60 if kind is Kind.MULTILEVEL else 150
    return [take(sampler_on(warmed_up(kind, i // 5), 1000 + i, i % 5), 1000) for i in range(n_runs)]


def assert_standard(errors):
    assert abs(np.mean(errors)) < LIMIT / np.sqrt(len(errors))
    low, high = stats.chi2.interval(0.999, len(errors))
    assert low < np.sum(np.square(errors)) < high


def test_the_ensemble_ignores_the_chain():
    first, second = banana_sampler(1, chain_seed=2), banana_sampler(1, chain_seed=3)
    second.resume_from(np.array([6.0, 36.0]))
    assert not np.array_equal(take(first, 1500).position, take(second, 1500).position)
    assert np.array_equal(first.adaptation.ensemble.position, second.adaptation.ensemble.position)
    assert np.array_equal(
        first.adaptation.pool.proposal.weights, second.adaptation.pool.proposal.weights
    )


@pytest.mark.parametrize(("kind", "n_walkers"), [(Kind.JUMPS, 1), (Kind.TRAJECTORIES, 16)])
def test_walkers_start_at_different_states(kind, n_walkers):
    adaptation, rng = warmed_up(kind, 0), generator(0)
    starts = np.vstack([adaptation.starts(number, n_walkers, rng)[0] for number in range(8)])
    assert len(np.unique(starts, axis=0)) == 8 * n_walkers


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.name)
@pytest.mark.slow
def test_the_evidence_is_within_its_error_bar(kind):
    exact, errors = CASES[kind][1], []
    assert abs(warmed_up(kind, 0).plan(False).log_evidence - exact) < 3  # `log_excess` is centred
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


def test_a_multilevel_walker_whose_residual_is_stuck_counts_that(monkeypatch):
    sampler = sampler_on(warmed_up(Kind.MULTILEVEL, 0), 0)
    monkeypatch.setattr(
        Multilevel, "_renew", lambda self, walkers, *_: np.zeros(len(walkers), bool)
    )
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
