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
from pymc_ssvn.sampler.laplace_adaptation import (
    LaplaceAdaptation,
    has_one_mode,
    is_near_gaussian,
    marginal_of,
)
from pymc_ssvn.sampler.planning import MOST_JUMPS, POOR_EFFICIENCY
from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.sampler.trajectory_adaptation import N_PARTICLES, TrajectoryAdaptation
from pymc_ssvn.search.start import NoFiniteStartError

MOST_CYCLES = 80  # unless tuning lasts longer
FEW_DIMENSIONS = 16  # up to which the pool costs less than a Laplace approximation
MOST_POOL_DIMENSIONS = 100  # its algebra is dense
# A Hessian of the effects is sparse if it takes so few gradients, in all and for each effect.
FEW_PRODUCTS, SPARSE_SHARE = 32, 0.6
DENSE_PRODUCTS = (64, 160)  # always worth trying, and worth it only where trajectories crawl
HESSIANS_PER_DRAW = 3
FEWER_PARTICLES = 4  # in the scales alone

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
    # 1. Many sparse effects given a few scales: the ensemble moves in the scales alone.
    problem.announce(Stage.SEARCHING)
    few_products = min(FEW_PRODUCTS, int(SPARSE_SHARE * (problem.dim - len(problem.scales))))
    if multilevel := (yield from _with_laplace(problem, settings, few_products, rng)):
        return multilevel

    # 2. Otherwise it moves in the whole space, and the chain jumps by its pool.
    if problem.dim <= MOST_POOL_DIMENSIONS:
        findings = yield from _search(problem, problem.target, None, settings, rng)
        problem.on_found(findings.modes.peaks.position)
        pool = PoolAdaptation(findings, settings, wrapped(findings.target, problem.earlier), rng)
        yield from _settle(problem, pool, rng, lambda: _is_hopeless(pool))
        if not _is_hopeless(pool):
            return pool
        position = pool.particles[rng.choice(len(pool.particles), N_PARTICLES)]
        trajectories = TrajectoryAdaptation(pool.target, position, pool.stats, findings)
        if findings.has_several_modes:  # trajectories will do only if they pass between those
            yield from _settle(problem, trajectories, rng, lambda: trajectories.has_been_tried)
            return trajectories if trajectories.is_ready else pool
    else:
        trajectories = _from_scratch(problem)

    # 3. Where the pool cannot help, trajectories carry the chain.
    yield from _settle(problem, trajectories, rng)
    if trajectories.findings is None:
        problem.on_found(trajectories.particles)

    # 4. They can miss a funnel's neck, so a dense Laplace approximation is better if it fits.
    products = int(np.clip(trajectories.cost / HESSIANS_PER_DRAW, *DENSE_PRODUCTS))
    dense = yield from _with_laplace(problem, settings, products, rng, trajectories.particles)
    return dense or trajectories


def _from_scratch(problem: Problem) -> TrajectoryAdaptation:
    position, n_screened = problem.starts(problem.target, None, N_PARTICLES)
    angles = problem.angles
    target = OneTurn(problem.target, angles, position) if len(angles) else problem.target
    stats = EnsembleStats(np.nan, n_modes=1, n_climbs=N_PARTICLES, n_screened=n_screened)
    return TrajectoryAdaptation(target, wrapped(target, position), stats, None)


def _among(position: Array, target: Target, axes: Index | None, n: int) -> tuple[Array, int]:
    return position[np.arange(n) % len(position)][:, slice(None) if axes is None else axes], 0


def _with_laplace(
    problem: Problem,
    settings: Settings,
    most_products: int,
    rng: np.random.Generator,
    typical: Array | None = None,
) -> Generator[Block, None, Adaptation | None]:
    """`typical` are draws from the posterior, if there are any yet."""
    target, scales = problem.target, problem.scales
    suits = settings.laplace and target.gradient_calls == 1 and not len(problem.angles)
    if not (suits and len(scales) and problem.dim > FEW_DIMENSIONS):
        return None
    if typical is not None:
        problem = replace(problem, starts=partial(_among, typical))
        settings = replace(settings, wide_search=False)
    starts, _ = problem.starts(target, None, 2 * N_PARTICLES)
    if (marginal := marginal_of(target, scales, starts, most_products)) is None:
        return None
    if typical is not None and not is_near_gaussian(marginal, starts[0, scales], rng):
        return None
    # Each evaluation is now a whole fit, but the marginal is smooth and has few dimensions.
    settings = replace(settings, n_particles=max(settings.n_particles // FEWER_PARTICLES, 2))
    try:
        findings = yield from _search(problem, marginal, scales, settings, rng)
        peak = findings.modes.peaks.position[0]
        if not (is_near_gaussian(marginal, peak, rng) and has_one_mode(marginal, starts, peak)):
            return None
        inner = PoolAdaptation(findings, settings, problem.earlier[:, scales], rng)
        adaptation = LaplaceAdaptation(marginal, inner)
        yield from _settle(problem, adaptation, rng)
    except (NoFiniteStartError, RunawayError):  # faults of the approximation, perhaps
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
    gives_up: Callable[[], bool] = lambda: False,
) -> Generator[Block, None, None]:
    problem.announce(Stage.ADAPTING)
    for _ in range(MOST_CYCLES):
        adaptation.cycle(rng)
        yield Block.showing(*adaptation.typical_point(), adaptation.stats)
        if adaptation.is_ready or gives_up():
            return


def _is_hopeless(pool: PoolAdaptation) -> bool:
    """Whether trajectories cost less than jumps would.

    A cycle's algebra grows with the square of the dimension, and patience shrinks to match.
    Only jumps can pass between modes, so there they are kept for as long as they work at all.
    """
    patience = ENOUGH_CYCLES * min((2 * FEW_DIMENSIONS / len(pool.axes)) ** 3, 1)
    bar = min(pool.ensemble.step_size, POOR_EFFICIENCY / 2)
    if pool.findings.has_several_modes:
        if pool.findings.modes.exhausted:
            return False
        patience, bar = ENOUGH_CYCLES, 1 / MOST_JUMPS
    if pool.history.n_cycles < max(patience, FEWEST_CYCLES) or not pool.settings.local_steps:
        return False
    is_poor = pool.history.efficiency * pool.target.gradient_calls < bar
    return is_poor and not pool.history.is_running_away
