"""Warm-up: one search, and then the tuning that gives the cheapest run."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.interface import has_gradient
from pymc_ssvn.core.work import SECOND
from pymc_ssvn.proposal.learner import Learner
from pymc_ssvn.sampler import laplace_adaptation, pool_work, searching, trajectory_adaptation
from pymc_ssvn.sampler.adaptation import Adaptation, Stage, known_work
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation
from pymc_ssvn.sampler.problem import Problem
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.sampler.trajectory_adaptation import TrajectoryAdaptation
from pymc_ssvn.search.ends import CONTENDING
from pymc_ssvn.search.modes import Modes

CHEAP_RUN = 4 * SECOND  # no other kind of tuning is worth trying for less
TRIAL_SHARE = 0.4  # of a rival's run, for as long as a kind is doing worse than that

# The least work that a kind could take, and what begins it, given those tried. That may decline.
Option = tuple[float, Callable[[list[Adaptation]], Adaptation | None]]


def warm_up(problem: Problem, settings: Settings, rng: np.random.Generator) -> Adaptation:
    problem.announce(Stage.SEARCHING, None)
    if not has_gradient(problem.target):
        problem = replace(problem, learner=Learner(problem.target, problem.dim, costly=True))
    if searching.needs_pilots(problem):
        n_pilots = trajectory_adaptation.n_particles(problem)
        starts, n_screened = problem.starts(problem.target, None, n_pilots)
        pilots = TrajectoryAdaptation.piloted(problem, starts, rng)
        first, (typical, unit) = (pilots.particles, n_screened), pilots.typical_and_unit()
        modes = searching.search_by_gradients(problem, settings, first, typical, unit, rng)
    else:
        pilots, modes = None, searching.search_by_hessians(problem, settings, rng)
    problem.on_found(modes.peaks.position)
    problem, modes = _on_one_turn(problem, modes)

    options, trials = _options(problem, settings, modes, pilots, rng), list[Trial]()
    while options:
        (least_work, begin), *options = options
        if _known_work(trials) <= max(least_work, CHEAP_RUN):
            continue
        if adaptation := begin([trial.adaptation for trial in trials]):
            trials.append(trial := Trial(problem, adaptation))
            trial.tune(min([_known_work(trials), *(least for least, _ in options)]), rng)
    best = _best(trials, rng)
    problem.on_found(np.vstack([modes.peaks.position[0], best.typical_point()[0]]))
    return best


def _best(trials: "list[Trial]", rng: np.random.Generator) -> Adaptation:
    """One may have given way to a rival in vain, or to one that proves slow when it is run."""
    finished: list[Trial] = []
    while True:
        for trial in sorted((x for x in trials if x not in finished), key=Trial.rank):
            trial.tune(_known_work([other for other in trials if other is not trial]), rng)
        if (best := min(trials, key=Trial.rank)) in finished:
            return best.adaptation
        best.adaptation.join_modes(rng)
        finished.append(best)


def _options(
    problem: Problem,
    settings: Settings,
    modes: Modes,
    pilots: TrajectoryAdaptation | None,
    rng: np.random.Generator,
) -> list[Option]:
    """In the order in which they are tried. A pool reaches furthest into tails, so it leads."""
    has_slopes, has_pool = has_gradient(problem.target), searching.affords_hessians(problem)
    options: list[Option] = []
    if not has_pool or (has_slopes and settings.local_steps):
        begin = partial(TrajectoryAdaptation.begin, problem, modes, pilots, rng)
        options.append((trajectory_adaptation.least_work(problem), begin))
    if settings.laplace and laplace_adaptation.suits(problem, modes):
        begin_laplace = partial(laplace_adaptation.begin, problem, settings, modes, rng)
        options.append((laplace_adaptation.least_work(problem, settings), begin_laplace))
    if has_pool:
        is_last = pilots is not None or (problem.is_conditional and has_slopes)
        pool = (
            pool_work.least_work(problem),
            lambda _: PoolAdaptation.begin(problem, settings, modes, rng),
        )
        options.insert(len(options) * is_last, pool)
    return options


class Trial:
    def __init__(self, problem: Problem, adaptation: Adaptation) -> None:
        self._problem, self.adaptation, self._spent = problem, adaptation, 0.0

    def tune(self, rival_work: float, rng: np.random.Generator) -> None:
        """Until it is ready or at its limit, or has had its chance to beat a rival's run."""
        problem, adaptation = self._problem, self.adaptation
        rival_work = max(rival_work, CHEAP_RUN)
        while not self._spent or (
            not adaptation.is_ready
            and adaptation.effort < problem.patience
            and max(adaptation.hope, min(adaptation.work, self._spent / TRIAL_SHARE)) < rival_work
        ):
            problem.announce(Stage.TUNING, adaptation.kind)
            self._spent += adaptation.cycle_algebra - problem.meter.spent
            adaptation.cycle(rng)
            self._spent += problem.meter.spent
            problem.show(Block.showing(*adaptation.typical_point(), adaptation.stats))

    def rank(self) -> tuple[bool, float]:
        work = self.adaptation.work
        return not self.adaptation.is_ready or work == math.inf, work


def _known_work(trials: list[Trial]) -> float:
    return known_work([trial.adaptation for trial in trials])


def _on_one_turn(problem: Problem, modes: Modes) -> tuple[Problem, Modes]:
    if not len(problem.angles):
        return problem, modes
    ends = modes.ends
    turn = OneTurn(problem.target, problem.angles, ends.position[ends.hopeful(CONTENDING)])
    ends = replace(ends, position=turn.wrap(ends.position))
    learner = problem.learner and Learner(turn, problem.dim, costly=True)  # the old knew no turn
    return replace(problem, target=turn, learner=learner), replace(modes, ends=ends)
