"""What users do with a result: save it, plot it, compare models and continue from it."""

import os
import signal

import arviz as az
import cloudpickle
import numcodecs.pickles
import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr
from matplotlib import pyplot
from pymc.backends.zarr import ZarrTrace
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence, plot_ensemble
from tests.helpers.judging import (
    LIMIT,
    QUIETLY,
    assert_follows,
    assert_probability,
    sample,
    sample_alone,
)
from tests.helpers.processes import exit_code_of
from tests.helpers.seeds import generator, shifted


@pytest.fixture(scope="module")
def idata(regression, regression_step):
    with regression:
        return pm.sample(
            step=regression_step,
            chains=2,
            random_seed=shifted(1),
            discard_tuned_samples=False,
            **QUIETLY,
        )


def assert_evidence(idata, exact):
    evidence = log_evidence(idata)
    assert evidence.reliable
    assert evidence.se < 0.03
    assert abs(evidence.value - exact) < LIMIT * evidence.se


def test_evidence_of_a_conjugate_model_from_netcdf(idata, tmp_path):
    readings = idata.observed_data["y"].values
    normal_part = stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(readings.T).sum()
    poisson_part = special.gammaln(5) - 5 * np.log(4) - np.log(2)
    idata.to_netcdf(tmp_path / "run.nc")
    assert_evidence(az.from_netcdf(tmp_path / "run.nc"), normal_part + poisson_part)


def test_evidence_of_two_modes_and_a_simplex():
    with pm.Model() as model:
        x = pm.Normal("x", 0.5, 2)
        pm.NormalMixture("y", [0.3, 0.7], pm.math.stack([x, -x]), 0.1, observed=1.5)
        pm.Multinomial("counts", 6, pm.Dirichlet("p", [1, 2, 3]), observed=[1, 1, 4])
    modes = [0.3, 0.7] @ stats.norm([0.5, -0.5], np.hypot(2, 0.1)).pdf(1.5)
    counts = stats.dirichlet_multinomial([1, 2, 3], 6).logpmf([1, 1, 4])
    assert_evidence(sample(model), np.log(modes) + counts)


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda w: w + generator(0).normal(0, 5, w.shape), "too few"),
        (lambda w: w + np.array([[0], [0.3]]), "chains disagree"),
    ],
)
def test_doubtful_evidence_says_why(idata, change, doubt, caplog):
    found = xr.Dataset({name: idata.sample_stats[name] for name in idata.sample_stats.data_vars})
    found["log_bridge_weight"] = change(found["log_bridge_weight"])
    assert not log_evidence(xr.DataTree.from_dict({"sample_stats": found})).reliable
    assert doubt in caplog.text


def test_continuing_with_a_short_search_is_quick_and_flat_priors_have_no_evidence(tmp_path):
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("far from the start", -((x - 30) ** 2) / 2)
        pm.Normal("y", (x - 30) ** 2, 0.2)
    options = {"discard_tuned_samples": False, "random_seed": shifted(1), "chains": 2, **QUIETLY}
    first = pm.sample(step=SSVN(model=model), model=model, **options)
    first.to_netcdf(tmp_path / "run.nc")
    step = SSVN(model=model, init=az.from_netcdf(tmp_path / "run.nc"), n_climbs=8)
    second = pm.sample(step=step, model=model, **options)
    assert_follows(second.posterior["x"], stats.norm(30))
    for stat in ("n_logp", "n_grad"):
        assert (
            second.sample_stats[stat][0, 0] < first.sample_stats[stat][0, 0] / 2
        )  # with warm-up's
    with pytest.raises(ValueError, match="flat"):
        log_evidence(second)


def test_a_run_that_stopped_before_the_last_checks_is_not_vouched_for(regression, regression_step):
    whole = sample(regression, regression_step)
    assert str(diagnose(whole)).startswith("No problem found.")
    report = diagnose(whole.isel(draw=slice(600), missing_dims="ignore"))
    assert report.ok
    assert "Take them as a preview" in " ".join(str(report).split())


