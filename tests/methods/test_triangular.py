"""The learned proposal, on a thin ridge that fills its bounds and winds around an angle."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import circular
from scipy import stats

from pymc_ssvn import diagnose, log_evidence
from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.methods.mixture.triangular import Chart
from pymc_ssvn.methods.mixture.triangular_fit import fit_triangular
from tests.helpers.judging import LIMIT, assert_follows, sample, target_of
from tests.helpers.seeds import generator

WIDTH, CONCENTRATION = 0.02, 100


def winding(a, b):
    return 12 * a + 4 * b**2


@pytest.fixture(scope="module")
def helix():
    """Its evidence is 1 / (4π), but for the ridge's ends."""
    with pm.Model() as model:
        a, b = pm.Uniform("a", -1, 1), pm.Uniform("b", -1, 1)
        angle = pm.Uniform("angle", -np.pi, np.pi, default_transform=circular)
        pm.Normal("near", b - 0.8 * a, WIDTH, observed=0)
        ridge = CONCENTRATION * pm.math.cos(angle - winding(a, b))
        pm.Potential("ridge", ridge - CONCENTRATION + stats.vonmises(CONCENTRATION).logpdf(0))
    return model


@pytest.fixture(scope="module")
def fitted(helix):
    rng, target = generator(0), target_of(helix)
    a = rng.uniform(-1, 1, 1000)
    b = rng.normal(0.8 * a, WIDTH)
    draws = np.column_stack([*2 * np.arctanh([a, b]), rng.vonmises(winding(a, b), CONCENTRATION)])
    turn = OneTurn(target, np.array([2]), draws)
    chart, draws = Chart(np.arange(3), target.bounded, turn), turn.wrap(draws)
    return turn, fit_triangular(chart, draws, np.ones(1000), (draws, target.gradient(draws)[1]))


def weights_of(target, proposal):
    offers = proposal.draw(40_000, generator(1))
    return np.nan_to_num(np.exp(target.logp(offers) - proposal.log_density(offers)))


def error_of(weights):
    return abs(weights.mean() - 1 / (4 * np.pi)) / stats.sem(weights)


@pytest.mark.parametrize("stretched", [False, True])
def test_its_density_is_that_of_its_draws(fitted, stretched):
    weights = weights_of(fitted[0], replace(fitted[1], stretched=stretched))
    assert error_of(weights) < LIMIT
    assert weights.mean() ** 2 / np.mean(weights**2) > (0.4 if stretched else 0.7)


def test_it_breaks_without_the_slope_of_the_logit(fitted, monkeypatch):
    forward = Chart.forward
    monkeypatch.setattr(Chart, "forward", lambda *x: (forward(*x)[0], 1))
    assert error_of(weights_of(*fitted)) > LIMIT


@pytest.mark.slow
def test_a_winding_ridge_is_one_mode(helix):
    idata = sample(helix)
    assert_follows(idata.posterior["a"], stats.uniform(-1, 2), least_ess=800)
    found, evidence = diagnose(idata), log_evidence(idata)
    assert found.ok
    assert len(found.modes) == 1
    assert abs(evidence.value + np.log(4 * np.pi)) < LIMIT * evidence.se
