"""Estimates how fast a chain mixes, from the short paths of a few walkers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.chain import BURN_IN, Chain, Plan
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import TINY

EFFICIENCY = 0.35  # effective draws for each draw that is dear, which is about what NUTS gives
PILOT_WALKERS, PILOT_DRAWS = 16, 32
SLOWEST = 5  # coordinates or modes, whose autocorrelation is measured
APART = 0.9  # of the furthest that one path's mean can lie from the middle
CLIP = 3.0  # standard deviations


class Mixing(NamedTuple):
    """How the slowest coordinate of some paths mixes."""

    time: float  # its autocorrelation time, or that of its spread
    is_spread: bool  # which of the two that is
    is_split: bool  # some path has kept to a place of its own


def mixing_of(paths: Array, logp: Array) -> Mixing:
    """Judge paths that have axes for the step, the walker and the coordinate."""
    scores = standardised(np.dstack([paths, logp]))
    # Among many noisy estimates the largest would be mostly noise. Short steps pick out slow ones.
    features = np.dstack([scores[..., :-1], np.abs(scores[..., :-1])])
    is_spread, axes = np.divmod(np.argsort(strides(features))[:SLOWEST], paths.shape[2])
    ranks = _ranks(paths[..., axes])
    times = autocorrelation_times(np.where(is_spread, np.abs(ranks), ranks))
    time = float(np.clip(times.max(), 1, len(paths)))
    return Mixing(time, bool(is_spread[times.argmax()]), _is_split(scores))


def strides(paths: Array) -> Array:
    """Find each coordinate's mean squared step, relative to its variance over all the paths."""
    return (np.diff(paths, axis=0) ** 2).mean(axis=(0, 1)) / (paths.var(axis=(0, 1)) + TINY)


def pilot_time(
    target: Target,
    plan: Plan,
    starts: States,
    assign: Callable[[Array], Index],
    rng: np.random.Generator,
) -> float:
    """Run a plan briefly, and return the autocorrelation time of its slowest coordinate or mode."""
    chain = Chain(target, starts.cycled(0, PILOT_WALKERS), rng)
    draws = chain.run(BURN_IN + PILOT_DRAWS, plan)
    paths = draws.position[BURN_IN:]
    modes = assign(np.concatenate(paths)).reshape(PILOT_DRAWS, PILOT_WALKERS, 1)
    is_in = (modes == np.unique(modes)[:SLOWEST]).astype(float)
    return max(mixing_of(paths, draws.lp[BURN_IN:]).time, autocorrelation_times(is_in).max())


def thinning_for(time: float) -> int:
    """Count the moves with this autocorrelation time that give a draw the usual efficiency."""
    return max(round(EFFICIENCY * (time + 1)), 1)  # short paths tend to understate the time


def standardised(paths: Array) -> Array:
    """Scale each coordinate over all the paths, and clip it, or a heavy tail looks like a trend."""
    centre, unit = paths.mean(axis=(0, 1)), paths.std(axis=(0, 1)) + TINY
    return ((paths - centre) / unit).clip(-CLIP, CLIP)


def autocorrelation_times(paths: Array) -> Array:
    """Estimate each coordinate's by Geyer's initial positive pairs, about the mean of all paths."""
    n, centred = len(paths), paths - paths.mean(axis=(0, 1))
    power = (np.abs(np.fft.rfft(centred, 2 * n, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(power, axis=0)[:n]
    pairs = (covariance[: n - 1 : 2] + covariance[1::2]) / (covariance[0] + TINY)
    return 2 * np.minimum.accumulate(pairs.clip(0), axis=0).sum(axis=0) - 1


def times_in_one_path(series: Array) -> Array:
    """Estimate each column's autocorrelation time, and take none to be under one."""
    return np.fmax(autocorrelation_times(series[:, None]), 1)


def _is_split(scores: Array) -> bool:
    """Whether one path keeps apart, on some axis or in the direction in which it first lay."""
    early, late = np.array_split(scores, 2)
    own_way = np.abs(_ranks(late @ early.mean(axis=0).T).mean(axis=0)).diagonal()
    outlying = np.argsort(np.abs(scores.mean(axis=0)).max(axis=0))[-SLOWEST:]
    on_axes = np.abs(_ranks(scores[..., outlying]).mean(axis=0))
    furthest_possible = 3**0.5 * (1 - 1 / scores.shape[1])
    return bool(max(own_way.max(), on_axes.max()) > APART * furthest_possible)


def _ranks(paths: Array) -> Array:
    """Rank each coordinate over all the paths, and scale the ranks to unit variance."""
    ranks = paths.reshape(-1, paths.shape[2]).argsort(axis=0).argsort(axis=0)
    return ((ranks - ranks.mean()) / ranks.std()).reshape(paths.shape)
