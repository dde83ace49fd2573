"""Fits the triangular map to weighted points."""

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import stdtr

from pymc_ssvn.core.angles import centred
from pymc_ssvn.core.differences import NUDGE
from pymc_ssvn.core.gaussian import student_log_density
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import ROUNDING, TINY
from pymc_ssvn.methods.mixture.triangular import (
    KNOTS,
    MAP_DOF,
    Chart,
    Triangular,
    clipped,
    monomials,
    regressors,
)

SPARSITY = 3.0  # drops a term within about 2 sqrt(SPARSITY) standard errors of zero
FITTING_ROUNDS, PRUNING_ROUNDS, FIRST_RIDGE = 5, 4, 1e-6
LEAST_SLOPE = 0.1  # of a bend, which a few heavy samples could otherwise flatten
MEAN_LOG_RESIDUAL = -(np.euler_gamma + np.log(2)) / 2  # of a standard normal


def fit_triangular(
    chart: Chart, position: Array, weights: Array, sloped: tuple[Array, Array]
) -> Triangular:
    """Fit the map by maximum likelihood. `weights` sum to the effective number of points."""
    values, dim, n_lines = chart.forward(position)[0], position.shape[1], chart.n_lines
    origin = np.average(values, 1, weights, keepdims=True)
    unit = np.average(np.abs(values - origin), 1, weights, keepdims=True) + TINY
    unit[n_lines:] = 1
    x = (values - origin) / unit
    (linear, terms), last_factors = regressors(x, n_lines), monomials(dim, n_lines)[:, -1]
    mean, log_scale = np.zeros((dim, len(terms))), np.zeros((dim, dim + 1))
    bends = np.tile(KNOTS, (dim, 1))
    for i in range(dim):
        earlier, n, guess = last_factors <= i, 1 + min(i, n_lines), None
        if i >= n_lines:
            guess = _winding(chart, origin, unit, *sloped, i) @ terms
            guess += np.angle(weights @ np.exp(1j * (x[i] - guess)))
        found = _regress(x[i], terms[earlier], linear[:n], weights, guess)
        mean[i, earlier], log_scale[i, :n], bends[i, 1:-1] = found
    return Triangular(chart, origin, unit, mean, log_scale, bends)


def _regress(
    y: Array, terms: Array, linear: Array, weights: Array, guess: Array | None
) -> tuple[Array, Array, Array]:
    """The coefficients of the mean and the log scale, and the bends. An angle is near `guess`."""
    log_scale, robust, scale_gram = np.zeros(len(y)), 1.0, (2 * weights * linear) @ linear.T
    for round_ in range(FITTING_ROUNDS):
        y = y if guess is None else guess + centred(y - guess)
        weighted = weights * robust * np.exp(-2 * log_scale) * terms
        mean = _sparse_solve(weighted @ terms.T, weighted @ y, prune=round_ > 0)
        guess = None if guess is None else mean @ terms
        residual = np.abs(y - mean @ terms) * np.exp(-log_scale)
        # Logs find the scale from any start; Fisher scoring then refines it with less noise.
        if round_ < 2:
            update = np.log(residual + ROUNDING) - MEAN_LOG_RESIDUAL
        else:
            robust = (MAP_DOF + 1) / (MAP_DOF + residual**2)
            update = (robust * residual**2 - 1) * (MAP_DOF + 3) / (2 * MAP_DOF)
        scale = _sparse_solve(scale_gram, linear @ (2 * weights * (log_scale + update)), True)
        log_scale = clipped(scale @ linear)
    return mean, scale, _bends((y - mean @ terms) * np.exp(-log_scale), weights)


def _bends(residual: Array, weights: Array) -> Array:
    """Take the residual's quantiles, shrunk towards the noise's by their standard errors."""
    knots, levels = KNOTS[1:-1], stdtr(MAP_DOF, KNOTS[1:-1])
    shifts = np.quantile(residual, levels, weights=weights, method="inverted_cdf") - knots
    densities = np.exp(student_log_density(knots**2, MAP_DOF))
    variances = levels * (1 - levels) / weights.sum() / densities**2
    quantiles = knots + shifts * np.fmax(1 - SPARSITY * variances / shifts**2, 0)
    return LEAST_SLOPE * knots + (1 - LEAST_SLOPE) * np.sort(quantiles)


def _winding(
    chart: Chart, origin: Array, unit: Array, position: Array, gradient: Array, angle: int
) -> Array:
    """The mean m of an angle, but for its constant. It may wind many times, which points hide.

    Across a thin ridge logp is a function of angle - m, so its gradient shows the slope of m.
    """
    values, slopes = chart.forward(position)
    x, n = (values - origin) / unit, chart.n_lines
    of_logit = np.isin(chart.order, chart.flat)[:, None] * values
    gradient = (gradient.T[chart.order] + of_logit) / slopes * unit
    ways = np.linalg.cholesky(np.atleast_2d(np.cov(x[:n]))).T if n else np.empty((0, 0))
    terms = regressors(x, n)[1]
    gram, moments = np.zeros((len(terms), len(terms))), np.zeros(len(terms))
    weights = 1 / (1 + ((ways @ gradient[:n]) ** 2).sum(axis=0) + gradient[angle] ** 2)
    for way in ways:
        nudge = np.pad(way, (0, len(x) - n))[:, None] * NUDGE
        rows = -gradient[angle] * (regressors(x + nudge, n)[1] - terms) / NUDGE
        gram += (weights * rows) @ rows.T
        moments += (weights * rows) @ (way @ gradient[:n])
    return _sparse_solve(gram, moments, prune=False)


def _sparse_solve(gram: Array, moments: Array, prune: bool) -> Array:
    """Solve the normal equations, with a ridge that grows on the terms that stay small."""
    penalty = np.full(len(gram), FIRST_RIDGE)
    for _ in range(PRUNING_ROUNDS if prune else 1):
        *_, solution, failed = dposv(gram + np.diag(penalty + ROUNDING * gram.diagonal()), moments)
        if failed:
            raise np.linalg.LinAlgError
        penalty[1:] = SPARSITY / (solution[1:] ** 2 + TINY)
    return solution
