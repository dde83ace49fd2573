"""The posteriors of the paper's experiments. Each function returns a model and exact draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

N_EXACT = 200_000


def hybrid_rosenbrock(n1, n2, a, b):
    """From Pagani et al., arXiv:1903.09556: n2 branches of n1 - 1 links on a shared root."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        level = pm.Normal("x1", 1, (2 * a) ** -0.5)
        exact = {"x1": rng.normal(1, (2 * a) ** -0.5, N_EXACT)}
        for depth in range(2, n1 + 1):
            level = pm.Normal(f"x{depth}", level**2, (2 * b) ** -0.5, shape=n2)
            parent = exact[f"x{depth - 1}"].reshape(N_EXACT, -1)
            exact[f"x{depth}"] = rng.normal(parent**2, (2 * b) ** -0.5, (N_EXACT, n2))
    return model, exact


def double_banana():
    """One noisy reading of the log of Rosenbrock's function. Draws are exact by rejection."""
    reading, noise = np.log(22), 0.3

    def forward(x, xp):
        return xp.log((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)

    with pm.Model() as model:
        pm.Normal("reading", forward(pm.Normal("x", shape=2), pt), noise, observed=reading)
    rng = np.random.default_rng(0)
    prior = rng.normal(size=(2, N_EXACT))
    kept = rng.exponential(size=N_EXACT) > ((forward(prior, np) - reading) / noise) ** 2 / 2
    return model, {"x": prior.T[kept]}
