import os

import matplotlib
import numpy as np
import pymc as pm
import pytest

from pymc_ssvn import SSVN
from tests.helpers import compilation, seeds

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, help="run with other seeds throughout")


def pytest_configure(config):
    os.environ[seeds.VARIABLE] = str(config.getoption("--seed-shift"))


@pytest.fixture(scope="session", autouse=True)
def _compile_quickly():
    compilation.collect_garbage_less_often()
    compilation.remember_what_pytensor_looks_up()
    compilation.precompile_headers()


@pytest.fixture(autouse=True)
def _ignore_floating_point_errors():
    """The entry points do the same for the code under them."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(scope="session")
def regression():
    """A conjugate model with a transform, dims, shared data and a deterministic."""
    with pm.Model(coords={"group": ["a", "b"]}) as model:
        readings = pm.Data("readings", np.array([[0.3, 2.0], [0.9, 1.4], [-0.2, 2.6]]))
        mu = pm.Normal("mu", 0, 2, dims="group")
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Normal("y", mu, 1, observed=readings, shape=readings.shape)
        pm.Poisson("counts", rate, observed=[1, 0, 2])
    return model


@pytest.fixture(scope="session")
def regression_step(regression):
    return SSVN(model=regression)


@pytest.fixture(scope="session")
def pair():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("centre", 50, 1, initval=0), 1, initval=0)
    return model


@pytest.fixture(scope="session")
def switching():
    """A model for a compound step, and our part of that, which is compiled once."""
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("k", 0.5))
        return model, SSVN()
