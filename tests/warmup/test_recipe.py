"""Which method a model gets, and what happens when the user chooses one."""

import logging

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssvn import SSVN, diagnose
from pymc_ssvn.core.cost import OPAQUE, Cost
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.problem import Method
from pymc_ssvn.stein.solvers import is_cholesky_cheap
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import assert_follows, method_of, sample
from tests.helpers.seeds import generator


@pytest.fixture(scope="module")
def groups():
    """The data say nothing, so the posterior is the prior."""
    with pm.Model() as model:
        pm.Normal("x", 0, pm.LogNormal("scale", 0, 0.3), shape=5)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("method", Method)
def test_each_method_can_be_chosen(groups, method):
    idata = sample(groups, SSVN(model=groups, moves=method.name.lower()))
    assert method_of(idata) is method
    assert_follows(idata.posterior["scale"], stats.lognorm(0.3))
    assert diagnose(idata).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dim", "method"),
    [
        (pm.Laplace, 12, Method.MIXTURE),
        (pm.Normal, 30, Method.MIXTURE),
        (pm.Laplace, 30, Method.HMC),
        (pm.Normal, 70, Method.HMC),
    ],
)
def test_the_recipe_goes_by_size_and_shape(family, dim, method):
    with pm.Model() as model:
        family("x", 0, 1, shape=dim)
    assert method_of(sample(model, SSVN(model=model, n_climbs=8), draws=5)) is method


def test_the_mixture_may_be_chosen_for_a_large_model(caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with pm.Model() as model:
        pm.Normal("x", shape=70)
    for moves, n_lines in (("mixture", 0), ("auto", 1)):
        step = SSVN(model=model, moves=moves, n_climbs=8, n_particles=40, damping=1e-3)
        idata = sample(model, step, draws=500)
        assert (method_of(idata) is Method.MIXTURE) == (moves == "mixture")
        assert_follows(idata.posterior["x"][..., :3], stats.norm())
        assert caplog.text.count("`n_particles` or `damping` has no effect") == n_lines


def test_a_method_that_cannot_apply_is_refused_at_once(pair, switching):
    box = BlackBox(lambda x: -x @ x)
    reasons = {"no gradient": model_of(box), "do not split": pair, "other step": switching[0]}
    for reason, model in reasons.items():
        with pytest.raises(ValueError, match=f'moves="laplace".*{reason}'):
            SSVN(model=model, moves="laplace")
    assert box.calls == 0
    with pytest.raises(ValueError, match="`moves` cannot apply"):
        SSVN(model=pair, moves="hmc", correction=None)
    with pm.Model():
        pm.Normal("x", shape=9000)
        with pytest.raises(ValueError, match="memory"):
            SSVN(moves="mixture")


def test_cholesky_is_taken_where_it_adds_little():
    assert is_cholesky_cheap(32, 30, Cost(1e4, 1e3))
    assert not is_cholesky_cheap(32, 60, Cost(1e4, 1e3))
    assert is_cholesky_cheap(32, 60, Cost(0, OPAQUE))


@pytest.mark.parametrize("is_dense", [True, False])
def test_the_fit_recovers_a_gaussian_from_points_that_are_too_narrow(is_dense):
    """The Fisher divergence needs only gradients to be right."""
    rng, mean = generator(0), np.arange(4.0)
    root = np.diag(10.0 ** np.arange(4)) @ (np.eye(4) + 2)
    noise = 0.7 * rng.normal(size=(4000, 4))
    position, gradient = mean + noise @ root.T, -noise @ np.linalg.inv(root)
    fitted = Gaussian.fit_low_rank(position, gradient)
    if is_dense:
        fitted = fitted.refitted(position, gradient)
        np.testing.assert_allclose(np.linalg.solve(root, fitted.mean - mean), 0, atol=1e-3)
    error = np.linalg.svd(np.linalg.solve(root, fitted.root))[1]
    assert np.abs(np.log(error)).max() < (0.01 if is_dense else np.log(1.6))
