"""Searches the scales of a large model, in their marginal by Laplace's method.

The climbs hold a funnel's scale, as logp has no top along it. Its marginal has no funnel, so it
shows whether a scale has several modes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import iqr

from pymc_ssvn.core.interface import NEGLIGIBLE, NO_AXES, Array, Index, Mask, States
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.methods.laplace.conditional import Conditionals, Newton
from pymc_ssvn.methods.laplace.marginal import Marginal, best_fit, climb, moved_to, newton_for
from pymc_ssvn.methods.laplace.own_scales import at_own_scales
from pymc_ssvn.modes.basins import Basins
from pymc_ssvn.modes.modes import Modes, heaviest_rows, upper_bound
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.optimisers import ByGradients, ByHessians
from pymc_ssvn.modes.scans import LEAST_TURN, has_several_tops

MOST_SCALES = 32
STEPS_TO_DRAW = 3  # on the way to each draw from the prior
STEPS_ALONG_AXIS = 12  # each is the prior's interquartile range, as the data may lie far beyond it
CLIMBS_AT_ONCE = 4
RESOLUTION = 0.5  # in the scales' posterior standard deviations; nearer points share one fit


class Rays(NamedTuple):
    """The marginal on the way out from a mode, with axes for the step and the ray."""

    position: Array
    logp: Array  # NaN beyond a ray's end, and -inf where Newton's method failed

    def suspects(self) -> tuple[Index, States]:
        """Find the rays that rise again after a fall, and the highest point of each such rise."""
        fallen = np.fmax.accumulate(self.logp) - self.logp > LEAST_TURN
        lowest = np.fmin.accumulate(np.where(fallen, self.logp, np.inf))
        risen = np.where(self.logp > lowest + LEAST_TURN, self.logp, -np.inf)
        rays = np.flatnonzero(risen.max(axis=0) > -np.inf)
        steps = risen[:, rays].argmax(axis=0)
        return rays, States(self.position[steps, rays], self.logp[steps, rays])

    def has_failed_early(self) -> Mask:
        """Find the rays on which Newton's method failed before the marginal had fallen away."""
        is_known = self.logp > -np.inf
        lowest = self.logp.min(axis=0, where=is_known, initial=np.inf)
        return (self.logp == -np.inf).any(axis=0) & (lowest > self.logp[0] - NEGLIGIBLE)


def across_scales(
    problem: Problem, modes: Modes, optimiser: ByGradients, rng: np.random.Generator
) -> Modes:
    """Add the modes that differ in their scales alone, and move the others to their own scales.

    If the marginal is out of reach, held scales stay untried, and the search states no bound.
    """
    peaks, held, draws = modes.peaks, optimiser.held, modes.search.prior_draws
    axes = np.union1d(held, _other_scales(problem, peaks.position[0], draws))
    untried = replace(modes, search=modes.search._replace(held_share=float(len(held) > 0)))
    if not 0 < len(axes) <= min(MOST_SCALES, problem.dim - 1) or modes.are_incomplete:
        return untried
    newton = newton_for(problem.target, axes, peaks.position[0], optimiser.unit, rng)
    if newton is None or (first := best_fit(newton, peaks.position[:1])) is None:
        return untried

    scales, share = _modes_of_marginal(newton, first, draws, optimiser, rng)
    modes = replace(modes, search=modes.search._replace(held_share=share))
    if len(scales) < 2 and not (len(held) and len(modes) > 1):
        return modes
    if not len(scales):
        scales = climb(newton, first)
    return at_own_scales(newton, modes, optimiser, scales)


def _other_scales(problem: Problem, peak: Array, draws: Array | None) -> Index:
    """List the scales but for any that is rugged. One with a top may have two in the marginal."""
    if draws is None:
        return NO_AXES
    axes = problem.hierarchy.scales
    is_rugged = [has_several_tops(problem.target, peak, axis, draws[:, axis]) for axis in axes]
    return np.delete(axes, np.flatnonzero(is_rugged))


def _modes_of_marginal(
    newton: Newton,
    first: Conditionals,
    draws: Array | None,
    optimiser: ByGradients,
    rng: np.random.Generator,
) -> tuple[Conditionals, float]:
    """Look for further modes of the marginal around a first fit, and bound those that are missed.

    Returns no fit at all if nothing suggests a second mode.
    """
    n_held, spacing = optimiser.n_held, RESOLUTION * optimiser.unit[newton.hyper_axes]
    if draws is None:
        return first[:0], float(n_held > 0)
    draws = draws[:, newton.hyper_axes]
    n_draws = len(draws) if n_held else 0  # or the climbs have tried these draws already
    along_axes = np.diag(iqr(draws, axis=0))
    to_draws = (draws[:n_draws] - first.hyperparameters) / STEPS_TO_DRAW
    strides = np.vstack([to_draws, along_axes, -along_axes])
    n_steps = np.where(np.arange(len(strides)) < n_draws, STEPS_TO_DRAW, STEPS_ALONG_AXIS)
    rays = _follow(newton, first, strides, n_steps, spacing)

    is_lost, found = rays.has_failed_early(), first[:0]
    rows, suspects = rays.suspects()
    if len(rows):
        marginal = Marginal(newton, first)
        basins = Basins(climber := ByHessians(marginal), NO_AXES, NO_AXES)
        basins.add(climber.optimise(first.hyperparameters))
        if not len(basins.links):
            return found, float(n_held > 0)
        is_lost[rows] = basins.follow_up(suspects, CLIMBS_AT_ONCE, rng)
        optima, labels = basins.tally()
        tops = optima[heaviest_rows(optima, labels)]
        is_first = np.arange(len(tops)) == labels[0]  # kept, to show that it is not the main one
        found = marginal.approximation(tops.position[tops.within(CONTENDING) | is_first])
    return found, upper_bound(int(is_lost[:n_draws].sum()), n_draws) if n_held else 0.0


def _follow(
    newton: Newton, first: Conditionals, strides: Array, n_steps: Index, spacing: Array
) -> Rays:
    """Step out along each ray, on a lattice. Each fit starts from the last one on its ray."""
    cells = np.round(np.arange(n_steps.max() + 1)[:, None, None] * strides / spacing)
    position = first.hyperparameters + spacing * cells
    places = np.unique(np.concatenate(cells), axis=0, return_inverse=True)[1].reshape(
        len(cells), -1
    )
    at_place, logp = np.full(places.size, np.nan), np.full(places.shape, np.nan)
    at_place[places[0]] = logp[0] = first.log_marginal
    # Beyond the prior a valley is as deep as the data can repay, which grows with their number.
    depth = NEGLIGIBLE + first.mode.shape[1]
    floor = np.where(n_steps == STEPS_ALONG_AXIS, first.log_marginal - depth, -np.inf)
    for batch in newton.batches(len(strides)):
        rows = np.arange(len(strides))[batch]
        fits = first[0 * rows]
        for step in range(1, len(position)):
            going = (step <= n_steps[rows]) & (logp[step - 1, rows] > floor[rows])
            rows, fits = rows[going], fits[going]
            distinct, new = np.unique(places[step, rows], return_index=True)
            if len(new := new[np.isnan(at_place[distinct])]):
                moved = moved_to(newton, fits[new], position[step, rows[new]])
                fits, at_place[places[step, rows[new]]] = (
                    fits.with_rows(new, moved),
                    moved.log_marginal,
                )
            logp[step, rows] = at_place[places[step, rows]]
    return Rays(position, logp)
