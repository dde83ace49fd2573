"""Judges draws against known answers, in Monte Carlo standard errors."""

import arviz as az
import numpy as np
import pymc as pm

from pymc_ssvn import SSVN
from pymc_ssvn.core.problem import Method
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model.density import ModelDensity
from tests.helpers.seeds import generator, shifted

LEVELS = (0.05, 0.5, 0.95)
LIMIT = 4.5  # standard errors; chance exceeds it once in 150,000 comparisons
QUIETLY = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def sample(model, step=None, **options):
    defaults = {"draws": 1000, "tune": 100, "chains": 2, "random_seed": 1, **QUIETLY}
    step = SSVN(model=model) if step is None else step
    options = defaults | options
    options["random_seed"] = shifted(options["random_seed"])
    return pm.sample(step=step, model=model, keep_warning_stat=True, **options)


def sample_alone(model, step=None, **options):
    """Sample by the step's own loop."""
    options = {"chains": 2, "random_seed": 1, "progressbar": False} | options
    options["random_seed"] = shifted(options["random_seed"])
    return (SSVN(model=model) if step is None else step).sample(**options)


def target_of(model, curvature=None, point=None, **compile_kwargs):
    point = point or model.initial_point()
    return Evaluator(
        ModelDensity(model, model.continuous_value_vars, point, curvature, compile_kwargs)
    )


def method_of(idata):
    return Method(idata.sample_stats["chain_kind"].max().item())


def warnings_of(idata):
    return [w.message for w in idata.sample_stats["warning"].values.ravel() if w is not None]


def total(idata, stat):
    groups = [g for g in ("sample_stats", "warmup_sample_stats") if hasattr(idata, g)]
    return sum(int(idata[g][stat].sum()) for g in groups)


def assert_probability(event, expected, least_ess=200):
    """`event` is true or false for each chain and draw."""
    event = np.asarray(event, dtype=float)
    assert event.std() > 0, f"the event had probability {event.mean()}, not {expected}"
    ess = float(az.ess(event, method="mean"))
    assert ess >= least_ess, f"an effective size of {ess:.0f} shows too little"
    z = (event.mean() - expected) / np.sqrt(expected * (1 - expected) / ess)
    assert abs(z) < LIMIT, f"{event.mean():.3f} is {z:.1f} standard errors from {expected:.3f}"


def assert_follows(draws, exact, least_ess=200):
    """`exact` is a frozen SciPy distribution, or many exact draws along the first axis."""
    draws = np.asarray(draws)
    for level in LEVELS:
        quantile = exact.ppf(level) if hasattr(exact, "ppf") else np.quantile(exact, level, axis=0)
        below = (draws < quantile).reshape(*draws.shape[:2], -1)
        for event in np.moveaxis(below, -1, 0):
            assert_probability(event, level, least_ess)


def draws_from_grid(grid, log_density, n=200_000):
    weights = np.exp(log_density - log_density.max())
    return generator(0).choice(grid, n, p=weights / weights.sum())
