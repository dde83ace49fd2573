"""The time of a Hessian over the time of a gradient, for PyMC's common likelihoods."""

import timeit

import numpy as np
import pymc as pm

from benchmarks import table
from pymc_ssvn.model.graph.layout import Layout
from pymc_ssvn.model.target import ModelTarget

ROWS, PREDICTORS, POINTS = 1000, 4, 20
exp, sigmoid = pm.math.exp, pm.math.sigmoid
# Each takes a linear predictor and a positive shape, and gives the distribution's parameters.
LIKELIHOODS = {
    pm.Normal: lambda eta, s: {"mu": eta, "sigma": s},
    pm.StudentT: lambda eta, s: {"nu": 2 + s, "mu": eta},
    pm.SkewNormal: lambda eta, s: {"mu": eta, "alpha": s},
    pm.TruncatedNormal: lambda eta, s: {"mu": eta, "sigma": s, "lower": 0},
    pm.LogNormal: lambda eta, s: {"mu": eta, "sigma": s},
    pm.Gamma: lambda eta, s: {"alpha": s, "beta": s / exp(eta)},
    pm.InverseGamma: lambda eta, s: {"alpha": 1 + s, "beta": exp(eta)},
    pm.Weibull: lambda eta, s: {"alpha": s, "beta": exp(eta)},
    pm.Beta: lambda eta, s: {"mu": sigmoid(eta), "nu": 5 * s},
    pm.VonMises: lambda eta, s: {"mu": eta, "kappa": s},
    pm.Bernoulli: lambda eta, s: {"logit_p": eta},
    pm.Poisson: lambda eta, s: {"mu": exp(eta)},
    pm.NegativeBinomial: lambda eta, s: {"mu": exp(eta), "alpha": s},
    pm.ZeroInflatedNegativeBinomial: lambda eta, s: {"psi": 0.8, "mu": exp(eta), "alpha": s},
    pm.BetaBinomial: lambda eta, s: {"n": 9, "alpha": s * exp(eta), "beta": s},
    pm.DirichletMultinomial: lambda eta, s: {"n": 9, "a": s * exp(eta[:, None] * [0, 1, 2])},
}


def _microseconds(function, position):
    return 1e6 * min(timeit.repeat(lambda: function(position), number=1, repeat=5)) / POINTS


def run():
    """A regression with 5 parameters, whose Hessian is worth 6 gradients by finite differences."""
    rng = np.random.default_rng(0)
    x, position = rng.normal(0, 0.3, (ROWS, PREDICTORS)), rng.normal(0, 0.3, (POINTS, 5))
    table.header("likelihood", "gradient (µs)", "Hessian (µs)", "ratio")
    for family, parameters in LIKELIHOODS.items():
        y = pm.draw(family.dist(**parameters(x.sum(axis=1), 2.0)), random_seed=0)
        with pm.Model() as model:
            eta = x @ pm.Normal("beta", shape=PREDICTORS)
            family("y", **parameters(eta, pm.HalfNormal("shape", 3)), observed=y)
        point = model.initial_point()
        target = ModelTarget(model, Layout(model, model.value_vars, point), point, "auto")
        gradient, hessian = (_microseconds(f, position) for f in (target.gradient, target.expand))
        table.row(family.__name__, gradient, hessian, hessian / gradient)
