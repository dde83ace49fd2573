"""The ensemble and the chain together, without PyMC."""

import gc
import tracemalloc
from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pymc_ssvn import log_evidence
from pymc_ssvn.core.problem import Hierarchy, Method
from pymc_ssvn.core.troubles import stuck_stay
from pymc_ssvn.methods.laplace.kernel import OneBlock
from tests.helpers.judging import LIMIT
from tests.helpers.targets import Banana, Groups, Logistic, Plain, paths_of, take, warmed_up

HIERARCHY = Hierarchy(hyperparameters=np.arange(1), positives=np.arange(1), n_in_funnels=30)
# For each kind of chain: a density, the log evidence, and the mean of the first two coordinates.
CASES = {
    Method.MIXTURE: (Plain(Banana(), 2), np.log(np.pi), (0, 1)),
    Method.HMC: (Plain(Logistic(), 70), 0, (0, 0)),
    Method.LAPLACE: (Plain(Groups(30), 32, HIERARCHY), np.log(2 * np.pi), (0, 0)),
}


@cache
def warmed(kind, seed):
    return warmed_up(CASES[kind][0], seed, kind)


@cache
def many_runs(kind):
    """Each is one chain. Five share a warm-up."""
    n_runs = 60 if kind is Method.LAPLACE else 150
    return [take(paths_of(warmed(kind, i // 5), 1000 + i, i % 5), 1000) for i in range(n_runs)]


def assert_standard(errors):
    assert abs(np.mean(errors)) < LIMIT / np.sqrt(len(errors))
    low, high = stats.chi2.interval(0.999, len(errors))
    assert low < np.sum(np.square(errors)) < high


def test_the_ensemble_ignores_the_chain():
    warm_ups = [warmed_up(Plain(Banana(), 2), 1) for _ in range(2)]
    first, second = paths_of(warm_ups[0], 2), paths_of(warm_ups[1], 3).resumed_at(np.r_[6.0, 36])
    assert not np.array_equal(take(first, 1500).position, take(second, 1500).position)
    assert np.array_equal(*(x.tuned.particles for x in warm_ups))
    assert np.array_equal(*(x.tuned.plan.moves[0].proposal.weights for x in warm_ups))


@pytest.mark.parametrize(("kind", "n_walkers"), [(Method.MIXTURE, 1), (Method.HMC, 16)])
def test_walkers_start_at_different_states(kind, n_walkers):
    tuned = warmed(kind, 0).tuned
    unburnt = warmed(kind, 0)._replace(tuned=replace(tuned, plan=replace(tuned.plan, burn_in=0)))
    starts = np.vstack([paths_of(unburnt, 0, number).chain.walkers.position for number in range(8)])
    assert len(np.unique(starts, axis=0)) == 8 * n_walkers


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.name)
@pytest.mark.slow
def test_the_evidence_is_within_its_error_bar(kind):
    exact, errors = CASES[kind][1], []
    assert abs(warmed(kind, 0).tuned.plan.log_evidence - exact) < 3  # `log_excess` is centred
    for run in many_runs(kind):
        columns = {
            name: (("chain", "draw"), x[None]) for name, x in run._asdict().items() if x.ndim == 1
        }
        columns["n_hessian"] = columns["format_version"] = ("chain", "draw"), np.full((1, 1000), 6)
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
    sampler = paths_of(warmed(Method.LAPLACE, 0), 0)
    monkeypatch.setattr(OneBlock, "_renew", lambda self, walkers, *_: np.zeros(len(walkers), bool))
    draws = take(sampler, 60)
    assert draws.jump_acceptance[-1] > 0.3
    assert draws.draws_since_move[-1] >= stuck_stay(60)


@pytest.mark.slow
def test_memory_does_not_grow_with_draws():
    tracemalloc.start()
    sampler, sizes = paths_of(warmed(Method.MIXTURE, 0), 2), []
    for n_draws in (3000, 30_000):
        take(sampler, n_draws)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 30_000 * 8  # less than one number for each draw
