"""JAX, in a process of its own: its threads would be a danger to the tests that fork."""

import subprocess
import sys

import pytest

START = """
import logging, multiprocessing
import jax, numpy as np, pymc as pm, pytensor
from scipy import stats
from pymc_ssvn import SSVN, diagnose
from tests.helpers.judging import assert_follows, sample, sample_alone
"""
WRAPPED = """
jax.config.update("jax_enable_x64", {x64})
traces, centre = [], np.array([1e7, -2.0])  # float32 cannot resolve the first

def likelihood(x):
    traces.append(x)
    return -jax.numpy.sum((x - centre) ** 2) / 2

with pm.Model() as model:
    pm.Potential("fit", pytensor.wrap_jax(likelihood)(pm.Normal("x", centre, 1)))
step = SSVN(model=model)
forked, alone = (sample(model, step, cores=cores, mp_ctx="fork") for cores in (2, 1))
assert not multiprocessing.active_children()
np.testing.assert_array_equal(forked.posterior["x"], alone.posterior["x"])
assert_follows(alone.posterior["x"], stats.norm(centre, 0.5**0.5))
assert alone.sample_stats["n_grad"].sum() > 0
assert diagnose(alone).ok
assert len(traces) < 20, len(traces)
"""
WHOLE = """
from pymc_ssvn.model.engine import by_jax
with pm.Model() as model:
    y = pm.Data("y", np.ones((3, 70)))
    pm.Normal("readings", pm.Normal("x", shape=70), observed=y, shape=y.shape)
    pm.Gamma("rate", 3, 2)
    step = SSVN(compile_kwargs={"mode": "JAX"}, n_climbs=100)
    assert_follows(sample(model, step, cores=2).posterior["x"][..., :3], stats.norm(3 / 4, 1 / 2))
    pm.set_data({"y": np.full((8, 70), 9.0)})
    idata = sample_alone(model, step)
assert_follows(idata.posterior["x"][..., :3], stats.norm(8, 1 / 3))
assert_follows(idata.posterior["rate"], stats.gamma(3, scale=1 / 2))
assert diagnose(idata).ok
assert by_jax.in_batches.cache_info().misses == 4  # logp and its gradient, for each data set
"""


def said_by(program):
    ran = subprocess.run([sys.executable, "-c", START + program], capture_output=True, timeout=300)
    assert not ran.returncode, ran.stderr.decode()
    assert b"goes on with PyMC's" not in ran.stderr
    return ran.stderr.decode()


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_wrapped_function_runs_in_batches_in_float64_and_never_in_a_fork(x64):
    said = said_by(WRAPPED.format(x64=x64))
    assert said.count("chains one after another") == 1
    assert ("jax_enable_x64" in said) != x64


@pytest.mark.slow
def test_the_whole_model_in_jax_follows_new_data():
    assert said_by(WHOLE).count("SSVN is compiling") == 1
