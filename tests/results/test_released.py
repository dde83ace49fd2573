"""Programs written against a release, and the results that it stored, keep working."""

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
from pymc_ssvn.results.result import Result
from pymc_ssvn.results.schema import DEFAULTS, FORMAT_VERSION
from tests.helpers.judging import LIMIT, assert_follows, sample

STORED = Path(__file__).parents[1] / "stored"
# By name: the arguments that may be given by position, and the other keywords.
API = {
    "SSVN": (
        "vars",
        "moves n_particles n_climbs correction step_size damping curvature solver init init_spread "
        "executor checkpoint model rng compile_kwargs initial_point blocked",
    ),
    "sample_particles": (
        "draws",
        "tune n_particles method solver step_size damping correction curvature kernel metric "
        "bandwidth initvals random_seed discard_tuned_samples progressbar executor model "
        "compile_kwargs",
    ),
    "log_evidence": ("idata", "model"),
    "as_default": ("", ""),
    "diagnose": ("idata", ""),
    "stein_thin": ("idata n", "model"),
    "mmd": ("idata reference", "var_names bandwidth per_draw"),
    "plot_pp": ("idata reference", "var_names"),
    "plot_moments": ("idata reference", "var_names"),
    "plot_ensemble": ("idata", ""),
}


@pytest.mark.parametrize("name", API)
def test_names_and_arguments(name):
    found = getattr(pymc_ssvn, name)
    assert name in pymc_ssvn.__all__
    signature = inspect.signature(found.__init__ if name == "SSVN" else found)
    positional, keywords = (names.split() for names in API[name])
    positional = ["self"] * (name == "SSVN") + positional
    bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
    assert list(bound.arguments) == list(bound.arguments.values())


@pytest.mark.parametrize("version", range(1, 6))
def test_no_released_statistic_is_lost(version, regression, regression_step):
    released = az.from_netcdf(STORED / f"v{version}_pymc5.nc").sample_stats
    today = sample(regression, regression_step, draws=5, chains=1).sample_stats
    assert set(released) <= set(today)
    assert (today["format_version"] == FORMAT_VERSION).all()


@pytest.fixture(scope="module")
def stored_model():
    """The runs are 2 chains of 300, from commits 84b47a2, 2082af5, 482eaae, 2e30265, f22dd1b."""
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[1, 0, 2])
    return model


@pytest.mark.parametrize(
    "name",
    [
        "v1_pymc6.zarr.zip",
        "v5_pymc6.zarr.zip",
        *(f"v{n}_pymc{line}.nc" for n in range(1, 6) for line in (5, 6)),
    ],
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


@pytest.mark.parametrize("version", range(1, 6))
def test_an_upgrade_adds_todays_statistics_and_says_what_the_release_could_miss(version):
    idata = az.from_netcdf(STORED / f"v{version}_pymc6.nc")
    result = Result(idata)
    assert DEFAULTS.keys() <= result.stats.keys()
    np.testing.assert_array_equal(result["lp"], idata.sample_stats["lp"])
    assert ["Sample again" in x or "sample it again" in x for x in result.caveats] == [True]


def test_a_stored_result_of_the_particles_is_known_for_one():
    assert "The particles interact" in str(diagnose(az.from_netcdf(STORED / "v5_particles.nc")))


def test_a_newer_format_is_refused(regression, regression_step):
    idata = sample(regression, regression_step, draws=10, chains=1)
    assert not Result(idata).caveats
    idata.sample_stats["format_version"].values += 1
    with pytest.raises(ValueError, match="needs a newer pymc_ssvn"):
        diagnose(idata)


def test_the_citation_has_this_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text()
    assert f"\nversion: {pymc_ssvn.__version__}\n" in citation
