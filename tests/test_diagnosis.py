"""`diagnose` gives the verdict from a result alone, however that was stored."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.backends.zarr import ZarrTrace

from pymc_ssvn import SSVN, diagnose
from pymc_ssvn.core.messages import REPARAMETERIZE, TRY_NUTS
from pymc_ssvn.core.troubles import Trouble, name_code
from tests.helpers.judging import QUIETLY, sample
from tests.helpers.seeds import generator, shifted


@pytest.fixture(scope="module")
def healthy(regression, regression_step):
    return sample(regression, regression_step)


@pytest.fixture(scope="module")
def lattice():
    with pm.Model() as model:
        pm.Normal("plain")
        pm.Potential("lattice", 20 * pm.math.cos(pm.Uniform("x", -60, 60, shape=3)).sum())
        step = SSVN(n_particles=4, n_climbs=8)
    return {"model": model, "step": step, "chains": 2, **QUIETLY}


def altered(idata, **changes):
    groups = {
        name: xr.Dataset({key: idata[name][key] for key in idata[name].data_vars})
        for name in ("posterior", "sample_stats")
    }
    for name, change in changes.items():
        group = groups["posterior" if name in groups["posterior"] else "sample_stats"]
        group[name] = change(group[name]) + 0 * group[name]
    return xr.DataTree.from_dict(groups)


def test_a_healthy_run(healthy):
    report = diagnose(healthy)
    assert report.ok
    assert not report.advice
    assert report.rhat == pytest.approx(az.rhat(healthy)["mu"].max().item(), abs=0.01)
    assert [mode.weight for mode in report.modes] == [1]
    assert str(report).startswith("No problem found.")
    assert not healthy.sample_stats["diverging"].any()


def test_chains_that_disagree_name_the_variable(healthy):
    report = diagnose(altered(healthy, rate=lambda rate: rate + rate["chain"]))
    assert not report.ok
    assert "'rate': the chains disagree" in report.problems[0]


@pytest.mark.parametrize(("efficiency", "names_nuts"), [(0.01, True), (0.5, False)])
def test_nuts_is_advised_where_jumps_add_nothing(healthy, efficiency, names_nuts):
    stuck = altered(
        healthy,
        trouble=lambda stat: stat["chain"] * Trouble.STUCK.value,
        trouble_variable=lambda stat: stat["chain"] * name_code("rate"),
        pool_efficiency=lambda _: efficiency,
    )
    [problem], advice = diagnose(stuck).problems, diagnose(stuck).advice
    assert problem.startswith(
        "Chain 1: The chain stuck at one point or in a tail, far out along 'rate'"
    )
    assert advice == (TRY_NUTS,) * names_nuts + REPARAMETERIZE


@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_the_verdict_is_stored(lattice, store, tmp_path, monkeypatch):
    # PyMC 5's ZarrTrace reads back pickles that it has just written.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    if store == "zarr":
        trace = ZarrTrace(str(tmp_path / "run.zarr"), draws_per_chunk=50)
        idata = pm.sample(50, tune=0, random_seed=shifted(1), trace=trace, **lattice)
    else:
        pm.sample(50, tune=0, random_seed=shifted(1), **lattice).to_netcdf(tmp_path / "run.nc")
        idata = az.from_netcdf(tmp_path / "run.nc")
    report = diagnose(idata)
    assert not report.ok
    assert "Chains 0, 1: The search was still finding new modes along 'x'" in report.problems[0]


@pytest.mark.slow
def test_a_slow_variable_of_another_step_gets_advice_that_fits():
    with pm.Model() as model:
        pm.Normal("x", 6 * pm.Bernoulli("side", 0.5))
    report = diagnose(sample(model, draws=600, chains=4))
    assert "['side'] mixes badly, and belongs to another step method." in report.problems
    assert any("marginalize" in advice for advice in report.advice)
    assert not any("n_particles" in advice for advice in report.advice)


@pytest.mark.parametrize("fault", ["place", "spread", "tail"])
@pytest.mark.slow
def test_one_bad_element_among_thousands_is_found(healthy, fault):
    many = generator(0).standard_t(3, size=(2, 1000, 3000))
    bad = many[0, :, 1234]
    bad[:] = {
        "place": bad + 0.5,
        "spread": 2 * bad,
        "tail": np.where(np.arange(1000) < 80, 9, bad),
    }[fault]
    groups = {name: altered(healthy)[name].to_dataset() for name in ("posterior", "sample_stats")}
    groups["posterior"]["many"] = ("chain", "draw", "element"), many
    report = diagnose(xr.DataTree.from_dict(groups))
    assert not report.ok
    assert all("'many'" in problem for problem in report.problems)
    assert report.ess <= az.ess(many[..., 1234], method="tail", prob=(0.05, 0.95))
    assert len(report.modes[0].location) == 3004


def test_another_samplers_result_is_refused():
    draws = xr.Dataset({"x": (("chain", "draw"), np.zeros((2, 9)))})
    with pytest.raises(ValueError, match="sampling with SSVN"):
        diagnose(xr.DataTree.from_dict({"posterior": draws}))


@pytest.mark.filterwarnings("ignore:.*return_inferencedata")
def test_a_multitrace_is_refused_with_what_to_pass(regression, regression_step):
    trace = sample(regression, regression_step, draws=20, return_inferencedata=False)
    with pytest.raises(ValueError, match=r"MultiTrace.*pm.to_inference_data"):
        diagnose(trace)
    assert diagnose(pm.to_inference_data(trace, model=regression)).ess > 0
