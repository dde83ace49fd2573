"""Runs the one search, by Hessians where a model allows that, and else by gradients alone."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, has_gradient
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.proposal.learner import MOST_LEARNT
from pymc_ssvn.proposal.slices import SliceProducts
from pymc_ssvn.proposal.tempering import temper
from pymc_ssvn.sampler.problem import Problem
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.multistart import MOST_ROUNDS, Search, find_modes, first_round
from pymc_ssvn.search.scouts import MOST_SCOUTS
from pymc_ssvn.search.terrain import Curved, Sloped

# For Hessians, and so for a pool. With no gradient there is nothing better, until memory runs out.
MOST_WITH_GRADIENT, MOST_WITHOUT_GRADIENT = 64, 200
FEWEST_IN_FUNNELS = 10  # coordinates, from which climbs end in the neck and a pool misses it
TOPLESS = 5  # in the log of a scale: a climb that goes so far from a typical point has no top


def affords_hessians(problem: Problem) -> bool:
    most = MOST_WITH_GRADIENT if has_gradient(problem.target) else MOST_WITHOUT_GRADIENT
    return problem.dim <= most


def needs_pilots(problem: Problem) -> bool:
    """Whether walkers must first show the posterior's widths, and where its scales lie."""
    has_funnel = problem.n_in_funnels >= FEWEST_IN_FUNNELS and has_gradient(problem.target)
    return has_funnel or not affords_hessians(problem)


def prior_margins(problem: Problem) -> SliceProducts | None:
    """The prior, roughly, as a density that matches its draws."""
    if problem.prior is None:
        return None
    return SliceProducts.of_draws(wrapped(problem.target, problem.prior(MOST_SCOUTS)[0]))


def search_by_hessians(problem: Problem, settings: Settings, rng: np.random.Generator) -> Modes:
    target, n = problem.target, settings.n_particles
    if _is_wide(problem, settings):
        cost = problem.meter.cost if settings.scouts(problem) else None
        n = first_round(n, problem.dim, target.gradient_calls, cost)
    first = problem.starts(target, None, n)
    terrain = Curved(target, np.ptp(first[0], axis=0) + TINY)
    search = _search(problem, settings, first)
    if (learner := problem.learner) and search.scouts and problem.dim <= MOST_LEARNT:

        def tempered() -> Array:
            prior = prior_margins(problem)
            assert prior is not None
            return temper(target, prior, problem.dim, learner, rng)

        search = search._replace(tempered=None if problem.is_conditional else tempered)
    return find_modes(terrain, search, problem.angles, rng)


def search_by_gradients(
    problem: Problem,
    settings: Settings,
    pilots: tuple[Array, int],
    typical: Array,
    unit: Array,
    rng: np.random.Generator,
) -> Modes:
    """The first climbs are from the `pilots`, which also say how many points they screened."""
    held = np.union1d(problem.funnel_scales, problem.angles)
    terrain = Sloped(problem.target, typical, unit, held)
    if len(others := np.setdiff1d(problem.positives, terrain.held)):  # a neck that no graph shows
        [end] = terrain.climb(typical[None], finely=True).position
        has_no_top = np.abs(end - typical)[others] > TOPLESS
        terrain = replace(terrain, held=np.union1d(terrain.held, others[has_no_top]))
    if terrain.n_held == problem.dim:
        terrain = replace(terrain, held=problem.angles[1:])
    return find_modes(terrain, _search(problem, settings, pilots), problem.angles, rng)


def _is_wide(problem: Problem, settings: Settings) -> bool:
    return settings.wide_search and problem.earlier is None


def _search(problem: Problem, settings: Settings, first: tuple[Array, int]) -> Search:
    n_rounds = MOST_ROUNDS if _is_wide(problem, settings) else 1
    starts = partial(problem.starts, problem.target, None)
    return Search(starts, first, n_rounds, settings.scouts(problem))
