"""Moves each mode to its own scales, after a search that held them at one value for all.

A mode that needs other scales lies far too low there. It would be taken for negligible, and no map
from the main mode would reach the bulk of it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.methods.laplace.conditional import Conditionals, Newton
from pymc_ssvn.methods.laplace.marginal import ROUGH, climb, moved_to
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING, Optima
from pymc_ssvn.modes.optimisers import ByGradients
from pymc_ssvn.modes.valleys import rises_straight

FEWEST_EXPLORED = 8  # modes, however low: in a funnel's neck, none seems to need other scales
MOST_CLIMBED = 8  # of those that matter, which go on from the line of their pull
FIRST_STRIDE, MOST_STRIDES = 2, 12  # along that line; the first is in standard deviations
WORTH_OWN_SCALES = 2  # in the log marginal; modes that share their scales mix better


def at_own_scales(
    newton: Newton, modes: Modes, optimiser: ByGradients, tops: Conditionals
) -> Modes:
    """List the modes anew. `tops` are those of the main one's marginal.

    Where the `optimiser` held a scale, the others take that of the heaviest of those, unless they
    gain by their own.
    """
    peaks, axes = modes.peaks, newton.hyper_axes
    promise = np.argsort(np.argsort(-(peaks.log_mass + peaks.doubt)))
    rows = 1 + np.flatnonzero((peaks.within() | (promise <= FEWEST_EXPLORED))[1:])
    position, doubt = peaks.position[rows], peaks.doubt[rows]
    position[:, optimiser.held] = tops.hyperparameters[0, np.isin(axes, optimiser.held)]
    pull = (peaks.gradient[rows] - peaks.gradient[0])[:, axes] * optimiser.unit[axes]
    ways = pull / np.sqrt(squared_norms(pull)[:, None] + TINY) * optimiser.unit[axes]
    for batch in newton.batches(len(rows)):
        fits = _best_fits(newton, position[batch], ways[batch], tops.log_marginal[0])
        is_fitted = fits.log_marginal > -np.inf
        position[batch][is_fitted] = newton.joined(fits.hyperparameters, fits.mode)[is_fitted]
        doubt[batch][is_fitted] = 0
    position = np.vstack([newton.joined(tops.hyperparameters, tops.mode), position])
    optimiser = replace(optimiser, typical=position)
    if not _are_tops_of_logp(replace(optimiser, typical=position[: len(tops)])):
        optimiser = replace(optimiser, held=axes)
    return _listed(optimiser, np.pad(doubt, (len(tops), 0)), modes)


def _are_tops_of_logp(optimiser: ByGradients) -> bool:
    """Whether climbs from the optimiser's typical points gain little, and stay apart.

    No more scales are then held, as a held axis has no width by which to weigh or map a mode.
    """
    peaks = optimiser.optimise(optimiser.typical)
    gains = peaks.logp - optimiser.target.logp(optimiser.typical)
    return bool((_are_new(optimiser, peaks) & (gains < WORTH_OWN_SCALES)).all())


def _listed(optimiser: ByGradients, doubt: Array, modes: Modes) -> Modes:
    """List the tops above the optimiser's typical points, of which some may now be one."""
    peaks = optimiser.optimise(optimiser.typical)
    is_kept = _are_new(optimiser, peaks)
    rows = np.arange(is_kept.sum())
    peaks = replace(optimiser.weighed(peaks[is_kept], rows, rows), doubt=doubt[is_kept])
    return Modes.of(peaks[np.argsort(-peaks.log_mass, kind="stable")], rows, modes.search)


def _are_new(optimiser: ByGradients, peaks: Optima) -> Mask:
    """Find the peaks that repeat no earlier one: within a width of it, and with no valley between.

    Climbs of a rough marginal stop at slightly different scales, so a repeat is not exact.
    """
    gaps = squareform(pdist(peaks.position / optimiser.unit, "chebyshev"))
    rows, others = np.nonzero(np.tril(gaps < 1, -1) & peaks.finite)
    later, earlier = peaks[rows], peaks[others]
    chord = earlier.position - later.position
    repeats = rises_straight(optimiser.target, later.position, chord, later.logp, earlier.logp)
    return peaks.finite & ~np.isin(np.arange(len(peaks)), rows[repeats])


def _best_fits(newton: Newton, starts: Array, ways: Array, best: float) -> Conditionals:
    """Fit each start at its present scales, or at better ones. `best` is the main mode's level."""
    shared = newton.fit(newton.guesses(starts), starts[:, newton.hyper_axes], ROUGH)
    own = _along(newton, shared, ways)
    gains = own.log_marginal > shared.log_marginal + WORTH_OWN_SCALES
    for row in np.flatnonzero(gains & (own.log_marginal > best - CONTENDING))[:MOST_CLIMBED]:
        own = own.with_rows(row[None], climb(newton, own[row[None]]))
    return shared.with_rows(gains, own[gains])


def _along(newton: Newton, fits: Conditionals, ways: Array) -> Conditionals:
    """Maximise each row's marginal on a line: go twice as far after a rise, or else turn back."""
    strides, rows = (
        np.full(len(fits), 1.0 * FIRST_STRIDE),
        np.flatnonzero(fits.log_marginal > -np.inf),
    )
    for _ in range(MOST_STRIDES):
        if not len(rows := rows[np.abs(strides[rows]) >= 1]):
            break
        here = fits[rows]
        there = moved_to(newton, here, here.hyperparameters + strides[rows, None] * ways[rows])
        rose = there.log_marginal > here.log_marginal
        fits = fits.with_rows(rows[rose], there[rose])
        strides[rows] *= np.where(rose, 2, -1 / 2)
    return fits
