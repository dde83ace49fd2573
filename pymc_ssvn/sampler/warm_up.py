"""Warm-up: tries the ways to sample in turn, from the cheapest for each draw, and keeps one."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_ssvn.core.angles import OneTurn, wrapped
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.sampler.adaptation import Adaptation, EnsembleStats, RunawayError, Stage
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.findings import Findings, search
from pymc_ssvn.sampler.history import ENOUGH_CYCLES, FEWEST_CYCLES
from pymc_ssvn.sampler.laplace_adaptation import LaplaceAdaptation, marginal_of
from pymc_ssvn.sampler.planning import POOR_EFFICIENCY
from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.sampler.trajectory_adaptation import N_PARTICLES, TrajectoryAdaptation

MOST_CYCLES = 80  # unless tuning lasts longer
FEW_DIMENSIONS = 16  # up to which the pool costs less than a Laplace approximation
MOST_POOL_DIMENSIONS = 100  # its algebra is dense

WarmUp = Generator[Block, None, Adaptation]


@dataclass(frozen=True)
class Problem:
    """All that warm-up knows of a model."""

    target: Target
    dim: int
    starts: Callable[[Target, Index | None, int], tuple[Array, int]]  # over all axes, or some
    earlier: Array  # the draws of an earlier run, if any
    angles: Index
    scales: Index
    announce: Callable[[Stage], None]
    on_found: Callable[[Array], None]  # is told where the posterior lies, once that is known


def warm_up(problem: Problem, settings: Settings, rng: np.random.Generator) -> WarmUp:
    problem.announce(Stage.SEARCHING)
    if (multilevel := (yield from _with_laplace(problem, settings, rng))) is not None:
        return multilevel
    if problem.dim > MOST_POOL_DIMENSIONS:
        position, n_screened = problem.starts(problem.target, None, N_PARTICLES)
        angles = problem.angles
        target = OneTurn(problem.target, angles, position) if len(angles) else problem.target
        stats = EnsembleStats(np.nan, n_modes=1, n_climbs=N_PARTICLES, n_screened=n_screened)
        trajectories = TrajectoryAdaptation(target, wrapped(target, position), stats, None)
        yield from _settle(problem, trajectories, rng)
        problem.on_found(trajectories.particles)
        return trajectories

    findings = yield from _search(problem, problem.target, None, settings, rng)
    problem.on_found(findings.modes.peaks.position)
    pool = PoolAdaptation(findings, settings, wrapped(findings.target, problem.earlier), rng)
    yield from _settle(problem, pool, rng, lambda: _is_hopeless(pool))
    if not _is_hopeless(pool):
        return pool
    position = pool.particles[rng.choice(len(pool.particles), N_PARTICLES)]
    trajectories = TrajectoryAdaptation(pool.target, position, pool.stats, findings)
    yield from _settle(problem, trajectories, rng)
    return trajectories


def _with_laplace(
    problem: Problem, settings: Settings, rng: np.random.Generator
) -> Generator[Block, None, Adaptation | None]:
    target, scales = problem.target, problem.scales
    suits = settings.laplace and target.gradient_calls == 1 and not len(problem.angles)
    if not (suits and len(scales) and problem.dim > FEW_DIMENSIONS):
        return None
    marginal = marginal_of(target, scales, problem.starts(target, None, 2 * N_PARTICLES)[0])
    if marginal is None:
        return None
    # Each evaluation is now a whole fit, but the marginal is smooth and has few dimensions.
    settings = replace(settings, n_particles=max(settings.n_particles // 4, 2))
    findings = yield from _search(problem, marginal, scales, settings, rng)
    inner = PoolAdaptation(findings, settings, problem.earlier[:, scales], rng)
    adaptation = LaplaceAdaptation(marginal, inner)
    try:
        yield from _settle(problem, adaptation, rng)
    except RunawayError:  # the approximation may be improper where the posterior is not
        return None
    if not adaptation.passes_trial(rng):
        return None
    problem.on_found(adaptation.typical_point()[0][None])
    return adaptation


def _search(
    problem: Problem,
    target: Target,
    axes: Index | None,
    settings: Settings,
    rng: np.random.Generator,
) -> Generator[Block, None, Findings]:
    widely = settings.wide_search and not len(problem.earlier)
    dim, starts = problem.dim if axes is None else len(axes), partial(problem.starts, target, axes)
    rounds = search(target, starts, settings.n_particles, dim, problem.angles, rng, widely)
    while True:
        try:
            ends = next(rounds)
        except StopIteration as stop:
            return stop.value
        if axes is None:
            yield Block.showing(ends.position[0], ends.logp[0], EnsembleStats(np.median(ends.logp)))


def _settle(
    problem: Problem,
    adaptation: Adaptation,
    rng: np.random.Generator,
    gives_up: Callable[[], bool] = bool,
) -> Generator[Block, None, None]:
    problem.announce(Stage.ADAPTING)
    for _ in range(MOST_CYCLES):
        adaptation.cycle(rng)
        yield Block.showing(*adaptation.typical_point(), adaptation.stats)
        if adaptation.is_ready or gives_up():
            return


def _is_hopeless(pool: PoolAdaptation) -> bool:
    """Whether trajectories cost less than jumps would. Only jumps can pass between modes.

    A cycle's algebra grows with the square of the dimension, and patience shrinks to match.
    """
    patience = ENOUGH_CYCLES * min((2 * FEW_DIMENSIONS / len(pool.axes)) ** 3, 1)
    if (
        pool.history.n_cycles < max(patience, FEWEST_CYCLES)
        or len(pool.findings.slices.weights.nonzero()[0]) > 1
    ):
        return False
    bar = min(pool.ensemble.step_size, POOR_EFFICIENCY / 2) / pool.target.gradient_calls
    return pool.settings.local_steps and pool.history.efficiency < bar
