"""`SSVN(correction=...)` hands out one of the paper's particles, and says that it does."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

from pymc_ssvn import SSVN, diagnose, log_evidence, sample_particles
from pymc_ssvn.stein.dynamics import CORRECTIONS
from tests.helpers.judging import LIMIT, sample, warnings_of
from tests.helpers.seeds import generator, shifted

DIM, N_PARTICLES = 6, 4  # so few particles that the published update is far too wide


@pytest.fixture(scope="module")
def normal():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Data("unit", np.ones(DIM)))
    return model


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.slow
def test_the_corrections_remove_the_bias_in_any_units(normal, correction):
    unit = np.logspace(-4, 4, DIM)
    pm.set_data({"unit": unit}, model=normal)
    step_size = 0.6 if correction == "drift" else 0.2
    step = SSVN(model=normal, n_particles=N_PARTICLES, correction=correction, step_size=step_size)
    squares = ((sample(normal, step, draws=3000).posterior["x"].values / unit) ** 2).mean(axis=2)
    z = (squares.mean() - 1) / az.mcse(squares)
    assert z > LIMIT if correction is None else abs(z) < LIMIT


def test_the_bias_is_measured(normal, caplog):
    pm.set_data({"unit": np.ones(DIM)}, model=normal)
    idata = sample_particles(
        n_particles=30, model=normal, random_seed=shifted(1), progressbar=False
    )
    widths = idata.posterior["x"].values.std(axis=(0, 1))
    measured = idata.sample_stats["width_ratio"].max().item()
    assert np.abs(widths / measured - 1).min() < 1e-6  # the identity is exact for a normal
    report = diagnose(idata)
    assert ["approximate" in problem for problem in report.problems] == [True]
    assert f"{measured:.3g} times" in " ".join(str(report).split())
    assert "large bias" not in caplog.text


@pytest.mark.slow
def test_a_robust_regression_that_is_far_too_wide_is_warned_of(caplog):
    x = np.linspace(-0.8, 0.8, 20)
    y = 1.2 * x + generator(5).normal(0, 0.08, 20)
    y[[0, 1, 18, 19]] = 0.8, 0.7, -0.1, -0.2
    with pm.Model():
        line = pm.Normal("level", 0, 10) + pm.Normal("slope", 0, 10) * x
        pm.StudentT("y", nu=pm.InverseGamma("nu", 1, 1), mu=line, sigma=0.08, observed=y)
        idata = sample_particles(n_particles=50, random_seed=shifted(1), progressbar=False)
    assert caplog.text.count("large bias") == 1
    assert "large bias" in diagnose(idata).problems[0]


@pytest.mark.slow
def test_a_collapsed_scale_is_warned_of():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=20)
        pm.Normal("y", effects, 1, observed=generator(0).normal(0, 1.1, 20))
    idata = sample(model, SSVN(model=model, correction=None), draws=200)
    assert ["large bias" in message for message in warnings_of(idata)] == [True, True]
    assert "times as wide" in " ".join(str(diagnose(idata)).split())


def test_it_says_once_that_it_is_approximate(regression, caplog):
    idata = sample(regression, SSVN(model=regression, correction=None), draws=100, cores=2)
    assert caplog.text.count("approximate") == 1
    assert not diagnose(idata).ok
    assert "approximate" in diagnose(idata).problems[0]
    with pytest.raises(ValueError, match="approximate"):
        log_evidence(idata)
    # One particle moves in short steps. Particles in turn would look independent.
    rate = idata.posterior["rate"].values[0]
    assert np.corrcoef(rate[1:], rate[:-1])[0, 1] > 0.4
    assert not np.isin(*idata.sample_stats["ensemble_lp"].values).any()


@pytest.mark.slow
def test_a_kink_needs_no_curvature():
    with pm.Model() as model:
        pm.Laplace("kinked", 0, 1e3)
    idata = sample(model, SSVN(model=model, correction=None), draws=2000)
    assert 1 / 2 < np.abs(idata.posterior["kinked"]).mean() / 1e3 < 2  # the draws are approximate
    assert not warnings_of(idata)


def test_a_wall_is_no_error():
    with pm.Model() as model:
        pm.Exponential("walled", 1, default_transform=None, initval=1.0)
    idata = sample(model, SSVN(model=model, correction=None), draws=100)
    assert idata.posterior["walled"].min() >= 0


@pytest.mark.slow
def test_in_a_compound_step():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("side", 0.5), 1)
    idata = sample(model, SSVN(model=model, correction=None))
    x, side = (idata.posterior[name].values for name in ("x", "side"))
    assert x[side == 1].mean() > x[side == 0].mean()
    assert "approximate" in diagnose(idata).problems[0]
