"""Far out, logp can be rounding noise. That is no mode, and no excuse for an improper posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import special, stats

from tests.helpers.black_boxes import BlackBox
from tests.helpers.judging import assert_follows, draws_from_grid, sample, target_of, warnings_of
from tests.helpers.seeds import shifted

N, LOGS = 40, np.linspace(0, 22, 4000)


def counts(concentration):
    return stats.betabinom(N, concentration / 2, concentration / 2).rvs(
        300, random_state=shifted(0)
    )


def log_likelihood(y, concentration):
    half, k = np.asarray(concentration)[..., None] / 2, np.arange(N + 1)
    terms = special.gammaln([half + k, half + N - k]).sum(axis=0) - 2 * special.gammaln(half)
    return (terms + special.gammaln(2 * half) - special.gammaln(2 * half + N))[..., y].sum(axis=-1)


def hierarchy(y, prior):
    with pm.Model() as model:
        half = prior() / 2
        pm.BetaBinomial("y", n=N, alpha=half, beta=half, observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [8, 1e5])
def test_a_heavy_tailed_prior_on_a_concentration(concentration):
    y = counts(concentration)
    idata = sample(hierarchy(y, lambda: pm.Pareto("kappa", 0.5, 1)), chains=4)
    exact = draws_from_grid(np.exp(LOGS), log_likelihood(y, np.exp(LOGS)) - LOGS / 2)
    assert_follows(idata.posterior["kappa"], exact)
    assert not warnings_of(idata)


def test_only_a_point_that_is_lost_to_rounding_is_ruled_out():
    target = target_of(hierarchy(counts(8), lambda: pm.HalfFlat("kappa")))
    assert np.isfinite(target.logp(np.c_[[2.0, 20, 36, 80]])).tolist() == [True, True, False, False]


def test_the_unused_branch_of_a_switch_loses_nothing():
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=3, alpha=pm.HalfFlat("alpha"), observed=[1, 4, 3])
    assert np.isfinite(target_of(model).logp(np.c_[[50.0]])).all()  # PyMC takes the Poisson limit


@pytest.mark.slow
def test_a_concentration_that_runs_away_is_still_improper():
    with pytest.raises(SamplingError, match="improper along 'kappa'"):
        sample(hierarchy(counts(1e5), lambda: pm.HalfFlat("kappa")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [{"default_transform": None}, pytest.param({}, marks=pytest.mark.slow)],
    ids=["plain", "logit"],
)
def test_noise_inside_a_black_box(transform):
    """Where the logit saturates, no nudge moves the noise. That case may end in a warning."""
    y = counts(8)
    with pm.Model() as model:
        log_kappa = pm.Uniform("log_kappa", 0, 36, shape=1, **transform)
        pm.Potential("y", BlackBox(lambda x: log_likelihood(y, np.exp(x[0])))(log_kappa))
    assert log_likelihood(y, np.exp(np.linspace(33, 36, 50))).max() > log_likelihood(y, 8) + 1000
    idata = sample(model)
    if not transform and warnings_of(idata):
        return
    assert_follows(
        idata.posterior["log_kappa"], draws_from_grid(LOGS, log_likelihood(y, np.exp(LOGS)))
    )
    assert not warnings_of(idata)


def test_a_likelihood_that_is_rough_all_over_keeps_its_peak():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 30)
        pm.Potential("rough", -(x**2) / 2 + pt.sin(1e15 * x))
    assert_follows(sample(model).posterior["x"], stats.norm())
