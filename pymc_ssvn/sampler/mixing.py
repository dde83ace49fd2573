"""What the short paths of a few particles say about a long chain."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.sampler.problem import EFFICIENCY
from pymc_ssvn.search.scouts import SEARCH_WORK

SLOWEST = 5  # coordinates, whose autocorrelation is summed
APART = 0.9  # of the furthest that one path's mean rank can lie from the middle
CLIP = 3.0  # standard deviations
ROUNDING_UP = 0.3  # short paths tend to understate the time


class Mixing(NamedTuple):
    time: float  # for the slowest coordinate, or its spread, to forget where it was
    is_spread: bool  # which of the two that is
    is_split: bool  # some path has kept to a place of its own


def mixing_of(paths: Array, logp: Array) -> Mixing:
    """`paths` has axes for the step, the particle and the coordinate."""
    n_steps, n_paths, dim = paths.shape
    scores = standardised(np.dstack([paths, logp]))
    # Two modes may differ a little on every axis. Where each path first lay points between them.
    early, late = np.array_split(scores, 2)
    ends = np.abs(_ranks(late @ early.mean(axis=0).T).mean(axis=0)).diagonal()
    outlying = np.argsort(np.abs(scores.mean(axis=0)).max(axis=0))[-SLOWEST:]
    furthest = np.abs(_ranks(scores[..., outlying]).mean(axis=0)).max()
    # Among many noisy estimates the largest would be mostly noise. Jumps pick the slow ones better.
    features = scores[..., :-1], np.abs(scores[..., :-1])
    jumps = [
        (np.diff(x, axis=0) ** 2).mean(axis=(0, 1)) / (x.var(axis=(0, 1)) + TINY) for x in features
    ]
    is_spread, axes = np.divmod(np.argsort(np.concatenate(jumps))[:SLOWEST], dim)
    ranks = _ranks(paths[..., axes])
    times = autocorrelation_times(np.where(is_spread, np.abs(ranks), ranks))
    is_split = max(furthest, ends.max()) > APART * 3**0.5 * (1 - 1 / n_paths)
    return Mixing(float(min(times.max(), n_steps)), bool(is_spread[times.argmax()]), bool(is_split))


def thinning_for(time: float, work: float = math.inf) -> int:
    """The moves in a draw that give it about the usual efficiency, if each has this memory.

    More, up to an independent draw, if the `work` of a run with one is little beside the search.
    """
    return round(max(EFFICIENCY * time + ROUNDING_UP, min(time, SEARCH_WORK / work), 1))


def standardised(paths: Array) -> Array:
    """Among all steps of all paths. They are clipped, or a heavy tail would look like a trend."""
    centre, unit = paths.mean(axis=(0, 1)), paths.std(axis=(0, 1)) + TINY
    return ((paths - centre) / unit).clip(-CLIP, CLIP)


def _ranks(paths: Array) -> Array:
    """Among all steps of all paths, at unit variance."""
    ranks = paths.reshape(-1, paths.shape[2]).argsort(axis=0).argsort(axis=0)
    return ((ranks - ranks.mean()) / ranks.std()).reshape(paths.shape)


def autocorrelation_times(paths: Array) -> Array:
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
