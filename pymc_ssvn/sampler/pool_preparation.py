"""Prices a pool, and searches for the modes at which its ensemble starts."""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ssvn.core.angles import OneTurn, wrapped
from pymc_ssvn.core.interface import Index, Target
from pymc_ssvn.core.work import SECOND, Cost
from pymc_ssvn.sampler.adaptation import (
    EnsembleStats,
    Estimate,
    Preparation,
)
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.history import FEWEST_CYCLES
from pymc_ssvn.sampler.pool_adaptation import (
    EFFECTIVE_JUMPS,
    LOCAL_CHANCES,
    SAMPLES,
    PoolAdaptation,
    cycle_algebra,
    density_work,
    logp_work,
)
from pymc_ssvn.sampler.problem import RUN_DRAWS, Problem
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.climb import CONTENDING, hopeful
from pymc_ssvn.search.multistart import Search, climb_work, find_modes, first_round
from pymc_ssvn.search.scouts import Scouting

MOST_DIMENSIONS = 200  # a pool's matrices would fill the memory


def prepare(problem: Problem, settings: Settings, rng: np.random.Generator) -> Preparation:
    target, cost, dim = problem.target, problem.meter.cost, problem.dim
    if dim > MOST_DIMENSIONS:
        return None
    jump = logp_work(cost, target.gradient_calls) + density_work(dim, SAMPLES)
    run = RUN_DRAWS * EFFECTIVE_JUMPS * jump
    tuning = tuning_work(cost, dim, target.gradient_calls, settings.n_particles)
    # A pool looks efficient even where it misses a funnel's neck, so it is doubted beforehand.
    run *= 2 ** (problem.n_in_funnels / 2)
    if problem.is_conditional:  # each draw's jumps are then a batch of their own, and it steps too
        run += RUN_DRAWS * (cost.call + SECOND / 1000) + cost.serial(RUN_DRAWS * LOCAL_CHANCES)
    yield Estimate(tuning, run)
    scouts = settings.scouts(problem)
    adaptation = yield from searched(problem, target, None, cost, settings, rng, scouts)
    problem.on_found(adaptation.findings.centres)
    return adaptation


def tuning_work(cost: Cost, dim: int, gradient_calls: int, n_particles: int) -> float:
    """Of the search and the fewest cycles."""
    n_climbs = first_round(n_particles, dim, gradient_calls, cost)
    cycle = cycle_algebra(dim) + SAMPLES * logp_work(cost, gradient_calls)
    return n_climbs * climb_work(cost, dim, gradient_calls) + FEWEST_CYCLES * cycle


def searched(
    problem: Problem,
    target: Target,
    axes: Index | None,
    cost: Cost,
    settings: Settings,
    rng: np.random.Generator,
    scouts: Callable[[], Scouting] | None = None,
) -> Generator[Block, None, PoolAdaptation]:
    """Find the modes of `target`, which is the model's own or its marginal over `axes`."""
    dim, starts = problem.dim if axes is None else len(axes), partial(problem.starts, target, axes)
    search = Search(starts, settings.n_particles, 1, scouts)
    if settings.wide_search and problem.earlier is None:
        n_first = first_round(
            settings.n_particles, dim, target.gradient_calls, cost if scouts else None
        )
        search = Search(starts, n_first, scouts=scouts)
    rounds = find_modes(target, search, problem.angles, rng)
    while True:
        try:
            ends = next(rounds)
        except StopIteration as stop:
            modes, ends = stop.value, stop.value.ends
            break
        if axes is None:
            yield Block.showing(ends.position[0], ends.logp[0], EnsembleStats(np.median(ends.logp)))
    if len(problem.angles):
        target = OneTurn(target, problem.angles, ends.position[hopeful(ends, CONTENDING)])
        modes = replace(modes, ends=replace(ends, position=target.wrap(ends.position)))
    earlier = np.empty((0, problem.dim)) if problem.earlier is None else problem.earlier
    earlier = wrapped(target, earlier[:, slice(None) if axes is None else axes])
    return PoolAdaptation(target, modes, cost, settings, earlier, rng, problem)
