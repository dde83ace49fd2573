"""`log_evidence` vouches for a prior only if its density integrates to 1."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from pymc.distributions import transforms
from scipy import stats

from pymc_ssvn import log_evidence
from pymc_ssvn.model.engine.prior_draws import PriorDraws
from pymc_ssvn.model.graph import priors
from pymc_ssvn.model.graph.flat import FlatGraph
from tests.helpers.judging import LIMIT, sample
from tests.helpers.seeds import generator

COV = np.array([[1.5, 0.4], [0.4, 0.8]])
START = {"init_dist": pm.Normal.dist(0, 1.5), "steps": 1}
SWEEP = {
    pm.AR: {"rho": [0.5], "sigma": 0.7, **START},
    pm.AsymmetricLaplace: {"kappa": 1.5, "mu": 0, "b": 2},
    pm.Beta: {"alpha": 2, "beta": 3.5},
    pm.Cauchy: {"alpha": 0, "beta": 2},
    pm.Dirichlet: {"a": [2, 3, 1.5]},
    pm.ExGaussian: {"mu": 0, "sigma": 2, "nu": 3},
    pm.Exponential: {"lam": 2},
    pm.Gamma: {"alpha": 2.5, "beta": 3},
    pm.Gumbel: {"mu": 0, "beta": 2},
    pm.HalfCauchy: {"beta": 2},
    pm.HalfNormal: {"sigma": 2},
    pm.HalfStudentT: {"nu": 3, "sigma": 2},
    pm.InverseGamma: {"alpha": 2.5, "beta": 3},
    pm.Kumaraswamy: {"a": 2, "b": 3},
    pm.Laplace: {"mu": 0, "b": 2},
    pm.Logistic: {"mu": 0, "s": 2},
    pm.LogitNormal: {"mu": 0.5, "sigma": 2, "default_transform": transforms.logodds},
    pm.LogNormal: {"mu": 0.5, "sigma": 2},
    pm.MatrixNormal: {"mu": np.zeros((2, 1)), "rowcov": COV, "colcov": 2 * np.eye(1)},
    pm.Mixture: {"w": [0.3, 0.7], "comp_dists": pm.Normal.dist([0, 1], [1, 2])},
    pm.Moyal: {"mu": 0, "sigma": 2},
    pm.MvNormal: {"mu": [0, 0], "cov": COV},
    pm.MvStudentT: {"nu": 4, "mu": [0, 0], "scale": COV},
    pm.Normal: {"mu": 0, "sigma": 2},
    pm.Pareto: {"alpha": 2, "m": 3},
    pm.RandomWalk: {"innovation_dist": pm.Normal.dist(0, 0.7), **START},
    pm.Rice: {"nu": 1, "sigma": 2},
    pm.SkewNormal: {"alpha": 3, "mu": 0, "sigma": 2},
    pm.SkewStudentT: {"a": 2, "b": 3, "mu": 0, "sigma": 2},
    pm.StickBreakingWeights: {"alpha": 2, "K": 2},
    pm.StudentT: {"nu": 3, "sigma": 2},
    pm.Triangular: {"lower": 0, "c": 1, "upper": 3},
    pm.Truncated: {"dist": pm.Gamma.dist(2, 1), "lower": 1, "upper": 3},
    pm.TruncatedNormal: {"mu": 0, "sigma": 2, "lower": 1},
    pm.Uniform: {"lower": -1, "upper": 3},
    pm.VonMises: {"mu": 1, "kappa": 2},
    pm.Wald: {"mu": 2, "lam": 3},
    pm.Weibull: {"alpha": 2, "beta": 3},
    pm.ZeroSumNormal: {"sigma": 2, "shape": 3},
}


def graph_of(model):
    return FlatGraph(model, model.value_vars, model.initial_point())


def integral(model):
    """By the midpoint rule in asinh of the unconstrained values."""
    graph = graph_of(model)
    layout = graph.layout
    if len(layout.angles):
        edges = np.linspace(-np.pi, np.pi, 200)
    else:
        edges = np.sinh(np.linspace(-9, 9, 500) if layout.dim == 1 else np.linspace(-3.5, 3.5, 41))
    middles = np.sinh((np.arcsinh(edges[1:]) + np.arcsinh(edges[:-1])) / 2)
    widths = np.diff(np.arcsinh(edges)) * np.hypot(1, middles)
    cells = np.indices([len(middles)] * layout.dim).reshape(layout.dim, -1).T
    logp = pm.compile([graph.position], graph.logp, mode="FAST_COMPILE")
    logp = np.array([logp(cell) for cell in middles[cells]])
    return np.nansum(np.exp(logp) * widths[cells].prod(axis=1))


@pytest.mark.parametrize("family", priors.NORMALISED, ids=lambda family: family.__name__)
def test_each_prior_that_is_vouched_for_integrates_to_one(family):
    with pm.Model() as model:
        family("x", **SWEEP[family])
    assert integral(model) == pytest.approx(1, abs=1e-3)
    assert not priors.unverified_priors(model)


def test_the_sweep_catches_a_dropped_constant():
    with pm.Model() as model:
        pm.CAR("x", np.zeros(2), 1 - np.eye(2), alpha=0.5, tau=1)
    assert integral(model) > 2
    assert priors.unverified_priors(model) == ["x"]


def test_which_priors_are_doubted():
    with pm.Model(coords={"group": range(2)}) as model:
        custom = pm.CustomDist("custom", logp=lambda value: -(value**2))
        pm.Normal("its child", custom)
        pm.LKJCorr("lkj", n=3, eta=4)
        pm.Mixture("mixed", [0.5, 0.5], [pm.Normal.dist(), pm.CustomDist.dist(logp=lambda x: -x)])
        pmd.Normal("with dims", 0, pmd.HalfNormal("scale"), dims="group")
        pm.Normal("cut", transform=transforms.log, initval=1)
        pm.Uniform("angle", -np.pi, np.pi, default_transform=transforms.circular)
        pm.Gamma("vague", 1e-3, 1e-3)
        pm.ZeroSumNormal("zero sum", shape=3)
        pmd.Flat("flat", dims="group")
    assert priors.unverified_priors(model) == ["custom", "lkj", "mixed", "flat"]
    assert priors.flat_priors(model) == ["flat"]
    assert PriorDraws(graph_of(model)).truncated() == ["cut"]


def test_a_child_is_drawn_given_its_parent():
    with pm.Model() as model:
        pm.Normal("child", pm.Normal("parent", 0, 100), 1)
    draws = PriorDraws(graph_of(model)).fill(
        np.zeros((500, 2)), generator(0), lambda draws, _: draws
    )
    assert draws[:, 0].std() > 80
    assert np.diff(draws).std() < 1.2


def test_an_unnormalised_prior_is_named(caplog):
    with pm.Model() as model:
        pm.CustomDist("custom", logp=lambda value: -(value**2) / 50)
    evidence = log_evidence(sample(model))
    assert evidence.value == pytest.approx(np.log(50 * np.pi) / 2, abs=0.05)
    assert not evidence.reliable
    assert "prior of 'custom'" in caplog.text


@pytest.mark.slow
def test_the_evidence_under_an_ordered_prior():
    with pm.Model() as model:
        x = pm.Normal("x", shape=4, transform=transforms.ordered, initval=np.arange(4.0))
        pm.Normal("y", x.sum(), observed=1.5)
        pm.Gamma("unrelated", 0.5, 1)
    idata = sample(model)
    evidence = log_evidence(idata, model=model)
    assert evidence.reliable
    assert abs(evidence.value - stats.norm(0, 5**0.5).logpdf(1.5)) < LIMIT * evidence.se < 0.1
    with pytest.raises(ValueError, match="pass `model`"):
        log_evidence(idata)
    with pm.Model() as other:
        pm.Normal("z")
    with pytest.raises(ValueError, match="another `model`"):
        log_evidence(idata, model=other)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.LKJCholeskyCov("x", n=3, eta=4, sd_dist=pm.Exponential.dist(1)),
        lambda: pm.CAR("x", np.zeros(3), 1 - np.eye(3), alpha=0.5, tau=pm.Gamma("tau", 5, 5)),
        lambda: pm.CustomDist("x", logp=lambda value: -(value**4)),
        lambda: pm.Normal("x", transform=transforms.log, initval=1),
    ],
    ids=["LKJ", "CAR", "custom", "cut"],
)
@pytest.mark.slow
def test_the_constant_of_any_proper_prior_is_divided_out(prior):
    with pm.Model() as model:
        prior()
        pm.Normal("y", pm.Normal("level"), observed=0.7)
    evidence = log_evidence(sample(model), model=model)
    assert evidence.reliable
    assert abs(evidence.value - stats.norm(0, 2**0.5).logpdf(0.7)) < LIMIT * evidence.se < 0.1


def test_an_improper_custom_prior_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("x", logp=lambda value: 0 * value), observed=0.7)
    with pytest.raises(ValueError, match=r"prior of \['x'\] is improper"):
        log_evidence(sample(model, draws=50), model=model)
