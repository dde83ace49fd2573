"""Gauss-Newton curvature, derived from the model's graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from tests.helpers.judging import LIMIT, target_of
from tests.helpers.seeds import shifted


def gauss_newton(model, position):
    target = target_of(model, "gauss-newton")
    return target.expand(np.array([position], dtype=float)).curvature[0]


def test_rosenbrock_gives_jtj():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 1, 0.5) ** 2, 0.1, shape=2)
    jacobian = np.array([[2, 0, 0], [-30, 10, 0], [-30, 0, 10]])
    np.testing.assert_allclose(gauss_newton(model, [1.5, -3, 7]), jacobian.T @ jacobian, rtol=1e-6)


def covariance(t, xp):
    return xp.exp(t[1]) * np.eye(2) + t[2] * np.ones((2, 2))


FAMILIES = {
    "Normal": (
        lambda t: {"mu": t[0], "sigma": pt.exp(t[1])},
        lambda t: stats.norm(t[0], np.exp(t[1])),
    ),
    "LogNormal": (
        lambda t: {"mu": t[0], "sigma": t[1]},
        lambda t: stats.lognorm(t[1], scale=np.exp(t[0])),
    ),
    "StudentT": (
        lambda t: {"mu": t[0], "sigma": t[1], "nu": 5 * t[2]},
        lambda t: stats.t(5 * t[2], t[0], t[1]),
    ),
    "Gamma": (
        lambda t: {"alpha": 4 * t[0], "beta": t[1]},
        lambda t: stats.gamma(4 * t[0], scale=1 / t[1]),
    ),
    "Exponential": (lambda t: {"lam": t[0]}, lambda t: stats.expon(scale=1 / t[0])),
    "Laplace": (lambda t: {"mu": t[0], "b": t[1]}, lambda t: stats.laplace(t[0], t[1])),
    "Bernoulli": (lambda t: {"logit_p": t[0]}, lambda t: stats.bernoulli(special.expit(t[0]))),
    "Binomial": (lambda t: {"n": 7, "p": t[0] * t[1]}, lambda t: stats.binom(7, t[0] * t[1])),
    "Poisson": (
        lambda t: {"mu": pt.exp(t[0]) + t[1]},
        lambda t: stats.poisson(np.exp(t[0]) + t[1]),
    ),
    "MvNormal": (
        lambda t: {"mu": t[0] * np.array([1, -2]), "cov": covariance(t, pt)},
        lambda t: stats.multivariate_normal(t[0] * np.array([1, -2]), covariance(t, np)),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_observed_family_gives_its_fisher_information(family):
    parameters, distribution = FAMILIES[family]
    theta, n_observed = np.array([0.6, 0.8, 0.7]), 4
    values = distribution(theta).rvs(200_000, random_state=shifted(0))
    with pm.Model() as model:
        getattr(pm, family)("y", **parameters(pm.Flat("t", shape=3)), observed=values[:n_observed])

    def logp(t):
        frozen = distribution(t)
        return (frozen.logpmf if hasattr(frozen, "logpmf") else frozen.logpdf)(values)

    scores = np.array([(logp(theta + h) - logp(theta - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    products = scores[:, None] * scores
    error = gauss_newton(model, theta) / n_observed - products.mean(axis=-1)
    assert (np.abs(error) <= LIMIT * products.std(axis=-1) / np.sqrt(len(values)) + 1e-6).all()


def test_other_terms_add_the_positive_part_of_their_curvature():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("saddle", x[0] ** 2 / 4 - 3 * x[1] ** 2)
        pm.Beta("share", 2, 2)
    np.testing.assert_allclose(gauss_newton(model, [1, 1, 0]), np.diag([1, 7, 1]), atol=1e-6)
