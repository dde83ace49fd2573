"""Models whose derivatives PyTensor lacks, and the finite differences that replace them."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_ssvn import SSVN
from pymc_ssvn.core import differences
from pymc_ssvn.density.evaluator import TRIAL_POINTS
from pymc_ssvn.model.graph.flat import FlatGraph
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import (
    assert_follows,
    assert_probability,
    draws_from_grid,
    sample,
    target_of,
    total,
    warnings_of,
)
from tests.helpers.seeds import generator

SCALES = np.array([1e-3, 50.0])


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    return lambda: [r.getMessage() for r in caplog.records if r.name == "pymc_ssvn"]


def censored_gamma():
    shape = pm.Uniform("x", 0.5, 8)
    pm.Censored("y", pm.Gamma.dist(shape, 1), lower=None, upper=3, observed=[1.2, 2.1, 3.0])
    grid = np.linspace(0.5, 8, 5000)
    exact = stats.gamma(grid)
    return draws_from_grid(grid, exact.logpdf(1.2) + exact.logpdf(2.1) + exact.logsf(3))


def product():
    pm.Potential("tilt", pt.prod(pm.Normal("x", shape=2)) / 2)
    return stats.norm(0, np.sqrt(4 / 3))


def interpolated():
    pm.Interpolated("x", np.array([0.0, 1, 4]), np.array([0.0, 0.5, 0]))
    return stats.triang(0.25, scale=4)


def von_mises():
    angles = np.array([0.3, -0.5, 0.1, 1.0])
    pm.VonMises("y", 0, pm.Exponential("x", 0.5), observed=angles)
    grid = np.linspace(1e-3, 30, 20_000)
    return draws_from_grid(grid, grid * (np.cos(angles).sum() - 0.5) - 4 * np.log(special.i0(grid)))


def scan():
    x = pm.Normal("x")
    path = pytensor.scan(
        lambda a, b: a / 2 + b, outputs_info=x, non_sequences=x, n_steps=2, return_updates=False
    )
    pm.Normal("y", path[-1], observed=0.0)
    return stats.norm(0, (1 + 1.75**2) ** -0.5)


@pytest.mark.slow
@pytest.mark.parametrize("build", [censored_gamma, product, interpolated, von_mises, scan])
def test_awkward_second_derivatives(build, said):
    with pm.Model() as model:
        exact = build()
    assert_follows(sample(model).posterior["x"], exact)
    assert len(said()) <= 1


@pytest.mark.slow
def test_ode(said):
    times, observed = [1.0, 2.0], np.array([0.62, 0.35])
    ode = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], times, n_states=1, n_theta=1)
    with pm.Model() as model:
        rate = pm.Uniform("rate", 0, 2)
        pm.Normal("y", ode(y0=[1.0], theta=[rate])[:, 0], 0.05, observed=observed)
        step = SSVN(n_particles=8, curvature="hessian")
    grid = np.linspace(0, 2, 5000)
    log_density = -((np.exp(-np.outer(grid, times)) - observed) ** 2).sum(axis=1) / 2 / 0.05**2
    idata = sample(model, step, chains=1, draws=400, tune=0)
    assert_follows(idata.posterior["rate"], draws_from_grid(grid, log_density))
    assert "finite differences" in said()[0]


@pytest.mark.parametrize("has_gradient", [True, False])
def test_black_box_and_true_counts(has_gradient, said):
    gradient = (lambda x: -x / SCALES**2) if has_gradient else None
    box = BlackBox(lambda x: -np.sum((x / SCALES) ** 2) / 2, gradient)
    model = model_of(box)
    step = SSVN(model=model, curvature="hessian")
    before = box.calls, box.gradient_op and box.gradient_op.calls
    idata = sample(model, step, discard_tuned_samples=False)
    assert_follows(idata.posterior["x"], stats.norm(0, SCALES))
    assert total(idata, "n_logp") + total(idata, "n_grad") == box.calls - before[0]
    assert total(idata, "n_grad") == (box.gradient_op.calls - before[1] if has_gradient else 0)
    assert total(idata, "n_hessian") == 0
    [line] = said()
    assert ("Hessian by finite differences" if has_gradient else "costs 5 evaluations") in line


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 110, 210])
def test_a_gradient_that_is_nan_is_no_wall(dim):
    with pm.Model() as model:
        x = pm.Normal("x", shape=dim)
        root = pt.sqrt(pt.abs(x[0] - 1.5) - x[0] + 1.5)  # its slope is 0 times infinity beyond 1.5
        pm.Potential("negligible", 1e-9 * root)
    assert np.isnan(model.compile_dlogp(mode="FAST_COMPILE")({"x": np.full(dim, 2.0)})[0])
    idata = sample(model)
    assert_probability(idata.posterior["x"][..., 0] > 1.5, special.ndtr(-1.5))
    assert not warnings_of(idata)


@pytest.mark.parametrize(("function", "is_symbolic"), [(pt.exp, True), (pt.gammaln, False)])
def test_no_hessian_runs_in_python_inside_numba(function, is_symbolic, said):
    """The second derivative of log-gamma has no compiled form, so differences replace it."""
    with pm.Model() as model:
        pm.Potential("special", function(pm.Flat("x")))
    target = target_of(model, "hessian", mode="NUMBA")
    curvature = target.expand(np.array([[2.5]])).curvature.item()
    assert curvature == pytest.approx(
        -np.exp(2.5) if is_symbolic else -special.polygamma(1, 2.5), rel=1e-2
    )
    assert (target.calls.take_counts()["n_hessian"] > 0) == is_symbolic
    assert ("finite differences" in " ".join(said())) != is_symbolic


def test_a_wrong_symbolic_hessian_is_caught(regression, said, monkeypatch):
    monkeypatch.setattr(FlatGraph, "hessian_product", lambda self, gradient: -self.direction)
    idata = sample(
        regression,
        SSVN(model=regression, curvature="hessian"),
        draws=5,
        discard_tuned_samples=False,
    )
    assert total(idata, "n_hessian") == TRIAL_POINTS
    [line] = said()
    assert "finite differences" in line


@pytest.mark.parametrize("seed", range(5))
def test_differences_respect_scales(seed):
    rng = generator(seed)
    scales, centre, mixing = (
        10.0 ** rng.uniform(-5, 5, 3),
        rng.normal(size=3),
        rng.normal(size=(6, 3)),
    )

    def arguments(position):
        return (position - centre) / scales @ mixing.T

    def logp(position):
        return -np.logaddexp(arguments(position), -arguments(position)).sum(axis=1)

    def gradient(position):
        return -np.tanh(arguments(position)) @ mixing / scales

    z = centre + 0.2 * scales * rng.normal(size=(1, 3))

    def exact(position):
        return -(mixing.T / np.cosh(arguments(position)) ** 2) @ mixing

    stride, units = differences.stride_for(2, False), np.outer(scales, scales)
    first = differences.jacobian_of_gradient(
        gradient, z, gradient(z), differences.stride_for(1, False)
    )
    np.testing.assert_allclose(first[0] * units, exact(z), atol=0.05 * abs(exact(z)).max())
    # A difference across two axes is the mean over a rectangle that has the point at a corner.
    _, slope, second = differences.hessian_of_logp(logp, z, stride)
    halves = np.diag(differences.gradient_of_logp(logp, z, stride)[3][0]) / 2
    middles = [
        [exact(z + (halves[i] + halves[j]) * (i != j))[i, j] for j in range(3)] for i in range(3)
    ]
    np.testing.assert_allclose(second[0] * units, middles, atol=0.05 * abs(exact(z)).max())
    # So is a central difference the mean slope over its span.
    along = [gradient(z + 2 * share * halves).diagonal() for share in np.linspace(-0.99, 0.99, 100)]
    np.testing.assert_allclose(slope[0] * scales, np.mean(along, axis=0) * scales, atol=0.05)
