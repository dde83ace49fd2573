"""`sample_particles`. Its draws are approximate, so it is held to its documented accuracy."""

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError

from pymc_ssvn import sample_particles
from pymc_ssvn.stein.dynamics import Dynamics
from tests.helpers.seeds import shifted

MEAN, SD = np.array([1.0, 6.0]) / 3.25, 3.25**-0.5


def run(model, draws=150, **options):
    defaults = {"tune": 150, "n_particles": 40, "random_seed": shifted(1), "progressbar": False}
    return sample_particles(draws, model=model, **defaults | options)


@pytest.fixture(scope="module")
def normal():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Data("sd", 1.0), shape=10)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": method} for method in ("svgd", "ssvgd", "svn", "svn-block", "ssvn")]
    + [
        {"solver": "cg", "curvature": "hessian"},
        {"kernel": "fourier", "curvature": lambda z: np.diag([3.25, 3.25, 5])},
        {"metric": "identity", "bandwidth": "median"},
        {"correction": "damping", "bandwidth": 2.0},
    ],
    ids=lambda options: str(next(iter(options.values()))),
)
def test_each_variant_nears_the_posterior(regression, options):
    mu = run(regression, 400, **options).posterior["mu"].values
    np.testing.assert_allclose(mu.mean(axis=(0, 1)), MEAN, atol=0.15 * SD)
    np.testing.assert_allclose(mu.std(axis=(0, 1)), SD, rtol=0.2)


@pytest.mark.slow
def test_corrections_remove_the_bias_of_the_published_update(normal):
    def error(**options):
        idata = run(normal, n_particles=30, curvature=lambda z: np.eye(10), **options)
        return idata.posterior["x"].values.std(axis=(0, 1)) - 1

    assert error(draws=600).min() > 0.1
    assert np.abs(error(draws=3000, correction="drift", step_size=0.1)).max() < 0.05
    assert np.abs(error(draws=5000, correction="damping")).max() < 0.05


def test_result_is_shaped_like_pm_samples(regression, capsys):
    initvals = [{"mu": [i, -i], "rate": 1.0 + i} for i in range(4)]
    options = {"tune": 3, "n_particles": 4, "step_size": 1e-12, "discard_tuned_samples": False}
    idata = run(regression, 5, initvals=initvals, progressbar=True, **options)
    assert "sampling" in capsys.readouterr().out
    assert dict(idata.posterior["mu"].sizes) == {"chain": 4, "draw": 5, "group": 2}
    assert set(idata.posterior.data_vars) == {"mu", "rate", "gap"}
    assert set(idata.observed_data.data_vars) == {"y", "counts"}
    np.testing.assert_allclose(idata.warmup_posterior["rate"][:, 0], [1, 2, 3, 4], atol=1e-3)
    np.testing.assert_allclose(idata.posterior["gap"][:, 0], [0, -2, -4, -6], atol=1e-3)
    assert (idata.sample_stats["n_hessian"] == 1).all()

    partial = [{"rate_log__": np.log(1.0 + i)} for i in range(4)]
    options |= {"method": "ssvgd", "metric": "identity", "discard_tuned_samples": True}
    idata = run(regression, 5, initvals=partial, **options)
    np.testing.assert_allclose(idata.posterior["rate"][:, 0], [1, 2, 3, 4], atol=1e-3)
    assert (idata.sample_stats["n_grad"][:, :-1] == 1).all()  # the last bears the audit
    assert not hasattr(idata, "warmup_posterior")


@pytest.mark.parametrize(("done", "kept", "n"), [(8, "posterior", 3), (4, "warmup_posterior", 4)])
def test_ctrl_c_keeps_what_is_done(regression, monkeypatch, done, kept, n):
    displacement, calls = Dynamics.displacement, iter(range(100))

    def interrupted(*args):
        if next(calls) == done:
            raise KeyboardInterrupt
        return displacement(*args)

    monkeypatch.setattr(Dynamics, "displacement", interrupted)
    assert run(regression, tune=5)[kept]["mu"].shape == (40, n, 2)


@pytest.mark.parametrize("method", ["ssvgd", "ssvn"])
def test_divergence_suggests_a_smaller_step(normal, method):
    with pytest.raises(SamplingError, match="smaller `step_size`"):
        run(normal, method=method, step_size=1000.0)


def test_damping_that_stalls_a_wide_posterior_is_reported(normal, caplog):
    pm.set_data({"sd": 100.0}, model=normal)
    try:
        run(normal, 2, tune=0)
    finally:
        pm.set_data({"sd": 1.0}, model=normal)
    assert "Lower `damping`" in caplog.text


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"tune": -1},
        {"n_particles": 1},
        {"method": "nuts"},
        {"solver": "lu"},
        {"step_size": -0.1},
        {"damping": -1},
        {"correction": "metropolis"},
        {"correction": "drift", "method": "svgd"},
        {"curvature": "auto"},
        {"kernel": "cubic"},
        {"metric": None},
        {"bandwidth": "mean"},
        {"bandwidth": 0},
        {"initvals": {"rate": 1.0}},
        {"initvals": [{"rate": 1.0}]},
        {"initvals": [{"typo": 1.0}] * 2, "n_particles": 2},
        {"initvals": [{"mu": np.zeros(3)}] * 2, "n_particles": 2},
        {"initvals": [{"rate": -1.0}] * 2, "n_particles": 2},
        {"initvals": [{}] * 2, "n_particles": 2, "method": "svgd"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(regression, options):
    with pytest.raises((ValueError, SamplingError), match=f"`{next(iter(options))}`"):
        run(regression, **options)


def test_discrete_variables_are_named():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("switch", 0.5))
    with pytest.raises(ValueError, match="switch"):
        run(model)
