"""Fits the mixture, and plans the independence steps and local steps that make a draw of it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.chain import BURN_IN, Plan
from pymc_ssvn.chain.independence import IndependenceSteps
from pymc_ssvn.chain.metropolis import Kernel, Move, Steps
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.cost import OPAQUE
from pymc_ssvn.core.interface import States
from pymc_ssvn.core.problem import Method, Problem, Stage
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_DRAWS
from pymc_ssvn.hmc.kernel import HMC
from pymc_ssvn.method import Tuned
from pymc_ssvn.mixture.adaptation import Adaptation
from pymc_ssvn.mixture.history import KEPT_CYCLES, MOST_CYCLES
from pymc_ssvn.mixture.learner import Learner
from pymc_ssvn.mixture.local_steps import LocalSteps
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.modes.joining import unjoined_mode
from pymc_ssvn.modes.jumps import mode_jumps
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optimisers import ByHessians

EFFECTIVE_PROPOSALS = 3  # for each draw; the cost of an effective draw is flat around this
MOST_PROPOSALS = 48  # in a draw, which then cost about as much as a trajectory
MOST_UNDERCOVERED = 0.25  # of the posterior, for the mixture to have done well
LOCAL_CHANCES = 4  # in a draw; they are taken only where the importance weight is high


def tune(
    problem: Problem,
    modes: Modes,
    rng: np.random.Generator,
    most_cycles: int = MOST_CYCLES,
    may_give_up: bool = False,
) -> Tuned | None:
    """Fit the mixture.

    Returns None if it `may_give_up` and is hopeless, or is not ready within few `most_cycles`.
    """
    problem.announce(Stage.TUNING, Method.MIXTURE)
    target = problem.target
    learner = Learner(target, problem.dim, is_costly=not target.has_gradient)
    adaptation = Adaptation(problem, _with_curvature(problem, modes), learner, rng)
    history = adaptation.history
    while not adaptation.is_ready and history.n_cycles < (most := most_cycles * problem.patience):
        problem.progress(history.n_cycles + 1, round(most))
        adaptation.cycle(rng)
        problem.show(adaptation.typical, adaptation.stats)
        is_hopeless = history.undercovered_mass > 2 * MOST_UNDERCOVERED
        if may_give_up and is_hopeless and history.n_cycles >= KEPT_CYCLES:
            return None
    if most_cycles < MOST_CYCLES and not adaptation.is_ready:
        return None

    # Mode jumps are added if the mixture does not reach every mode.
    modes, jumps = adaptation.modes, tuple[Move, ...]()
    lost = unjoined_mode(target, _plan(adaptation, jumps), modes, modes.peaks.states, rng)
    if lost is None:
        modes = replace(modes, weights=history.mode_weights(modes))
    else:
        jumps = mode_jumps(AffineMaps.through(target, modes.peaks, rng), modes.weights)
        lost = unjoined_mode(target, _plan(adaptation, jumps), modes, modes.peaks.states, rng)
    modes = replace(modes, unjoined=lost)

    is_covered = history.undercovered_mass < MOST_UNDERCOVERED
    is_good = adaptation.is_ready and is_covered and lost is None
    tuned = Tuned(
        target,
        _plan(adaptation, jumps),
        modes,
        walker_starts(adaptation),
        adaptation.typical.position,
        adaptation.stats,
        is_settled=adaptation.is_ready,
        is_good=is_good,
    )
    return _Retuning(tuned, adaptation, jumps).current() if problem.is_conditional else tuned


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
    independent, history = _independence_steps(adaptation), adaptation.history
    # From this weight a walker would stay for a few draws.
    stuck = independent.log_evidence + math.log(EFFECTIVE_PROPOSALS * independent.n)
    n_chances = 1 if adaptation.modes.is_in_doubt else LOCAL_CHANCES * history.effort
    local = [
        LocalSteps(kernel, n_chances, independent.proposal, stuck)
        for kernel in _local_kernels(adaptation)
    ]
    # One walker's long path shows best how long it stays. More pay if local steps are common.
    is_batched = history.effort > 1 and adaptation.target.cost.call > 0
    moves = *jumps, independent, *local
    return Plan(moves, independent.log_evidence, USUAL_DRAWS if is_batched else 1, BURN_IN)


def _independence_steps(adaptation: Adaptation) -> IndependenceSteps:
    history = adaptation.history
    shortfall = history.undercovered_mass / NOTICEABLE_MASS
    if adaptation.target.cost.point >= OPAQUE:  # the last one would not repay its call
        wanted = EFFECTIVE_PROPOSALS - float(shortfall < 1)
    else:  # under-covered places mean worse ones, unseen
        wanted = EFFECTIVE_PROPOSALS * max(3 * shortfall, 1)
    most = 2 * EFFECTIVE_PROPOSALS if adaptation.modes.is_in_doubt else MOST_PROPOSALS
    n = min(round(wanted / history.efficiency), most)
    return IndependenceSteps(adaptation.components.proposal, n, history.cycles[-1].log_evidence)


def _local_kernels(adaptation: Adaptation) -> list[Kernel]:
    """List a random walk, which widens with a funnel's mouth, and HMC if there is a gradient.

    HMC suits a neck. It needs no tuning, as it refines its own step.
    """
    if not adaptation.target.has_gradient:
        return [adaptation.random_walk]
    step = len(adaptation.gaussian.mean) ** -0.25
    return [adaptation.random_walk, HMC(adaptation.gaussian, step, np.pi / step)]


@dataclass
class _Retuning:
    """Makes further cycles, ever more rarely, as a compound step's other variables move."""

    tuned: Tuned
    adaptation: Adaptation
    jumps: tuple[Move, ...]

    def __call__(self, chain: Walkers, n_draws: int, rng: np.random.Generator) -> Tuned | None:
        if (n_draws**2).bit_length() == ((n_draws - 1) ** 2).bit_length():
            return None
        self.adaptation.follow(States(chain.position, chain.logp))
        self.adaptation.cycle(rng)
        return self.current()

    def current(self) -> Tuned:
        """Plan a local step in every draw, as only that can follow a target that changes."""
        adaptation, independent = self.adaptation, _independence_steps(self.adaptation)
        moves = *self.jumps, *map(Steps, _local_kernels(adaptation)), independent
        return replace(
            self.tuned,
            plan=Plan(moves, independent.log_evidence),
            particles=adaptation.typical.position,
            own_stats=adaptation.stats,
            retune=self,
        )
