"""Programs written against a release, and the results that it stored, keep working."""

import importlib
import inspect
import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr
from scipy import special, stats

import pymc_ssvn
from pymc_ssvn import SSVN, diagnose, log_evidence, plot_ensemble
from tests.checks import LIMIT, assert_follows, sample

STORED = Path(__file__).parent / "stored"
# By module and name: the arguments that may be given by position, and the other keywords.
API = {
    "step.SSVN": (
        "vars",
        "moves n_particles n_climbs correction step_size damping curvature solver init init_spread "
        "executor checkpoint model rng compile_kwargs initial_point blocked",
    ),
    "particles.sample_particles": (
        "draws",
        "tune n_particles method solver step_size damping correction curvature kernel metric "
        "bandwidth initvals random_seed discard_tuned_samples progressbar executor model "
        "compile_kwargs",
    ),
    "evidence.log_evidence": ("idata", "model"),
    "default.as_default": ("", ""),
    "diagnosis.diagnose": ("idata", ""),
    "thinning.stein_thin": ("idata n", "model"),
    "diagnostics.mmd": ("idata reference", "var_names bandwidth per_draw"),
    "discrepancy.mmd": ("idata reference", "var_names bandwidth per_draw"),
    "plots.plot_pp": ("idata reference", "var_names"),
    "plots.plot_moments": ("idata reference", "var_names"),
    "plots.plot_ensemble": ("idata", ""),
}
# Those of the latest release, commit 2e30265. The arguments above include its own.
STATS = (
    "lp jump_acceptance local_acceptance n_logp n_grad n_hessian draws_since_move n_divergent "
    "log_excess log_mean_weight ensemble_lp pool_size pool_efficiency pool_thin_mass warning "
    "diverging mode n_modes n_climbs n_screened trouble trouble_variable unverified_prior "
    "log_bridge_weight chain_kind n_held missable_share other_variable "
    "walker missed_variable missed_element missed_value"
)


@pytest.mark.parametrize("path", API)
def test_names_and_arguments(path):
    module, name = path.split(".")
    found = getattr(importlib.import_module(f"pymc_ssvn.{module}"), name)
    assert getattr(pymc_ssvn, name) is getattr(getattr(pymc_ssvn, module), name) is found
    assert name in pymc_ssvn.__all__
    signature = inspect.signature(found.__init__ if name == "SSVN" else found)
    positional, keywords = (names.split() for names in API[path])
    positional = ["self"] * (name == "SSVN") + positional
    bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
    assert list(bound.arguments) == list(bound.arguments.values())


def test_stat_names(regression, regression_step):
    assert set(STATS.split()) <= set(sample(regression, regression_step, draws=5).sample_stats)


@pytest.fixture(scope="module")
def stored_model():
    """The runs are 2 chains of 300 draws, from commits 84b47a2, 2082af5, 482eaae, 2e30265."""
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[1, 0, 2])
    return model


@pytest.mark.parametrize(
    "name", ["v1_pymc6.zarr.zip", *(f"v{n}_pymc{line}.nc" for n in (1, 2, 3, 4) for line in (5, 6))]
)
def test_a_stored_result_opens(name, stored_model, tmp_path):
    if name.endswith(".nc"):
        idata = az.from_netcdf(STORED / name)
    elif zarr.__version__ < "3":
        pytest.skip("PyMC 6 writes a format that only Zarr 3 reads")
    else:
        shutil.unpack_archive(STORED / name, tmp_path)
        groups = ("posterior", "sample_stats", "warmup_sample_stats")
        idata = xr.DataTree.from_dict(
            {group: xr.open_zarr(tmp_path, group=group, consolidated=False) for group in groups}
        )
    evidence = log_evidence(idata)
    assert evidence.reliable
    assert abs(evidence.value - special.gammaln(5) + np.log(2 * 4**5)) < LIMIT * evidence.se
    assert len(plot_ensemble(idata).axes[1].lines[1].get_xdata()) == 320
    report = diagnose(idata)
    assert report.ess > 200
    said = (
        "recorded neither its warnings nor its search" if "v1" in name else "maximised logp from "
    )
    assert said in " ".join(str(report).split())
    more = sample(stored_model, SSVN(model=stored_model, init=idata))
    assert_follows(more.posterior["rate"], stats.gamma(5, scale=1 / 4))


@pytest.mark.parametrize("line", [5, 6])
def test_no_statistic_of_the_latest_release_is_left_out_above(line):
    assert set(az.from_netcdf(STORED / f"v4_pymc{line}.nc").sample_stats) <= set(STATS.split())


def test_the_citation_has_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert f"\nversion: {pymc_ssvn.__version__}\n" in citation
