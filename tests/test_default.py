"""`as_default` reaches a `pm.sample` that somebody else calls."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Lock

import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from scipy import stats

from pymc_ssvn import as_default, diagnose
from tests.helpers.judging import QUIETLY, assert_follows, assert_probability
from tests.helpers.seeds import shifted


def fit(model, **options):
    """As a library does, it samples a copy, with options for NUTS."""
    with model.copy():
        return pm.sample(
            tune=100, chains=2, random_seed=shifted(1), target_accept=0.9, **QUIETLY | options
        )


@pytest.mark.parametrize("cores", [1, 2])
def test_it_is_assigned_with_its_options_and_only_inside_the_block(regression, cores):
    before = list(STEP_METHODS)
    with as_default(n_climbs=77):
        idata = fit(regression, cores=cores)
    assert before == STEP_METHODS
    assert not any("pymc_ssvn" in method.__module__ for method in before)
    assert_follows(idata.posterior["rate"], stats.gamma(5, scale=1 / 4))
    assert idata.sample_stats["missable_share"].max() == pytest.approx(1 - 0.05 ** (1 / 77))
    assert diagnose(idata).ok


def test_each_thread_gets_its_own_options(regression):
    both_inside, one_at_a_time = Barrier(2), Lock()

    def particles(n):
        with as_default(n_particles=n):
            both_inside.wait()
            [kind] = assign_step_methods(regression, None, STEP_METHODS)[1]
            both_inside.wait()
            with one_at_a_time:  # PyTensor's flags are common to all threads
                step = kind(regression.value_vars, regression, None, None)
        return step.settings.n_particles

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(particles, [5, 9])) == [5, 9]


@pytest.mark.slow
def test_discrete_variables_keep_their_own_steps():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("k", 0.3))
    with as_default():
        idata = fit(model)
    assert_probability(idata.posterior["k"], 0.3)
    assert "pool_size" in idata.sample_stats


def test_a_request_for_another_sampler_is_explained(regression):
    before = list(STEP_METHODS)
    with pytest.raises(ValueError, match='Pass nuts_sampler="pymc"'), as_default():
        fit(regression, nuts_sampler="nutpie")
    assert before == STEP_METHODS


def test_a_block_that_does_not_use_it_warns():
    with pytest.warns(UserWarning, match="SSVN was not used"), as_default():
        pass


def test_a_wrong_option_is_named_at_once(regression):
    with pytest.raises(TypeError, match=r"not \['model', 'particles'\]"):
        as_default(model=regression, particles=9).__enter__()
