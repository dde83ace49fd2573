"""Finds each mode's own scales, after a search that held them at one value for all the modes.

A mode that needs other scales lies far too low there. It would be taken for negligible, and no map
from the main mode would reach the bulk of it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.core.troubles import TOLERATED_MASS
from pymc_ssvn.hmc.adaptation import FIRST_ROUNDS, Adaptation, n_particles
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING, Optima
from pymc_ssvn.modes.optimisers import ByGradients

MOST_EXPLORED = 8  # modes, which then cost about as much as the rest of a run
# Squared standard deviations, in all and more for each scale, by which modes may differ and still
# share their scales. The second is what chance gives in so short a run, with a margin.
SHARED_GAP, CHANCE_GAP = 4, 0.25


def at_own_scales(
    problem: Problem, modes: Modes, optimiser: ByGradients, rng: np.random.Generator
) -> Modes:
    """Move the peaks to the scales that HMC finds typical of their modes, and weigh them anew.

    The search's own peaks are kept if that shows none of the doubtful modes to matter.
    """
    peaks, scales = modes.peaks, np.setdiff1d(optimiser.held, problem.angles)
    if not (len(scales) and len(doubtful := _doubtful(modes))) or modes.is_in_doubt:
        return modes
    explored, rows = np.append(0, doubtful), np.arange(len(peaks))
    bulks = [_bulk(problem, peak, optimiser.unit, rng) for peak in peaks.position[explored]]
    typical, widths = np.swapaxes(bulks, 0, 1)
    gaps = squared_norms(((typical - typical[0]) / np.minimum(widths, widths[0]))[:, scales])
    has_own = (gaps > SHARED_GAP + CHANCE_GAP * len(scales)) | (explored == 0)
    # With its scales free, a small mode may drain into another.
    has_own &= _nearest_peaks(optimiser, typical, peaks) == explored
    moved = peaks
    for mode, point in zip(explored[has_own], typical[has_own], strict=True):
        sharing = rows[[mode]] if mode else rows  # the main mode comes first, and moves them all
        held = optimiser.typical.copy()
        held[scales] = point[scales]
        tops = replace(optimiser, typical=held).optimise(peaks.position[sharing])
        is_same = tops.finite & (_nearest_peaks(optimiser, tops.position, peaks) == sharing)
        moved = moved.with_rows(sharing[is_same], tops[is_same])
    moved = optimiser.weighed(moved, rows, rows)
    if moved.log_mass[doubtful].max() < moved.log_mass.max() - CONTENDING:
        return modes
    moved = moved[np.argsort(-moved.log_mass, kind="stable")]
    return Modes.of(moved, rows, modes.search)


def _doubtful(modes: Modes) -> Index:
    """Pick the modes that pull at the scales, or seem to have no weight, by what they may have.

    In a funnel's neck even a mode that needs far larger scales hardly pulls at them.
    """
    peaks = modes.peaks
    rows = 1 + np.flatnonzero(((peaks.doubt > 1) | (modes.weights < TOLERATED_MASS))[1:])
    return rows[np.argsort(-(peaks.log_mass + peaks.doubt)[rows])[:MOST_EXPLORED]]


def _bulk(
    problem: Problem, peak: Array, unit: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Follow HMC from a peak, with nothing held, and return each axis's median and width."""
    adaptation = Adaptation(problem.target, np.tile(peak, (n_particles(problem), 1)), unit)
    for _ in range(2 * FIRST_ROUNDS):
        adaptation.run_round(rng)
    position = np.concatenate([states.position for states in adaptation.visited])
    return np.median(position, axis=0), position.std(axis=0) + TINY


def _nearest_peaks(optimiser: ByGradients, position: Array, peaks: Optima) -> Index:
    """Find the peak to which the search's optimiser leads from each position."""
    ends = optimiser.optimise(position).position
    return cdist(ends / optimiser.unit, peaks.position / optimiser.unit).argmin(axis=1)
