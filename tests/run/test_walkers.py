"""A chain of many walkers is their paths end to end, and hides nothing."""

import logging
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssvn import SSVN, diagnose, log_evidence, plot_ensemble
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import States
from pymc_ssvn.core.problem import Method
from pymc_ssvn.methods.hmc import tuning
from pymc_ssvn.run import forecast, paths
from tests.helpers.interrupts import interrupt_draws
from tests.helpers.judging import assert_follows, method_of, sample, warnings_of


@pytest.fixture(scope="module")
def wide():
    with pm.Model() as model:
        pm.Logistic("x", shape=80)
    return model, SSVN(model=model, n_climbs=4)


@pytest.fixture(scope="module")
def whole(wide):
    return sample(*wide)


def test_a_chain_is_long_paths_end_to_end(whole):
    assert method_of(whole) is Method.HMC
    for walkers in whole.sample_stats["walker"].values:
        assert (np.diff(walkers) >= 0).all()
        assert np.bincount(walkers).tolist() == [63] * 15 + [55]
    assert_follows(whole.posterior["x"][..., :5], stats.logistic())
    assert not np.isin(*whole.posterior["x"].values).any()
    assert diagnose(whole).ok


def test_arviz_gets_its_usual_statistics(whole):
    found = whole.sample_stats
    kinetic = (found["energy"] + found["lp"]).values
    assert np.median(kinetic) == pytest.approx(stats.gamma(80 / 2).median(), abs=1)
    assert found["acceptance_rate"].mean().item() == pytest.approx(
        found["local_acceptance"][:, -1].mean().item(), abs=0.05
    )
    later = found.isel(chain=1)  # whose counts hold no warm-up
    assert 0.7 < later["n_steps"].sum() / later["n_grad"].sum() <= 1
    assert (found["step_size"] > 0).all()
    assert "Leapfrog steps" in [axes.get_title() for axes in plot_ensemble(whole).axes]
    az.bfmi(whole)
    az.plot_energy(whole)


@pytest.mark.slow
def test_a_long_run_is_handed_over_in_rounds(wide, monkeypatch, caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    monkeypatch.setattr(paths, "LONGEST_ROUND", 1.0)
    monkeypatch.setattr(forecast, "LONG_RUN", 0)
    monkeypatch.setattr(forecast, "TIMED_FOR", 0)
    idata = sample(*wide, draws=6000, chains=1)
    walkers = idata.sample_stats["walker"].values[0]
    handovers = np.flatnonzero(np.diff(walkers))
    assert np.sum(np.diff(walkers) < 0) >= 2
    assert 60 <= np.diff(handovers).min() <= np.diff(handovers).max() < 120
    assert_follows(idata.posterior["x"][..., :5], stats.logistic())
    assert caplog.text.count("expects each chain to take about") == 1


def test_it_needs_no_compiler_and_a_seed_fixes_it_whatever_the_cores(wide, whole, caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    parallel = sample(*wide, cores=2, mp_ctx="fork")
    np.testing.assert_array_equal(parallel.posterior["x"], whole.posterior["x"])
    assert "compiling" not in caplog.text


@pytest.mark.parametrize(("draws", "n_walkers"), [(1, 1), (119, 1), (121, 2), (307, 5)])
def test_any_number_of_draws(wide, draws, n_walkers):
    idata = sample(*wide, draws=draws, chains=1, tune=0)
    assert len(np.unique(idata.sample_stats["walker"])) == n_walkers
    np.testing.assert_allclose(
        idata.sample_stats["lp"], stats.logistic.logpdf(idata.posterior["x"]).sum(-1)
    )


def test_ctrl_c_keeps_every_walkers_draws_so_far(wide, whole, monkeypatch):
    seen = []
    interrupt_draws(monkeypatch, lambda: len(seen) >= 100 + 24)
    part = sample(*wide, chains=1, callback=lambda **kw: seen.append(kw))
    first_draws = whole.posterior["x"].values[0, np.arange(1000) % 63 < 24]
    np.testing.assert_array_equal(part.posterior["x"][0], first_draws)


def test_a_burn_in_that_is_cut_short_is_flagged(wide, monkeypatch):
    """Its walkers all start far out on one axis, so R-hat has nothing to compare."""
    tune = tuning.tune

    def with_far_starts(*args, **options):
        tuned = tune(*args, **options)
        position = tuned.starts.position + 50 * (np.arange(80) == 3)
        starts = States(position, tuned.target.logp(position))
        return replace(tuned, starts=starts, plan=replace(tuned.plan, burn_in=0))

    monkeypatch.setattr(tuning, "tune", with_far_starts)
    idata = sample(*wide, chains=4)
    far_shares = (idata.posterior["x"].values[..., 3] > 10).mean(axis=1)  # where none belong
    assert 0.01 < far_shares.max() < 0.06
    assert idata.sample_stats["trouble"].values[far_shares > 0.01, -1].all()
    assert all("did not settle along 'x'" in text for text in warnings_of(idata))
    assert "did not settle" in diagnose(idata).problems[0]
    assert not log_evidence(idata).reliable


@pytest.mark.slow
def test_one_walker_that_sticks_is_flagged(wide, monkeypatch):
    move = Walkers.move

    def but_for_one(walkers, rows, position, logp, log_weight=np.nan, gradient=None):
        held = walkers.position[5:6].copy(), walkers.logp[5:6].copy()
        move(walkers, rows, position, logp, log_weight, gradient)
        if len(walkers) > 5:
            move(walkers, 5, held[0][0], held[1][0])
            walkers.moved[5] = False

    monkeypatch.setattr(Walkers, "move", but_for_one)
    assert ["stuck" in text for text in warnings_of(sample(*wide))] == [True, True]
