"""Judges runs against exact draws."""

from dataclasses import dataclass

import arviz as az
import numpy as np

from benchmarks.size import SEEDS

LEVELS = (0.05, 0.5, 0.95)
ENOUGH_DRAWS, MOST_RHAT = 400, 1.01


@dataclass
class Score:
    """Medians over the seeds, and a mark for each."""

    cost: float  # gradients per effective draw, warm-up included
    speed: float  # effective draws per second, compilation aside
    marks: str  # ✓ right and quiet, ! a warning or a diagnostic objects, ✗ wrong and quiet


def score(run_with_seed, exact, seeds=SEEDS):
    costs, speeds, marks = [], [], ""
    for run in map(run_with_seed, seeds):
        ess, rhat, error = np.array(list(_by_scalar(run.draws, exact))).T
        costs.append(run.gradients / ess.min())
        speeds.append(ess.min() / run.seconds)
        quiet = has_mixed(ess.min(), rhat.max()) and not run.warned
        marks += "!" if not quiet else "✓" if error.max() <= 4.5 else "✗"
    return Score(float(np.median(costs)), float(np.median(speeds)), marks)


def has_mixed(ess, rhat):
    return ess >= ENOUGH_DRAWS and rhat <= MOST_RHAT


def least_ess(draws):
    """Of bulk and tail, over arrays whose first axes are chain and draw."""
    return min(_ess(x) for values in draws for x in _scalars(values))


def _scalars(values):
    return np.moveaxis(np.reshape(np.asarray(values), (*values.shape[:2], -1)), -1, 0)


def _ess(x):
    return float(min(az.ess(x, method="bulk"), az.ess(x, method="tail", prob=(0.05, 0.95))))


def _by_scalar(draws, exact):
    for name, truth in exact.items():
        quantiles = np.quantile(truth.reshape(len(truth), -1), LEVELS, axis=0).T
        for x, cuts in zip(_scalars(draws[name]), quantiles, strict=True):
            errors = [_error(x < cut, level) for cut, level in zip(cuts, LEVELS, strict=True)]
            yield _ess(x), az.rhat(x), max(errors)


def _error(below, level):
    """In Monte Carlo standard errors."""
    ess = az.ess(below.astype(float), method="mean") if below.std() else below.size
    return abs(below.mean() - level) / np.sqrt(level * (1 - level) / ess)
