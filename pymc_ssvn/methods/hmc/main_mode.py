"""Tells which particles, and which of the search's other modes, belong to the main mode."""

from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Index, Mask, Target
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.methods.hmc.adaptation import Adaptation, n_particles
from pymc_ssvn.methods.hmc.kernel import HMC
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.optimisers import ByGradients
from pymc_ssvn.modes.valleys import joined_by_ridge, rises_straight

OTHER_SCALES = 10  # standard deviations from the main mode, along an axis that the search held
N_RELEASED = 8  # walkers, at the peak of a mode that may drain
LONGEST_STAY = 64  # trajectories, of which a usual run has a hundred times as many


def in_main_mode(
    problem: Problem,
    modes: Modes,
    maps: AffineMaps,
    explored: Adaptation | None,
    rng: np.random.Generator,
) -> Adaptation:
    """Keep the particles that have explored the main mode; or, if few have, start at its peak."""
    target, unit = problem.target, modes.peaks.sharpness[0] ** -0.5
    if explored is not None:
        explored.target, unit = target, explored.widths()
        for states in explored.visited:
            states.position[:] = wrapped(target, states.position)
        if (is_lost := _are_lost(target, modes, maps, explored)).mean() <= 3 / 4:
            explored.replace(is_lost, rng)
            return explored
    return Adaptation(target, modes.peaks.position[[0] * n_particles(problem)], unit)


def _are_lost(target: Target, modes: Modes, maps: AffineMaps, adaptation: Adaptation) -> Mask:
    """Find the particles in another mode, or in one too light to be listed."""
    position, main = adaptation.particles.position, modes.peaks[:1]
    optimiser = _optimiser(target, modes, maps.assign(position))
    reached = optimiser.optimise_roughly(position)
    gaps = (np.abs(position - main.position) / adaptation.widths())[:, optimiser.held]
    is_apart = (gaps > OTHER_SCALES).any(axis=1) | (reached.logp < main.logp - CONTENDING)
    return is_apart | (maps.assign(reached.position) > 0)


def basins_of(
    target: Target, modes: Modes, maps: AffineMaps, position: Array
) -> tuple[Index, Mask]:
    """Find the mode above each position, as one beyond a border may only be in a long tail.

    Also returns which of them truly lead to that mode's peak: straight, or along a ridge.
    """
    basins, is_sure = maps.assign(position), np.ones(len(position), dtype=bool)
    if not len(away := np.flatnonzero(basins)):
        return basins, is_sure
    top = _optimiser(target, modes, basins[away]).optimise_roughly(position[away])
    basins[away] = maps.assign(top.position)
    peaks = modes.peaks[basins[away]]
    chord, heights = peaks.position - top.position, np.minimum(peaks.logp, top.logp)
    is_straight = rises_straight(target, top.position, chord, heights, heights)
    is_sure[away] = is_straight | (basins[away] == 0)
    if (is_bent := ~is_sure[away]).any():
        optimiser = _optimiser(target, modes, 0)
        lower = replace(peaks, position=top.position, logp=heights)[is_bent]
        is_sure[away[is_bent]] = joined_by_ridge(optimiser, lower, peaks[is_bent], chord[is_bent])
    return basins, is_sure


def draining(
    target: Target,
    modes: Modes,
    maps: AffineMaps,
    suspects: Index,
    kernel: HMC,
    rng: np.random.Generator,
) -> Index:
    """List the suspect modes from which walkers run into the main one, with no help from a jump.

    A reversible move enters a mode as often as it leaves it, so these need no jump and no weight.
    """
    starts = modes.peaks.states[np.repeat(suspects, N_RELEASED)]
    plan = Plan((kernel.in_modes(maps.first(1)),))
    ends = Chain(target, starts, rng).run(LONGEST_STAY, plan).last.position
    tops = _optimiser(target, modes, 0).optimise_roughly(ends).position
    is_home = (maps.assign(ends) == 0) & (maps.assign(tops) == 0)
    return suspects[is_home.reshape(-1, N_RELEASED).mean(axis=1) >= 3 / 4]


def _optimiser(target: Target, modes: Modes, own: Index | int) -> ByGradients:
    """Make one that holds what the search held, as it is in each start's `own` mode."""
    sharpness, position = modes.peaks.sharpness[0], modes.peaks.position[own]
    unit = np.where(sharpness > 0, sharpness**-0.5, 0)
    return ByGradients(target, position, unit, np.flatnonzero(unit == 0))
