"""What the short paths of a few particles say about a long chain."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import TINY

SLOWEST = 3  # coordinates, whose autocorrelation is summed
APART = 0.9  # of the furthest that one path's mean rank can lie from the middle


class Mixing(NamedTuple):
    time: float  # for the slowest coordinate, or its spread, to forget where it was
    is_spread: bool  # which of the two that is
    is_split: bool  # some path has kept to a place of its own


def mixing_of(paths: Array, logp: Array) -> Mixing:
    """`paths` has axes for the step, the particle and the coordinate."""
    n_steps, n_paths, _ = paths.shape
    ranks = _ranks(np.dstack([paths, logp]))
    # Two modes may differ a little on every axis. Where each path first lay points between them.
    early, late = np.array_split(ranks, 2)
    ends = np.abs(_ranks(late @ early.mean(axis=0).T).mean(axis=0)).diagonal()
    furthest = max(np.abs(ranks.mean(axis=0)).max(), ends.max())
    features = np.dstack([ranks[..., :-1], np.abs(ranks[..., :-1])])
    # Among many noisy estimates the largest would be mostly noise. Jumps pick the slow ones better.
    jumps = (np.diff(features, axis=0) ** 2).mean(axis=(0, 1)) / (features.var(axis=(0, 1)) + TINY)
    times = _autocorrelation_times(features[..., slowest := np.argsort(jumps)[:SLOWEST]])
    is_split = furthest > APART * 3**0.5 * (1 - 1 / n_paths)
    return Mixing(
        float(min(times.max(), n_steps)), slowest[times.argmax()] >= paths.shape[2], is_split
    )


def _ranks(paths: Array) -> Array:
    """Among all steps of all paths, at unit variance."""
    ranks = paths.reshape(-1, paths.shape[2]).argsort(axis=0).argsort(axis=0)
    return ((ranks - ranks.mean()) / ranks.std()).reshape(paths.shape)


def _autocorrelation_times(paths: Array) -> Array:
    """By Geyer's initial positive pairs, about the mean of all the paths."""
    n, centred = len(paths), paths - paths.mean(axis=(0, 1))
    power = (np.abs(np.fft.rfft(centred, 2 * n, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(power, axis=0)[:n]
    pairs = (covariance[: n - 1 : 2] + covariance[1::2]) / (covariance[0] + TINY)
    return 2 * np.minimum.accumulate(pairs.clip(0), axis=0).sum(axis=0) - 1


def balanced_log_evidence(offered: Array, held: Array) -> float:
    """Bennett's estimate, from the log weights of proposals and of draws from the posterior.

    The first alone run too low, and the second too high, by half the variance of either.
    """
    low, high = held.min() - np.ptp(held) - 100, held.max() + 100

    def imbalance(level: float) -> float:
        return expit(offered - level).mean() - expit(level - held).mean()

    if not (np.isfinite(low + high) and imbalance(low) > 0 > imbalance(high)):
        return float(np.median(held))
    return brentq(imbalance, low, high, xtol=0.01)
