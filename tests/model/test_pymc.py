"""What PyMC may do to a step method, and the ways that it can write a model."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
from pymc.distributions.transforms import circular
from pymc.sampling.mcmc import instantiate_steppers
from pytensor import sparse
from scipy import stats
from scipy.sparse import csr_matrix

from pymc_ssvn import SSVN
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.layout import Layout
from tests.helpers.judging import assert_follows, sample, total, warnings_of


def test_angles_and_logs_are_known_through_chains_and_dims():
    with pm.Model(coords={"group": range(2)}) as model:
        pm.VonMises("twice", 0, 1, transform=circular)
        pm.Uniform("clipped", -np.pi, np.pi, transform=circular)
        pmd.HalfNormal("scale", dims="group")
        pmd.Beta("share", 2, 2)
        pm.Normal("plain")
    layout = Layout(model, model.value_vars, model.initial_point())
    assert (layout.angles.tolist(), layout.exponents.tolist()) == ([0, 1], [2, 3, 4])
    assert layout.clipped == ["clipped"]


def test_a_chained_angle_is_sampled_and_a_clipped_one_is_named(caplog):
    with pm.Model() as model:
        pm.VonMises("angle", 1, 0.5, transform=circular)
        pm.Uniform("clipped", -np.pi, np.pi, transform=circular)
    idata = sample(model)
    assert_follows((idata.posterior["angle"] - 1 + np.pi) % (2 * np.pi), stats.vonmises(0.5, np.pi))
    assert not warnings_of(idata)
    assert "['clipped']" in caplog.text
    assert "default_transform=circular" in caplog.text


def test_pymc_may_make_the_step_or_one_for_each_variable(pair):
    step = instantiate_steppers(pair, [], {SSVN: pair.value_vars})
    assert step.vars == pair.value_vars
    steps = SSVN(model=pair, blocked=False)
    assert [method.vars for method in steps.methods] == [[var] for var in pair.value_vars]
    assert_follows(sample(pair, steps).posterior["x"], stats.norm(50, np.sqrt(2)))


def test_a_default_point_outside_the_support_keeps_the_symbolic_hessian():
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("gamma", pm.logp(pm.Gamma.dist(5, 1), x - 1000))
    idata = sample(
        model,
        SSVN(model=model, curvature="hessian"),
        initvals={"x": 1004.0},
        discard_tuned_samples=False,
    )
    assert_follows(idata.posterior["x"], stats.gamma(5, 1000))
    assert total(idata, "n_hessian") > 0


def test_the_fingerprint_follows_the_contents_of_a_sparse_matrix():
    matrix = pytensor.shared(csr_matrix(np.eye(2)))
    with pm.Model() as model:
        pm.Potential("tilt", sparse.structured_dot(matrix, pm.Normal("x", shape=(2, 1))))
    graph = FlatGraph(model, model.value_vars, model.initial_point())

    def fingerprint():
        graph.data.read()
        return graph.data.fingerprint

    before = fingerprint()
    matrix.get_value(borrow=True).data[0] = 2
    assert fingerprint() != before
    matrix.set_value(csr_matrix(np.eye(2)))
    assert fingerprint() == before


@pytest.mark.parametrize("cores", [1, 2])
def test_lp_is_that_of_the_draw_after_a_discrete_step(switching, cores):
    model, step = switching
    idata = sample(
        model, [pm.BinaryGibbsMetropolis([model["k"]], model=model), step], draws=200, cores=cores
    )
    k, x = idata.posterior["k"], idata.posterior["x"]
    assert np.diff(k).astype(bool).mean() > 0.2
    np.testing.assert_allclose(idata.sample_stats["lp"], np.log(0.5) + stats.norm(k).logpdf(x))
