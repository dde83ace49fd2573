"""Posteriors with exact answers. Each function builds a model in context, and returns exact draws
of the variables to be judged."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

N_EXACT = 200_000


def build(target, *args):
    with pm.Model() as model:
        exact = target(np.random.default_rng(0), *args)
    return model, exact


def _rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def regression(rng):
    """Seven collinear, uncentred predictors, with flat priors."""
    x = np.column_stack(
        [np.ones(200), 50 + rng.normal(size=(200, 6)) + 3 * rng.normal(size=(200, 1))]
    )
    y = x @ rng.normal(size=7) + rng.normal(0, 5, 200)
    pm.Normal("y", x @ pm.Flat("beta", shape=7), pt.exp(pm.Flat("log_sigma")), observed=y)
    fit, squares, *_ = np.linalg.lstsq(x, y)
    shape = np.linalg.inv(x.T @ x) * squares / 193
    return {"beta": stats.multivariate_t(fit, shape, df=193).rvs(N_EXACT, random_state=rng)}


def rotated_logistic(rng, dim=10):
    """Independent logistic coordinates, rotated, with scales that span a factor of 100."""
    mixing = _rotation(rng, dim) * np.logspace(-1, 1, dim)
    pm.Potential("density", pm.logp(pm.Logistic.dist(), pm.Flat("z", shape=dim) @ mixing).sum())
    return {"z": rng.logistic(size=(N_EXACT, dim)) @ np.linalg.inv(mixing)}


def ridge(rng, rotated=False):
    """A Hybrid Rosenbrock in 7 dimensions, written as a Potential."""
    rotation, parents = _rotation(rng, 7) if rotated else np.eye(7), [0, 0, 1, 2, 3, 4]
    x = pm.Flat("z", shape=7) @ rotation
    pm.Potential("density", -25 * (x[0] - 1) ** 2 - 25 * ((x[1:] - x[parents] ** 2) ** 2).sum())
    exact = rng.normal(0, 50**-0.5, (N_EXACT, 7))
    exact[:, 0] += 1
    for child, parent in enumerate(parents, 1):
        exact[:, child] += exact[:, parent] ** 2
    return {"z": exact @ rotation.T}


def rotated_ridge(rng):
    """The same ridge with no axis aligned to it, so that no fitted curve can follow it."""
    return ridge(rng, rotated=True)


def funnel(rng):
    """Neal's funnel in 12 dimensions, written as a Potential."""
    v, x = pm.Flat("v"), pm.Flat("x", shape=11)
    pm.Potential("density", -(v**2) / 18 - 5.5 * v - (x**2).sum() * pt.exp(-v) / 2)
    return {"v": rng.normal(0, 3, N_EXACT)}


def centred_hierarchy(rng):
    """Fifteen weakly informed group means."""
    y = rng.normal(0, 1.1, 15)
    pm.Normal("y", pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=15), 1, observed=y)
    grid = np.linspace(1e-4, 5, 20_000)
    weights = stats.norm(0, np.hypot(grid, 1)[:, None]).pdf(y).prod(axis=1) * stats.norm.pdf(grid)
    return {"tau": rng.choice(grid, N_EXACT, p=weights / weights.sum())}


def three_modes(rng, widest=0.5):
    """Unequal in width and weight, in 4 dimensions."""
    centres = np.array([[-2, -2, 1, 0], [2, 2, 0, 1], [2, -2, -1, -1]])
    widths, weights = np.array([0.25, widest, 0.35]), np.array([0.2, 0.7, 0.1])
    distance = ((pm.Flat("z", shape=4) - centres) ** 2).sum(axis=1) / widths**2
    pm.Potential("density", pt.logsumexp(np.log(weights / widths**4) - distance / 2))
    mode = rng.choice(3, N_EXACT, p=weights)
    return {"z": rng.normal(centres[mode], widths[mode, None])}


def small_basins(rng):
    """The same modes, with the widest so wide that few starts lead to the others."""
    return three_modes(rng, widest=0.7)


def kinks(rng):
    """Six Laplace coordinates with scales that span a factor of 10,000."""
    scales = np.logspace(-2, 2, 6)
    pm.Laplace("z", 3, scales)
    return {"z": rng.laplace(3, scales, (N_EXACT, 6))}


def skewed(rng):
    """Forty Gamma(1.5) coordinates."""
    pm.Gamma("z", 1.5, 1, shape=40)
    return {"z": rng.gamma(1.5, size=(N_EXACT, 40))}


def heavy_tailed(rng):
    """Fifty Student-t(4) coordinates."""
    pm.StudentT("z", nu=4, shape=50)
    return {"z": rng.standard_t(4, (N_EXACT, 50))}


def many_curves(rng):
    """Twenty parabolas in 40 dimensions, which no component of the mixture can follow."""
    x = pm.Normal("x", shape=20)
    pm.Normal("y", x**2 / 2, shape=20)
    exact = rng.normal(size=(N_EXACT, 20))
    return {"x": exact, "y": rng.normal(exact**2 / 2)}


TARGETS = [
    regression,
    rotated_logistic,
    ridge,
    rotated_ridge,
    funnel,
    centred_hierarchy,
    three_modes,
    kinks,
    skewed,
    heavy_tailed,
    many_curves,
]
