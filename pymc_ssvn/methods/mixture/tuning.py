"""Fits the mixture, and plans the independence steps and local steps that make a draw of it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.chain import BURN_IN, Plan
from pymc_ssvn.chain.independence import IndependenceSteps
from pymc_ssvn.chain.metropolis import Kernel, Move
from pymc_ssvn.core.cost import OPAQUE
from pymc_ssvn.core.interface import States
from pymc_ssvn.core.problem import Method, Problem, Stage
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_DRAWS
from pymc_ssvn.methods.hmc.kernel import HMC
from pymc_ssvn.methods.mixture.adaptation import Adaptation
from pymc_ssvn.methods.mixture.history import KEPT_CYCLES, MOST_CYCLES, History
from pymc_ssvn.methods.mixture.learner import Learner
from pymc_ssvn.methods.mixture.local_steps import LocalSteps
from pymc_ssvn.methods.tuned import Tuned
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.joining import unjoined_mode
from pymc_ssvn.modes.jumps import mode_jumps
from pymc_ssvn.modes.modes import Modes, Weighing
from pymc_ssvn.modes.optimisers import ByHessians

EFFECTIVE_PROPOSALS = 3  # for each draw; the cost of an effective draw is flat around this
MOST_PROPOSALS = 48  # in a draw, which then cost about as much as a trajectory
MOST_UNDERCOVERED = 0.25  # of the posterior, for the mixture to have done well
TRIAL_CYCLES = 6  # in which it must prove good, where HMC is likelier to
LOCAL_CHANCES = 4  # in a draw; they are taken only where the importance weight is high


class Fit(NamedTuple):
    """A tuned mixture, with what it takes to tune it further."""

    tuned: Tuned
    adaptation: Adaptation
    jumps: tuple[Move, ...]


def tune(problem: Problem, modes: Modes, rng: np.random.Generator) -> Tuned:
    return finish(begin(problem, modes, rng), rng).tuned


def tune_briefly(problem: Problem, modes: Modes, rng: np.random.Generator) -> Tuned | None:
    """Tune it only if it is ready within a few cycles."""
    adaptation = begin(problem, modes, rng, TRIAL_CYCLES)
    return finish(adaptation, rng).tuned if adaptation.is_ready else None


def tune_unless_hopeless(problem: Problem, modes: Modes, rng: np.random.Generator) -> Tuned | None:
    adaptation = begin(problem, modes, rng, may_give_up=True)
    return None if _is_hopeless(adaptation.history) else finish(adaptation, rng).tuned


def begin(
    problem: Problem,
    modes: Modes,
    rng: np.random.Generator,
    most_cycles: int = MOST_CYCLES,
    may_give_up: bool = False,
) -> Adaptation:
    """Run cycles until the mixture is ready."""
    problem.progress.announce(Stage.TUNING, Method.MIXTURE)
    learner = Learner(problem.target, problem.dim, is_costly=problem.target.spares_calls)
    adaptation = Adaptation(problem, _with_curvature(problem, modes), learner, rng)
    history, most_cycles = adaptation.history, round(most_cycles * problem.patience)
    while not adaptation.is_ready and history.n_cycles < most_cycles:
        problem.progress.advance(history.n_cycles + 1, most_cycles)
        adaptation.cycle(rng)
        problem.show(adaptation.typical, adaptation.stats)
        if may_give_up and _is_hopeless(history):
            break
    return adaptation


def finish(adaptation: Adaptation, rng: np.random.Generator) -> Fit:
    """Weigh the modes and plan the moves, with jumps if the mixture does not reach them all."""
    target, modes, history = adaptation.target, adaptation.modes, adaptation.history

    def unjoined(jumps: tuple[Move, ...]) -> int | None:
        if modes.are_incomplete:  # the run will warn anyway
            return None
        plan = _plan(adaptation, jumps)
        return unjoined_mode(target, plan, modes.weights, modes.assign, modes.peaks.states, rng)

    jumps, weights = tuple[Move, ...](), history.mode_weights(modes)
    if (lost := unjoined(jumps)) is not None:
        weights = modes.weights
        lost = unjoined(jumps := mode_jumps(AffineMaps.through(target, modes.peaks, rng), weights))

    is_covered = history.undercovered_mass < MOST_UNDERCOVERED
    tuned = Tuned(
        target,
        _plan(adaptation, jumps),
        Weighing(modes.peaks.position, weights, modes.assign, lost),
        walker_starts(adaptation),
        adaptation.typical.position,
        adaptation.stats,
        is_settled=adaptation.is_ready,
        is_good=adaptation.is_ready and is_covered and lost is None,
    )
    return Fit(tuned, adaptation, jumps)


def _is_hopeless(history: History) -> bool:
    return history.n_cycles >= KEPT_CYCLES and history.undercovered_mass > 2 * MOST_UNDERCOVERED


def walker_starts(adaptation: Adaptation) -> States:
    """Pick the half of the particles that are best covered, as one may be stranded far out."""
    typical = adaptation.typical.distinct()
    log_weight = typical.logp - adaptation.components.proposal.log_density(typical.position)
    return typical[np.sort(np.argsort(log_weight)[: 1 + len(typical) // 2])]


def _with_curvature(problem: Problem, modes: Modes) -> Modes:
    """Take the Hessians that a search by gradients left out."""
    if (optima := modes.optima).has_curvature:
        return modes
    expanded = ByHessians(problem.target).optima(problem.target.expand(optima.position))
    return replace(modes, optima=replace(expanded, logp=optima.logp, log_mass=optima.log_mass))


def _plan(adaptation: Adaptation, jumps: tuple[Move, ...]) -> Plan:
    """Make more proposals and local steps the worse the mixture covers the posterior."""
    independent, history = independence_steps(adaptation), adaptation.history
    # From this weight a walker would stay for a few draws.
    stuck = independent.log_evidence + math.log(EFFECTIVE_PROPOSALS * independent.n)
    n_chances = 1 if adaptation.modes.are_incomplete else LOCAL_CHANCES * history.effort
    local = [
        LocalSteps(kernel, n_chances, independent.proposal, stuck)
        for kernel in local_kernels(adaptation)
    ]
    # One walker's long path shows best how long it stays. More pay if local steps are common.
    is_batched = history.effort > 1 and adaptation.target.cost.call > 0
    moves = *jumps, independent, *local
    return Plan(moves, independent.log_evidence, USUAL_DRAWS if is_batched else 1, BURN_IN)


def independence_steps(adaptation: Adaptation) -> IndependenceSteps:
    """Choose how many proposals a draw gets."""
    history = adaptation.history
    shortfall = history.undercovered_mass / NOTICEABLE_MASS
    if adaptation.target.cost.point >= OPAQUE:  # good coverage spares a costly model one
        wanted = EFFECTIVE_PROPOSALS - float(shortfall < 1)
    else:  # where tuning saw poor coverage, the chain will meet worse, so it gets more
        wanted = EFFECTIVE_PROPOSALS * max(3 * shortfall, 1)
    most = 2 * EFFECTIVE_PROPOSALS if adaptation.modes.are_incomplete else MOST_PROPOSALS
    n = min(round(wanted / history.efficiency), most)
    return IndependenceSteps(adaptation.components.proposal, n, history.cycles[-1].log_evidence)


def local_kernels(adaptation: Adaptation) -> list[Kernel]:
    """List a random walk, which widens with a funnel's mouth, and HMC if there is a gradient.

    HMC suits a neck. It needs no tuning, as it refines its own step.
    """
    if not adaptation.target.has_gradient:
        return [adaptation.random_walk]
    step = len(adaptation.gaussian.mean) ** -0.25
    return [adaptation.random_walk, HMC(adaptation.gaussian, step, np.pi / step)]
