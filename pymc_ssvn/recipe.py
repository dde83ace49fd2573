"""Warm-up: one search for the modes, and then a fixed recipe that picks the method."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ssvn.chain.mixing import pilot_time
from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.problem import Method, Problem, Stage
from pymc_ssvn.hmc import tuning as hmc
from pymc_ssvn.hmc.adaptation import Adaptation
from pymc_ssvn.hmc.held_scales import at_own_scales
from pymc_ssvn.laplace import tuning as laplace
from pymc_ssvn.method import Tuned
from pymc_ssvn.mixture import tuning as mixture
from pymc_ssvn.modes.affine import MOST_MODES
from pymc_ssvn.modes.black_box import BlackBoxSearch
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.optimisers import ByGradients, ByHessians
from pymc_ssvn.modes.search import Search, n_newton_starts

# Dimensions, for Hessians and so for the mixture. With no gradient there is nothing better.
MOST_WITH_GRADIENT, MOST_WITHOUT_GRADIENT = 64, 200
FEW_DIMENSIONS, TRIAL_CYCLES = 16, 6  # with more, the mixture has so long to prove good
FEWEST_IN_FUNNELS = 10  # coordinates, from which optima lie in the neck and a mixture misses it
CHEAP_MARGINAL = 300  # gradients in a Hessian of the marginal; with more, slow HMC is quicker
TOPLESS = 5  # in the log of a scale: an optimiser that goes so far from a typical point has no top


def warm_up(problem: Problem, rng: np.random.Generator) -> Tuned:
    """Find the modes, and tune the first method of the recipe that does well.

    If none does, the one whose pilot run mixes best is kept.
    """
    problem, modes, explored = _search(problem, rng)
    tried = []
    for tuned in filter(None, _recipe(problem, modes, explored, rng)):
        tried.append(tuned)
        if tuned.is_good or modes.search.unfinished_axis is not None:  # no method mends that
            break
    else:
        tuned = min(tried, key=partial(_rank, rng=rng)) if tried[1:] else tried[0]
    problem.on_found(np.vstack([modes.peaks.position[0], tuned.particles[0]]))
    return tuned


def _recipe(
    problem: Problem,
    modes: Modes,
    explored: Adaptation | None,
    rng: np.random.Generator,
) -> Iterator[Tuned | None]:
    """Tune the methods that suit the model, one after another."""
    chosen, has_gradient = problem.settings.method, problem.target.has_gradient
    fits = _affords_hessians(problem)
    needs_mixture = not has_gradient or (len(modes) > MOST_MODES and not problem.is_conditional)
    if chosen is Method.LAPLACE:
        seen = modes.optima if explored is None else explored.particles
        yield laplace.tune(problem, modes, rng, seen.position)
    elif chosen is Method.MIXTURE or (chosen is None and fits and needs_mixture):
        yield mixture.tune(problem, modes, rng)
    elif chosen is Method.HMC or problem.is_conditional:
        yield hmc.tune(problem, modes, rng, explored)
    else:
        is_small = explored is None and problem.dim <= FEW_DIMENSIONS
        if is_small:
            yield mixture.tune(problem, modes, rng)
        elif explored is None:
            yield mixture.tune(problem, modes, rng, most_cycles=TRIAL_CYCLES)
        has_levels = explored is not None and len(problem.hierarchy.hyperparameters) > 0
        yield (by_hmc := hmc.tune(problem, modes, rng, explored, may_give_up=has_levels))
        if by_hmc.has_given_up or by_hmc.modes.unjoined is None:  # its mode jumps are HMC's
            with suppress(laplace.UnsuitableError):
                most_products = _most_products(problem, by_hmc)
                yield laplace.tune(problem, modes, rng, by_hmc.particles, most_products)
        if by_hmc.has_given_up:
            yield hmc.tune(problem, modes, rng, explored)
        if fits and not is_small and (last := mixture.tune(problem, modes, rng, may_give_up=True)):
            yield replace(last, is_good=False)  # it must beat the others


def _most_products(problem: Problem, by_hmc: Tuned) -> int:
    """Limit the gradients in a Hessian of the latent field: more strictly if HMC would serve."""
    n_fits = math.comb(len(problem.hierarchy.hyperparameters) + 2, 2)
    return CHEAP_MARGINAL // n_fits if by_hmc.is_settled else laplace.MOST_PRODUCTS


def _rank(tuned: Tuned, rng: np.random.Generator) -> tuple[bool, float]:
    """Put a method that will warn last, and the others by their autocorrelation time."""
    if not tuned.is_settled or tuned.modes.unjoined is not None:
        return True, 0.0
    return False, pilot_time(tuned.target, tuned.plan, tuned.starts, tuned.modes.assign, rng)


def _affords_hessians(problem: Problem) -> bool:
    most = MOST_WITH_GRADIENT if problem.target.has_gradient else MOST_WITHOUT_GRADIENT
    return problem.dim <= most


def _search(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Modes, Adaptation | None]:
    """Search by Hessians where the model allows that, and otherwise by gradients.

    Also returns the problem with its angles kept to one turn, and what HMC has explored.
    """
    problem.announce(Stage.SEARCHING, None)
    target, explored = problem.target, None
    has_funnel = target.has_gradient and problem.hierarchy.n_in_funnels >= FEWEST_IN_FUNNELS
    if has_funnel or not _affords_hessians(problem):
        explored, n_screened = hmc.explore(problem, rng)
        first = explored.particles.position, n_screened
        holding = _holding_funnels(problem, explored)
        modes = Search(problem, holding, first, rng).run()
        modes = at_own_scales(problem, modes, holding, rng).without_negligible()
    else:
        first = problem.starts(n_newton_starts(problem))
        optimiser = ByHessians(target, np.ptp(first[0], axis=0) + TINY)
        kind = Search if target.has_gradient or problem.prior is None else BlackBoxSearch
        modes = kind(problem, optimiser, first, rng).run()
    problem.on_found(modes.peaks.position)
    if len(problem.angles):
        optima = modes.optima
        turn = OneTurn(target, problem.angles, optima.position[optima.within(CONTENDING)])
        modes = replace(modes, optima=replace(optima, position=turn.wrap(optima.position)))
        problem = replace(problem, target=turn)
    return problem, modes, explored


def _holding_funnels(problem: Problem, explored: Adaptation) -> ByGradients:
    """Make an optimiser that holds the angles, and the scales along which logp has no top."""
    typical, hierarchy = explored.typical_point(), problem.hierarchy
    held = np.union1d(hierarchy.funnel_scales, problem.angles)
    optimiser = ByGradients(problem.target, typical, explored.widths(), held)
    if len(others := np.setdiff1d(hierarchy.positives, held)):  # a neck that no graph shows
        [end] = optimiser.optimise(typical[None]).position
        held = np.union1d(held, others[np.abs(end - typical)[others] > TOPLESS])
    return replace(optimiser, held=held if len(held) < problem.dim else problem.angles[1:])
