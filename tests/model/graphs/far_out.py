"""Where a value overflows or underflows unless PyTensor's rewrites rescue it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from tests.model.graphs.distributions import normal
from tests.model.graphs.parts import (
    COUNTS,
    GROUP,
    Y,
    add,
    la,
    pos,
    real,
    simplex,
    sp,
)


def wrapped(function, **options):
    a = pt.vector()
    return lambda: pm.Potential(
        "p", OpFromGraph([a], [function(a)], **options)(900 * (1.5 + real(shape=3))).sum()
    )


def potential(function):
    return lambda: pm.Potential("p", function(900 * (1.5 + real(shape=3))).sum())


def large(n=150):
    return pos() * 1e-3 * (np.eye(n) + 0.5)


add(
    "far",
    {
        "mixture outlier": lambda: pm.NormalMixture(
            "y", simplex(), real(shape=3), 0.01, observed=Y * 50
        ),
        "logit": lambda: pm.Bernoulli("y", logit_p=900 * real(shape=4), observed=COUNTS % 2),
        "binomial logit": lambda: pm.Binomial("y", 3, logit_p=100 * real(shape=4), observed=COUNTS),
        "probit": lambda: pm.Bernoulli(
            "y", pm.math.invprobit(20 * real(shape=4)), observed=COUNTS % 2
        ),
        "categorical logit": lambda: pm.Categorical(
            "y", logit_p=900 * real(shape=(4, 3)), observed=GROUP
        ),
        "multinomial softmax": lambda: pm.Multinomial(
            "y", 6, sp.softmax(900 * real(shape=4), axis=-1), observed=COUNTS
        ),
        "poisson log": lambda: pm.Poisson("y", pt.exp(real(shape=4) - 900), observed=COUNTS),
        "censored tail": lambda: pm.Censored("y", normal(), None, 90, observed=[90.0, 1]),
        "truncated tail": lambda: pm.TruncatedNormal("y", real(), 1, lower=60, observed=[60.1]),
        "von Mises": lambda: pm.VonMises("y", real(), 2000 * pos(), observed=Y),
        "log sum exp": potential(lambda x: pt.log(pt.exp(x).sum())),
        "logsumexp logaddexp": potential(lambda x: pt.logsumexp(-x) + pt.logaddexp(x, 2 * x)),
        "log softmax": potential(lambda x: pt.log(sp.softmax(x, axis=0))),
        "logdiffexp": potential(lambda x: pm.math.logdiffexp(x + 1, x)),
        "exp times exp": potential(lambda x: pt.exp(x) * pt.exp(pt.sin(x / 900) - x)),
        "exp over exp": potential(lambda x: pt.exp(x) / pt.exp(x + pt.sin(x / 900))),
        "logdet": lambda: pm.Potential("p", pm.math.logdet(large())),
        "slogdet": lambda: pm.Potential("p", la.slogdet(large())[1]),
        "log of det": lambda: pm.Potential("p", pt.log(la.det(large()))),
        "OpFromGraph logsumexp": wrapped(lambda x: pt.logsumexp(-x)),
        "OpFromGraph logsumexp inline": wrapped(lambda x: pt.logsumexp(-x), inline=True),
        "OpFromGraph log sigmoid": wrapped(lambda x: pt.log(1 - pt.sigmoid(x))),
        "vectorize logsumexp": lambda: pm.Potential(
            "p", pt.vectorize(pt.logsumexp, "(n)->()")(real(shape=(4, 3)) - 900).sum()
        ),
    },
    may_overflow=True,  # PyMC 5 rescues fewer than PyMC 6
)
add(
    "far",
    {
        "Beta prior": lambda: pm.Beta("x", 0.05, 0.05, shape=3),
        "Uniform prior": lambda: pm.Uniform("x", 0, 2, shape=3),
        "Kumaraswamy prior": lambda: pm.Kumaraswamy("x", 1, 0.05, shape=3),
        "Dirichlet prior": lambda: pm.Dirichlet("x", np.full(3, 0.05)),
        "Gamma prior": lambda: pm.Gamma("x", 0.01, 0.01, shape=3),
        "Geometric logit": lambda: pm.Geometric(
            "y", pt.sigmoid(real(shape=4)), observed=COUNTS + 1
        ),
        "NegativeBinomial logit": lambda: pm.NegativeBinomial(
            "y", n=3, p=pt.sigmoid(real(shape=4)), observed=COUNTS
        ),
        "ZeroInflatedPoisson logit": lambda: pm.ZeroInflatedPoisson(
            "y", pt.sigmoid(real(shape=4)), 90, observed=COUNTS
        ),
        "HurdlePoisson logit": lambda: pm.HurdlePoisson(
            "y", pt.sigmoid(real(shape=4)), 2, observed=COUNTS
        ),
    },
    spread=40,
)
