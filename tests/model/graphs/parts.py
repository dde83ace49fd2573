"""The data and the variables that the cases share."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms as tr

from tests.helpers.seeds import generator

RNG = generator(0)
X, Y, WIDE = RNG.normal(size=(4, 3)), RNG.normal(size=4), RNG.normal(size=(20, 3))
POSITIVE, SHARES = np.exp(Y), 1 / (1 + np.exp(Y))
COUNTS, GROUP = np.array([0, 2, 1, 3]), np.array([2, 0, 2, 1])
COV = X.T @ X + np.eye(3)
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)
GRID = np.linspace(-2, 2, 9)
la, sp, cov = pt.linalg, pt.special, pm.gp.cov
CASES = {}  # name: (builder, options)


def add(group, builders, **options):
    CASES.update({f"{group}/{name}": (build, options) for name, build in builders.items()})


def real(name="m", shape=()):
    return pm.Normal(name, shape=shape)


def pos(name="s", shape=()):
    return pm.LogNormal(name, shape=shape)


def unit(name="p", shape=()):
    return pm.Uniform(name, shape=shape)


def simplex(n=3):
    return pm.Dirichlet("w", np.ones(n))


def cuts():
    return pm.Normal("c", shape=3, transform=tr.ordered, initval=np.arange(3.0))


def spd(x):
    return x.mT @ x + np.eye(x.type.shape[-1])


def score(*parts):
    """Depends on each element's value and place."""

    def term(x):
        if None in x.type.shape:
            x, places = x.ravel(), pt.arange(x.size)
        else:  # which leaves PyTensor far less to rewrite
            places = np.arange(math.prod(x.type.shape)).reshape(x.type.shape)
        return pt.sin(0.3 + x * ((1 + places) / 7)).sum()

    pm.Potential("score", sum(term(pt.as_tensor(part)) for part in parts))
