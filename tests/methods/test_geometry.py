"""Hard posteriors with exact answers, sampled with no options and without a warning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ssvn import SSVN
from tests.helpers.judging import (
    assert_follows,
    assert_probability,
    draws_from_grid,
    sample,
    warnings_of,
)
from tests.helpers.seeds import generator

EXACT = 200_000


def potential(log_density, dim):
    pm.Potential("density", log_density(pm.Flat("z", shape=dim)))


def funnel(rng):
    pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 1.5)), shape=6)
    v = rng.normal(0, 1.5, EXACT)
    return {"v": v, "x": np.exp(v)[:, None] * rng.normal(size=(EXACT, 6))}


def funnel_as_a_potential(rng):
    potential(
        lambda z: -(z[-1] ** 2) / 18 - 7 * z[-1] - (z[:-1] ** 2).sum() / 2 / pt.exp(z[-1]), 15
    )
    v = rng.normal(0, 3, (EXACT, 1))
    return {"z": np.hstack([np.exp(v / 2) * rng.normal(size=(EXACT, 14)), v])}


def centred_hierarchy(rng):
    y = rng.normal(0, 1.1, 12)
    pm.Normal("y", pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=12), 1, observed=y)
    grid = np.linspace(1e-4, 5, 20_000)
    log_density = stats.norm(0, np.hypot(grid, 1)[:, None]).logpdf(y).sum(axis=1) - grid**2 / 2
    return {"tau": draws_from_grid(grid, log_density)}


def heavy_tailed_ridge(rng):
    potential(lambda z: -3 * pt.log1p(z[0] ** 2 / 5) - 8 * ((z[1:] - z[0] ** 2) ** 2).sum(), 3)
    x = rng.standard_t(5, (EXACT, 1))
    return {"z": np.hstack([x, x**2 + rng.normal(0, 0.25, (EXACT, 2))])}


def ring(rng):
    potential(lambda z: -8 * ((z**2).sum() - 9) ** 2, 2)
    z = np.sqrt(rng.normal(9, 0.25, EXACT)) * np.exp(2j * np.pi * rng.random(EXACT))
    return {"z": np.column_stack([z.real, z.imag])}


def kinks_of_many_scales(rng):
    scales = np.logspace(-2, 2, 5)
    pm.Laplace("z", 3, scales, initval=np.zeros(5))
    return {"z": stats.laplace(3, scales)}


def flat_stretch(rng):
    potential(lambda z: -pt.maximum(abs(z) - 9, 0).sum(), 2)
    size = (EXACT, 2)
    z = np.where(rng.random(size) < 0.9, rng.uniform(0, 9, size), 9 + rng.exponential(size=size))
    return {"z": z * rng.choice([-1, 1], size)}


def skewed_in_40_dimensions(rng):
    pm.Gamma("z", 1.5, 1, shape=40)
    return {"z": stats.gamma(1.5)}


def heavy_tailed_in_30_dimensions(rng):
    scales = np.logspace(-1, 1, 30)
    pm.StudentT("z", nu=5, sigma=scales)
    return {"z": stats.t(5, scale=scales)}


HARD = [
    funnel,
    funnel_as_a_potential,
    centred_hierarchy,
    heavy_tailed_ridge,
    ring,
    kinks_of_many_scales,
    flat_stretch,
    skewed_in_40_dimensions,
    heavy_tailed_in_30_dimensions,
]


@pytest.mark.slow
@pytest.mark.parametrize("build", HARD)
def test_hard_geometry(build):
    with pm.Model() as model:
        exact = build(generator(0))
    idata = sample(model, chains=4)
    for name, answer in exact.items():
        assert_follows(idata.posterior[name], answer, least_ess=400)
    assert not warnings_of(idata)


@pytest.fixture(scope="module")
def modes():
    """Three modes of unequal width and weight, times `reach` apart."""
    weights, widths = np.array([0.1, 0.6, 0.3]), np.array([0.1, 0.3, 0.15])
    centres = np.array([[-1.5, -1.5], [1.5, 1.5], [1.5, -1.5]])
    with pm.Model() as model:
        reach = pm.Data("reach", 1.0)
        z = pm.Normal("z", 0, 2 * reach, shape=2)
        distance = ((z - reach * centres) ** 2).sum(axis=1) / (reach * widths) ** 2
        mixture = pt.logsumexp(np.log(weights / widths**2) - distance / 2)
        pm.Potential("modes", mixture + (z**2).sum() / (8 * reach**2))
    return model, centres, weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reach", "options"), [(1.0, {}), (50.0, {"init": "prior"}), (50.0, {"init_spread": 100})]
)
def test_modes_get_their_weights(modes, reach, options):
    model, centres, weights = modes
    pm.set_data({"reach": reach}, model=model)
    idata = sample(model, SSVN(model=model, **options), chains=4)
    offsets = idata.posterior["z"].values[..., None, :] / reach - centres
    nearest = (offsets**2).sum(axis=-1).argmin(axis=-1)
    for mode, weight in enumerate(weights):
        assert_probability(nearest == mode, weight, least_ess=1000)
    assert not warnings_of(idata)
