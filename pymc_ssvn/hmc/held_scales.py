"""Finds each mode's own scales, after a search that held them at one value for all the modes.

A mode that needs other scales lies far too low there. It would be taken for negligible, and no map
from the main mode would reach the bulk of it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.core.troubles import TOLERATED_MASS
from pymc_ssvn.hmc.adaptation import FIRST_ROUNDS, Adaptation, n_particles
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING, Optima
from pymc_ssvn.modes.optimisers import ByGradients

MOST_EXPLORED = 8  # modes, which then cost about as much as the rest of a run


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
    typical = np.array(
        [_typical_point(problem, peak, optimiser.unit, rng) for peak in peaks.position[explored]]
    )
    # With its scales free, a small mode may drain into another.
    has_stayed = _nearest_peaks(optimiser, typical, peaks) == explored
    moved = peaks
    for mode, point in zip(explored[has_stayed], typical[has_stayed], strict=True):
        sharing = rows[[mode]] if mode else np.setdiff1d(rows, doubtful)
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


def _typical_point(problem: Problem, peak: Array, unit: Array, rng: np.random.Generator) -> Array:
    """Follow HMC from a peak, with nothing held, and return where the particles then lie."""
    adaptation = Adaptation(problem.target, np.tile(peak, (n_particles(problem), 1)), unit)
    for _ in range(2 * FIRST_ROUNDS):
        adaptation.run_round(rng)
    return np.median(adaptation.particles.position, axis=0)


def _nearest_peaks(optimiser: ByGradients, position: Array, peaks: Optima) -> Index:
    """Find the peak to which the search's optimiser leads from each position."""
    ends = optimiser.optimise(position).position
    return cdist(ends / optimiser.unit, peaks.position / optimiser.unit).argmin(axis=1)
