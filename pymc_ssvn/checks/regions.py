"""Looks for a region that holds probability and too few draws. It knows no modes and no weights.

Space is split into regions, and each draw is given an image in every one. A Gibbs step among a
draw and its images leaves the posterior unchanged. So among exact draws, the mean chance that
it picks a region is the share of the draws that lie there. If draws lack a region, it is far more.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ssvn.chain.mixing import times_in_one_path
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.modes.affine import AffineMaps

N_BINS = 8  # of equal prior probability, on one axis; so a spike with a quarter of it fills one
# Each round tries so many draws, and passes on so many of the splits that fall shortest.
SCREENING, FIRST_TRIAL, LAST_TRIAL = (1, 8), (32, 2), (256, 1)
LEAST_VISITED = 1 / 3  # of its due
MISSED_VISITS = 12  # independent ones, by which the regions must fall short of that
LEAST_TIME = 3  # draws between independent visits, which is usual
CLEAR = 4  # standard errors


class Split(NamedTuple):
    """A division into regions: each draw's own, and how to find its images in all of them.

    `images` takes rows of the draws. It returns positions and their log volumes, with axes for
    the row and the region. An image that does not exist is NaN.
    """

    labels: Index
    images: Callable[[Index], tuple[Array, Array]]
    axis: int | None = None  # along which the regions differ, if that is known


class Lack(NamedTuple):
    """A place in a region that the draws lack, and the axis that best tells it from them."""

    position: Array
    axis: int


class _Trial(NamedTuple):
    """By how much a split's regions fall short, beyond chance; its error; and the worst place."""

    split: Split
    shortfall: float
    error: float
    lack: Lack


def lacking(
    target: Target, draws: States, splits: list[Split], rng: np.random.Generator
) -> Lack | None:
    """Try these splits on a few draws, and the suspect ones on many."""
    for n_rows, most in (FIRST_TRIAL, LAST_TRIAL):
        trials = _suspects(target, draws, splits, n_rows, rng)[:most]
        splits = [trial.split for trial in trials]
    return next((x.lack for x in trials if x.shortfall > CLEAR * x.error), None)


def screened(
    target: Target, draws: States, splits: Iterable[Split], rng: np.random.Generator
) -> list[Split]:
    """Keep the few of many splits that look worst at one draw."""
    n_rows, most = SCREENING
    return [trial.split for trial in _suspects(target, draws, splits, n_rows, rng)[:most]]


def along_axes(
    draws: States, prior_draws: Array, axes: Index, rng: np.random.Generator
) -> Iterator[Split]:
    """Split each axis at the prior's quantiles. An image has that one coordinate drawn anew."""
    all_edges = np.quantile(prior_draws[:, axes], np.linspace(0, 1, N_BINS + 1), axis=0).T
    for axis, edges in zip(axes, all_edges, strict=True):
        values = draws.position[:, axis]
        edges[0], edges[-1] = min(edges[0], values.min()), max(edges[-1], values.max())

        def images(rows: Index, axis: int = axis, edges: Array = edges) -> tuple[Array, Array]:
            position, widths = np.repeat(draws.position[rows, None], N_BINS, 1), np.diff(edges)
            position[..., axis] = edges[:-1] + widths * rng.random((len(rows), N_BINS))
            return position, np.tile(np.log(widths), (len(rows), 1))

        yield Split(np.searchsorted(edges[1:-1], values), images, int(axis))


def around_optima(draws: States, maps: AffineMaps) -> Split:
    """Split space among some optima. The images are those of mode jumps."""
    labels, n = maps.assign(draws.position), len(maps)

    def images(rows: Index) -> tuple[Array, Array]:
        in_main = maps.to_main(draws.position[rows], labels[rows])
        regions = np.tile(np.arange(n), len(rows))
        position = maps.from_main(np.repeat(in_main, n, axis=0), regions)
        position[maps.assign(position) != regions] = np.nan
        return position.reshape(len(rows), n, -1), np.tile(maps.log_volumes, (len(rows), 1))

    return Split(labels, images)


def _suspects(
    target: Target, draws: States, splits: Iterable[Split], n_rows: int, rng: np.random.Generator
) -> list[_Trial]:
    rows = np.sort(rng.permutation(len(draws))[:n_rows])
    trials = (_try(target, draws, split, rows) for split in splits)
    return sorted((x for x in trials if x.shortfall > 0), key=lambda x: -x.shortfall)


def _try(target: Target, draws: States, split: Split, rows: Index) -> _Trial:
    position, log_volumes = split.images(rows)
    own = np.arange(len(rows)), split.labels[rows]
    position[own] = np.nan  # which costs no call
    logp = target.logp(np.concatenate(position)).reshape(log_volumes.shape)
    logp[own] = draws.logp[rows]
    chances = np.nan_to_num(softmax(logp + log_volumes, axis=1))

    seen = np.bincount(split.labels, minlength=chances.shape[1]) / len(draws)
    is_in_largest = 1.0 * (split.labels == seen.argmax())[:, None]
    time = max(times_in_one_path(is_in_largest).item(), LEAST_TIME) if len(rows) > 1 else LEAST_TIME
    one_visit = time / len(draws)
    excess = chances.mean(axis=0) - seen / LEAST_VISITED - one_visit
    in_short = chances[:, excess > 0].sum(axis=1)
    error = in_short.std() * np.sqrt(1 / len(rows) + one_visit)

    region = excess.argmax()
    row = np.where(own[1] == region, -1, chances[:, region]).argmax()
    place, axis = position[row, region], split.axis
    if axis is None:
        unit = np.median(np.abs(draws.position - np.median(draws.position, axis=0)), axis=0)
        gap = np.abs(place - draws.position[rows[row]])
        axis = int(np.nan_to_num(gap / (unit + TINY)).argmax())
    return _Trial(
        split, excess[excess > 0].sum() - MISSED_VISITS * one_visit, error, Lack(place, axis)
    )