def test_a_continued_run_finds_a_mode_that_the_earlier_one_had_not():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Normal("square", x**2, 0.3, observed=9.0)
        pm.Normal("reading", x, pm.Data("error", 0.1), observed=3.0)
    first = sample_alone(model, draws=100)
    assert (first.posterior["x"] > 0).all()
    pm.set_data({"error": 1e3}, model=model)
    second = sample_alone(model, SSVN(model=model, init=first), draws=500)
    assert_probability(second.posterior["x"] > 0, 0.5)
    assert str(diagnose(second)).startswith("No problem found.")


@pytest.mark.parametrize(("name", "problem"), [("other", "no draws of"), ("mu", "has shape")])
def test_init_from_another_model_names_the_variable(idata, name, problem):
    with pm.Model():
        pm.Normal(name, shape=5)
        with pytest.raises(ValueError, match=problem) as caught:
            SSVN(init=idata)
    assert name in str(caught.value)


def killed_run(pickled, path):
    def die(trace, draw):
        if draw.draw_idx == 350:
            os.kill(os.getpid(), signal.SIGKILL)

    # PyMC 5's ZarrTrace reads back pickles that it has just written.
    numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE = True
    trace = ZarrTrace(str(path), draws_per_chunk=100)
    sample(*cloudpickle.loads(pickled), chains=1, trace=trace, callback=die)


def test_zarr_keeps_the_draws_of_a_killed_run(regression, regression_step, tmp_path):
    pickled = cloudpickle.dumps((regression, regression_step))
    assert exit_code_of(killed_run, pickled, tmp_path / "run.zarr") == -signal.SIGKILL
    whole = sample(regression, regression_step, chains=1)
    store = zarr.open_group(str(tmp_path / "run.zarr"), mode="r")
    saved = store["posterior/mu"][:]
    np.testing.assert_array_equal(saved[:, 100:300], whole.posterior["mu"][:, :200])
    assert np.isnan(saved[:, 300:]).all()

    groups = {
        name: xr.open_zarr(tmp_path / "run.zarr", name, consolidated=False, mask_and_scale=False)
        for name in ("posterior", "sample_stats")
    }
    killed, part = xr.DataTree.from_dict(groups), whole.isel(draw=slice(200))
    assert log_evidence(killed).value == pytest.approx(log_evidence(part).value)
    assert diagnose(killed).ess == pytest.approx(diagnose(part).ess)
    continued = (sample(regression, SSVN(model=regression, init=one)) for one in (killed, part))
    np.testing.assert_array_equal(*(one.posterior["mu"] for one in continued))


def test_predictions_and_loo(idata, regression):
    with regression:
        predictive = pm.sample_posterior_predictive(
            idata, var_names=["counts"], random_seed=shifted(1)
        )
        with_likelihood = pm.compute_log_likelihood(idata.copy(), var_names=["counts"])
    zero = predictive.posterior_predictive["counts"][..., 0] == 0
    assert abs(zero.mean() - 0.8**5) < LIMIT * np.sqrt(0.25 / 1000)
    exact = stats.nbinom([4, 5, 3], 3 / 4).logpmf([1, 0, 2]).sum()
    loo = az.loo(with_likelihood)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("plot", [az.plot_trace, az.plot_rank, az.plot_pair, az.plot_ess])
def test_arviz_plots(idata, plot):
    pyplot.close("all")
    plot(idata)
    assert any(axes.has_data() for axes in pyplot.gcf().axes)


def test_ensemble_plot_shows_each_chain_with_its_warm_up(idata):
    lines = plot_ensemble(idata).axes[1].lines[1:]
    assert len(lines) == 2
    assert lines[0].get_xdata()[0] == -idata.warmup_sample_stats.sizes["draw"]
    np.testing.assert_array_equal(
        lines[1].get_ydata()[-1000:], idata.sample_stats["pool_efficiency"][1]
    )
