"""Measures along which axes logp has no top near the posterior, so that climbs must hold them."""

from dataclasses import replace

import numpy as np

from pymc_ssvn.core.interface import NO_AXES, Array, Index
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.methods.hmc.adaptation import Adaptation
from pymc_ssvn.modes.lbfgs import QUICK, Preconditioner, lbfgs
from pymc_ssvn.modes.optimisers import LONG_STEP, TOPLESS, ByGradients
from pymc_ssvn.modes.scans import has_several_tops, moved_along

GRID_DRAWS = 16  # from the prior, at which an axis is searched for several tops
FAR_FROM_PARTICLES = 4  # in the standard deviations of their paths
NEARBY = QUICK._replace(most_steps=60)
IN_NECK = TOPLESS * np.array([-1, 1, -1.5, 1.5])  # offsets of a scale: each way, and then further
MOST_CONFIRMED = 8  # axes, each in a trial of its own


def holding_topless(
    problem: Problem, explored: Adaptation, rng: np.random.Generator
) -> ByGradients:
    """Make an optimiser that holds the axes along which trial climbs leave the posterior behind.

    That happens to a funnel's scale: logp rises as the volume shrinks. The graph only says which
    axes are worth the trial.
    """
    target, hierarchy, particles = problem.target, problem.hierarchy, explored.particles
    optimiser = ByGradients(target, explored.typical_point(), explored.widths(), NO_AXES)
    draws = particles.position if problem.prior is None else problem.prior(GRID_DRAWS)[0]
    best = particles.position[particles.logp.argmax()]
    axes = np.union1d(hierarchy.hyperparameters, hierarchy.positives)
    while len(axes):  # one scale may take over from another that is held
        found = _away_from_particles(optimiser, particles.position, axes)
        found = _without_dragged(optimiser, particles.position, found)
        if not len(found):
            scales = np.intersect1d(axes, hierarchy.scales)
            found = scales[[_has_neck(optimiser, axis, rng) for axis in scales.tolist()]]
        if not 0 < len(found) < problem.dim - optimiser.n_held:
            break
        is_rugged = [has_several_tops(target, best, axis, draws[:, axis]) for axis in found]
        held = np.union1d(optimiser.held, np.delete(found, np.flatnonzero(is_rugged)))
        optimiser, axes = replace(optimiser, held=held), np.setdiff1d(axes, found)
    return optimiser


def _away_from_particles(optimiser: ByGradients, particles: Array, axes: Index) -> Index:
    """List the axes along which most particles climb far from their paths, the least far first."""
    unit = optimiser.free_unit
    tops = lbfgs(optimiser.target, particles, unit, Preconditioner.of_widths(unit), NEARBY)
    travel = np.median(np.abs(tops.position - particles), axis=0)[axes] / unit[axes]
    return axes[np.argsort(travel)][np.sort(travel) > FAR_FROM_PARTICLES]


def _without_dragged(optimiser: ByGradients, particles: Array, axes: Index) -> Index:
    """Drop each axis that stays near the particles once the others are held.

    A step down a neck gains so much that it passes, whatever it loses along another axis.
    """
    for axis in axes[: min(len(axes) - 1, MOST_CONFIRMED), None]:
        others = np.setdiff1d(axes, axis)
        alone = replace(optimiser, held=np.union1d(optimiser.held, others))
        if not len(_away_from_particles(alone, particles, axis)):
            axes = others
    return axes


def _has_neck(optimiser: ByGradients, axis: int, rng: np.random.Generator) -> bool:
    """Whether logp still rises far out along a scale, and the other axes narrow from there on.

    It also rises on the way to another mode, but they narrow only near that mode, if at all.
    """
    target, ways = optimiser.target, np.sign(IN_NECK)
    starts = moved_along(optimiser.typical, axis, optimiser.typical[axis] + IN_NECK)
    unit = optimiser.free_unit * (np.arange(len(optimiser.unit)) != axis)
    ends = lbfgs(target, starts, LONG_STEP * unit, Preconditioner.of_widths(unit), NEARBY)
    is_rising = ways * ends.gradient[:, axis] > 1 / 2

    # Second differences across the neck, of logp and of its slope along the neck.
    nudge = np.exp(-TOPLESS) * unit * rng.standard_normal(len(unit))
    logp, gradient = target.gradient(np.vstack([ends.position + nudge, ends.position - nudge]))
    curvature = 2 * ends.logp - logp.reshape(2, -1).sum(axis=0)
    growth = 2 * ends.gradient[:, axis] - gradient[:, axis].reshape(2, -1).sum(axis=0)
    is_narrowing = ways * growth > np.abs(curvature) / 2  # the ratio is 1 for a log variance
    return bool((is_rising[:2] & is_narrowing[:2] & is_narrowing[2:]).any())
