"""Runs the recipes of docs/libraries.md on simulated data. Needs the `libraries` extra."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_ssvn import diagnose, plot_ensemble

PAGE = Path(__file__).parents[1] / "docs" / "libraries.md"
IMPORTS, *RECIPES = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
RNG = np.random.default_rng


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    """The recipes give no seed, as a user would not."""
    monkeypatch.setattr("pymc.sampling.mcmc.get_random_generator", lambda *_, **__: RNG(1))


def follow(word, **data):
    [recipe] = [recipe for recipe in RECIPES if word in recipe]
    exec(IMPORTS + recipe, data)
    assert plot_ensemble(data["idata"]).axes[0].has_data()
    return data


def assert_recovers(idata, **truths):
    for name, truth in truths.items():
        draws = idata.posterior[name]
        assert abs(draws.mean() - truth) < 4 * draws.std()


def test_bambi():
    rng, (person, day) = RNG(1), np.divmod(np.arange(160), 8)
    reaction = rng.normal(rng.normal(250, 25, 20)[person] + rng.normal(10, 6, 20)[person] * day, 25)
    trials = pd.DataFrame({"person": pd.Categorical(person), "day": day, "reaction": reaction})
    found = follow("bambi", trials=trials)
    assert diagnose(found["idata"]).ok
    assert_recovers(found["idata"], day=10, sigma=25)
    predicted = found["model"].predict(found["idata"], inplace=False).posterior["mu"]
    assert np.corrcoef(predicted.mean(("chain", "draw")), reaction)[0, 1] > 0.7


def test_media_mix(tmp_path):
    rng = RNG(1)
    spend = pd.DataFrame(rng.gamma(2, 0.5, (100, 2)), columns=["tv", "search"])
    sales = pd.Series(rng.normal(5 + np.tanh(spend.to_numpy() / 2) @ [2, 1], 0.2), name="y")
    spend["week"] = pd.date_range("2022-01-03", periods=100, freq="W-MON")
    mmm = follow("MMM", spend=spend, sales=sales)["mmm"]
    mmm.save(str(tmp_path / "mmm.nc"))
    loaded = type(mmm).load(str(tmp_path / "mmm.nc"))
    assert diagnose(loaded.idata).ok
    predicted = loaded.sample_posterior_predictive(spend, combined=True, progressbar=False)["y"]
    assert np.corrcoef(predicted.mean("sample"), sales)[0, 1] > 0.8
    figure, _ = loaded.plot.posterior_predictive(var=["y"])
    assert figure.axes[0].has_data()


def test_lifetime_value(tmp_path):
    """Far out, its log-gamma terms round to a logp far above the mode's."""
    rng = RNG(2)
    age = rng.uniform(26, 52, 500)
    times = rng.exponential(1 / rng.gamma(0.8, 0.2, (500, 1)), (500, 80)).cumsum(axis=1)
    bought = (times < age[:, None]) & (np.arange(80) < rng.geometric(rng.beta(0.8, 2.5, (500, 1))))
    columns = {"frequency": bought.sum(axis=1), "recency": (times * bought).max(axis=1), "T": age}
    customers = pd.DataFrame({"customer_id": range(500), **columns})
    clv = follow("BetaGeoModel", customers=customers)["clv"]
    clv.save(str(tmp_path / "clv.nc"))
    loaded = type(clv).load(str(tmp_path / "clv.nc"))
    assert diagnose(loaded.idata).ok
    assert_recovers(loaded.idata, r=0.8, alpha=5)
    assert (loaded.expected_purchases(customers, future_t=10) > 0).all()


def test_marginalised():
    readings = RNG(1).normal(0.5, np.where(np.arange(100) < 20, 10, 1))
    idata = follow("marginalize", readings=readings)["idata"]
    assert diagnose(idata).ok
    assert_recovers(idata, level=0.5, share=0.2)


def test_state_space():
    rng, months = RNG(6), pd.date_range("2015-01-01", periods=40, freq="MS")
    series = pd.DataFrame({"data": rng.normal(rng.normal(0, 0.3, 40).cumsum(), 0.5)}, index=months)
    idata = follow("statespace", series=series)["idata"]
    assert diagnose(idata).ok
    assert_recovers(idata, sigma_level=0.3, sigma_noise=0.5)


def test_bart_keeps_its_own_step():
    import pymc as pm
    import pymc_bart as pmb

    from pymc_ssvn import SSVN

    rng = RNG(1)
    covariates, treated = rng.uniform(-2, 2, (200, 2)), rng.integers(2, size=200) - 0.5
    outcome = rng.normal(np.sin(2 * covariates[:, 0]) + 0.7 * treated, 0.3)
    idata = follow("BART", covariates=covariates, treated=treated, outcome=outcome)["idata"]
    assert_recovers(idata, effect=0.7)
    with pm.Model():
        trees = pmb.BART("trees", covariates, outcome, m=10)
        pm.Normal("y", trees, pm.HalfNormal("noise"), observed=outcome)
        assert [var.name for var in SSVN().vars] == ["noise_log__"]
        with pytest.raises(ValueError, match="its own step method, PGBART"):
            SSVN([trees])
