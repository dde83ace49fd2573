"""The sparse Laplace approximation against dense algebra, and multilevel models end to end."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.core.problem import Method
from pymc_ssvn.methods.laplace.cholesky import factorise
from pymc_ssvn.methods.laplace.marginal import Marginal
from pymc_ssvn.methods.laplace.sparsity import Sparsity
from tests.helpers.judging import (
    LIMIT,
    assert_follows,
    assert_probability,
    draws_from_grid,
    method_of,
    sample,
    warnings_of,
)
from tests.helpers.seeds import generator


def sparse_precision(n, width, n_border, rng):
    """A band and a border, with the coordinates shuffled."""
    rows, columns = np.indices((n, n))
    pattern = (np.abs(rows - columns) <= width) | (np.maximum(rows, columns) >= n - n_border)
    entries = rng.normal(size=(n, n)) * pattern
    matrix = entries + entries.T + np.diag(np.abs(entries + entries.T).sum(axis=1) + 1)
    order = rng.permutation(n)
    return matrix[order][:, order]


@pytest.mark.parametrize(("width", "n_border"), [(0, 0), (0, 3), (1, 0), (3, 2)])
def test_sparse_algebra_matches_dense(width, n_border):
    rng = generator(width + n_border)
    precision, (at, vector) = sparse_precision(60, width, n_border, rng), rng.normal(size=(2, 60))
    sparsity = Sparsity.find(lambda x: -x @ precision, at, np.arange(60), most=20)
    assert sparsity.n_products == 2 * width + 1 + n_border

    steps, axes = rng.uniform(0.1, 1, (2, 60)), sparsity.axes
    signs = np.array([-1, 1])[:, None, None]  # the first is not definite, and must harm no other
    gradients = -signs * sparsity.displaced(np.array([at, at]), steps) @ precision
    factors = factorise(*sparsity.curvature(gradients[..., axes], steps))
    assert np.isfinite(factors.log_determinant).all()
    root, factor, row = np.linalg.cholesky(precision[axes][:, axes]), factors[1:], vector[None]
    assert factor.log_determinant == pytest.approx(np.log(root.diagonal()).sum())
    np.testing.assert_allclose(factor.whiten(row)[0], root.T @ vector)
    np.testing.assert_allclose(factor.unwhiten(row)[0], np.linalg.solve(root.T, vector))
    np.testing.assert_allclose(factor.whiten_gradient(row)[0], np.linalg.solve(root, vector))


def test_a_dense_hessian_is_declined():
    precision = sparse_precision(60, 60, 0, generator(0))
    assert Sparsity.find(lambda x: -x @ precision, np.ones(60), np.arange(60), most=20) is None


GRID = (np.arange(4000) + 0.5) / 1000


def log_joint(y, design):
    """Of the readings and each scale on the grid, with the effects integrated out."""
    values, vectors = np.linalg.eigh(design @ design.T)
    spread = np.sqrt(1 + GRID[:, None] ** 2 * values)
    return stats.norm.logpdf(y @ vectors, 0, spread).sum(axis=1) + stats.halfnorm.logpdf(GRID)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_a_funnel_of_150_groups(centred):
    y = generator(0).normal(0, 1.1, 150)
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        raw = pm.Normal("raw", 0, scale if centred else 1, shape=150)
        effect = pm.Deterministic("effect", raw if centred else scale * raw)
        pm.Normal("y", effect, 1, observed=y)
    idata, heights = sample(model, discard_tuned_samples=False), log_joint(y, np.eye(150))
    scales = draws_from_grid(GRID, heights)
    assert_follows(idata.posterior["scale"], scales)
    shrinkage = scales**2 / (1 + scales**2)
    first = generator(1).normal(shrinkage * y[0], np.sqrt(shrinkage))
    assert_follows(idata.posterior["effect"][..., 0], first)
    evidence = log_evidence(idata)
    assert evidence.reliable
    assert abs(evidence.value - special.logsumexp(heights, b=1e-3)) < LIMIT * evidence.se
    assert method_of(idata) is Method.LAPLACE or not centred
    if method_of(idata) is Method.LAPLACE:  # its Hessian must not take a gradient for each group
        assert idata.sample_stats["n_grad"][1].sum() < 30 * 1000  # chain 0 bears warm-up
    assert not warnings_of(idata)


def centred_groups(origin):
    """Returns the model, and exact draws of its scale."""
    y = generator(0).normal(0, 1.05, 80)
    with pm.Model() as model:
        level = pm.Normal("level", origin, 1)
        effect = pm.Normal("effect", level, pm.HalfNormal("scale"), shape=80)
        pm.Normal("y", effect, 1, observed=origin + y)
    own = 1 + GRID**2
    heights = -79 * np.log(own) - np.log(own + 80) - GRID**2
    heights -= 80 * (y.var() / own + y.mean() ** 2 / (own + 80))
    return model, draws_from_grid(GRID, heights / 2)


@pytest.mark.slow
def test_a_funnel_far_from_zero_keeps_its_neck():
    """There a difference's step is a few floats long."""
    model, scales = centred_groups(origin=1e10)
    idata = sample(model, SSVN(model=model, moves="laplace"))
    assert_follows(idata.posterior["scale"], scales)
    assert not warnings_of(idata)


def test_a_marginal_that_fails_in_a_tail_is_declined(monkeypatch):
    model, scales = centred_groups(origin=0)
    logp, wall = Marginal.logp, np.log(np.quantile(scales, 0.02))
    monkeypatch.setattr(
        Marginal, "logp", lambda self, x: np.where(x[:, 0] > wall, logp(self, x), -np.inf)
    )
    with pytest.raises(ValueError, match="Newton's method fails near the posterior"):
        sample(model, SSVN(model=model, moves="laplace"))


@pytest.mark.slow
def test_a_funnel_of_effects_that_are_all_coupled():
    rng = generator(0)
    design, y = rng.normal(0, 0.2, (60, 50)), rng.normal(0, 1.05, 60)
    with pm.Model() as model:
        effects = pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=50)
        pm.Normal("y", design @ effects, 1, observed=y)
    idata = sample(model)
    assert_follows(idata.posterior["scale"], draws_from_grid(GRID, log_joint(y, design)))
    assert not warnings_of(idata)


@pytest.mark.slow
def test_an_effect_whose_modes_part_only_when_the_noise_is_small():
    noise = generator(0).normal(0, 0.02, (8, 20))
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 1, shape=20)
        signal = pm.math.concatenate([effect[:1] ** 2, effect[1:]])
        pm.Normal("y", signal, pm.HalfNormal("sigma", 10), observed=1 + noise)
    assert_probability(sample(model).posterior["effect"][..., 0] > 0, 0.5)


@pytest.mark.slow
def test_trajectories_carry_a_large_model_that_has_no_scales():
    """A random walk with skewed steps, whose units span a factor of 100."""
    units = np.logspace(-1, 1, 210)
    with pm.Model() as model:
        steps = pm.Deterministic(
            "steps", np.diff(np.eye(211))[1:].T @ (pm.Flat("x", shape=210) / units)
        )
        pm.Potential("walk", pm.logp(pm.Gumbel.dist(0, 1), steps).sum())
    idata = sample(model, SSVN(model=model))
    assert_follows(idata.posterior["steps"][..., ::15], stats.gumbel_r())
    assert method_of(idata) is Method.HMC
    assert "made by Hamiltonian Monte Carlo" in str(diagnose(idata))
    assert not [problem for problem in diagnose(idata).problems if "Chain" in problem]
